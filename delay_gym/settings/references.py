"""What the plant must follow: the built-in signals' parameters, or the user's own function."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from delay_gym.compiling.functions import Origin, RowFunction
from delay_gym.compiling.plain import PlainFunction, numbers_in
from delay_gym.compiling.tracer.sandbox import leaves, trusted
from delay_gym.plants.feedforward import Spectrum, sampled_spectrum
from delay_gym.settings.delays import Clock
from delay_gym.settings.recorded import Recorded, parse_recorded
from delay_gym.values import (
    Array,
    Drawn,
    InputError,
    PerChannel,
    choice,
    drawn,
    each_channel,
    flag,
    import_object,
    is_sequence,
    known_keys,
    largest,
    low_high,
    midpoint,
    per_channel,
    refuse,
)

_PHASE = (0.0, 2 * math.pi)
# The kernel reads the parameters in this order.
_DEFAULTS: dict[str, dict[str, Drawn]] = {
    "sine": {"amplitude": (0.5, 1.0), "omega": (0.5, 1.5), "phase": _PHASE},
    "chirp": {"amplitude": (0.5, 1.0), "start_omega": 0.2, "end_omega": 2.0, "phase": _PHASE},
    "smooth_step": {"amplitude": (0.5, 1.0), "start": (1.0, 5.0), "rise_time": 2.0},
    "step": {"amplitude": 1.0, "start": 1.0},
    "ramp": {"slope": 0.1, "start": 1.0, "initial": 0.0},
    "constant": {"value": 0.0},
    "figure_eight": {"width": (0.8, 1.2), "height": (0.3, 0.5), "omega": (0.8, 1.2), "phase": _PHASE},
}
_DEFAULT_COMPONENTS = [
    {"amplitude": (0.3, 0.6), "omega": (0.3, 0.8)},
    {"amplitude": (0.1, 0.3), "omega": (1.0, 1.8)},
    {"amplitude": (0.02, 0.08), "omega": (2.0, 3.0)},
]
_STEPS = ("step", "smooth_step")
_MOST_COMPONENTS = 100
# Of a sample period: the step of the differences that stand in for a function's derivatives.
_DIFFERENCE = 1 / 16
# So that each function is warned of once.
_TRACED: "weakref.WeakKeyDictionary[object, None]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Signal:
    """A built-in reference: a sum of terms of one kind, each with its (name, value) parameters."""

    kind: str
    terms: tuple[tuple[tuple[str, PerChannel], ...], ...]
    channels: int

    def to_dict(self) -> dict[str, object]:
        if self.kind == "sum_of_sines":
            return {"kind": self.kind, "components": [dict(term) for term in self.terms]}
        return {"kind": self.kind, **dict(self.terms[0])}

    def of_channel(self, channel: int) -> list[dict[str, Drawn]]:
        """Return a channel's terms. A step has an `initial` and a `final` level, however it was given."""
        terms = [{key: each_channel(value, self.channels)[channel] for key, value in term} for term in self.terms]
        if self.kind in _STEPS and "amplitude" in terms[0]:
            return [
                {"final" if key == "amplitude" else key: value for key, value in terms[0].items()} | {"initial": 0.0}
            ]
        return terms

    def spectrum(self, duration: float) -> Spectrum:
        return _ramp_spectrum(self, duration) if self.kind == "ramp" else _signal_spectrum(self)


def _ramp_spectrum(signal: Signal, duration: float) -> Spectrum:
    terms = [signal.of_channel(channel)[0] for channel in range(signal.channels)]
    rises = [midpoint(term["slope"]) * max(duration - midpoint(term["start"]), 0.0) for term in terms]
    return Spectrum(
        level=tuple(midpoint(term["initial"]) + rise / 2 for term, rise in zip(terms, rises, strict=True)),
        amplitude=max(largest(term["slope"]) * max(duration - low_high(term["start"])[0], 0.0) for term in terms),
        usual_amplitude=max(map(abs, rises)),
        initial=tuple(midpoint(term["initial"]) for term in terms),
        starts_steady=True,
        rough=True,
    )


@functools.lru_cache(maxsize=256)
def _signal_spectrum(signal: Signal) -> Spectrum:
    channels = [signal.of_channel(channel) for channel in range(signal.channels)]
    if signal.kind in ("constant", *_STEPS):
        return _settling_spectrum(signal, [terms[0] for terms in channels])
    # Channels that are alike count once.
    distinct = [terms for index, terms in enumerate(channels) if terms not in channels[:index]]
    sizes = [[term.get("amplitude", term.get("width", 0.0)) for term in terms] for terms in distinct]
    most = max(*(sum(map(largest, own)) for own in sizes), largest(channels[0][0].get("height", 0.0)))
    usual = max(sum(abs(midpoint(size)) for size in own) for own in sizes)
    tones: list[tuple[float, float]] = []
    for term, size in zip(itertools.chain(*distinct), itertools.chain(*sizes), strict=True):
        ends = [end for key, value in term.items() if key.endswith("omega") for end in low_high(value)]
        low, high = min(ends), max(ends) * (2 if signal.kind == "figure_eight" else 1)
        count = 9 if high > low else 1
        tones += [(omega, (largest(size) or 1.0) / count**0.5) for omega in np.linspace(low, high, count).tolist()]
    omegas, heights = zip(*tones, strict=True)
    return Spectrum(omegas, heights, len(signal.terms) == 1, False, amplitude=most, usual_amplitude=usual)


