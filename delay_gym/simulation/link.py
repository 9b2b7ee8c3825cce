"""Carries commands to the actuator, and cuts each period into pieces of constant command."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Allocator, Integers
from delay_gym.settings import Settings
from delay_gym.settings.time import ROUNDING, split_periods
from delay_gym.simulation import delays
from delay_gym.simulation.delays import Delays
from delay_gym.simulation.episodes import Episodes, Slots, ring_index, ring_size
from delay_gym.values import Array


@dataclass
class Link:
    action: Array  # (m, B)
    action_limit: float
    centre: Array
    reach: Array
    trim: Array
    commands: Array  # (ring, m, B): as issued
    remembered: int  # the ages in the ring that are ever read
    delays: Delays
    fixed: bool
    fixed_periods: int
    fixed_rest: float
    queue: Array  # (B, ring, 1 + m): arrival in periods, then the command
    queue_ends: Integers  # (2, B): front and back
    next_arrival: Array
    # This period, cut at each arrival and at the measured instant. Spare pieces have length 0.
    sampled_at: float
    piece_length: Array  # (pieces, B)
    piece_commands: Array  # (rows, m, B). On a fixed link, the ring itself.
    piece_row: Integers
    sampled_piece: Integers  # the piece at whose end the sensor reads
    last_piece: Integers  # those after it are left over from earlier periods

    @classmethod
    def of(cls, settings: Settings, zeros: Allocator) -> "Link":
        slots, inputs, period, nominal = zeros.slots, settings.plant.inputs, settings.period, settings.nominal_model
        periods, rest = split_periods(settings.longest_delay, period)
        sampled_at = period - split_periods(settings.measurement_delay, period)[1]
        fixed_ends = sorted({rest, sampled_at, period} - {0.0})
        remembered = max(nominal.commands_shown, split_periods(nominal.horizon, period)[0] + 2)
        if settings.fixed_link:
            remembered, queued, pieces = max(remembered, periods + 2), 0, len(fixed_ends)
        else:
            queued = ring_size(min(periods, settings.steps) + 4)
            pieces = queued + 2
        lengths, commands = zeros(pieces, slots), zeros(ring_size(remembered), inputs, slots)
        if settings.fixed_link:
            lengths[:] = np.diff([0.0, *fixed_ends])[:, None]
        return cls(
            action=zeros.scratch(inputs, slots),
            action_limit=1.0,
            centre=nominal.centre[:, 0].copy(),
            reach=nominal.reach[:, 0].copy(),
            trim=nominal.trim[:, 0].copy(),
            commands=commands,
            remembered=remembered,
            delays=Delays.of(settings, zeros),
            fixed=settings.fixed_link,
            fixed_periods=periods,
            fixed_rest=rest,
            queue=zeros(slots, queued, 1 + inputs),
            queue_ends=zeros(2, slots, dtype=np.int64),
            next_arrival=zeros.scratch(slots),
            sampled_at=sampled_at,
            piece_length=lengths,
            piece_commands=commands if settings.fixed_link else zeros.scratch(pieces, inputs, slots),
            piece_row=np.arange(pieces, dtype=np.int64),
            sampled_piece=zeros(slots, dtype=np.int64) + fixed_ends.index(sampled_at),
            last_piece=zeros(slots, dtype=np.int64) + len(fixed_ends) - 1,
        )


@kernel
def start(link: Link, episodes: Episodes, starters: Slots) -> None:
    """Nothing is in flight, and the trim is held."""
    delays.start(link.delays, episodes, starters)
    for j in range(len(link.trim)):
        for age in range(link.remembered):
            commands, trim = link.commands[ring_index(episodes, age, len(link.commands)), j], link.trim[j]
            for i in starters:
                commands[i] = trim
    if link.fixed:
        return
    for i in starters:
        link.queue_ends[0, i] = link.queue_ends[1, i] = 0
        link.queue[i, 0, 0] = math.inf
        for j in range(len(link.trim)):
            link.queue[i, -1, 1 + j] = link.trim[j]


@kernel
def issue(link: Link, episodes: Episodes, slots: range) -> None:
    action, commands, limit = link.action, link.commands, link.action_limit
    newest = ring_index(episodes, 0, len(commands))
    for j in range(len(action)):
        centre, reach = link.centre[j], link.reach[j]
        for i in slots:
            commands[newest, j, i] = centre + reach * min(max(action[j, i], -limit), limit)


@kernel
def cut(link: Link, episodes: Episodes, slots: range) -> int:
    """Returns the number of pieces."""
    if link.fixed:
        return _cut_fixed_period(link, episodes)
    delays.draw(link.delays, episodes, slots)
    _enqueue(link, episodes, slots)
    return _cut_random_period(link, episodes, slots)


@kernel
def _cut_fixed_period(link: Link, episodes: Episodes) -> int:
    """The lengths of a fixed link's pieces never change; only their commands do."""
    lengths, begins = link.piece_length, 0.0
    for piece in range(len(lengths)):
        before_arrival = begins + lengths[piece, 0] / 2 < link.fixed_rest
        link.piece_row[piece] = ring_index(episodes, link.fixed_periods + before_arrival, len(link.commands))
        begins += lengths[piece, 0]
    return len(lengths)


