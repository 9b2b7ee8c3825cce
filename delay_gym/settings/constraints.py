"""What a real problem adds to the range of its commands: a rate limit, a deadband, and costs on moves and outputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.plants.base import Plant
from delay_gym.plants.linearisation import central_differences
from delay_gym.values import Array, InputError, PerChannel, refuse

# None is an open end.
Interval = tuple[float | None, float | None]
OutputRange = Interval | tuple[Interval, ...] | None


@dataclass(frozen=True)
class Constraints:
    """The settings as stated, with an entry for each input. An input without a rate limit has inf."""

    rate_limit: tuple[float, ...]
    deadband: tuple[float, ...]
    move_weight: tuple[float, ...]
    output_range: OutputRange
    violation_weight: float

    @property
    def limits_rate(self) -> bool:
        return min(self.rate_limit) < math.inf

    @property
    def has_deadband(self) -> bool:
        return any(self.deadband)

    @property
    def has_moves(self) -> bool:
        """Whether the step from one command to the next is limited or charged."""
        return self.limits_rate or any(self.move_weight)

    @property
    def limits_plans(self) -> bool:
        """Whether a plan must keep to more than the range of its commands."""
        return self.limits_rate or self.output_range is not None


@dataclass(frozen=True)
class BoundedOutputs:
    """The outputs `matrix`·x that have a range, from the column `low` to the column `high`."""

    matrix: Array
    low: Array
    high: Array

    def violation(self, x: Array) -> Array:
        """Return how far each output lies above its range, or as a negative number below it."""
        outputs = self.matrix @ x
        return outputs - np.clip(outputs, self.low, self.high)


def bounded_outputs(plant: Plant, output_range: Any) -> BoundedOutputs:
    """Return the outputs that a checked `output_range` bounds. A single pair holds for each tracked output."""
    is_listed = output_range is not None and isinstance(output_range[0], tuple)
    pairs = output_range if is_listed else [output_range or (None, None)] * plant.channels
    count = plant.sensors("outputs")
    if len(pairs) not in (count, plant.channels):
        allowed = f"one (low, high) pair for the tracked outputs, or a pair or none for each of the {count} output(s)"
        raise refuse("output_range", output_range, allowed)
    bounded = [k for k, pair in enumerate(pairs) if pair != (None, None)]
    rows = _output_rows(plant, bounded) if is_listed and len(pairs) == count else plant.output[bounded]
    ends = np.array(pairs, float)[bounded]
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return BoundedOutputs(rows, ends[:, :1], ends[:, 1:])


def _output_rows(plant: Plant, outputs: list[int]) -> Array:
    if not plant.own_sensors:
        return plant.sensor_matrix[outputs]
    probes = np.random.default_rng(0).uniform(0.1, 1, (plant.states, 8)) * np.geomspace(0.1, 100, 8)
    rows = central_differences(plant.own_sensors.unchecked, probes[:, 0])[outputs]
    if not np.allclose(rows @ probes, plant.own_sensors.unchecked(probes)[outputs], rtol=1e-6):
        raise InputError(
            "output_range needs outputs of the form C·x, and the plant's output= is not: give none for such an "
            "output, or one (low, high) pair, which bounds the tracked states"
        )
    return rows


def parse_output_range(name: str, value: Any, plant: Plant) -> OutputRange:
    if isinstance(value, Mapping):
        value = values.known_keys(f"{name} key", value, ["per_output"]).get("per_output", ())
    if value is None:
        return None
    if values.is_sequence(value) and any(map(values.is_sequence, value)):
        checked: OutputRange = tuple(_interval(name, (None, None) if pair is None else pair) for pair in value)
    else:
        checked = _interval(name, value)
    return checked if len(bounded_outputs(plant, checked).matrix) else None


def _interval(name: str, pair: object) -> Interval:
    if values.is_sequence(pair) and len(pair) == 2:
        low, high = (
            open_end if end is None else values.number(name, end, low=-math.inf, high=math.inf)
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return (low if low > -math.inf else None), (high if high < math.inf else None)
    raise refuse(name, pair, "a (low, high) pair with low < high, in which none leaves an end open")


def one_or_each(name: str, value: object, key: str, count: int, **bounds: Any) -> PerChannel:
    """Check one number for all inputs or outputs, or a list, or {key: a list}. None of them is ever drawn."""
    return values.per_channel(
        name, {key: value} if values.is_sequence(value) else value, key, count, values.number, **bounds
    )