def _settling_spectrum(signal: Signal, terms: list[dict[str, Drawn]]) -> Spectrum:
    ends = [(term.get("initial", 0.0), term.get("final", term.get("value", 0.0))) for term in terms]
    height = max(abs(b - a) for initial, final in ends for a in low_high(initial) for b in low_high(final))
    spectrum = Spectrum(
        level=tuple(midpoint(final) for _, final in ends),
        amplitude=height,
        usual_amplitude=max(abs(midpoint(final) - midpoint(initial)) for initial, final in ends),
        initial=tuple(midpoint(initial) for initial, _ in ends) if signal.kind in _STEPS else None,
        starts_steady="initial" in dict(signal.terms[0]),
        jump=height if signal.kind in _STEPS else 0.0,
    )
    if signal.kind != "smooth_step":
        return spectrum
    turns = np.linspace(0.25, 12, 48)
    # The step's slope is close to a Gaussian bell of standard deviation rise_time/6.
    weights = np.exp(-((turns / 6) ** 2) / 2) / turns
    rise_time = min(midpoint(term["rise_time"]) for term in terms)
    return dataclasses.replace(spectrum, frequencies=tuple(turns / rise_time), weights=tuple(weights))


@dataclass(frozen=True)
class UserSignal:
    """The user's function of time, which returns r and its first three derivatives, or r alone."""

    source: object
    channels: int
    function: Callable[[float], Any] = field(compare=False)
    origin: Origin = "user"
    difference: float = 0.0  # if it returns r alone, the seconds between the values that give its derivatives

    @functools.cached_property
    def _with_derivatives(self) -> Callable[[float], Any]:
        return functools.partial(self._differentiated, self.function) if self.difference else self.function

    @trusted
    def _differentiated(self, function: Callable[[Any], Any], t: Any) -> list[Any]:
        """Return r and its one-sided differences: those after `t`, unless a jump or a corner lies there."""
        sides = []
        for step in (self.difference, -self.difference):
            # The function is never asked for a time before the start.
            a, b, c, d = (_stacked(function(np.maximum(t + k * step, 0.0))) for k in range(4))
            first, second, third = b - a, c - 2 * b + a, d - 3 * c + 3 * b - a
            sides.append([a, (first - second / 2 + third / 3) / step, (second - third) / step**2, third / step**3])
        after, before = sides
        looks_back = (np.abs(after[3]) > 4 * np.abs(before[3])) & (t >= 3 * self.difference)
        return [np.where(looks_back, back, forth) for back, forth in zip(before, after, strict=True)]

    def to_dict(self) -> object:
        return self.source if self.origin == "user" else {"function": self.source, "compile": False}

    @functools.cached_property
    def compiled(self) -> RowFunction:
        warned = False
        with contextlib.suppress(TypeError):
            warned = self.function in _TRACED
            _TRACED[self.function] = None
        with warnings.catch_warnings(action="ignore" if warned else None):
            return RowFunction("the reference", self._with_derivatives, [()], 4 * self.channels, (), self.origin)

    def spectrum(self, duration: float) -> Spectrum:
        if "_spectrum" not in vars(self):
            vars(self)["_spectrum"] = sampled_spectrum(self, duration)
        return vars(self)["_spectrum"]

    def __call__(self, times: Array) -> Array:
        """Return the reference's rows, of shape (4·channels, len(times)), with one call for each distinct time."""
        distinct, index = np.unique(times, return_inverse=True)
        return np.stack([self._at(float(time)) for time in distinct], axis=1)[:, index]

    def _at(self, time: float) -> Array:
        returned = self._with_derivatives(time)
        values = np.array(numbers_in("the reference", returned) if returned is not None else ())
        # With several channels, a table the other way round would be misread.
        turned = self.channels > 1 and len(values) > 1 and len(returned) != 4
        if turned or len(values) != 4 * self.channels or not np.isfinite(values).all():
            each = "numbers" if self.channels == 1 else f"rows of {self.channels}"
            raise refuse(
                f"reference({time:g})", returned, f"r alone, or with its three derivatives: four finite {each}"
            )
        return values

    def check_derivatives(self, duration: float) -> None:
        times = np.linspace(0.037, 0.963, 11) * duration
        plain = PlainFunction("the reference", self._with_derivatives, [()], (), 4 * self.channels)
        plain.check_stateless(times[:1, None])
        if self.difference:
            return
        step = 1e-6
        stated = self(times).reshape(4, -1)[1:]
        slopes = ((self(times + step) - self(times - step)) / (2 * step)).reshape(4, -1)[:3]
        tolerance = 1e-3 * np.abs(slopes).max(axis=1, keepdims=True) + 1e-6
        # One miss may be a corner of a piecewise signal.
        for order in np.flatnonzero((np.abs(stated - slopes) > tolerance).sum(axis=1) > self.channels):
            warnings.warn(f"reference: derivative {order + 1} is not the slope of the one before it", stacklevel=2)


