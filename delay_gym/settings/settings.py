"""The one validated, immutable source of an environment's settings."""

import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from delay_gym import limits, values
from delay_gym.settings import scales
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.declarations import DECLARATIONS, FIELDS, NAMES
from delay_gym.settings.delays import as_written, mentions_steps
from delay_gym.settings.models import Modelled
from delay_gym.settings.recorded import Recorded
from delay_gym.settings.references import UserSignal
from delay_gym.settings.scenarios import SCENARIOS
from delay_gym.settings.time import ROUNDING, periods_spanned, split_periods
from delay_gym.settings.traces import LatencyTrace
from delay_gym.values import InputError, low_high, refuse


@dataclass(frozen=True, init=False)
class Settings(Modelled):
    """The checked, immutable settings of an environment, as in `env.unwrapped.settings`.

    Each setting is an attribute, with its times in seconds. The notes at the end list them all.

    Args:
        **settings: what `gym.make` takes, such as `system_delay=0.3`. Times are seconds, or text such as "300ms" or
            "3 steps". They override the `scenario`, which overrides the plant's defaults. A bad one raises
            `InputError`.

    Attributes:
        computation_time: the computation delay Δc in seconds, also if a `ComputationModel` gave it.
        period: the sample period T in seconds, also if it was given as "asap".
        steps: the number of periods in an episode.
        nominal_model: what a policy may believe, with the middle of each range. It has `period`, `delay` (the seconds
            from a sample to its command's first effect, dead time included), `gain`, and `actuator_rate` (in 1/s, for
            each input).

    Methods:
        to_dict(): Return every setting, as plain JSON values unless the plant or reference was given as an object.

    Example:
        >>> from delay_gym import Settings
        >>> settings = Settings(scenario="wireless", sample_period="50ms", system_delay="3 steps")
        >>> round(settings.system_delay, 9), settings.steps
        (0.15, 400)
        >>> settings.to_dict()["measurement_delay"]
        0.04

    Notes:
        These are the settings, with the double integrator's defaults in brackets.
    """

    def __init__(self, **settings: Any) -> None:
        given = values.known_keys("setting", settings, NAMES)
        fields = vars(self)
        scenario = DECLARATIONS["scenario"].parse("scenario", given.pop("scenario", None), self)
        source = given.get("plant", FIELDS["plant"].default)
        fields.update(plant=FIELDS["plant"].parse("plant", source, self))
        fields.update(_plant_source=source, _scenario=scenario, _given=tuple(given))
        stated = values.known_keys("setting", self.plant.defaults, FIELDS) | SCENARIOS.get(str(scenario), {})
        if isinstance(hardware := stated.get("computation_delay"), Mapping) and "order" not in hardware:
            # The plant's hardware without a predictor: an agent trains under the Δc that it will be charged.
            stated["computation_delay"] = hardware.get("control_time", ComputationModel.control_time)
        if given.get("latency_trace") is not None:
            # The log is the whole system delay, unless a fixed part is asked for on top of it.
            stated["system_delay"] = 0.0
        if "max_command" in given:
            stated.pop("command_range", None)
        stated |= given
        # The period comes first, since any other time may be counted in it.
        for name in dict.fromkeys(["sample_period", *list(FIELDS)[1:]]):
            declared = FIELDS[name]
            derived = name not in stated and declared.output_default and self.by_outputs
            value = declared.output_default(self) if derived else stated.get(name, declared.default)  # type: ignore[misc]
            fields[name] = declared.parse(name, value, self)
            if isinstance(table := fields[name], Recorded) and "duration" not in given and table.times[-1] > 0:
                stated["duration"] = table.times[-1]
        fields.update(_model_source=stated["nominal"]["plant"] if "plant" in self.nominal else None)
        # A computation model describes hardware, whose times stay when the period changes.
        is_model = isinstance(self.computation_delay, ComputationModel)
        kept = given.keys() - {"plant", "latency_trace"} - ({"computation_delay"} if is_model else set())
        fields.update(_in_steps={name: as_written(given[name]) for name in kept if mentions_steps(given[name])})
        self._check_timing()
        self._check_limits()
        if self.scored_by == "outputs" and "max_error" not in stated:
            fields["max_error"] = scales.default_bound(self.true_model, self.duration, self.max_error)
        # A log that has been read before has been warned of.
        fresh = self.latency_trace is not given.get("latency_trace")
        if fresh and self.latency_trace and (warning := self.latency_trace.replay_warning(self.every * self.period)):
            warnings.warn(f"latency_trace: {warning}", stacklevel=2)
        if isinstance(self.reference, UserSignal):
            self.reference.check_derivatives(self.duration)

    def to_dict(self) -> dict[str, Any]:
        """Return every setting, as plain JSON values unless the plant or reference was given as an object."""
        return self.compact() | {"latency_trace": _plain(self.latency_trace)}

    def compact(self) -> dict[str, Any]:
        """Return every setting as `to_dict` does, except that a latency log stays one shared object."""
        checked = {name: getattr(self, name) for name in FIELDS} | {"plant": None}
        plain: dict[str, Any] = {
            name: value if isinstance(value, LatencyTrace) else _plain(value) for name, value in checked.items()
        }
        if "plant" in self.nominal:
            plain["nominal"] |= {"plant": vars(self)["_model_source"]}
        return plain | {"plant": vars(self)["_plant_source"]}

    def given(self) -> dict[str, Any]:
        """Return the settings that the user gave, as plain values. Steps stay steps, and so follow a new period."""
        plain = self.compact() | {name: _plain(value) for name, value in vars(self).get("_in_steps", {}).items()}
        scenario = vars(self)["_scenario"]
        return ({"scenario": scenario} if scenario else {}) | {name: plain[name] for name in vars(self)["_given"]}

    @cached_property
    def forfeit(self) -> float:
        return scales.forfeit(self.true_model, self.max_error)

    @cached_property
    def divergence_bound(self) -> float:
        return self.max_error or scales.natural_bound(self.true_model, self.duration)

    def cautions(self) -> list[str]:
        """Return warnings about what is allowed, but can hardly be meant, or may give wrong numbers."""
        found = []
        logged = self.latency_trace.summary.median if self.latency_trace else 0
        if self.computation_time + min(self._path_delays(0)) + logged >= self.duration:
            log = " and the latency_trace" * bool(self.latency_trace) + " and the dead_time" * any(
                self.plant.dead_times
            )
            found.append(
                f"with system_delay={self.system_delay}{log}, no command arrives within duration={self.duration:g}, "
                "so no policy has any effect: raise the duration, or check the delay's unit"
            )
        if (start := self.disturbance.start) is not None and low_high(start)[0] >= self.duration:
            found.append(f"with disturbance.start={start}, the load never comes within duration={self.duration:g}")
        if isinstance(self.reference, Recorded) and self.reference.times[0] >= self.duration:
            found.append(f"the reference is {self.reference}, so it never moves within duration={self.duration:g}")
        if (
            "violation_weight" in vars(self)["_given"]
            and self.output_range is None
            and self.violation_weight != FIELDS["violation_weight"].default
        ):
            found.append(f"violation_weight={self.violation_weight:g} has no effect without an output_range")
        chunk = self.chunk
        lateness = self.computation_time + min(low_high(each)[0] for each in self.system_delays)
        if chunk and not chunk.from_arrival and 1 < chunk.length <= lateness / self.period * (1 + ROUNDING):
            found.append(
                f"a chunk arrives {lateness:g} s after its observation, when the time of all its {chunk.length} "
                "entries has passed, so only the last is ever played: raise chunk.length, or give starts='arrival'"
            )
        if self.plant.inputs == 2 and "system_delay" in vars(self)["_given"]:
            found += _pair_warning("system_delay", self.given()["system_delay"], "input")
        if self.sensor == "outputs" and len(self.measurement_noise) == 2 and self.drawn_measurement_delay:
            found += _pair_warning("measurement_delay", self.compact()["measurement_delay"], "output")
        nominal = self.true_model
        if chunk and not chunk.from_arrival and chunk.length > 1 and nominal.constraints.limits_rate:
            arrivals = {split_periods(self.computation_time + each, self.period)[0] for each in nominal.system_delay}
            if len(arrivals) > 1:
                found.append(
                    "chunks keep to the rate_limit as they arrive on the quickest input, so a slower input can meet "
                    "a larger step where a new chunk takes over: give chunk.starts='arrival' to avoid that"
                )
        if nominal.spectrum.starts_steady:
            needed = nominal.tracking.initial_input / nominal.gain
            if (abs(needed - nominal.trim[:, 0]) > 1e-6 * nominal.reach[:, 0]).any():
                found.append(
                    f"the plant cannot start at rest: its first level takes a command of {needed.round(6).tolist()}, "
                    "which is outside command_range"
                )
        height = nominal.spectrum.amplitude
        if getattr(self.reference, "kind", None) == "step" and height > (self.max_error or math.inf):
            found.append(
                f"a step of {height:g} is beyond max_error={self.max_error:g}, so it ends the episode of any policy "
                "that has not moved beforehand: raise max_error, or set it to None"
            )
        return [*found, *self.plant.cautions(), *self.model_warnings()]

    def _check_limits(self) -> None:
        if self.preview_horizon and not self.preview:
            raise refuse("preview_horizon", self.preview_horizon, "0 unless you give preview=True")
        if self.preview_steps > limits.PREVIEW_PERIODS:
            allowed = f"at most {limits.PREVIEW_PERIODS:,} times sample_period={self.period:g}"
            raise refuse("preview_horizon", self.preview_horizon, allowed)
        model = self.true_model
        if model.constraints.has_deadband and (model.felt(model.limits[1]) <= model.felt(model.limits[0])).any():
            raise refuse("deadband", self.deadband, "less than how far the command can be from the trim")

    def _check_timing(self) -> None:
        if self.sample_period == "asap" and (self.computation_time == 0 or self.computation_jitter.high):
            raise InputError("sample_period='asap' needs a computation_delay above 0 and no computation_jitter")
        if self.sample_period == "asap" and self.chunk:
            raise refuse("sample_period", "asap", "a time if there is a chunk, whose every may be 'asap' instead")
        if self.computation_time > self.thinking_limit * (1 + ROUNDING):
            allowed = f"at most sample_period={self.period:g}, unless the policy sends a chunk with every='asap'"
            if self.chunk:
                allowed = f"at most chunk.every={self.every} times sample_period={self.period:g}, or give every='asap'"
            raise refuse("computation_delay", self.computation_time, allowed)
        if not 0.5 < self.duration / self.period <= limits.EPISODE_STEPS:
            allowed = f"1 to {limits.EPISODE_STEPS:,} times sample_period={self.period:g}"
            raise refuse("duration", self.duration, allowed)
        longest = max(self.longest_delay, self.nominal_model.usual_longest_delay) + self.oldest_measurement
        if periods_spanned(longest, self.period) > limits.DELAY_PERIODS:
            raise InputError(
                f"system_delay={self.system_delay} and the other delays add up to {longest:g} s; the limit is "
                f"{limits.DELAY_PERIODS:,} times sample_period={self.period:g}"
            )


# Python 3.13 strips a docstring's indentation and earlier versions keep it, so it is cleaned before it is extended.
Settings.__doc__ = f"{inspect.cleandoc(Settings.__doc__ or '')}\n\n" + "".join(
    "    - `{}` ({}): {}; {}.\n".format(name, *each.described()) for name, each in DECLARATIONS.items()
)


def _pair_warning(name: str, delay: object, channel: str) -> list[str]:
    if not isinstance(delay, list) or delay[0] == delay[1]:
        return []
    return [
        f"{name}={delay} is a range, from which each episode draws one delay for both {channel}s. For a delay "
        f'on each {channel}, write {{"per_{channel}": {delay}}}; if you mean the range, write {{"range": {delay}}}'
    ]


def _plain(value: object) -> object:
    if isinstance(value, LatencyTrace):
        return value.to_dict()
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    return "inf" if isinstance(value, float) and math.isinf(value) else value
