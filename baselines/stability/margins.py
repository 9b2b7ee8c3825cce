"""How far a delay or the period can move before the loop turns unstable. All results are in seconds.

With a delay per input, Δs is that of the quickest, and the others move with it. A plant's dead time comes on top.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from baselines.controllers import find_controller, name_and_options
from baselines.controllers.base import Controller
from baselines.controllers.classic.discretisation import is_system, own_period
from baselines.controllers.linear_model import warn_of_linearisation
from baselines.stability.closed_loop import (
    MOST_LOOP_STATES,
    NEUTRAL,
    SampledLoop,
    SwampedError,
    loop_of,
    own_model_is_one_matrix,
    pole_magnitudes,
    radius_of,
    true_actuator,
    true_horizon,
    why_not_one_matrix,
)
from baselines.stability.instability import UNSTABLE_RADIUS
from baselines.tasks.task import DEFAULT_ENV, Task, TooSlowError
from delay_gym import InputError
from delay_gym.values import midpoint

# A search goes at least so far, and on to a multiple of the slowest time constant of the plant and of the loop.
_LEAST_SECONDS = 5.0
_LEAST_PERIODS = 100
_TIME_CONSTANTS = 5.0
# With more commands in flight, a search that nobody asked for would take minutes.
_MOST_IN_FLIGHT = 300


class NoLimitFoundWarning(UserWarning):
    """A search has ended without finding an unstable loop. `searched` is how far it went, in seconds."""

    searched: float


def delay_margin(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The least system delay Δs, in seconds, at which the loop is unstable, when the controller knows Δs.

    `name` is a controller with a linear law, and `options` its options; or it is a system of python-control or SciPy.
    `env` is an id or an environment, which `settings` change.

    The result is 0 for a loop that is unstable without system delay, and inf, with a warning that says how far the
    search went, if it finds no limit. A scheme with a fixed `step_size` ends where it no longer fits the period.
    """
    loop = _Loop(name, Task(env, settings), options)
    start = 0.0
    # A fixed step may be too long for the shortest delays.
    if (model := loop.settings.nominal_model.computation) and model.step_size:
        start = max(0.0, model.step_size - model.step_size_range(min(loop.settings.measurement_delays))[1])
    found = loop.first_crossing(
        lambda delay: loop.excess(system_delay=loop.settings.shifted_delay(delay)),
        start,
        min(loop.longest, loop.most_delay),
    )
    return 0.0 if found == start else found


