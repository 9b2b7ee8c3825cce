"""Warns when a predictor, or gains that we chose, are unstable on their own model, and finds a remedy."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.classic.pid import PID
from baselines.controllers.design import Design, is_own_class
from baselines.controllers.paper.baseline import Baseline
from baselines.controllers.paper.derivative import Derivative
from baselines.controllers.paper.predictive import AtArrival, Predictive
from baselines.controllers.paper.runge_kutta import UnstableLoopWarning
from baselines.controllers.robustness import UNSTABLE_RADIUS, can_be_checked, has_ranges, worst_radius
from baselines.stability.closed_loop import SampledLoop, own_model_is_one_matrix, scheme_is_stable, stand_in
from delay_gym import InputError, Settings, limits

_STEP_COUNTS = (5, 10, 20, 30, 50, 100, 200, 500, 1000)
_WEAKER = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001)
_STRONGER = (2.0, 5.0, 10.0, 30.0)


def warn_if_unstable(controller: Controller, settings: Settings, charged: Callable[[Design], Settings]) -> None:
    """Warn, with a remedy. `charged` gives the settings of another design, whose steps may take longer to compute."""
    radius = _radius(controller) if _should_be_stable(controller) else math.nan
    # A scheme that the actuator's lag makes unstable has its own warning.
    if radius > UNSTABLE_RADIUS and scheme_is_stable(Design(type(controller), controller.options), settings):
        advice = _Search(controller, charged).advice()
        warnings.warn(
            f"{controller.name!r} is unstable even on its own model, with a spectral radius of {radius:.4g}: {advice}",
            UnstableLoopWarning,
            stacklevel=4,
        )
    elif not radius > UNSTABLE_RADIUS and (worst := _radius_of_defaults(controller, settings)) > UNSTABLE_RADIUS:
        warnings.warn(
            f"no default gains of {controller.name!r} were found that are stable over the stated ranges; the spectral "
            f"radius reaches {worst:.4g}. Try `tune`, 'adaptive', or narrower ranges",
            UnstableLoopWarning,
            stacklevel=4,
        )


def _radius_of_defaults(controller: Controller, settings: Settings) -> float:
    """Return the worst spectral radius over the stated ranges, or NaN unless the gains are ours and it is known."""
    nominal = controller.stated
    is_ours = is_own_class(type(controller)) and controller.detuning.keys() & controller.gains.keys()
    if not is_ours or controller.options or not has_ranges(nominal) or not can_be_checked(nominal):
        return math.nan
    design = stand_in(Design(type(controller)), settings)
    try:
        with warnings.catch_warnings(action="ignore"):
            law = controller if design.kind is type(controller) else design.build(settings)
        return worst_radius(law) if law.linear else math.nan
    except (InputError, np.linalg.LinAlgError):
        return math.nan


def _should_be_stable(controller: Controller) -> bool:
    """Return whether it is a predictor, or has gains that we chose. That a user's own law fails is a result."""
    if not is_own_class(type(controller)):
        return False
    has_our_gains = isinstance(controller, Baseline | Derivative) and not controller.nominal.plant.own_law
    # The design of a PID may find no gains that pass, and a Smith predictor's observer may stir up a resonance.
    has_our_gains |= isinstance(controller, PID) and not controller.options
    return (isinstance(controller, AtArrival) or has_our_gains) and own_model_is_one_matrix(controller.stated)


def _radius(controller: Controller) -> float:
    """Return the spectral radius on its own model, or NaN where that cannot be computed."""
    nominal = controller.stated
    try:
        return float(
            SampledLoop(controller, nominal).pole_magnitudes(nominal.horizon, nominal.rates, nominal.gain).max()
        )
    except (InputError, np.linalg.LinAlgError):
        return math.nan


class _Search:
    def __init__(self, controller: Controller, charged: Callable[[Design], Settings]) -> None:
        self._controller = controller
        self._charged = charged

    def advice(self) -> str:
        if isinstance(self._controller, PID):
            gains = "kp and ki" + " as lists, one for each loop" * (self._controller.nominal.plant.inputs > 1)
            return f"no default gains suit this plant. Give {gains}, or use 'lqg'"
        schemes = self._finer_schemes()
        if mend := self._first_stable(schemes):
            return f"its Runge-Kutta steps are too long for the plant's fastest mode. {_stable_with(mend)}"
        too_strong = "its feedback is too strong for this sample period"
        too_strong += "" if isinstance(self._controller, AtArrival) else " and delay"
        for scheme in ({}, *schemes[:1]):
            for factors, cause in ((_WEAKER, too_strong), (_STRONGER, "its feedback is too weak for this plant")):
                if mend := self._first_stable(scheme | self._scaled_gains(factor) for factor in factors):
                    return f"{cause}{', and its Runge-Kutta steps are too long' * bool(scheme)}. {_stable_with(mend)}"
        return "no scaling of its gains mends that. Try `tune`, a shorter sample_period, or 'lqr'"

    def _finer_schemes(self) -> list[dict[str, float]]:
        """Return the schemes whose step is within the time constant of the plant's fastest mode."""
        controller = self._controller
        if not isinstance(controller, Predictive):
            return []
        nominal = controller.nominal
        scheme = controller.scheme
        fastest = np.abs(np.linalg.eigvals(nominal.tracking.system.A)).max()
        now = nominal.horizon / scheme.step_size if scheme.step_size else scheme.steps or 1
        counts = [count for count in _STEP_COUNTS if now < count <= limits.PREDICTOR_STEPS]
        counts = [count for count in counts if count >= fastest * nominal.horizon] or counts[-1:]
        return [{"steps": count} for count in counts[:3]]

    def _scaled_gains(self, factor: float) -> dict[str, float]:
        gains = self._controller.gains
        return {name: float(f"{factor * gains[name]:.3g}") for name in self._controller.nominal.plant.gains}

    def _first_stable(self, changes: Iterable[dict[str, float]]) -> dict[str, float] | None:
        """Return the better of the first two stable changes, since the first may be barely stable."""
        tried = ((self._radius_with(change), change) for change in changes)
        first_two = itertools.islice((pair for pair in tried if pair[0] < 1), 2)
        return min(first_two, key=lambda pair: pair[0], default=(1.0, None))[1]

    def _radius_with(self, change: dict[str, float]) -> float:
        controller = self._controller
        kept = {key: value for key, value in controller.options.items() if key != "step_size" or "steps" not in change}
        design = Design(type(controller), kept | change)
        try:
            with warnings.catch_warnings(action="ignore"):
                return _radius(design.build(self._charged(design)))
        except InputError:
            return math.nan


def _stable_with(options: dict[str, float]) -> str:
    return "It is stable with " + ", ".join(f"{name}={value:g}" for name, value in options.items())
