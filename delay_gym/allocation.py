"""Translates settings into the kernel's arrays."""

import math
from typing import Any

import numpy as np

from delay_gym import limits
from delay_gym.kernel import world as codes
from delay_gym.kernel.world import World
from delay_gym.nominal import INSTANT, Nominal
from delay_gym.observation import observation_layout, observation_size
from delay_gym.plants.double_integrator import DoubleIntegrator
from delay_gym.randomness import Bursty, ExtraDelay, LogNormal, Uniform
from delay_gym.references import Signal
from delay_gym.settings import Settings
from delay_gym.timing import periods_spanned, split_periods
from delay_gym.values import Array, InputError, span

_CACHE_LINE, _PAGE = 64, 4096
_REFERENCE_KINDS = {
    "sine": codes.SINES,
    "sum_of_sines": codes.SINES,
    "chirp": codes.CHIRP,
    "smooth_step": codes.SMOOTH_STEP,
    "constant": codes.CONSTANT,
    "figure_eight": codes.FIGURE_EIGHT,
}


class _Zeros:
    """Allocates until the batch would pass the memory limit."""

    def __init__(self, slots: int) -> None:
        self.slots, self._bytes, self._offset = slots, 0, 0

    def __call__(self, *shape: int, dtype: Any = np.float64) -> Any:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._bytes += size
        if self._bytes > limits.BATCH_BYTES:
            raise InputError(
                f"{self.slots:,} environments with these delays need more than the limit of "
                f"{limits.BATCH_BYTES // 2**30} GB: lower num_envs, or the delay in sample periods"
            )
        # Each array starts on a cache line, and on another one of its page than its neighbours in a loop.
        self._offset = (self._offset + 7 * _CACHE_LINE) % _PAGE
        memory = np.zeros(size + _PAGE, np.uint8)
        start = (self._offset - memory.ctypes.data) % _PAGE
        return memory[start : start + size].view(dtype).reshape(shape)


def allocate(settings: Settings, slots: int, step_limit: int, restart_finished: bool) -> World:
    zeros = _Zeros(slots)
    parts = (_plant, _link, _reference, _sensor, _task)
    fields = {name: value for part in parts for name, value in part(settings, slots, zeros).items()}
    return World(
        period=settings.period,
        episode_steps=settings.steps,
        step_limit=step_limit,
        seed=zeros(slots, dtype=np.uint64),
        episode=zeros(slots, dtype=np.int64),
        key=zeros(slots, dtype=np.uint64),
        step=zeros(slots, dtype=np.int64),
        starting=zeros(slots, dtype=bool),
        restart_finished=restart_finished,
        state_given=zeros(slots, dtype=bool),
        **fields,
    )


def forfeit(settings: Settings) -> float:
    """The least cost of each step that a terminated episode misses.

    It is the cost of a step at the edge of survival: full command, the tracked states at `max_error`, and the
    others large enough to cross the whole allowed band in one period.
    """
    if settings.max_error is None:
        return 0.0
    edge = settings.max_error * np.where(settings.plant.output.any(axis=0), 1.0, max(1.0, 2 / settings.period))
    effort = settings.command_weight * settings.plant.inputs * settings.max_command**2
    return float(np.dot(settings.error_weights, edge**2) + effort)


def _ring_size(entries: int) -> int:
    return 1 << max(entries - 1, 0).bit_length()


def _plant(settings: Settings, slots: int, zeros: _Zeros) -> dict[str, Any]:
    plant, gust = settings.plant, settings.disturbance
    return {
        "state": zeros(plant.states + plant.inputs, slots),
        **{name: zeros(plant.inputs, slots) for name in ("rate", "bias", "force")},
        "gain": zeros(slots),
        "trim": settings.known.trim[:, 0].copy(),
        "rate_range": np.minimum([span(rate) for rate in settings.rates], INSTANT),
        "gain_range": np.array(span(settings.gain)),
        "bias_range": np.array(span(gust.bias)),
        "gust_std": gust.std,
        "gust_memory": math.exp(-settings.period / gust.correlation_time) if gust.correlation_time else 0.0,
        "start_error": plant.start_error.copy(),
    }


def _distribution(setting: ExtraDelay | float) -> list[float]:
    if isinstance(setting, Bursty):
        return [codes.BURSTY, setting.calm, setting.burst, 0, setting.enter, setting.leave, setting.share]
    if isinstance(setting, LogNormal):
        return [codes.LOGNORMAL, setting.median, setting.sigma, setting.high, 0, 0, 0]
    level = setting.high if isinstance(setting, Uniform) else setting
    return [codes.UNIFORM if level else codes.OFF, level, 0, 0, 0, 0, 0]