def delay_tolerance(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> tuple[float, float]:
    """The (low, high) of the true system delay Δs, in seconds, that is stable while the nominal one is assumed.

    `name` is a controller with a linear law, and `options` its options; or it is a system of python-control or SciPy.
    `env` is an id or an environment, which `settings` change.

    Both ends are NaN if the loop is unstable at the nominal Δs itself.
    """
    loop = _Loop(name, Task(env, settings), options)
    assumed = min(loop.settings.nominal_model.system_delay)
    mismatched = loop.excess_by_true_delay()
    if mismatched(assumed) >= 0:
        return math.nan, math.nan
    low = loop.first_crossing(mismatched, assumed, 0.0)
    high = loop.first_crossing(mismatched, assumed, max(min(assumed + loop.longest, loop.most_delay), assumed))
    return (0.0 if math.isinf(low) else low), high


def period_margin(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The largest stable sample period T, in seconds: where the loop first turns unstable as T grows from its setting.

    `name` is a controller with a linear law, and `options` its options; or it is a system of python-control or SciPy.
    `env` is an id or an environment, which `settings` change.

    From an unstable setting the search goes down to Δc, and gives 0 if no T is stable.
    """
    loop = _Loop(name, Task(env, settings), options)
    period = loop.settings.period
    if is_system(name) and own_period(name):
        raise InputError(f"a controller with dt={name.dt:g} runs at that period alone: give it in continuous time")

    def sampled(period: float) -> float:
        return loop.excess(sample_period=period, duration=period)

    if sampled(period) < 0:
        return loop.first_crossing(sampled, period, loop.longest)
    shortest = max(loop.settings.computation_time, loop.settings.nominal_model.horizon / 200, period / 1000)
    found = loop.first_crossing(sampled, period, min(shortest, period), from_stable=False)
    return 0.0 if math.isinf(found) else found


class _Loop:
    def __init__(self, controller: object, task: Task, options: Mapping[str, Any] | None) -> None:
        name, options = name_and_options(controller, options)
        self._name = name
        self._task = task
        self.settings = task.settings_for(name, options)
        nominal = self.settings.nominal_model
        # Default gains that follow from the loop are held while the loop changes.
        kind = find_controller(name)
        defaults = {} if why_not_one_matrix(name, self.settings) else kind.defaults_beside(options, nominal)
        self._options = defaults | dict(options)
        # Raises for what cannot be analysed, which a search would take for instability.
        magnitudes = pole_magnitudes(name, self.settings, self._options)
        warn_of_linearisation("the analysis", nominal.tracking)
        plant_rates = np.abs(np.linalg.eigvals(self.settings.true_model.tracking.system.A))
        loop_rates = -np.log(magnitudes[(magnitudes > 0) & (magnitudes < 1 - 1e-9)]) / nominal.period
        rates = [*plant_rates[plant_rates > 1e-7 * plant_rates.max()], *loop_rates, nominal.rates.min()]
        self.longest = max(_LEAST_SECONDS, _LEAST_PERIODS * nominal.period, _TIME_CONSTANTS / min(rates))
        periods = (MOST_LOOP_STATES - 2 * nominal.plant.states) // nominal.plant.inputs - 2
        self.most_delay = periods * nominal.period - (
            nominal.at_slowest.horizon - nominal.computation_time - min(nominal.system_delay)
        )

    def excess(self, **changes: object) -> float:
        """The spectral radius less 1. A scheme that does not fit counts as unstable."""
        try:
            settings = self._task.settings_for(self._name, self._options, **changes)
            return radius_of(self._name, settings, self._options) - 1 - NEUTRAL
        except np.linalg.LinAlgError:
            # An unstable plant has overflowed over the delay.
            return 1.0
        except InputError as error:
            if isinstance(error, TooSlowError) or any(word in str(error) for word in ("infeasible", "no stabilising")):
                return 1.0
            raise

    def excess_by_true_delay(self) -> Callable[[float], float]:
        """The controller, and what it pays, follow from the nominal Δs, so its law is read only once."""
        settings = self.settings
        loop = loop_of(self._name, settings, self._options)
        actuator = true_actuator(settings)
        other_delays = true_horizon(settings) - min(map(midpoint, settings.system_delays))

        def excess(system_delay: float) -> float:
            try:
                return float(loop.pole_magnitudes(other_delays + system_delay, *actuator).max()) - 1 - NEUTRAL
            except np.linalg.LinAlgError:
                return 1.0

        # This saves a walk to the longest delays, whose matrices are large.
        if loop.ignores_delay(*actuator):
            same = excess(0.0)
            return lambda system_delay: same
        return excess

    def first_crossing(
        self, excess: Callable[[float], float], start: float, end: float, from_stable: bool = True
    ) -> float:
        """Where stability first changes on a walk from `start` to `end`, or infinity if it never does."""

        reached = start

        def signed(value: float) -> float:
            nonlocal reached
            result = excess(value) * (1 if from_stable else -1)
            reached = value
            return result

        if from_stable and signed(start) >= 0:
            return start
        try:
            if math.isfinite(found := _walk(signed, start, end, self.settings.period)):
                return found
        except SwampedError:
            end = reached
        if end > start:
            warning = NoLimitFoundWarning(f"{self._name!r} is stable as far as was searched, up to {end:.4g} s")
            warning.searched = end
            warnings.warn(warning, stacklevel=3)
        return math.inf


def _walk(excess: Callable[[float], float], start: float, end: float, period: float) -> float:
    """Where `excess` first reaches 0, or infinity if it never does."""
    here = start
    while here != end:
        growth = 0.03 if here < _LEAST_PERIODS * period else 0.25
        stride = max(period / 8, growth * here)
        there = min(here + stride, end) if end > start else max(here - stride, end)
        if excess(there) >= 0:
            return float(brentq(excess, here, there, xtol=1e-8 * period, rtol=1e-8))
        here = there
    return math.inf


def tolerance_on_own_model(controller: Controller) -> tuple[float, float, bool] | None:
    """The (low, high) of the stable delays from a sample to the plant, and whether `high` is a limit that was found.

    Unlike `delay_tolerance`, it needs no fixed link. The ends are NaN if the loop is unstable as it is, and the result
    is None if it cannot be computed.
    """
    model = controller.stated
    if not own_model_is_one_matrix(model) or controller.kept_ages * model.plant.inputs > _MOST_IN_FLIGHT:
        return None
    loop = SampledLoop(controller, model)

    def excess(delay: float) -> float:
        magnitudes = loop.pole_magnitudes(model.measurement_delay + delay, model.rates, model.gain)
        return float(magnitudes.max()) - UNSTABLE_RADIUS

    if excess(model.delay) >= 0:
        return math.nan, math.nan, True
    longest = 2 * model.delay + _LEAST_PERIODS * model.period
    low, high = (_walk(excess, model.delay, end, model.period) for end in (0.0, longest))
    return (0.0 if math.isinf(low) else low), min(high, longest), math.isfinite(high)
