"""Checks of the settings that have no file of their own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.plants.base import Plant
from delay_gym.values import Drawn, InputError, refuse

OBSERVATIONS = ("measured", "augmented", "predicted", "state")
REWARDS = ("bounded", "quadratic")


def period(name: str, value: object) -> float | str:
    if isinstance(value, str) and value == "asap":
        return value
    try:
        return values.seconds(name, value, positive=True)
    except InputError as error:
        raise InputError(f'{error}, or "asap"') from None


def actuator_rate(name: str, value: object, inputs: int, parse: Callable[..., Drawn]) -> values.PerChannel:
    return values.per_channel(name, value, "per_input", inputs, parse, positive=True, high=math.inf)


def command_range(name: str, value: Any, inputs: int) -> tuple[tuple[float, float], ...] | None:
    if value is None:
        return None
    allowed = f"(low, high) with low < high, or a list of {inputs} such pairs, one for each input"
    if not values.is_sequence(value) or not len(value):
        raise refuse(name, value, allowed)
    pairs = value if values.is_sequence(value[0]) else [value] * inputs
    if len(pairs) != inputs or not all(values.is_sequence(pair) and len(pair) == 2 for pair in pairs):
        raise refuse(name, value, allowed)
    checked = tuple((values.number(name, low), values.number(name, high)) for low, high in pairs)
    if any(low >= high for low, high in checked):
        raise refuse(name, value, allowed)
    return checked


def error_weights(name: str, value: object, plant: Plant, by_outputs: bool) -> tuple[float, ...]:
    if by_outputs:
        try:
            return values.one_each(name, 1.0 if value is None else value, plant.channels, low=0)
        except InputError as error:
            raise InputError(f"{error}: with scored_by='outputs' there is one weight for each output") from None
    usual = np.where(plant.output.any(axis=0), 1.0, 0.1)
    return values.one_each(name, usual if value is None else value, plant.states, low=0)


def nominal(value: object, inputs: int) -> values.FrozenDict:
    parsers: dict[str, Callable[[str, object], object]] = {
        "system_delay": values.seconds,
        "actuator_rate": lambda name, rate: actuator_rate(name, rate, inputs, values.number),
        "gain": lambda name, gain: values.number(name, gain, positive=True),
    }
    given = values.known_keys("nominal key", value, parsers)
    return values.FrozenDict({key: parsers[key](f"nominal.{key}", each) for key, each in given.items()})
