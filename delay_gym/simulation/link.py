"""Carries commands to the actuator, and cuts each period into pieces of constant command."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Integers
from delay_gym.settings import Settings
from delay_gym.settings.time import ROUNDING, split_periods
from delay_gym.simulation import delays
from delay_gym.simulation.delays import Delays
from delay_gym.simulation.draws import LOAD_START, draw_between
from delay_gym.simulation.episodes import Episodes, Indices, ring_index, ring_size
from delay_gym.values import Array, low_high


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
    load_range: Array
    load_start: Array  # in seconds, or inf
    # This period, cut at each arrival, at the measured instant and at the load step. Spare pieces have length 0.
    sampled_at: float
    piece_length: Array  # (pieces, B)
    piece_commands: Array  # (rows, m, B). On a fixed link, the ring itself.
    piece_row: Integers
    sampled_piece: Integers  # the piece at whose end the sensor reads
    loaded_piece: Integers  # the first that bears the load step
    last_piece: Integers  # those after it are left over from earlier periods

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator) -> "Link":
        inputs = settings.plant.inputs
        period = settings.period
        nominal = settings.nominal_model
        periods, rest = split_periods(settings.longest_delay, period)
        sampled_at = period - split_periods(settings.measurement_delay, period)[1]
        fixed_ends = sorted({rest, sampled_at, period} - {0.0})
        remembered = max(nominal.commands_shown, split_periods(nominal.horizon, period)[0] + 2)
        load_start = settings.disturbance.start
        load_range = np.array(low_high(math.inf if load_start is None else load_start))
        fixed = settings.fixed_link and load_start is None
        if fixed:
            remembered = max(remembered, periods + 2)
        queued = 0 if fixed else ring_size(min(periods, settings.steps) + 4)
        pieces = len(fixed_ends) if fixed else queued + 3
        lengths = allocator.per_env(pieces)
        commands = allocator.per_env(ring_size(remembered), inputs)
        if fixed:
            lengths[:] = np.diff([0.0, *fixed_ends])[:, None]
        return cls(
            action=allocator.per_env(inputs),
            action_limit=1.0,
            centre=nominal.centre[:, 0].copy(),
            reach=nominal.reach[:, 0].copy(),
            trim=nominal.trim[:, 0].copy(),
            commands=commands,
            remembered=remembered,
            delays=Delays.allocate(settings, allocator),
            fixed=fixed,
            fixed_periods=periods,
            fixed_rest=rest,
            queue=allocator.zeros(allocator.num_envs, queued, 1 + inputs),
            queue_ends=allocator.per_env(2, dtype=np.int64),
            next_arrival=allocator.per_env(),
            load_range=load_range,
            load_start=allocator.drawn(load_range),
            sampled_at=sampled_at,
            piece_length=lengths,
            piece_commands=commands if fixed else allocator.per_env(pieces, inputs),
            piece_row=np.arange(pieces, dtype=np.int64),
            sampled_piece=allocator.per_env(dtype=np.int64) + fixed_ends.index(sampled_at),
            loaded_piece=allocator.per_env(dtype=np.int64),
            last_piece=allocator.per_env(dtype=np.int64) + len(fixed_ends) - 1,
        )


@kernel
def start(link: Link, episodes: Episodes, starting: Indices) -> None:
    """Nothing is in flight, and the trim is held."""
    delays.start(link.delays, episodes, starting)
    for j in range(len(link.trim)):
        for age in range(link.remembered):
            commands = link.commands[ring_index(episodes, age, len(link.commands)), j]
            for i in starting:
                commands[i] = link.trim[j]
    if link.fixed:
        return
    draw_between(link.load_range, episodes.key, np.int64(LOAD_START), link.load_start, starting)
    for i in starting:
        link.queue_ends[0, i] = link.queue_ends[1, i] = 0
        link.queue[i, 0, 0] = math.inf
        for j in range(len(link.trim)):
            link.queue[i, -1, 1 + j] = link.trim[j]


@kernel
def issue(link: Link, episodes: Episodes, envs: range) -> None:
    newest = link.commands[ring_index(episodes, 0, len(link.commands))]
    for j in range(len(newest)):
        centre, reach = link.centre[j], link.reach[j]
        for i in envs:
            newest[j, i] = centre + reach * min(max(link.action[j, i], -link.action_limit), link.action_limit)


@kernel
def cut(link: Link, episodes: Episodes, envs: range) -> int:
    """Returns the number of pieces."""
    if link.fixed:
        return _cut_fixed_period(link, episodes)
    delays.draw(link.delays, episodes, envs)
    _enqueue(link, episodes, envs)
    return _cut_random_period(link, episodes, envs)


@kernel
def _cut_fixed_period(link: Link, episodes: Episodes) -> int:
    """The lengths of a fixed link's pieces never change; only their commands do."""
    lengths = link.piece_length
    begins = 0.0
    for piece in range(len(lengths)):
        before_arrival = begins + lengths[piece, 0] / 2 < link.fixed_rest
        link.piece_row[piece] = ring_index(episodes, link.fixed_periods + before_arrival, len(link.commands))
        begins += lengths[piece, 0]
    return len(lengths)