@kernel
def _enqueue(link: Link, episodes: Episodes, slots: range) -> None:
    """Keeps each queue sorted by both issue and arrival, by dropping the commands that get overtaken.

    The entry before the front is the command held, and the one after the back never arrives.
    """
    queue, ends, commands, arrivals = link.queue, link.queue_ends, link.commands, link.next_arrival
    newest, wrap = ring_index(episodes, 0, len(commands)), queue.shape[1] - 1
    for i in slots:
        periods = link.delays.latest[i] / episodes.period
        nearest = np.rint(periods)
        arrivals[i] = episodes.step[i] + (nearest if abs(periods - nearest) <= ROUNDING * periods else periods)
    # A lost command is written behind the back, where it never arrives.
    for i in slots:
        front, back, arrival = ends[0, i], ends[1, i], arrivals[i]
        while (back > front) & (queue[i, np.uint64((back - 1) & wrap), 0] >= arrival):
            back -= 1
        queue[i, np.uint64(back & wrap), 0], queue[i, np.uint64((back + 1) & wrap), 0] = arrival, math.inf
        ends[1, i] = back + (arrival < math.inf)
    for j in range(commands.shape[1]):
        for i in slots:
            place = ends[1, i] - (arrivals[i] < math.inf)
            queue[i, np.uint64(place & wrap), 1 + j] = commands[newest, j, i]


@kernel
def _cut_random_period(link: Link, episodes: Episodes, slots: range) -> int:
    """Round by round, each slot takes one more piece. The queue is read apart, so that the cutting vectorises."""
    queue, fronts, next_arrival, now = link.queue, link.queue_ends[0], link.next_arrival, link.delays.drawn
    lengths, commands, sampled_piece, period = (
        link.piece_length,
        link.piece_commands,
        link.sampled_piece,
        episodes.period,
    )
    wrap, sampled_at, piece, unfinished = queue.shape[1] - 1, link.sampled_at, 0, True
    for i in slots:
        now[i], sampled_piece[i] = 0.0, 0
    while unfinished:
        for j in range(commands.shape[1]):
            for i in slots:
                commands[piece, j, i] = queue[i, np.uint64((fronts[i] - 1) & wrap), 1 + j]
                next_arrival[i] = queue[i, np.uint64(fronts[i] & wrap), 0]
        unfinished = False
        for i in slots:
            begins, arrival = now[i], (next_arrival[i] - episodes.step[i]) * period
            end = min(arrival, sampled_at if begins < sampled_at else period)
            lengths[piece, i], now[i] = end - begins, end
            fronts[i] += (arrival == end) & (end < period)
            sampled_piece[i] += end < sampled_at
            unfinished |= end < period
        piece += 1
    for i in slots:
        link.last_piece[i] = piece - 1
    return piece
