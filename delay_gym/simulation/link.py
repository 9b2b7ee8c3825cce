"""Carries commands to the actuator, and cuts each period into pieces of constant command."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import exported, kernel, spliced
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.records import Indices, Integers, Stage, run_stage
from delay_gym.compiling.sums import copy_rows
from delay_gym.settings import Settings
from delay_gym.settings.time import ROUNDING, split_periods
from delay_gym.simulation import chunks, delays, limiter
from delay_gym.simulation.chunks import LONG_AGO, Chunks
from delay_gym.simulation.delays import Delays
from delay_gym.simulation.draws import LOAD_START, draw_between
from delay_gym.simulation.episodes import Episodes, command_index, ring_size
from delay_gym.simulation.limiter import Limiter
from delay_gym.values import Array, low_high

_PACKED_TOGETHER = 64


@dataclass
class Link:
    action: Array  # (entries·m, B)
    action_limit: float
    centre: Array
    reach: Array
    trim: Array
    commands: Array  # (ring, m, B): as issued; a chunk's entries one after another, blended as a fixed link would
    remembered: int  # the ages in the ring that are ever read
    delays: Delays
    chunks: Chunks
    limiter: Limiter
    fixed: bool
    fixed_ages: Integers  # (periods of a decision, pieces, paths): of the commands that are held
    queue: Array  # (B, ring, 1 + m): arrival in periods, then the command; or a chunk's packet
    queue_back: Integers
    queue_fronts: Integers  # (paths, B), or one row if all paths have one delay
    next_arrival: Array  # as the fronts
    load_range: Array
    load_start: Array  # in seconds, or inf
    # This period, cut at each arrival, at the measured instants and at the load step. Spare pieces have length 0.
    sampled_at: Array  # seconds into the period, in rising order
    drawn_instant: Array  # (0 or 1, B): one more, if each episode draws its measurement delay
    piece_length: Array  # (pieces, B)
    piece_commands: Array  # (rows, paths, B). On a fixed link with one delay, the ring itself.
    piece_row: Integers
    sampled_piece: Integers  # (instants, B): the piece at whose end a sensor reads
    loaded_piece: Integers  # the first that bears the load step
    last_piece: Integers  # those after it are left over from earlier periods
    end: Array  # room to work in
    start_delays: Stage
    start_packets: Stage
    limit_rate: Stage
    draw_delays: Stage
    enqueue: Stage
    blend_and_feel: Stage
    cut: Stage
    read_entries: Stage
    account_and_feel: Stage

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator) -> "Link":
        plant = settings.plant
        period = settings.period
        nominal = settings.nominal_model
        link_delays = Delays.allocate(settings, allocator)
        has_paths = len(link_delays.path_delay) > 0
        fronts = max(len(link_delays.path_delay), 1)
        sampled_at = sorted({sampling_instant(delay, period) for delay in reading_delays(settings)})
        drawn = int(bool(settings.drawn_measurement_delay and settings.drawn_measurement_delay.per_episode))
        plans = settings.link_schedule.periods(sampled_at)
        plan = plans[0]
        entries = math.prod(settings.action_shape)
        lengths = np.array([length for _, length in plan])
        packets = split_periods(settings.longest_delay, settings.every * period)[0]
        remembered = max(max(nominal.ages_in_flight, default=0) + 1, nominal.schedule.ages)
        load_start = settings.disturbance.start
        load_range = np.array(low_high(math.inf if load_start is None else load_start))
        fixed = settings.fixed_link and load_start is None and not drawn
        if fixed:
            remembered = max(remembered, settings.link_schedule.ages)
        queued = 0 if fixed else ring_size(min(packets, settings.decisions) + 4)
        # Each packet may arrive within one period, and go on to its next entry there.
        cuts = fronts * (2 * queued + 1 if settings.chunk else queued)
        pieces = len(plan) if fixed else cuts + len(sampled_at) + drawn + 2
        commands = allocator.per_env(ring_size(remembered), plant.inputs)
        sampled_piece = np.abs(lengths.cumsum() - np.array(sampled_at + [period] * drawn)[:, None]).argmin(axis=1)
        held = commands if fixed and not has_paths else allocator.per_env(pieces, plant.paths)
        has_deadband = nominal.constraints.has_deadband
        link = cls(
            action=allocator.per_env(entries),
            action_limit=1.0,
            centre=nominal.centre[:, 0].copy(),
            reach=nominal.reach[:, 0].copy(),
            trim=nominal.trim[:, 0].copy(),
            commands=commands,
            remembered=remembered,
            delays=link_delays,
            chunks=Chunks.allocate(settings, allocator, pieces, fronts),
            limiter=Limiter.allocate(settings, allocator, commands, held),
            fixed=fixed,
            fixed_ages=np.array([[ages for ages, _ in each] for each in plans], np.int64),
            queue=allocator.zeros(allocator.num_envs, queued, 1 + entries + bool(settings.chunk)),
            queue_back=allocator.per_env(dtype=np.int64),
            queue_fronts=allocator.per_env(fronts, dtype=np.int64),
            next_arrival=allocator.per_env(fronts),
            load_range=load_range,
            load_start=allocator.drawn(load_range),
            sampled_at=np.array(sampled_at),
            drawn_instant=allocator.per_env(drawn),
            piece_length=allocator.per_env(pieces),
            piece_commands=held,
            piece_row=np.arange(pieces, dtype=np.int64),
            sampled_piece=allocator.per_env(len(sampled_piece), dtype=np.int64) + sampled_piece[:, None],
            loaded_piece=allocator.per_env(dtype=np.int64),
            last_piece=allocator.per_env(dtype=np.int64) + len(plan) - 1,
            end=allocator.per_env(),
            start_delays=Stage(delays.start, not fixed or has_paths),
            start_packets=Stage(_start_packets, not fixed or settings.chunk),
            limit_rate=Stage(_limit_rate, nominal.constraints.limits_rate),
            draw_delays=Stage(delays.draw, not fixed),
            enqueue=Stage(_enqueue, not fixed),
            blend_and_feel=Stage(_blend_and_feel, has_deadband or (settings.chunk and settings.chunk.blend)),
            cut=Stage(_cut_fixed_period if fixed else _cut_random_period),
            read_entries=Stage(_read_entries, settings.chunk and not fixed),
            account_and_feel=Stage(_account_and_feel, settings.chunk or has_deadband),
        )
        if fixed:
            link.piece_length[:] = lengths[:, None]
        return link


def reading_delays(settings: Settings) -> tuple[float, ...]:
    """Return how long before a sample each sensor reads. One whose delay is drawn per step reads at the least."""
    drawn = settings.drawn_measurement_delay
    return (drawn.low,) * len(settings.measurement_delays) if drawn else settings.measurement_delays


def sampling_instant(delay: float, period: float) -> float:
    """Return how far into a period a sensor with this delay reads."""
    return period - split_periods(delay, period)[1]


@kernel
def start(link: Link, episodes: Episodes, starting: Indices) -> None:
    """Start the link with nothing in flight, and the trim held."""
    run_stage(link.start_delays, link.delays, episodes, starting)
    for j in range(len(link.trim)):
        for age in range(link.remembered):
            place = command_index(episodes, age, len(link.commands))
            for i in starting:
                link.commands[place, j, i] = link.trim[j]
            if link.limiter.has_deadband:
                for i in starting:
                    link.limiter.felt[place, j, i] = link.trim[j]
    run_stage(link.start_packets, link, episodes, starting)


@exported
def _start_packets(link: Link, episodes: Episodes, starting: Indices) -> None:
    if link.chunks.used:
        chunks.start(link.chunks, link.trim, starting)
    if link.fixed:
        return
    draw_between(link.load_range, episodes.key, np.int64(LOAD_START), link.load_start, starting)
    for i in starting:
        link.queue_back[i] = 0
        for row in range(len(link.queue_fronts)):
            link.queue_fronts[row, i] = 0
        link.queue[i, 0, 0] = math.inf
        for k in range(len(link.action)):
            link.queue[i, -1, 1 + k] = link.trim[k % len(link.trim)]
        if link.chunks.used:
            link.queue[i, -1, -1] = LONG_AGO


@kernel
def issue(link: Link, episodes: Episodes, envs: range) -> None:
    """Scale the action to a command, and send it off."""
    inputs = len(link.trim)
    for entry in range(link.chunks.length):
        episodes.issued[0] += 1
        newest = link.commands[command_index(episodes, 0, len(link.commands))]
        for j in range(inputs):
            centre, reach = link.centre[j], link.reach[j]
            action = link.action[entry * inputs + j]
            for i in envs:
                newest[j, i] = centre + reach * min(max(action[i], -link.action_limit), link.action_limit)
        run_stage(link.limit_rate, link, episodes, entry, envs)
    run_stage(link.draw_delays, link.delays, episodes, envs)
    run_stage(link.enqueue, link, episodes, envs)
    run_stage(link.blend_and_feel, link, episodes, envs)


@exported
def _limit_rate(link: Link, episodes: Episodes, entry: int, envs: range) -> None:
    limiter.limit_rate(link.limiter, episodes, link.commands, entry, envs)


@exported
def _blend_and_feel(link: Link, episodes: Episodes, envs: range) -> None:
    chunks.blend_issued(link.chunks, episodes, link.commands, envs)
    for age in range(link.chunks.length if link.limiter.has_deadband else 0):
        place = command_index(episodes, age, len(link.commands))
        limiter.feel(link.limiter, link.commands[place], link.limiter.felt[place], envs)


@spliced
def cut(link: Link, episodes: Episodes, envs: range) -> int:
    """Cut the period into pieces of constant command, and return their number."""
    run_stage(link.cut, link, episodes, envs)
    pieces = link.last_piece[0] + 1
    run_stage(link.account_and_feel, link, episodes, pieces, envs)
    return pieces


@exported
def _account_and_feel(link: Link, episodes: Episodes, pieces: int, envs: range) -> None:
    for piece in range(pieces if link.chunks.used else 0):
        held = link.piece_commands[link.piece_row[piece]]
        chunks.account(link.chunks, episodes, piece, link.piece_length[piece], held, link.trim, envs)
    if link.limiter.has_deadband and (len(link.delays.path_delay) or not link.fixed):
        for piece in range(pieces):
            limiter.feel(link.limiter, link.piece_commands[piece], link.limiter.felt_pieces[piece], envs)


@exported
def _cut_fixed_period(link: Link, episodes: Episodes, envs: range) -> None:
    """Set the commands of a fixed link's pieces, whose lengths never change."""
    ages = link.fixed_ages[episodes.phase[0]]
    for piece in range(len(ages)):
        if not len(link.delays.path_delay):
            link.piece_row[piece] = command_index(episodes, ages[piece, 0], len(link.commands))
        for path in range(len(link.delays.path_delay)):
            held = link.commands[command_index(episodes, ages[piece, path], len(link.commands))]
            copy_rows(held[link.delays.path_inputs[path] :], link.piece_commands[piece, path : path + 1], envs)
        if link.chunks.used:
            chunks.note_fixed_end(link.chunks, episodes, piece, ages[piece, 0], envs)