@kernel
def _enqueue(link: Link, episodes: Episodes, envs: range) -> None:
    """Keeps each queue sorted by both issue and arrival, by dropping the commands that get overtaken.

    The entry before the front is the command held, and the one after the back never arrives.
    """
    queue = link.queue
    ends = link.queue_ends
    arrivals = link.next_arrival
    newest = link.commands[ring_index(episodes, 0, len(link.commands))]
    wrap = queue.shape[1] - 1
    for i in envs:
        periods = link.delays.latest[i] / episodes.period
        nearest = np.rint(periods)
        arrivals[i] = episodes.step[i] + (nearest if abs(periods - nearest) <= ROUNDING * periods else periods)
    # A lost command is written behind the back, where it never arrives.
    for i in envs:
        front, back = ends[0, i], ends[1, i]
        arrival = arrivals[i]
        while (back > front) & (queue[i, np.uint64((back - 1) & wrap), 0] >= arrival):
            back -= 1
        queue[i, np.uint64(back & wrap), 0] = arrival
        queue[i, np.uint64((back + 1) & wrap), 0] = math.inf
        ends[1, i] = back + (arrival < math.inf)
    for j in range(len(newest)):
        for i in envs:
            place = ends[1, i] - (arrivals[i] < math.inf)
            queue[i, np.uint64(place & wrap), 1 + j] = newest[j, i]


@kernel
def _cut_random_period(link: Link, episodes: Episodes, envs: range) -> int:
    """In each round, every environment takes one more piece. Reading the queue apart lets the cutting vectorise."""
    fronts = link.queue_ends[0]
    now = link.delays.drawn
    period = episodes.period
    wrap = link.queue.shape[1] - 1
    for i in envs:
        now[i] = link.sampled_piece[i] = link.loaded_piece[i] = 0
    piece = 0
    unfinished = True
    while unfinished:
        for j in range(len(link.trim)):
            for i in envs:
                link.piece_commands[piece, j, i] = link.queue[i, np.uint64((fronts[i] - 1) & wrap), 1 + j]
                link.next_arrival[i] = link.queue[i, np.uint64(fronts[i] & wrap), 0]
        unfinished = False
        for i in envs:
            arrival = (link.next_arrival[i] - episodes.step[i]) * period
            end = min(arrival, link.sampled_at if now[i] < link.sampled_at else period)
            load = link.load_start[i] - episodes.time[i]
            end = min(end, load if now[i] < load else period)
            link.loaded_piece[i] += (now[i] < load) | (load >= period)
            link.piece_length[piece, i] = end - now[i]
            now[i] = end
            fronts[i] += (arrival == end) & (end < period)
            link.sampled_piece[i] += end < link.sampled_at
            unfinished |= end < period
        piece += 1
    for i in envs:
        link.last_piece[i] = piece - 1
    return piece
