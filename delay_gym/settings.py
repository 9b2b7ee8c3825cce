"""The one validated, immutable source of an environment's settings."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from delay_gym import limits, randomness, values
from delay_gym.computation import ComputationModel
from delay_gym.nominal import Nominal
from delay_gym.plants import find_plant
from delay_gym.plants.base import Plant
from delay_gym.randomness import Bursty, Disturbance, ExtraDelay
from delay_gym.references import Signal, UserSignal, parse_reference
from delay_gym.scenarios import SCENARIOS
from delay_gym.timing import ROUNDING, periods_spanned
from delay_gym.traces import LatencyTrace, parse_trace
from delay_gym.values import Drawn, InputError, midpoint, refuse, span

OBSERVATIONS = ("measured", "augmented", "predicted", "state")
DEFAULTS: dict[str, Any] = {
    "plant": "double_integrator",
    "system_delay": 0.2,
    "computation_delay": 0.025,
    "sample_period": 0.1,
    "actuator_rate": 5.0,
    "gain": 1.0,
    "reference": {"kind": "sine"},
    "max_command": 5.0,
    "max_error": 5.0,
    "duration": 20.0,
    "observation": "augmented",
    "reward": "bounded",
    "error_weights": None,
    "command_weight": 0.001,
    "jitter": 0.0,
    "loss": 0.0,
    "computation_jitter": 0.0,
    "latency_trace": None,
    "measurement_delay": 0.0,
    "measurement_noise": 0.0,
    "disturbance": 0.0,
    "nominal": {},
    "reveal": False,
}
NAMES = (*DEFAULTS, "scenario")


@dataclass(frozen=True, init=False)
class Settings:
    """`Settings(**settings)` takes what `gym.make` takes; docs/environment.md lists the keys.

    What is given overrides the scenario, which overrides the plant's defaults. The fields, `to_dict`,
    `computation_time`, `period` and `steps` are public; the other properties serve the two packages.
    """

    plant: Plant
    system_delay: Drawn
    computation_delay: float | ComputationModel
    sample_period: float | str
    actuator_rate: Drawn | Mapping[str, tuple[Drawn, ...]]
    gain: Drawn
    reference: Signal | UserSignal
    max_command: float
    max_error: float | None
    duration: float
    observation: str
    reward: str
    error_weights: tuple[float, ...]
    command_weight: float
    jitter: ExtraDelay
    loss: float | Bursty
    computation_jitter: ExtraDelay
    latency_trace: LatencyTrace | None
    measurement_delay: float
    measurement_noise: tuple[float, ...]
    disturbance: Disturbance
    nominal: Mapping[str, Any]
    reveal: bool

    def __init__(self, **settings: Any) -> None:
        given = values.known_keys("setting", settings, NAMES)
        scenario = given.pop("scenario", None)
        preset = {} if scenario is None else SCENARIOS[values.choice("scenario", scenario, SCENARIOS)]
        source = given.get("plant", DEFAULTS["plant"])
        plant = find_plant(source)
        defaults = DEFAULTS | values.known_keys("setting", plant.defaults, DEFAULTS) | preset
        if isinstance(hardware := defaults["computation_delay"], Mapping) and "order" not in hardware:
            # The plant's hardware without a predictor: an agent trains under the Δc that it will be charged.
            defaults["computation_delay"] = hardware.get("control_time", ComputationModel.control_time)
        if given.get("latency_trace") is not None:
            # The log is the whole system delay, unless a fixed part is asked for on top of it.
            defaults["system_delay"] = 0.0
        self.__dict__.update(_parse(defaults | given, defaults["reference"], plant))
        self.__dict__.update(_plant_source=source, _scenario=scenario, _given=tuple(given))
        self._check_timing()
        if isinstance(self.reference, UserSignal):
            self.reference.check_derivatives(self.duration)

    def to_dict(self) -> dict[str, Any]:
        """Every setting, as plain JSON values unless the plant or reference was given as an object."""
        plain = {name: _plain(getattr(self, name)) for name in DEFAULTS if name != "plant"}
        return {"plant": self.__dict__["_plant_source"], **plain}

    def given(self) -> dict[str, Any]:
        """As `to_dict`, without the settings that were left to a default or to the scenario."""
        plain, scenario = self.to_dict(), self.__dict__["_scenario"]
        return ({"scenario": scenario} if scenario else {}) | {name: plain[name] for name in self.__dict__["_given"]}

    @cached_property
    def computation_time(self) -> float:
        """Δc in seconds."""
        if not isinstance(self.computation_delay, ComputationModel):
            return self.computation_delay
        period = math.inf if isinstance(self.sample_period, str) else self.sample_period
        return self.computation_delay.delay(self._nominal_system_delay + self.measurement_delay, period)

    @property
    def period(self) -> float:
        """T in seconds."""
        return self.computation_time if isinstance(self.sample_period, str) else self.sample_period

    @property
    def steps(self) -> int:
        """N, the length of an episode."""
        return round(self.duration / self.period)

    @cached_property
    def known(self) -> Nominal:
        """What a policy may know."""
        rates = _per_input(self.nominal.get("actuator_rate", self.actuator_rate), self.plant.inputs)
        delay = self.computation_time + self._nominal_system_delay
        spread = span(self.system_delay)[1] - midpoint(self.system_delay)
        spread += sum(extra.usual_high - extra.mean for extra in self._extra_delays)
        return Nominal(
            plant=self.plant,
            period=self.period,
            delay=delay,
            measurement_delay=self.measurement_delay,
            actuator_rate=tuple(midpoint(rate) for rate in rates),
            gain=self.nominal.get("gain", midpoint(self.gain)),
            max_command=self.max_command,
            error_weights=self.error_weights,
            command_weight=self.command_weight,
            measurement_noise=self.measurement_noise,
            computation=self.computation_delay if isinstance(self.computation_delay, ComputationModel) else None,
            usual_longest_delay=delay + spread,
        )

    @property
    def rates(self) -> tuple[Drawn, ...]:
        return _per_input(self.actuator_rate, self.plant.inputs)

    @property
    def _extra_delays(self) -> list[ExtraDelay | LatencyTrace]:
        return [self.jitter, self.computation_jitter, *([self.latency_trace] if self.latency_trace else [])]

    @property
    def _nominal_system_delay(self) -> float:
        mean = midpoint(self.system_delay) + sum(extra.mean for extra in self._extra_delays)
        return self.nominal.get("system_delay", mean)

    @property
    def longest_delay(self) -> float:
        return self.computation_time + span(self.system_delay)[1] + sum(e.high for e in self._extra_delays)

    @property
    def fixed_link(self) -> bool:
        varies = isinstance(self.system_delay, tuple) or any(extra.high for extra in self._extra_delays)
        return not (varies or self.loss or self.latency_trace)

    def _check_timing(self) -> None:
        if self.sample_period == "asap" and (self.computation_time == 0 or self.computation_jitter.high):
            raise InputError("sample_period='asap' needs a computation_delay above 0 and no computation_jitter")
        if self.computation_time > self.period * (1 + ROUNDING):
            raise refuse("computation_delay", self.computation_time, f"at most sample_period={self.period:g}")
        if not 0.5 < self.duration / self.period <= limits.EPISODE_STEPS:
            allowed = f"1 to {limits.EPISODE_STEPS:,} times sample_period={self.period:g}"
            raise refuse("duration", self.duration, allowed)
        longest = max(self.longest_delay, self.known.usual_longest_delay) + self.measurement_delay
        if periods_spanned(longest, self.period) > limits.DELAY_PERIODS:
            raise InputError(
                f"system_delay={self.system_delay} and the other delays add up to {longest:g} s; the limit is "
                f"{limits.DELAY_PERIODS:,} times sample_period={self.period:g}"
            )


def _parse(raw: Mapping[str, Any], default_reference: Any, plant: Plant) -> dict[str, Any]:
    period, max_error, weights = raw["sample_period"], raw["max_error"], raw["error_weights"]
    if not (isinstance(period, str) and period == "asap"):
        try:
            period = values.seconds("sample_period", period, positive=True)
        except InputError as error:
            raise InputError(f'{error}, or "asap"') from None
    if max_error is not None:
        max_error = values.number("max_error", max_error, positive=True)
    if weights is None:
        weights = np.where(plant.output.any(axis=0), 1.0, 0.1)
    return {
        "plant": plant,
        "system_delay": values.drawn("system_delay", raw["system_delay"], low=0, time=True),
        "computation_delay": _computation(raw["computation_delay"]),
        "sample_period": period,
        "actuator_rate": _actuator_rate("actuator_rate", raw["actuator_rate"], plant.inputs, values.drawn),
        "gain": values.drawn("gain", raw["gain"], positive=True),
        "reference": parse_reference(raw["reference"], default_reference, plant.channels),
        "max_command": values.number("max_command", raw["max_command"], positive=True),
        "max_error": max_error,
        "duration": values.seconds("duration", raw["duration"], positive=True),
        "observation": values.choice("observation", raw["observation"], OBSERVATIONS),
        "reward": values.choice("reward", raw["reward"], ["bounded", "quadratic"]),
        "error_weights": values.one_each("error_weights", weights, plant.states, low=0),
        "command_weight": values.number("command_weight", raw["command_weight"], low=0),
        "jitter": randomness.parse_extra_delay("jitter", raw["jitter"]),
        "loss": randomness.parse_loss(raw["loss"]),
        "computation_jitter": randomness.parse_extra_delay("computation_jitter", raw["computation_jitter"]),
        "latency_trace": None if raw["latency_trace"] is None else parse_trace(raw["latency_trace"]),
        "measurement_delay": values.seconds("measurement_delay", raw["measurement_delay"]),
        "measurement_noise": values.one_each("measurement_noise", raw["measurement_noise"], plant.states, low=0),
        "disturbance": randomness.parse_disturbance(raw["disturbance"]),
        "nominal": _nominal(raw["nominal"], plant.inputs),
        "reveal": values.flag("reveal", raw["reveal"]),
    }


def _computation(value: Any) -> float | ComputationModel:
    if isinstance(value, Mapping):
        fields = [field.name for field in dataclasses.fields(ComputationModel)]
        given: dict[str, Any] = {"order": None, **values.known_keys("computation_delay key", value, fields)}
        return ComputationModel(**given)
    return value if isinstance(value, ComputationModel) else values.seconds("computation_delay", value)


def _actuator_rate(name: str, value: Any, inputs: int, parse: Any) -> Any:
    if not isinstance(value, Mapping):
        return parse(name, value, positive=True, high=math.inf)
    rates: Any = values.known_keys(f"{name} key", value, ["per_input"]).get("per_input")
    if not values.is_sequence(rates) or len(rates) != inputs:
        raise refuse(f"{name}.per_input", rates, f"a list of {inputs}")
    return values.FrozenDict(per_input=tuple(parse(name, rate, positive=True, high=math.inf) for rate in rates))


def _per_input(rate: Any, inputs: int) -> tuple[Drawn, ...]:
    return rate["per_input"] if isinstance(rate, Mapping) else (rate,) * inputs


def _nominal(value: Any, inputs: int) -> Mapping[str, Any]:
    parsers = {
        "system_delay": values.seconds,
        "actuator_rate": lambda name, rate: _actuator_rate(name, rate, inputs, values.number),
        "gain": lambda name, gain: values.number(name, gain, positive=True),
    }
    given = values.known_keys("nominal key", value, parsers)
    return values.FrozenDict({key: parsers[key](f"nominal.{key}", each) for key, each in given.items()})


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    elif isinstance(value, ComputationModel):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    return "inf" if isinstance(value, float) and math.isinf(value) else value