def _stacked(returned: Any) -> Any:
    return np.hstack([np.ravel(part) for part in leaves(returned)])


def parse_reference(value: Any, default: Any, channels: int, clock: Clock) -> Signal | UserSignal | Recorded:
    """Check a reference. Keys that `value` omits come from the plant's `default` if that is of the same kind."""
    if isinstance(value, Signal | UserSignal | Recorded):
        value = value.to_dict()
    if isinstance(value, Mapping) and "function" in value:
        own = known_keys("reference key", value, ["function", "compile"])
        return _user_signal(own["function"], channels, clock, flag("reference.compile", own.get("compile", True)))
    if callable(value) or (isinstance(value, str) and ":" in value):
        return _user_signal(value, channels, clock, True)
    value, default = ({"kind": each} if isinstance(each, str) else each for each in (value, default))
    if not isinstance(value, Mapping):
        raise refuse("reference", value, 'a kind, a dict, a function of time or "module:object"')
    inherited = {"kind": "sine", **(default if isinstance(default, Mapping) else {})}
    for replaced in ("amplitude",) if "final" in value else ("initial", "final") if "amplitude" in value else ():
        inherited.pop(replaced, None)
    given = {**inherited, **value} if value.get("kind", inherited["kind"]) == inherited["kind"] else dict(value)
    kind = choice("reference.kind", given.pop("kind"), [*_DEFAULTS, "sum_of_sines", "table"])
    if kind == "table":
        return parse_recorded(given, channels, _period(clock))
    if kind == "figure_eight" and channels != 2:
        raise InputError(f"reference.kind='figure_eight' needs a plant that tracks 2 outputs, not {channels}")
    if kind != "sum_of_sines":
        return Signal(kind, (_term(kind, given, channels, clock),), channels)
    components = known_keys("reference key", given, ["components"]).get("components", _DEFAULT_COMPONENTS)
    if not is_sequence(components) or not 1 <= len(components) <= _MOST_COMPONENTS:
        raise refuse("reference.components", components, f"a list of 1 to {_MOST_COMPONENTS} dicts of sines")
    return Signal(kind, tuple(_term("sine", component, channels, clock) for component in components), channels)


def _period(clock: Clock) -> float:
    return clock.period if isinstance(clock.period, float) else 0.01


def _user_signal(source: Any, channels: int, clock: Clock, compiled: bool) -> UserSignal:
    function = import_object("reference", source) if isinstance(source, str) else source
    if not callable(function):
        raise refuse("reference", source, "a function of time, or its name")
    returned = function(0.0)
    is_bare = returned is not None and len(numbers_in("the reference", returned)) == channels
    difference = _DIFFERENCE * _period(clock) if is_bare else 0.0
    return UserSignal(source, channels, function, "user" if compiled else "uncompiled", difference)


def _term(kind: str, given: Any, channels: int, clock: Clock) -> tuple[tuple[str, PerChannel], ...]:
    defaults = _DEFAULTS[kind]
    given = known_keys("reference key", given, [*defaults, *["initial", "final"] * (kind in _STEPS)])
    if kind in _STEPS and given.keys() & {"initial", "final"}:
        if "amplitude" in given or "final" not in given:
            raise refuse("reference", given, "a step with either an 'amplitude', or 'final' and any 'initial'")
        defaults = {"final": 0.0, **{key: defaults[key] for key in list(defaults)[1:]}, "initial": 0.0}

    def checked(key: str, value: object) -> PerChannel:
        bounds: dict[str, Any] = {"low": 0, "high": 1e6} if key.endswith("omega") else {}
        if key in ("start", "rise_time"):
            low = 1e-6 if key == "rise_time" else 0.0
            return per_channel(f"reference.{key}", value, "per_output", channels, clock.drawn, low=low)
        if kind == "figure_eight":
            return drawn(f"reference.{key}", value, **bounds)
        return per_channel(f"reference.{key}", value, "per_output", channels, drawn, **bounds)

    return tuple((key, checked(key, value)) for key, value in (defaults | given).items())
