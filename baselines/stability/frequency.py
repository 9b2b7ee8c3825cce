"""The gain margin, the phase margin and the peak sensitivity of the exact sampled loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.controllers.design import Design
from baselines.controllers.linear_model import warn_of_analysis
from baselines.stability.closed_loop import NEUTRAL, FixedLoop, loops_around, stand_in, truths_over_ranges
from baselines.stability.margins import task_for
from baselines.tasks.plant_task import DEFAULT_ENV
from delay_gym import InputError, Settings
from delay_gym.plants.feedforward import Complex
from delay_gym.values import Array

# The most peak sensitivity that engineers usually accept.
USUAL_PEAK = 2.0
_SLOWEST = 1e-7
_BISECTIONS = 40
_PEAKS_REFINED = 4
_POINTS_DRAWN = 300


@dataclass(frozen=True)
class LoopMargins:
    """What `margins` returns. Its docstring explains each figure."""

    gain_margin: float
    phase_margin: float
    peak_sensitivity: float
    stable: bool
    _worst: "_Response" = field(repr=False, compare=False)

    @property
    def loop(self) -> Any:
        """L as a discrete system of python-control, for negative feedback. With ranges, that of the largest Ms."""
        try:
            import control
        except ImportError:
            raise InputError("this needs python-control: pip install control") from None
        fixed = self._worst.fixed
        return control.ss(*fixed.loop.open_loop(*fixed.truth), 0, dt=self._worst.period)

    def sensitivity(self) -> tuple[Array, Array]:
        """Return frequencies in rad/s and the sensitivity there, thinned out without losing a peak."""
        own = self._worst
        # From a little below where feedback stops helping.
        first = own.angles[np.argmax(own.sizes > 0.02)]
        edges = np.geomspace(max(first, 1e-4 * own.angles[own.sizes.argmax()]), np.pi, _POINTS_DRAWN + 1)
        starts = np.unique(np.searchsorted(own.angles, edges[:-1]))
        return own.angles[starts] / own.period, np.maximum.reduceat(own.sizes, starts)


def margins(
    controller: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> LoopMargins:
    """Return the gain margin, the phase margin and the peak sensitivity of the exact sampled loop, with its delay.

    The loop is broken at the plant's input, and a predictor still remembers its own commands. All limits are left out,
    and a nonlinear plant is linearised. If the settings have ranges, each figure is the worst at their corners, their
    middle and 14 points between.

    With several inputs, the two margins are the worst of breaking one input at a time while the others stay closed. The
    peak sensitivity is then the largest singular value of (I + L)⁻¹, with each input counted in its own command range.

    Args:
        controller: one with a linear law: its name or class, a controller object, a `Tunable`, or a system of
            python-control or SciPy.
        env: an environment or its id.
        options: the controller's options, such as those that `tune` returns. None means its defaults.
        **settings: changes to the environment's settings.

    Returns:
        An object with these attributes.

        - `gain_margin`: the factor on the loop's gain, nearest to 1, that puts the loop on the edge of stability. It is
          below 1 if a lower gain does that first, and inf if none does.
        - `phase_margin`: the least phase lag that does so, in degrees. It is negative if a lead does that first, and
          inf if the loop's gain is never 1.
        - `peak_sensitivity`: Ms, the largest gain of 1/(1 + L). The usual demand is 2 or less.
        - `stable`: if it is False, Ms is inf and the two margins are NaN.
        - `loop`: L as a discrete system of python-control, for negative feedback. With ranges, that of the largest Ms.
          To check its margins there, use `control.stability_margins(loop, method="frd")`: the default method can be
          wrong for a loop of this order.

    Example:
        >>> import baselines
        >>> found = baselines.margins("lqr")
        >>> found.stable, round(found.peak_sensitivity, 1)
        (True, 2.7)
    """
    task = task_for(controller, env, settings)
    design = task.design_of(controller, options)
    paid = task.settings_for(design)
    found = margins_under(stand_in(design, paid), paid)
    warn_of_analysis(paid.nominal_model)
    return found


def margins_under(design: Design, settings: Settings) -> LoopMargins:
    responses = [_Response(each, settings) for each in loops_around(design, settings, truths_over_ranges(settings))]
    worst = max(responses, key=lambda each: (not each.is_stable, each.sizes.max()))
    if not worst.is_stable:
        return LoopMargins(math.nan, math.nan, math.inf, False, worst)
    factors = [each for response in responses for each in response.critical_gains()]
    phases = [each for response in responses for each in response.critical_phases()]
    gain = min(factors, key=lambda each: abs(math.log(each)), default=math.inf)
    return LoopMargins(gain, min(phases, key=abs, default=math.inf), float(worst.sizes.max()), True, worst)


def peak_sensitivity(fixed: FixedLoop, settings: Settings) -> float:
    """Return the Ms of one loop. For an unstable loop it is huge, and grows with the radius."""
    with np.errstate(all="ignore"):
        response = _Response(fixed, settings)
    return float(response.sizes.max()) if response.is_stable else 1e6 * response.radius**100


class _Response:
    """One loop's frequency response at `angles` ω·T, which lie close together wherever it changes quickly."""

    def __init__(self, fixed: FixedLoop, settings: Settings) -> None:
        self.fixed = fixed
        self.period = settings.period
        self._loop = fixed.loop.response(*fixed.truth)
        self._units = settings.nominal_model.reach
        poles = fixed.loop.poles(*fixed.truth)
        self.radius = min(float(np.abs(poles).max()), 2.0)
        self.is_stable = self.radius <= 1 + NEUTRAL
        # A peak lies at a pole of the closed loop, or of the open one, and is as wide as that is far from the circle.
        poles = np.concatenate([poles, fixed.loop.poles(fixed.horizon, fixed.rates, 0.0)])
        poles = poles[(poles.imag > 0) & (np.abs(np.abs(poles) - 1) < 0.1)]
        near = np.angle(poles)[:, None] + np.abs(np.abs(poles) - 1)[:, None] * np.array([-3, -1, -0.4, 0.1, 0.4, 1, 3])
        even = np.linspace(0, np.pi, 64 + 8 * math.ceil(fixed.horizon / self.period + len(poles)))
        angles = np.concatenate([near.ravel(), even, np.geomspace(_SLOWEST, np.pi, 300)])
        self.angles = np.unique(angles.clip(_SLOWEST, np.pi))
        self.sizes = self._size(self.angles)
        for _ in range(3):
            self._refine_peaks()

    def _sensitivity(self, angles: Array) -> Any:
        loop = self._loop(angles)
        return np.linalg.inv(np.eye(loop.shape[1]) + loop)

    def _size(self, angles: Array) -> Array:
        if len(self._units) == 1:
            return 1 / np.abs(1 + self._loop(angles)[:, 0, 0])
        return np.linalg.svd(self._sensitivity(angles) / self._units * self._units.T, compute_uv=False)[:, 0]

    def _refine_peaks(self) -> None:
        inner = self.sizes[1:-1]
        peaks = 1 + np.flatnonzero((inner >= self.sizes[:-2]) & (inner >= self.sizes[2:]))
        highest = peaks[np.argsort(self.sizes[peaks])[-_PEAKS_REFINED:]]
        added = np.linspace(self.angles[highest - 1], self.angles[highest + 1], 18)[1:-1].ravel()
        self.angles, order = np.unique(np.append(self.angles, added), return_index=True)
        self.sizes = np.append(self.sizes, self._size(added))[order]

    def _one_at_a_time(self, angles: Array) -> Complex:
        """Return, with a column for each input, the loop that is broken there while the others are closed."""
        loop = self._loop(angles)
        return loop[:, 0] if loop.shape[1] == 1 else 1 / np.einsum("zii->zi", self._sensitivity(angles)) - 1

    def _where_zero(self, measure: Callable[[Complex], Array]) -> Complex:
        """Return the values of those loops at which the `measure` of them changes its sign."""
        signs = measure(self._one_at_a_time(self.angles)) > 0
        places, inputs = np.nonzero(signs[:-1] != signs[1:])
        low, high = self.angles[places], self.angles[places + 1]
        found = np.zeros(0, complex)
        for _ in range(_BISECTIONS if len(places) else 0):
            middle = (low + high) / 2
            found = self._one_at_a_time(middle)[np.arange(len(places)), inputs]
            is_before = (measure(found) > 0) == signs[places, inputs]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return found

    def critical_gains(self) -> list[float]:
        # The loop is real at both ends of the axis.
        values = np.append(self._where_zero(np.imag), self._one_at_a_time(np.array([0.0, np.pi])))
        # Neither an integrator's pole nor rounding is a crossing.
        sizes = -values.real[(np.abs(values.imag) < 1e-3 * np.abs(values)) & (np.abs(values) < 1e9)]
        return (1 / sizes[sizes > 1e-12]).tolist()

    def critical_phases(self) -> list[float]:
        return np.angle(-self._where_zero(lambda loop: np.abs(loop) - 1), deg=True).tolist()
