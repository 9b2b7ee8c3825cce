"""Every setting, declared once. Validation, JSON, the flag, its help and the manual's table follow from this."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from delay_gym import values
from delay_gym.plants import find_plant
from delay_gym.plants.base import Plant
from delay_gym.settings import parsers, randomness, scales
from delay_gym.settings.chunks import Chunk, parse_chunk
from delay_gym.settings.computation import ComputationModel, parse_computation
from delay_gym.settings.constraints import OutputRange, one_or_each, parse_output_range
from delay_gym.settings.delays import Clock, Delay
from delay_gym.settings.randomness import Bursty, Disturbance, ExtraDelay
from delay_gym.settings.recorded import Recorded
from delay_gym.settings.references import Signal, UserSignal, parse_reference
from delay_gym.settings.scenarios import SCENARIOS
from delay_gym.settings.time import periods_spanned
from delay_gym.settings.traces import LatencyTrace, parse_trace
from delay_gym.values import Drawn, PerChannel, midpoint

# (name, what the user wrote, the settings declared above it) -> the checked value
Parser = Callable[[str, Any, "Declared"], object]


@dataclass(frozen=True)
class Declaration:
    default: object
    unit: str
    allowed: str
    help: str
    parse: Parser
    # The default of a linear plant that is scored by its outputs.
    output_default: Callable[["Declared"], object] | None = None
    of_link: bool = False

    def described(self) -> tuple[str, str, str]:
        """Return the default with its unit, the meaning and the allowed values, for the help and the manual."""
        default = self.default if isinstance(self.default, str) else json.dumps(self.default).replace("null", "none")
        return f"{default} {self.unit}".strip(), self.help, self.allowed


def setting(default: object, unit: str, allowed: str, help: str, parse: Parser, **more: Any) -> Any:
    return dataclasses.field(metadata={"declaration": Declaration(default, unit, allowed, help, parse, **more)})


def _alone(parse: Callable[..., object], *arguments: object, optional: bool = False, **bounds: object) -> Parser:
    return lambda name, value, _: None if optional and value is None else parse(name, value, *arguments, **bounds)


def _timed(parse: Callable[[str, object, Clock], object]) -> Parser:
    return lambda name, value, earlier: parse(name, value, earlier.clock)


def _per_input(**bounds: object) -> Parser:
    return lambda name, value, earlier: one_or_each(name, value, "per_input", earlier.plant.inputs, **bounds)


@dataclass(frozen=True, init=False)
class Declared:
    plant: Plant = setting(
        "double_integrator",
        "",
        "a Plant, an (A, B) pair, a state space, a transfer function or module:object",
        "what is controlled",
        lambda name, value, _: find_plant(value),
    )
    parameters: Mapping[str, Drawn] = setting(
        {},
        "",
        "a dict with a number or a pair for any of the plant's parameters",
        "values of the plant's named parameters",
        lambda name, value, earlier: parsers.parameters(name, value, earlier.plant),
    )
    sensor: str = setting(
        "states", "", "states or outputs", "what is measured", _alone(values.choice, ["states", "outputs"])
    )
    scored_by: str = setting(
        "states",
        "",
        "states or outputs",
        "what a linear plant is started and scored by",
        _alone(values.choice, ["states", "outputs"]),
    )
    reference: Signal | UserSignal | Recorded = setting(
        {"kind": "sine"},
        "",
        "a kind, a dict with a kind, a function of time or module:object",
        "what the tracked outputs must follow",
        lambda name, value, earlier: parse_reference(
            value, earlier.plant.defaults.get(name), earlier.plant.channels, earlier.clock
        ),
    )
    duration: float = setting(
        20.0,
        "s",
        "above 0",
        "the length of an episode",
        lambda name, value, earlier: earlier.clock.time(name, value, positive=True),
    )
    sample_period: float | str = setting(
        0.1, "s", "above 0, or asap for the computation delay", "the time between commands", _alone(parsers.period)
    )
    system_delay: parsers.SystemDelay = setting(
        0.2,
        "s",
        "0 or more, a (low, high) pair that is drawn per episode, or a dict with a range, a table or per_input",
        "the time that a command travels",
        lambda name, value, earlier: parsers.system_delay(name, value, earlier.plant.inputs, earlier.clock),
        of_link=True,
    )
    computation_delay: float | ComputationModel = setting(
        0.025,
        "s",
        "0 to the time between decisions, or a computation model",
        "the time that a command takes to compute",
        _timed(parse_computation),
        of_link=True,
    )
    actuator_rate: PerChannel = setting(
        5.0,
        "1/s",
        "above 0, inf for no lag, a pair, or a dict with per_input",
        "the rate of the actuator's first-order lag",
        lambda name, value, earlier: parsers.actuator_rate(name, value, earlier.plant.inputs),
        of_link=True,
    )
    gain: Drawn = setting(1.0, "", "above 0, or a pair", "the actuator's gain", _alone(values.drawn, positive=True))
    max_command: float = setting(
        5.0, "", "above 0", "how far a command can be from the trim", _alone(values.number, positive=True)
    )
    command_range: tuple[tuple[float, float], ...] | None = setting(
        None,
        "",
        "(low, high), a list with such a pair for each input, or none",
        "limits of the command, which replace max_command",
        lambda name, value, earlier: parsers.command_range(name, value, earlier.plant.inputs),
    )
    rate_limit: PerChannel = setting(
        "inf",
        "",
        "above 0, or inf for none: one number, or one for each input",
        "how far the command can move in a second",
        lambda name, value, earlier: _per_input(positive=True, high=math.inf)(
            name, math.inf if value is None else value, earlier
        ),
    )
    deadband: PerChannel = setting(
        0.0,
        "",
        "0 or more: one number, or one for each input",
        "how much of a command's departure from the trim the actuator ignores",
        _per_input(low=0),
    )
    max_error: float | None = setting(
        5.0,
        "",
        "above 0, or none",
        "the tracking error that ends an episode",
        _alone(values.number, optional=True, positive=True),
    )
    error_weights: tuple[float, ...] = setting(
        None,
        "",
        "0 or more: one number, or one for each state or scored output",
        "the cost of each squared error; by default 1 if tracked and otherwise 0.1",
        lambda name, value, earlier: parsers.error_weights(name, value, earlier.plant, earlier.by_outputs),
    )
    command_weight: float = setting(
        0.001,
        "",
        "0 or more",
        "the cost of the command's squared distance from the trim",
        _alone(values.number, low=0),
        output_default=lambda earlier: scales.command_weight(
            earlier.plant, earlier.reference.spectrum(earlier.duration)
        ),
    )
    move_weight: PerChannel = setting(
        0.0,
        "",
        "0 or more: one number, or one for each input",
        "the cost of the squared step from one command to the next",
        _per_input(low=0),
    )
    output_range: OutputRange = setting(
        None,
        "",
        "(low, high) for the tracked outputs, a list with a pair or none for each output, or none",
        "soft limits of the true outputs",
        lambda name, value, earlier: parse_output_range(name, value, earlier.plant),
    )
    violation_weight: float = setting(
        100.0,
        "",
        "above 0",
        "the cost of an output's squared distance from output_range",
        _alone(values.number, positive=True),
    )
    observation: str = setting(
        "augmented",
        "",
        "measured, augmented, predicted or state",
        "what a policy sees",
        _alone(values.choice, parsers.OBSERVATIONS),
    )
    reward: str = setting(
        "bounded", "", "bounded or quadratic", "how the cost becomes a reward", _alone(values.choice, parsers.REWARDS)
    )
    jitter: ExtraDelay = setting(
        0.0,
        "s",
        "the top of a uniform draw, a pair, or a dict for a table or another distribution",
        "extra delay of each command",
        _timed(randomness.parse_extra_delay),
        of_link=True,
    )
    loss: float | Bursty = setting(
        0.0,
        "",
        "0 to 1, or a dict for bursts",
        "the probability that a command is lost",
        lambda name, value, _: randomness.parse_loss(value),
        of_link=True,
    )
    computation_jitter: ExtraDelay = setting(
        0.0, "s", "as jitter", "extra computation time", _timed(randomness.parse_extra_delay), of_link=True
    )
    latency_trace: LatencyTrace | None = setting(
        None,
        "",
        "a file, a list of seconds, a dict with path or delays, or none",
        "measured delays to replay",
        lambda name, value, _: None if value is None else parse_trace(value),
        of_link=True,
    )
    measurement_delay: PerChannel | Delay = setting(
        0.0,
        "s",
        "0 or more, a (low, high) pair that is drawn per episode, or a dict with a range, a table or per_output",
        "the age of a measurement",
        lambda name, value, earlier: parsers.measurement_delay(
            name, value, earlier.plant, earlier.sensor, earlier.clock
        ),
    )
    measurement_noise: tuple[float, ...] = setting(
        0.0,
        "",
        "0 or more: one number, or one for each measured state or output",
        "the standard deviation of a measurement",
        lambda name, value, earlier: parsers.measurement_noise(name, value, earlier.plant, earlier.sensor),
    )
    measurement_resolution: PerChannel = setting(
        0.0,
        "",
        "0 or more: one number, or one for each measured state or output",
        "the step to which a measurement is rounded",
        lambda name, value, earlier: one_or_each(
            name, value, "per_output", earlier.plant.sensors(earlier.sensor), low=0
        ),
    )
    disturbance: Disturbance = setting(
        0.0,
        "",
        "a number, a pair, or a dict for gusts or a load step",
        "a force that adds to the actuator's",
        lambda name, value, earlier: randomness.parse_disturbance(value, earlier.plant.inputs, earlier.clock),
    )
    nominal: Mapping[str, Any] = setting(
        {},
        "",
        "a dict with a plant, and numbers or pairs for any of system_delay, actuator_rate, gain and parameters",
        "what policies believe, if not the truth",
        lambda name, value, earlier: parsers.nominal(value, earlier.plant, earlier.sensor, earlier.clock),
    )
    reveal: bool = setting(
        False,
        "",
        "true or false",
        "shows the drawn delay, rate, gain and parameters in the observation",
        _alone(values.flag),
    )
    preview: bool = setting(
        True, "", "true or false", "shows the reference's true future, one delay ahead", _alone(values.flag)
    )
    preview_horizon: float = setting(
        0.0,
        "s",
        "0 or more; it needs preview",
        "how much of the reference's future the observation shows",
        lambda name, value, earlier: earlier.clock.time(name, value),
    )
    chunk: Chunk | None = setting(
        None,
        "",
        "a length, a dict with length and any of every, starts and blend, or none",
        "makes each action a plan of several commands",
        _alone(parse_chunk),
    )

    @property
    def clock(self) -> Clock:
        return Clock(self.sample_period)

    @property
    def by_outputs(self) -> bool:
        return self.scored_by == "outputs" and self.plant.is_linear

    @cached_property
    def true_plant(self) -> Plant:
        """The plant at the middle of its parameters' ranges."""
        return self.plant.with_parameters({name: midpoint(value) for name, value in self.parameters.items()})

    @cached_property
    def model_plant(self) -> Plant:
        """The plant as policies believe it to be."""
        believed = {name: midpoint(value) for name, value in self.nominal.get("parameters", {}).items()}
        if "plant" in self.nominal:
            return self.nominal["plant"].with_parameters(believed)
        return self.plant.with_parameters({**self.true_plant.parameters, **believed})

    @property
    def rates(self) -> tuple[Drawn, ...]:
        return values.each_channel(self.actuator_rate, self.plant.inputs)

    @property
    def system_delays(self) -> tuple[Drawn, ...]:
        """Each input's Δs, or the range that an episode draws it from. If each command draws its own, the least."""
        return tuple(
            ((each.low, each.high) if each.per_episode else each.low) if isinstance(each, Delay) else each
            for each in self.stated_system_delays
        )

    @property
    def stated_system_delays(self) -> tuple[Drawn | Delay, ...]:
        delay = self.system_delay
        return delay["per_input"] if isinstance(delay, Mapping) else (delay,) * self.plant.inputs

    @property
    def system_jitter(self) -> Delay | None:
        """What a command adds to `system_delays`, if `system_delay` is drawn for each command."""
        delay = self.system_delay
        return delay.shifted(-delay.low) if isinstance(delay, Delay) and not delay.per_episode else None

    @property
    def drawn_measurement_delay(self) -> Delay | None:
        delay = self.measurement_delay
        return (
            Delay(*delay, per_episode=True) if isinstance(delay, tuple) else delay if isinstance(delay, Delay) else None
        )

    @cached_property
    def measurement_delays(self) -> tuple[float, ...]:
        """The age of each sensor's reading, or its mean if it is drawn."""
        delay: Any = self.measurement_delay
        if drawn := self.drawn_measurement_delay:
            delay = drawn.mean if drawn.per_episode else drawn.mean_age(float(self.sample_period))
        return tuple(map(midpoint, values.each_channel(delay, self.plant.sensors(self.sensor))))

    @property
    def oldest_measurement(self) -> float:
        """The greatest age that a reading can have. One that is drawn per step waits for the next sample."""
        if not (drawn := self.drawn_measurement_delay):
            return max(self.measurement_delays)
        if drawn.per_episode:
            return drawn.high
        period = float(self.sample_period)
        return drawn.low + period * periods_spanned(drawn.high - drawn.low, period)

    @property
    def draws_the_body(self) -> bool:
        """Whether the actuator or the plant differs between episodes."""
        return any(isinstance(value, tuple) for value in (self.gain, *self.rates, *self.parameters.values()))

    @property
    def drawn_parameters(self) -> list[int]:
        """The places of the drawn parameters among the plant's."""
        return [k for k, name in enumerate(self.plant.parameters) if isinstance(self.parameters.get(name), tuple)]


FIELDS: dict[str, Declaration] = {field.name: field.metadata["declaration"] for field in dataclasses.fields(Declared)}
# A scenario stands for other settings, and so is not a field.
DECLARATIONS = FIELDS | {
    "scenario": Declaration(
        None, "", ", ".join(SCENARIOS), "a named set of these settings", _alone(values.choice, SCENARIOS, optional=True)
    )
}
NAMES = tuple(DECLARATIONS)