def _link(settings: Settings, slots: int, zeros: _Zeros) -> dict[str, Any]:
    inputs, period, known, trace = settings.plant.inputs, settings.period, settings.known, settings.latency_trace
    periods, rest = split_periods(settings.longest_delay, period)
    sampled_at = period - split_periods(settings.measurement_delay, period)[1]
    fixed_ends = sorted({rest, sampled_at, period} - {0.0})
    remembered = max(known.commands_shown, periods_spanned(known.horizon, period) + 2)
    if settings.fixed_link:
        remembered, queued, pieces = max(remembered, periods + 2), 0, len(fixed_ends)
    else:
        queued = _ring_size(min(periods, settings.steps) + 4)
        pieces = queued + 2
    lengths = zeros(pieces, slots)
    if settings.fixed_link:
        lengths[:] = np.diff([0.0, *fixed_ends])[:, None]
    return {
        "counters": np.array([0, pieces if settings.fixed_link else 0], dtype=np.int64),
        "action": zeros(slots, inputs),
        "max_command": settings.max_command,
        "commands": zeros(_ring_size(remembered), inputs, slots),
        "fixed_link": settings.fixed_link,
        "fixed_periods": periods,
        "fixed_rest": rest,
        "computation_time": settings.computation_time,
        "system_delay_range": np.array(span(settings.system_delay)),
        "system_delay": zeros(slots),
        "distributions": np.array(
            [_distribution(each) for each in (settings.jitter, settings.computation_jitter, settings.loss)], float
        ),
        "in_burst": zeros(3, slots, dtype=bool),
        "trace": np.array(trace.delays if trace else [], float),
        "trace_start": -1 if trace is None or trace.start is None else trace.start,
        "trace_position": zeros(slots, dtype=np.int64),
        "command_delay": zeros(slots) + settings.longest_delay,
        "queue": zeros(slots, queued, 1 + inputs),
        "queue_ends": zeros(2, slots, dtype=np.int64),
        "next_arrival": zeros(slots),
        "piece_length": lengths,
        "piece_command": zeros(pieces, inputs, slots),
        "sampled_piece": zeros(slots, dtype=np.int64) + fixed_ends.index(sampled_at),
    }


def _reference(settings: Settings, slots: int, zeros: _Zeros) -> dict[str, Any]:
    plant, reference = settings.plant, settings.reference
    kind, ranges = codes.EXTERNAL, []
    if isinstance(reference, Signal):
        kind = _REFERENCE_KINDS[reference.kind]
        ranges = [span(value) for term in reference.terms for _, value in term]
        ranges *= 1 if kind == codes.FIGURE_EIGHT else plant.channels
    return {
        "reference_kind": kind,
        "reference_ranges": np.array(ranges, float).reshape(-1, 2),
        "reference_parameters": zeros(len(ranges), slots),
        "duration": settings.duration,
        "lookahead": settings.known.delay,
        "time": zeros(slots),
        "reference": zeros(4 * plant.channels, slots),
        "reference_ahead": zeros(4 * plant.channels, slots),
        "target": zeros(plant.states, slots),
        "target_ahead": zeros(plant.states, slots if settings.observation == "predicted" else 0),
    }


def _flight_matrices(known: Nominal, plant: DoubleIntegrator) -> tuple[Array, Array]:
    """Weights of the sliding sum over the commands in flight, and of the prediction that uses it."""
    periods, rest = split_periods(known.horizon, known.period)
    one, whole, partial, horizon = plant.transitions(
        [known.period, periods * known.period, rest, known.horizon], known.rates, known.gain
    )
    update = np.column_stack([one[:, :4], -whole[:, :3] @ one[:, 3]])
    return update, np.column_stack([horizon[:, :3], whole[:, :3] @ partial[:, 3]])


def _sensor(settings: Settings, slots: int, zeros: _Zeros) -> dict[str, Any]:
    plant, known, late = settings.plant, settings.known, settings.measurement_delay > 0
    periods, rest = split_periods(settings.measurement_delay, settings.period)
    predicted_rows = plant.states + plant.inputs if settings.observation == "predicted" else 0
    update = readout = np.zeros((0, 0))
    if predicted_rows and isinstance(plant, DoubleIntegrator):
        update, readout = _flight_matrices(known, plant)
    return {
        "sensor_late": late,
        "sensor_periods": periods,
        "sensor_rest": rest,
        "samples": zeros(_ring_size(periods + 1), plant.states * late, slots),
        "start_slope": zeros(plant.states * late, slots),
        "noise_std": np.array(settings.measurement_noise),
        "measured": zeros(plant.states, slots),
        "horizon_periods": split_periods(known.horizon, known.period)[0],
        "lag_weights": known.lag_weights.copy(),
        "estimate": zeros(plant.inputs, slots),
        "flight_update": np.ascontiguousarray(update),
        "flight_readout": np.ascontiguousarray(readout),
        "flight_effect": zeros(len(update), slots),
        "prediction": zeros(predicted_rows, slots),
    }


def _task(settings: Settings, slots: int, zeros: _Zeros) -> dict[str, Any]:
    layout = observation_layout(settings)
    parts = ("commands", "actuator", "predicted_error", "true_error", "parameters")
    starts = (layout[part].start if part in layout else -1 for part in parts)
    fields = ("commands_at", "actuator_at", "predicted_at", "true_error_at", "parameters_at")
    return {
        "error_weights": np.array(settings.error_weights),
        "command_weight": settings.command_weight,
        "output": settings.plant.output.copy(),
        "max_error": math.inf if settings.max_error is None else settings.max_error,
        "quadratic": settings.reward == "quadratic",
        "forfeit": forfeit(settings),
        "error": zeros(settings.plant.states, slots),
        **{name: zeros(slots) for name in ("distance_squared", "scratch", "cost", "reward")},
        **{name: zeros(slots, dtype=bool) for name in ("terminated", "truncated")},
        "observation": zeros(observation_size(layout), slots, dtype=np.float32),
        "commands_shown": settings.known.commands_shown,
        "true_actuator": settings.observation == "state",
        **dict(zip(fields, starts, strict=True)),
    }