@exported
def _enqueue(link: Link, episodes: Episodes, envs: range) -> None:
    """Queue the newest command. Those that it overtakes are dropped, so each queue is sorted by issue and arrival.

    The entry before a path's front is the command that it holds, and the one after the back never arrives.
    """
    queue = link.queue
    backs = link.queue_back
    arrivals = link.next_arrival[0]
    wrap = queue.shape[1] - 1
    for i in envs:
        periods = link.delays.latest[i] / episodes.period
        nearest = np.rint(periods)
        arrivals[i] = episodes.step[i] + (nearest if abs(periods - nearest) <= ROUNDING * periods else periods)
    # A lost command is written behind the back, where it never arrives.
    for i in envs:
        front, back = link.queue_fronts[0, i], backs[i]
        arrival = arrivals[i]
        while (back > front) & (queue[i, np.uint64((back - 1) & wrap), 0] >= arrival):
            back -= 1
        queue[i, np.uint64(back & wrap), 0] = arrival
        queue[i, np.uint64((back + 1) & wrap), 0] = math.inf
        backs[i] = back + (arrival < math.inf)
    # A few environments at a time, so that their packets stay in the cache while they are filled.
    for first in range(0, len(backs), _PACKED_TOGETHER):
        for entry in range(link.chunks.length):
            issued = link.commands[command_index(episodes, link.chunks.length - 1 - entry, len(link.commands))]
            for j in range(len(issued)):
                column = np.uint64(1 + entry * len(issued) + j)
                for i in index_range(first, min(first + _PACKED_TOGETHER, len(backs))):
                    place = backs[i] - (arrivals[i] < math.inf)
                    queue[i, np.uint64(place & wrap), column] = issued[j, i]
    if link.chunks.used:
        for i in envs:
            place = backs[i] - (arrivals[i] < math.inf)
            chunks.stamp(link.chunks, episodes.step[i], queue[i, place & wrap], queue[i, (place - 1) & wrap])


