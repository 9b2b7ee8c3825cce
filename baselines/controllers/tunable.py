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
    """A controller of your own, with gains that `tune`, `compare`, `sweep` and the suite tune for each task.

    It gets the optimiser, the episodes and the budget that our controllers get. A candidate loses if it gives NaN,
    overflows or is refused; any other error in your code stops the tuning. A gain that ends at an end of its range gets
    a warning. Candidates play side by side in one batch where that is seen to give the same costs, so a function that
    takes a batch of observations is the quickest.

    Args:
        make: a function `make(env, **gains)` that returns any policy, or a system of python-control or SciPy. It is
            called for each candidate, and must neither reset nor step `env`. That holds the true settings: a fair
            design reads only `env.unwrapped.settings.nominal_model`, as ours do.
        **gains: for each gain, a (low, high) range or a starting value. A range is searched on a logarithmic scale,
            unless it holds 0. A starting value is scaled by up to 1000 either way, and keeps its sign. Without any
            gains, the controller is designed for each task and not tuned.

    Example:
        >>> import control
        >>> import baselines
        >>> s = control.tf("s")
        >>> pd = baselines.Tunable(lambda env, kp, kd: kp + kd * s, kp=(0.01, 10), kd=1)
        >>> gains = baselines.tune(pd, options={"kd": 1}, episodes=2, duration=5)
        >>> baselines.margins(pd, options=gains).stable
        True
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
