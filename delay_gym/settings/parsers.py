"""Checks of the settings that have no file of their own."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.plants import find_plant
from delay_gym.plants.base import Plant
from delay_gym.settings.delays import KEYS, Clock, Delay, states_a_draw
from delay_gym.values import Drawn, InputError, refuse

OBSERVATIONS = ("measured", "augmented", "predicted", "state")
REWARDS = ("bounded", "quadratic")
# A `Delay` only where a number or a pair cannot say it: a table, or a draw for each command.
SystemDelay = Drawn | Delay | Mapping[str, tuple[Drawn | Delay, ...]]


def period(name: str, value: object) -> float | str:
    if isinstance(value, str) and value == "asap":
        return value
    try:
        return values.seconds(name, value, positive=True)
    except InputError as error:
        raise InputError(f'{error}, or "asap"') from None


class Range(tuple[float, float]):
    """A pair that has been said to be a range, where it might be taken for one value for each of two inputs."""

    def to_dict(self) -> dict[str, list[float]]:
        return {"range": list(self)}


def system_delay(name: str, value: object, inputs: int, clock: Clock) -> SystemDelay:
    if isinstance(value, Mapping) and "kind" not in value:
        keys = values.known_keys(f"{name} key", value, ["per_input", "range", *KEYS])
        if "per_input" in keys:
            return values.per_channel(name, value, "per_input", inputs, _input_delay, clock=clock)
    if inputs > 2 and values.is_sequence(value) and len(value) == inputs:
        raise refuse(name, value, f'a time, a (low, high) pair, or {{"per_input": {list(value)}}}')
    delay = _simplest_delay(name, value, clock)
    return Range(delay) if isinstance(delay, tuple) and isinstance(value, Mapping) else delay


def _input_delay(name: str, value: object, clock: Clock) -> Drawn | Delay:
    delay = _simplest_delay(name, value, clock)
    if isinstance(delay, Delay) and not delay.per_episode:
        allowed = 'fixed, or drawn with "per": "episode": all inputs travel in one packet, which jitter can delay'
        raise refuse(f"{name}.per_input", value, allowed)
    return delay


def _simplest_delay(name: str, value: object, clock: Clock) -> Drawn | Delay:
    delay = value if isinstance(value, Delay) else clock.delay(name, value, pair_per_episode=True)
    if delay.is_fixed:
        return delay.low
    return (delay.low, delay.high) if delay.per_episode and not delay.table else delay


def episode_delays(value: Any, stated: tuple[Drawn | Delay, ...], per_input: bool, clock: Clock) -> list[float]:
    """Check the `system_delay` that `reset` is given for an episode: one time, or with `per_input` one for each."""
    name = "options['system_delay']"
    if isinstance(value, Mapping) and not per_input:
        raise refuse(name, value, "one time, since system_delay is stated for all inputs together")
    given = values.each_channel(values.per_channel(name, value, "per_input", len(stated), clock.time), len(stated))
    times = []
    for time, drawn in zip(map(values.midpoint, given), stated, strict=True):
        if isinstance(drawn, Delay) and not drawn.per_episode:
            raise refuse(name, value, 'left out, since each command draws its own delay; or state "per": "episode"')
        low, high = (drawn.low, drawn.high) if isinstance(drawn, Delay) else values.low_high(drawn)
        # Single precision may pass an end.
        if not low * (1 - 1e-6) <= time <= high * (1 + 1e-6):
            allowed = f"from {low:g} s to {high:g} s" if low < high else f"{low:g} s"
            raise refuse(name, value, f"{allowed}: make the environment with a system_delay=(low, high) that holds it")
        times.append(min(max(time, low), high))
    return times if per_input else times[:1]


def measurement_delay(name: str, value: object, plant: Plant, sensor: str, clock: Clock) -> values.PerChannel | Delay:
    if states_a_draw(value):
        delay = _simplest_delay(name, value, clock)
        if isinstance(delay, Delay) and not delay.per_episode and isinstance(clock.period, str):
            raise refuse(name, value, 'drawn with "per": "episode" if sample_period is "asap"')
        return Range(delay) if isinstance(delay, tuple) and isinstance(value, Mapping) else delay
    if isinstance(value, Mapping) and sensor != "outputs":
        raise InputError(f'{name}={dict(value)} needs sensor="outputs": the whole state is measured at one instant')
    return values.per_channel(name, value, "per_output", plant.sensors(sensor), clock.time)


def measurement_noise(name: str, value: object, plant: Plant, sensor: str) -> tuple[float, ...]:
    if isinstance(value, Mapping) and sensor == "outputs":
        value = values.known_keys(f"{name} key", value, ["per_output"]).get("per_output")
    try:
        return values.one_each(name, value, plant.sensors(sensor), low=0)
    except InputError as error:
        raise InputError(f"{error}: with sensor={sensor!r} there is one for each of the {sensor}") from None


def parameters(name: str, value: object, plant: Plant) -> values.FrozenDict:
    if not plant.parameters and isinstance(value, Mapping) and value:
        raise InputError(f"{name}={dict(value)}, but the plant has none: name them in Plant(..., parameters={{...}})")
    given = values.known_keys("parameter", value, plant.parameters)
    return values.FrozenDict(
        {key: values.drawn(f"{name}.{key}", given[key]) for key in plant.parameters if key in given}
    )


def actuator_rate(name: str, value: object, inputs: int) -> values.PerChannel:
    return values.per_channel(name, value, "per_input", inputs, values.drawn, positive=True, high=math.inf)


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


def nominal(value: object, plant: Plant, sensor: str, clock: Clock) -> values.FrozenDict:
    inputs = plant.inputs
    parsers: dict[str, Callable[[str, object], object]] = {
        "system_delay": lambda name, delay: _believed_delay(name, delay, inputs, clock),
        "actuator_rate": lambda name, rate: actuator_rate(name, rate, inputs),
        "gain": lambda name, gain: values.drawn(name, gain, positive=True),
        "plant": lambda name, _: model,
        "parameters": lambda name, named: parameters(name, named, model),
    }
    given = values.known_keys("nominal key", value, parsers)
    model = _model(given["plant"], plant, sensor) if "plant" in given else plant
    return values.FrozenDict({key: parsers[key](f"nominal.{key}", each) for key, each in given.items()})


def _believed_delay(name: str, value: object, inputs: int, clock: Clock) -> SystemDelay:
    if inputs == 2 and values.is_sequence(value):
        raise refuse(name, value, f'{{"per_input": {list(value)}}}, or {{"range": {list(value)}}} for both inputs')
    delay = system_delay(name, value, inputs, clock)
    if any(isinstance(each, Delay) for each in (delay["per_input"] if isinstance(delay, Mapping) else [delay])):
        raise refuse(name, value, 'a time, a (low, high) pair, or {"per_input": [...]}: policies believe in one delay')
    return delay


def _model(source: object, plant: Plant, sensor: str) -> Plant:
    model = find_plant(source, "nominal.plant")
    sizes = {
        "input(s)": (model.inputs, plant.inputs),
        "tracked output(s)": (model.channels, plant.channels),
        f"measured {sensor}": (model.sensors(sensor), plant.sensors(sensor)),
    }
    hint = ' With sensor="outputs" a model may be of another order, and have states of its own.' * (sensor == "states")
    for what, (believed, true) in sizes.items():
        if believed != true:
            raise InputError(f"nominal.plant has {believed} {what}, but the plant has {true}.{hint}")
    if sensor == "states" and not np.allclose(model.output, plant.output):
        raise InputError(f"nominal.plant takes its outputs from the states otherwise than the plant does.{hint}")
    return model