@exported
def _cut_random_period(link: Link, episodes: Episodes, envs: range) -> None:
    """Cut a random link's period.

    In each round, every environment takes one more piece. Reading the queue apart lets the cutting vectorise.
    """
    now = link.delays.drawn
    end = link.end
    period = episodes.period
    for i in envs:
        now[i] = link.loaded_piece[i] = 0
    for instant in range(len(link.sampled_piece)):
        for i in envs:
            link.sampled_piece[instant, i] = 0
    piece = 0
    unfinished = True
    while unfinished:
        _read_queue(link, episodes, piece, envs)
        run_stage(link.read_entries, link, episodes, piece, envs)
        for i in envs:
            load = link.load_start[i] - episodes.time[i]
            end[i] = min(period, load if now[i] < load else period)
            link.loaded_piece[i] += (now[i] < load) | (load >= period)
        for at in link.sampled_at:
            for i in envs:
                end[i] = min(end[i], at if now[i] < at else period)
        for row in range(len(link.drawn_instant)):
            for i in envs:
                end[i] = min(end[i], link.drawn_instant[row, i] if now[i] < link.drawn_instant[row, i] else period)
        for row in range(len(link.next_arrival)):
            for i in envs:
                end[i] = min(end[i], link.next_arrival[row, i])
        for row in range(len(link.chunks.next_entry)):
            for i in envs:
                end[i] = min(end[i], link.chunks.next_entry[row, i])
        for row in range(len(link.next_arrival)):
            for i in envs:
                link.queue_fronts[row, i] += (link.next_arrival[row, i] == end[i]) & (end[i] < period)
        for instant in range(len(link.sampled_at)):
            at = link.sampled_at[instant]
            for i in envs:
                link.sampled_piece[instant, i] += end[i] < at
        for row in range(len(link.drawn_instant)):
            for i in envs:
                link.sampled_piece[-1, i] += end[i] < link.drawn_instant[row, i]
        unfinished = False
        for i in envs:
            link.piece_length[piece, i] = end[i] - now[i]
            now[i] = end[i]
            unfinished |= end[i] < period
        piece += 1
    for i in envs:
        link.last_piece[i] = piece - 1


