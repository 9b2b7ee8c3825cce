"""Carries commands to the actuator, and cuts each period into pieces of constant command."""

import math

import numpy as np

from delay_gym.kernel.compiling import inlined, stage
from delay_gym.kernel.maths import COMPUTATION, JITTER, LOSS, normals, uniforms
from delay_gym.kernel.world import LOGNORMAL, OFF, PIECES, TICK, UNIFORM, World
from delay_gym.timing import ROUNDING


@inlined
def ring_index(tick: int, age: int, size: int) -> int:
    """Ring sizes are powers of two."""
    return (tick - age) & (size - 1)


@stage
def issue_commands(w: World) -> None:
    action, commands, limit = w.action, w.commands, w.max_command
    w.counters[TICK] += 1
    newest = ring_index(w.counters[TICK], 0, len(commands))
    for j in range(action.shape[1]):
        trim = w.trim[j]
        for i in range(len(action)):
            commands[newest, j, i] = trim + limit * min(max(action[i, j], -1.0), 1.0)


@stage
def cut_fixed_period(w: World) -> None:
    """The lengths of a fixed link's pieces never change; only their commands do."""
    commands, held, lengths = w.commands, w.piece_command, w.piece_length
    start = 0.0
    for piece in range(w.counters[PIECES]):
        before_arrival = start + lengths[piece, 0] / 2 < w.fixed_rest
        source = ring_index(w.counters[TICK], w.fixed_periods + before_arrival, len(commands))
        for j in range(held.shape[1]):
            for i in range(held.shape[2]):
                held[piece, j, i] = commands[source, j, i]
        start += lengths[piece, 0]


@stage
def _draw(w: World, stream: int) -> None:
    """Fills `scratch` from one of the distributions. For loss, a negative number means lost."""
    out, key, step, in_burst, row = w.scratch, w.key, w.step, w.in_burst, w.distributions[stream]
    kind, first, second, third, enter, leave = row[0], row[1], row[2], row[3], row[4], row[5]
    if kind == UNIFORM:
        scale, shift = (1.0, first) if stream == LOSS else (first, 0.0)
        for i in range(len(out)):
            out[i] = scale * uniforms(key[i], step[i], stream)[0] - shift
    elif kind == LOGNORMAL:
        for i in range(len(out)):
            out[i] = min(first * math.exp(second * normals(key[i], step[i], stream)[0]), third)
    else:
        for i in range(len(out)):
            level, switch = uniforms(key[i], step[i], stream)
            burst = switch < (1.0 - leave if in_burst[stream, i] else enter)
            in_burst[stream, i] = burst
            if stream == LOSS:
                out[i] = level - (second if burst else first)
            else:
                out[i] = first + (second - first) * level if burst else first * level


@stage
def draw_delays(w: World) -> None:
    delay, system_delay, drawn, computation_time = w.command_delay, w.system_delay, w.scratch, w.computation_time
    for i in range(len(delay)):
        delay[i] = computation_time + system_delay[i]
    for stream in (JITTER, COMPUTATION, LOSS):
        if w.distributions[stream, 0] == OFF:
            continue
        _draw(w, stream)
        if stream == LOSS:
            for i in range(len(delay)):
                delay[i] += math.inf if drawn[i] < 0.0 else 0.0
        else:
            # A computation that is not done by the next sample is abandoned.
            deadline = max(w.period - computation_time, 0.0) if stream == COMPUTATION else math.inf
            for i in range(len(delay)):
                delay[i] += math.inf if drawn[i] > deadline else drawn[i]
    trace, position = w.trace, w.trace_position
    if len(trace):
        for i in range(len(delay)):
            delay[i] += trace[position[i]]
            position[i] = position[i] + 1 if position[i] + 1 < len(trace) else 0


@stage
def enqueue_commands(w: World) -> None:
    """Keeps each queue sorted by both issue and arrival, by dropping the commands that get overtaken.

    The entry before the front is the command held, and the one after the back never arrives.
    """
    queue, ends, delay, step, commands, period = w.queue, w.queue_ends, w.command_delay, w.step, w.commands, w.period
    newest, wrap, arrivals = ring_index(w.counters[TICK], 0, len(commands)), queue.shape[1] - 1, w.scratch
    for i in range(len(delay)):
        periods = delay[i] / period
        nearest = np.rint(periods)
        arrivals[i] = step[i] + (nearest if abs(periods - nearest) <= ROUNDING * periods else periods)
    # A lost command is written behind the back, where it never arrives.
    for i in range(len(delay)):
        front, back, arrival = ends[0, i], ends[1, i], arrivals[i]
        while (back > front) & (queue[i, np.uint64((back - 1) & wrap), 0] >= arrival):
            back -= 1
        queue[i, np.uint64(back & wrap), 0], queue[i, np.uint64((back + 1) & wrap), 0] = arrival, math.inf
        ends[1, i] = back + (arrival < math.inf)
    for j in range(commands.shape[1]):
        for i in range(len(delay)):
            place = ends[1, i] - (arrivals[i] < math.inf)
            queue[i, np.uint64(place & wrap), 1 + j] = commands[newest, j, i]


@stage
def cut_random_period(w: World) -> None:
    """Round by round, each slot takes one more piece. The queue is read apart, so that the cutting vectorises."""
    queue, fronts, next_arrival, step, period = w.queue, w.queue_ends[0], w.next_arrival, w.step, w.period
    lengths, commands, sampled_piece, now = w.piece_length, w.piece_command, w.sampled_piece, w.scratch
    wrap, sampled_at, piece, unfinished = queue.shape[1] - 1, period - w.sensor_rest, 0, True
    for i in range(len(step)):
        now[i] = 0.0
    while unfinished:
        for j in range(commands.shape[1]):
            for i in range(len(step)):
                commands[piece, j, i] = queue[i, np.uint64((fronts[i] - 1) & wrap), 1 + j]
                next_arrival[i] = queue[i, np.uint64(fronts[i] & wrap), 0]
        unfinished = False
        for i in range(len(step)):
            start, arrival = now[i], (next_arrival[i] - step[i]) * period
            end = min(arrival, sampled_at if start < sampled_at else period)
            lengths[piece, i], now[i] = end - start, end
            fronts[i] += (arrival == end) & (end < period)
            earlier = sampled_piece[i]
            sampled_piece[i] = piece if (end == sampled_at) & (start < period) else earlier
            unfinished |= end < period
        piece += 1
    w.counters[PIECES] = piece
