"""A user's way to make a policy from gains, and the axes along which gains are searched."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.controllers.law import Options, Search
from delay_gym import InputError, values

# The options that ask something of the tuning itself.
DEMANDS = ("delay_tolerance", "max_sensitivity")
# A range spans twice the spread of a search's first candidates, either way.
_RANGE_END = 2.4


@dataclass(frozen=True)
class Axis:
    """Maps a search's coordinate, from −`end` to `end`, to a gain. The coordinate 0 is `centre`."""

    centre: float
    end: float
    # The change of the gain's logarithm per unit of the coordinate, or of the gain itself if it `is_linear`.
    stride: float = 1.0
    is_linear: bool = False

    @classmethod
    def around(cls, start: float, reach: float) -> "Axis":
        """Return the axis of the gains within a factor `reach` of `start`."""
        return cls(start, np.log(reach))

    @classmethod
    def between(cls, low: float, high: float) -> "Axis":
        """Return the axis of a range, which is logarithmic unless it holds 0."""
        if low * high <= 0:
            return cls((low + high) / 2, _RANGE_END, (high - low) / (2 * _RANGE_END), is_linear=True)
        return cls(math.copysign(math.sqrt(low * high), low), _RANGE_END, abs(math.log(high / low)) / (2 * _RANGE_END))

    def gain(self, coordinate: Any) -> Any:
        change = self.stride * coordinate
        return self.centre + change if self.is_linear else self.centre * np.exp(change)

    def coordinate(self, gain: float) -> float:
        return (gain - self.centre if self.is_linear else np.log(gain / self.centre)) / self.stride


class Tunable:
    """A controller of your own with gains to be tuned, by `tune`, `compare`, `sweep` and the suite.

    It gets the optimiser, the episodes and the budget that our controllers get.

    Args:
        make: make(env, **gains) returns any policy, or a system of python-control or SciPy. It is called for each
            candidate, and must neither reset nor step `env`.
        gains: for each a (low, high) range, or a starting value, whose sign is kept while it is scaled by up to 1000
            either way. Without any, it is a controller that is designed for each task, and not tuned.

    Example:
        >>> s = control.tf("s")
        >>> pi = Tunable(lambda env, kp, ki: kp + ki / s, kp=(0.01, 10), ki=(1e-4, 1))
        >>> gains = tune(pi, env)
        >>> evaluate(pi, env, options=gains).cost.mean()
    """

    def __init__(self, make: Callable[..., Any], /, **gains: float | tuple[float, float]) -> None:
        if not callable(make):
            raise values.refuse("make", make, "a function of (env, **gains) that returns a policy")
        if name := next((name for name in DEMANDS if name in gains), None):
            raise InputError(f"a gain cannot be named {name}, which is an option of the tuning itself")
        self.make = make
        self.gains = {name: _read(name, given) for name, given in gains.items()}

    def __repr__(self) -> str:
        return f"Tunable({', '.join([self.name, *(f'{key}={value}' for key, value in self.gains.items())])})"

    @property
    def name(self) -> str:
        name = getattr(self.make, "__name__", "")
        return name if name.isidentifier() else "tunable"

    def axes(self, fixed: Options) -> dict[str, Axis]:
        """Return the axis of each gain that `fixed` leaves open."""
        values.known_keys(f"{self.name} gain", fixed, self.gains)
        return {
            name: Axis.between(*given) if isinstance(given, tuple) else Axis.around(given, Search().reach)
            for name, given in self.gains.items()
            if name not in fixed
        }

    def policy(self, env: object, options: Options) -> Any:
        """Return the policy for these gains. Those that are left out keep their starting values."""
        gains = self.gains | values.known_keys(f"{self.name} gain", options, self.gains)
        if name := next((name for name in self.gains if isinstance(gains[name], tuple) and name not in options), None):
            raise InputError(f"the gain {name} has only a range: give options=tune(...), or a number for it")
        return self.make(env, **gains)


def _read(name: str, given: object) -> float | tuple[float, float]:
    allowed = "a starting value other than 0, or a range (low, high) with low below high"
    if not values.is_sequence(given):
        if not (start := values.number(name, given)):
            raise values.refuse(name, given, allowed)
        return start
    ends = [values.number(name, each) for each in given]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise values.refuse(name, given, allowed)
    return ends[0], ends[1]