@spliced
def _read_queue(link: Link, episodes: Episodes, piece: int, envs: range) -> None:
    """Read what each path holds, and how many seconds into the period its next command arrives."""
    wrap = link.queue.shape[1] - 1
    later = link.delays.path_delay
    for path in range(link.piece_commands.shape[1]):
        row = path if len(later) else 0
        fronts = link.queue_fronts[row]
        arrival = link.next_arrival[row]
        column = 1 + link.delays.path_inputs[path]
        if not link.chunks.used:
            for i in envs:
                link.piece_commands[piece, path, i] = link.queue[i, np.uint64((fronts[i] - 1) & wrap), column]
        for i in envs:
            arrival[i] = (link.queue[i, np.uint64(fronts[i] & wrap), 0] - episodes.step[i]) * episodes.period
        if len(later):
            for i in envs:
                # Rounding must not put an arrival before the period.
                arrival[i] = max(arrival[i] + later[path, i], 0.0)


@exported
def _read_entries(link: Link, episodes: Episodes, piece: int, envs: range) -> None:
    """Read from the chunk that each path holds the entry that plays as the piece begins, and when the next does."""
    now = link.delays.drawn
    queue = link.queue
    wrap = queue.shape[1] - 1
    period = episodes.period
    paths = link.delays
    length = link.chunks.length
    inputs = len(link.trim)
    steps = episodes.step
    # It holds each packet's origin, and then the entry that plays. Reading the queue apart lets the rest vectorise.
    found = link.end
    # The first path comes last, since `runs_out` is to be its own.
    for path in range(link.piece_commands.shape[1] - 1, -1, -1):
        row = path if len(paths.path_delay) else 0
        fronts = link.queue_fronts[row]
        next_entry = link.chunks.next_entry[row]
        runs_out = link.chunks.runs_out[piece]
        held = link.piece_commands[piece, path]
        # An input's own delay makes a time-stamped chunk skip entries. A dead time comes after the actuator.
        shifts = link.chunks.from_arrival and len(paths.path_delay) > 0
        dead_time = paths.dead_times[path]
        for i in envs:
            found[i] = queue[i, np.uint64((fronts[i] - 1) & wrap), -1]
        for i in envs:
            later = paths.path_delay[path, i] if shifts else dead_time
            runs_out[i] = max((found[i] + length) * period + later, 0.0)
            found[i], next_entry[i] = chunks.playing(length, steps[i] - found[i] - later / period, now[i], period)
        first = 1 + paths.path_inputs[path]
        for i in envs:
            held[i] = queue[i, np.uint64((fronts[i] - 1) & wrap), np.uint64(first + int(found[i]) * inputs)]
