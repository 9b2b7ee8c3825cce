"""What the plant must follow: the built-in signals' parameters, or the user's own function."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from delay_gym.values import Array, Drawn, InputError, choice, drawn, import_object, is_sequence, known_keys, refuse

_PHASE = (0.0, 2 * math.pi)
# The kernel reads the parameters in this order.
_DEFAULTS: dict[str, dict[str, Drawn]] = {
    "sine": {"amplitude": (0.5, 1.0), "omega": (0.5, 1.5), "phase": _PHASE},
    "chirp": {"amplitude": (0.5, 1.0), "start_omega": 0.2, "end_omega": 2.0, "phase": _PHASE},
    "smooth_step": {"amplitude": (0.5, 1.0), "start": (1.0, 5.0), "rise_time": 2.0},
    "constant": {"value": 0.0},
    "figure_eight": {"width": (0.8, 1.2), "height": (0.3, 0.5), "omega": (0.8, 1.2), "phase": _PHASE},
}
_DEFAULT_COMPONENTS = [
    {"amplitude": (0.3, 0.6), "omega": (0.3, 0.8)},
    {"amplitude": (0.1, 0.3), "omega": (1.0, 1.8)},
    {"amplitude": (0.02, 0.08), "omega": (2.0, 3.0)},
]
_MOST_COMPONENTS = 100


@dataclass(frozen=True)
class Signal:
    """A built-in reference: a sum of terms of one kind, each with its (name, value) parameters."""

    kind: str
    terms: tuple[tuple[tuple[str, Drawn], ...], ...]

    def to_dict(self) -> dict[str, Any]:
        if self.kind == "sum_of_sines":
            return {"kind": self.kind, "components": [dict(term) for term in self.terms]}
        return {"kind": self.kind, **dict(self.terms[0])}


@dataclass(frozen=True)
class UserSignal:
    """The user's function of time, which returns r and its first three derivatives."""

    source: Any
    channels: int
    function: Callable[[float], Any] = field(compare=False)

    def to_dict(self) -> Any:
        return self.source

    def __call__(self, times: Array) -> Array:
        """Shape (4·channels, len(times)). The function is called once for each distinct time."""
        distinct, index = np.unique(times, return_inverse=True)
        return np.stack([self._at(float(time)) for time in distinct], axis=1)[:, index]

    def _at(self, time: float) -> Array:
        returned = self.function(time)
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape[:1] != (4,) or values.size != 4 * self.channels or not np.isfinite(values).all():
            each = "numbers" if self.channels == 1 else f"rows of {self.channels}"
            raise refuse(f"reference({time:g})", returned, f"r and its three derivatives: four finite {each}")
        return values.ravel()

    def check_derivatives(self, duration: float) -> None:
        times, step = np.linspace(0.037, 0.963, 11) * duration, 1e-6
        stated = self(times).reshape(4, -1)[1:]
        slopes = ((self(times + step) - self(times - step)) / (2 * step)).reshape(4, -1)[:3]
        tolerance = 1e-3 * np.abs(slopes).max(axis=1, keepdims=True) + 1e-6
        # One miss may be a corner of a piecewise signal.
        for order in np.flatnonzero((np.abs(stated - slopes) > tolerance).sum(axis=1) > self.channels):
            warnings.warn(f"reference: derivative {order + 1} is not the slope of the one before it", stacklevel=2)


def parse_reference(value: Any, default: Any, channels: int) -> Signal | UserSignal:
    """Keys that `value` omits come from the plant's `default` if that is of the same kind."""
    if isinstance(value, Signal | UserSignal):
        value = value.to_dict()
    if isinstance(value, str) and ":" in value:
        function = import_object("reference", value)
        if not callable(function):
            raise refuse("reference", value, "the name of a function of time")
        return UserSignal(value, channels, function)
    if callable(value):
        return UserSignal(value, channels, value)
    value, default = ({"kind": each} if isinstance(each, str) else each for each in (value, default))
    if not isinstance(value, Mapping):
        raise refuse("reference", value, 'a kind, a dict, a function of time or "module:object"')
    inherited = {"kind": "sine", **(default if isinstance(default, Mapping) else {})}
    given = {**inherited, **value} if value.get("kind", inherited["kind"]) == inherited["kind"] else dict(value)
    kind = choice("reference.kind", given.pop("kind"), [*_DEFAULTS, "sum_of_sines"])
    if kind == "figure_eight" and channels != 2:
        raise InputError(f"reference.kind='figure_eight' needs a plant that tracks 2 outputs, not {channels}")
    if kind != "sum_of_sines":
        return Signal(kind, (_term(kind, given),))
    components = known_keys("reference key", given, ["components"]).get("components", _DEFAULT_COMPONENTS)
    if not is_sequence(components) or not 1 <= len(components) <= _MOST_COMPONENTS:
        raise refuse("reference.components", components, f"a list of 1 to {_MOST_COMPONENTS} dicts of sines")
    return Signal(kind, tuple(_term("sine", component) for component in components))


def _term(kind: str, given: Any) -> tuple[tuple[str, Drawn], ...]:
    values = _DEFAULTS[kind] | known_keys("reference key", given, _DEFAULTS[kind])

    def bounds(key: str) -> dict[str, Any]:
        if key in ("start", "rise_time"):
            return {"time": True, "low": 1e-6 if key == "rise_time" else 0}
        return {"low": 0, "high": 1e6} if key.endswith("omega") else {}

    return tuple((key, drawn(f"reference.{key}", value, **bounds(key))) for key, value in values.items())
