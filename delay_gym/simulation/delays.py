"""How long each command takes on a random link, or whether it is lost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import exported, inlined, spliced
from delay_gym.compiling.maths import interval_at
from delay_gym.compiling.records import Flags, Indices, Integers
from delay_gym.settings import Settings
from delay_gym.settings.delays import Delay
from delay_gym.settings.randomness import Bursty, ExtraDelay, LogNormal, Uniform
from delay_gym.simulation.draws import (
    COMPUTATION,
    INPUT_DELAY,
    LOSS,
    ONCE,
    SYSTEM_DELAY,
    TRACE,
    draw_between,
    normals,
    uniforms,
)
from delay_gym.simulation.episodes import Episodes
from delay_gym.values import Array, low_high

_OFF, _UNIFORM, _LOGNORMAL, _BURSTY, _TABLE = range(5)
# The rows of the tables: one for each stream that is drawn per command, and then one for each input.
_FIRST_INPUT = SYSTEM_DELAY + 1
_NO_TABLE = Delay(0.0, 0.0)


@dataclass
class Delays:
    computation_time: float
    system_delay_range: Array  # of all inputs together, or 0
    system_delay: Array
    input_delay_range: Array  # (m, 2), if each input has a Δs of its own
    input_delay: Array  # (m, B)
    # One entry: the user has set the Δs of the environments that start in this call, in one of those two.
    is_given: Flags
    # If paths differ: what each adds to a command's delay, in seconds, from its input and its dead time.
    path_delay: Array
    path_inputs: Integers
    dead_times: Array
    distributions: Array  # rows JITTER, COMPUTATION, LOSS, SYSTEM_DELAY: [kind, three parameters, enter, leave, share]
    # All tables, one after another: each entry's delay, and the probability of it or an earlier one.
    table_delays: Array
    table_shares: Array
    table_starts: Integers  # of each row, and then the end
    in_burst: Flags  # (3, B)
    trace: Array
    trace_times: Array  # when each entry begins, and then the end. Empty: each command takes the next entry.
    trace_start: int  # −1: drawn
    trace_position: Integers
    trace_origin: Array  # the log's time at the start of the episode
    drawn: Array
    latest: Array  # the delay of the latest command, without `path_delay`; inf if it is lost

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator) -> "Delays":
        trace = settings.latency_trace
        streams = settings.jitter, settings.computation_jitter, settings.loss, settings.system_jitter or 0.0
        plant = settings.plant
        common = settings.system_delays[0]
        own = np.zeros((0, 2))
        if isinstance(settings.system_delay, Mapping):
            common = 0.0
            own = np.array([low_high(delay) for delay in settings.system_delays])
        per_episode = (0.0,) if settings.system_jitter else settings.stated_system_delays
        tables = [each if isinstance(each, Delay) and each.table else _NO_TABLE for each in (*streams, *per_episode)]
        paths = plant.paths if len(own) or any(plant.dead_times) else 0
        return cls(
            computation_time=settings.computation_time,
            system_delay_range=np.array(low_high(common)),
            system_delay=allocator.drawn(low_high(common)),
            input_delay_range=own,
            input_delay=allocator.drawn(own),
            is_given=allocator.zeros(1, dtype=bool),
            path_delay=allocator.per_env(paths),
            path_inputs=np.array(plant.path_inputs, np.int64),
            dead_times=np.array(plant.dead_times),
            distributions=np.array([_distribution(each) for each in streams], float),
            table_delays=np.concatenate([each.table for each in tables]),
            table_shares=np.concatenate([np.cumsum(each.probabilities) for each in tables]),
            table_starts=np.cumsum([0, *(len(each.table) for each in tables)], dtype=np.int64),
            in_burst=allocator.per_env(3, dtype=bool),
            trace=trace.array if trace else np.zeros(0),
            trace_times=trace.times if trace else np.zeros(0),
            trace_start=-1 if trace is None or trace.start is None else trace.start,
            trace_position=allocator.per_env(dtype=np.int64),
            trace_origin=allocator.per_env(),
            drawn=allocator.per_env(),
            latest=allocator.per_env() + settings.computation_time + low_high(common)[1],
        )


def _distribution(setting: ExtraDelay | float) -> list[float]:
    if isinstance(setting, Bursty):
        return [_BURSTY, setting.calm, setting.burst, 0, setting.enter, setting.leave, setting.share]
    if isinstance(setting, LogNormal):
        return [_LOGNORMAL, setting.median, setting.sigma, setting.high, 0, 0, 0]
    if isinstance(setting, Delay):
        return [_TABLE if setting.table else _UNIFORM, setting.high - setting.low, setting.low, 0, 0, 0, 0]
    level = setting.high if isinstance(setting, Uniform) else setting
    return [_UNIFORM if level else _OFF, level, 0, 0, 0, 0, 0]


@inlined
def _from_table(delays: Delays, row: int, share: float) -> float:
    low, high = delays.table_starts[row], delays.table_starts[row + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if share < delays.table_shares[middle] else (middle + 1, high)
    return delays.table_delays[low]


@spliced
def _draw_system_delays(delays: Delays, episodes: Episodes, starting: Indices) -> None:
    key = episodes.key
    draw_between(delays.system_delay_range, key, np.int64(SYSTEM_DELAY), delays.system_delay, starting)
    for j in range(len(delays.input_delay)):
        draw_between(delays.input_delay_range[j], key, INPUT_DELAY + j, delays.input_delay[j], starting)
    for j in range(max(len(delays.input_delay), 1)):
        row = _FIRST_INPUT + j
        if delays.table_starts[row] < delays.table_starts[row + 1]:
            out = delays.input_delay[j] if len(delays.input_delay) else delays.system_delay
            stream = INPUT_DELAY + j if len(delays.input_delay) else SYSTEM_DELAY
            for i in starting:
                out[i] = _from_table(delays, row, uniforms(key[i], ONCE, stream)[0])


@exported
def start(delays: Delays, episodes: Episodes, starting: Indices) -> None:
    key = episodes.key
    if not delays.is_given[0]:
        _draw_system_delays(delays, episodes, starting)
    for path in range(len(delays.path_delay)):
        for i in starting:
            own = delays.input_delay[delays.path_inputs[path], i] if len(delays.input_delay) else 0.0
            delays.path_delay[path, i] = own + delays.dead_times[path]
    for stream in range(len(delays.distributions)):
        if delays.distributions[stream, 0] == _BURSTY:
            for i in starting:
                delays.in_burst[stream, i] = uniforms(key[i], ONCE, stream)[0] < delays.distributions[stream, 6]
    if not len(delays.trace):
        return
    first = delays.trace_start
    times = delays.trace_times
    for i in starting:
        share = uniforms(key[i], ONCE, TRACE)[0]
        delays.trace_position[i] = first if first >= 0 else int(share * len(delays.trace))
        if len(times):
            delays.trace_origin[i] = times[first] if first >= 0 else share * times[-1]


@spliced
def _draw(delays: Delays, episodes: Episodes, stream: int, envs: range) -> None:
    """Fill `drawn` from one of the distributions. For loss, a negative number means lost."""
    out = delays.drawn
    row = delays.distributions[stream]
    kind = row[0]
    first, second = row[1], row[2]
    third = row[3]
    enter, leave = row[4], row[5]
    if kind == _UNIFORM:
        scale, shift = (1.0, first) if stream == LOSS else (first, -second)
        for i in envs:
            out[i] = scale * uniforms(episodes.key[i], episodes.step[i], stream)[0] - shift
    elif kind == _TABLE:
        for i in envs:
            out[i] = _from_table(delays, stream, uniforms(episodes.key[i], episodes.step[i], stream)[0])
    elif kind == _LOGNORMAL:
        for i in envs:
            out[i] = min(first * math.exp(second * normals(episodes.key[i], episodes.step[i], stream)[0]), third)
    else:
        for i in envs:
            level, switch = uniforms(episodes.key[i], episodes.step[i], stream)
            burst = switch < (1.0 - leave if delays.in_burst[stream, i] else enter)
            delays.in_burst[stream, i] = burst
            if stream == LOSS:
                out[i] = level - (second if burst else first)
            else:
                out[i] = first + (second - first) * level if burst else first * level


@inlined
def _entry_at(times: Array, time: float) -> int:
    # A command that is sent as an entry begins, but for rounding, takes that entry.
    nudged = time * (1 + 1e-13)
    return interval_at(times, nudged - np.floor(nudged / times[-1]) * times[-1])


@exported
def draw(delays: Delays, episodes: Episodes, envs: range) -> None:
    delay = delays.latest
    position = delays.trace_position
    spare = episodes.every * episodes.period - delays.computation_time
    for i in envs:
        delay[i] = delays.computation_time + delays.system_delay[i]
    for stream in range(len(delays.distributions)):
        if delays.distributions[stream, 0] == _OFF:
            continue
        _draw(delays, episodes, stream, envs)
        # A computation that is not done by the next decision is abandoned.
        deadline = max(spare, 0.0) if stream == COMPUTATION else math.inf
        if stream != LOSS:
            for i in envs:
                delay[i] += math.inf if delays.drawn[i] > deadline else delays.drawn[i]
        else:
            for i in envs:
                delay[i] += math.inf if delays.drawn[i] < 0.0 else 0.0
    if len(delays.trace_times):
        for i in envs:
            delay[i] += delays.trace[_entry_at(delays.trace_times, delays.trace_origin[i] + episodes.time[i])]
    elif len(delays.trace):
        for i in envs:
            delay[i] += delays.trace[position[i]]
            position[i] = position[i] + 1 if position[i] + 1 < len(delays.trace) else 0
