"""How far a delay or the period can move before the loop turns unstable. All results are in seconds.

With a delay per input, Δs is that of the quickest, and the others move with it. A plant's dead time comes on top.
"""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.controllers.law import as_asked
from baselines.controllers.linear_model import warn_of_analysis
from baselines.controllers.loop_matrix import SwampedError
from baselines.controllers.robustness import UNSTABLE_RADIUS
from baselines.stability.closed_loop import (
    MOST_LOOP_STATES,
    NEUTRAL,
    SampledLoop,
    loop_of,
    own_model_is_one_matrix,
    pole_magnitudes,
    radius_of,
    stand_in,
    true_actuator,
    true_horizon,
    why_not_one_matrix,
)
from baselines.stability.ranges import has_ranges
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask, TooSlowError, can_be_made_again
from delay_gym import InputError, Settings
from delay_gym.values import midpoint

# A search goes at least so far, and on to a multiple of the slowest time constant of the plant and of the loop.
_LEAST_SECONDS = 5.0
_LEAST_PERIODS = 100
_TIME_CONSTANTS = 5.0
# With more commands in flight, a search that nobody asked for would take minutes.
_MOST_IN_FLIGHT = 300
# A spectral radius this close to 1 is 1.
_ON_THE_EDGE = 1e-10


class NoLimitFoundWarning(UserWarning):
    """A search has ended without finding an unstable loop. `searched` is how far it went, in seconds."""

    searched: float


def task_for(controller: object, env: Any, settings: Mapping[str, Any]) -> PlantTask:
    """Return the task of an analysis, and warn if it is the default one while the controller was made for another."""
    task = PlantTask(env, settings)
    is_default = isinstance(env, str) and env == DEFAULT_ENV and not settings
    if is_default and isinstance(controller, Controller) and controller.stated != task.settings().nominal_model:
        warnings.warn(
            f"the controller was made for other settings, but is analysed in {DEFAULT_ENV} with its defaults: give "
            "the environment as env",
            stacklevel=3,
        )
    return task


def delay_margin(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """Return the least system delay at which the loop is unstable, when the controller is told that delay.

    The controller is built again for each delay, with the same gains. For a delay that it is not told of, use
    `delay_tolerance`. The settings must have no ranges. The search takes steps of an eighth of a period or 3%,
    whichever is larger, and of 25% beyond 100 periods, so it can miss a narrower unstable band.

    With a delay per input, the result is that of the quickest, and the others move with it. A plant's dead time comes
    on top. A scheme with a fixed `step_size` counts as unstable where it does not fit the period.

    Args:
        name: a controller with a linear law: its name or class, a controller object, a `Tunable`, or a system of
            python-control or SciPy.
        env: an environment or its id.
        options: the controller's options, such as those that `tune` returns. None means its defaults.
        **settings: changes to the environment's settings.

    Returns:
        The delay in seconds, which is 0 if the loop is unstable without system delay. If the search finds no limit, it
        is inf, and a warning says how far the search went.

    Example:
        >>> import baselines
        >>> round(baselines.delay_margin("baseline"), 3)
        0.418
    """
    loop = _Redesigned(name, task_for(name, env, settings), options)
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
    """Return the range of true system delays that leave the loop stable, while the controller assumes the nominal one.

    A plant's dead time is not varied. The settings must have no ranges. The search is that of `delay_margin`, and can
    miss a narrow unstable band.

    Args:
        name: a controller with a linear law: its name or class, a controller object, a `Tunable`, or a system of
            python-control or SciPy.
        env: an environment or its id.
        options: the controller's options, such as those that `tune` returns. None means its defaults.
        **settings: changes to the environment's settings.

    Returns:
        The (low, high) of the delay, in seconds. Both are NaN if the loop is unstable at the nominal delay. If the
        search finds no upper limit, high is inf, and a warning says how far the search went.

    Example:
        >>> import baselines
        >>> low, high = baselines.delay_tolerance("truncated", system_delay=0.3)
        >>> round(low, 2), round(high, 2)
        (0.0, 0.38)
    """
    task = task_for(name, env, settings)
    design = task.design_of(name, options)
    paid = task.settings_for(design)
    return tolerance_under(stand_in(design, paid), paid)


def tolerance_under(design: Design, settings: Settings) -> tuple[float, float]:
    """Return what `delay_tolerance` does, for settings that already hold the Δc that the controller pays."""
    loop = _Loop(design, settings)
    assumed = min(loop.settings.nominal_model.system_delay)
    mismatched = loop.excess_by_true_delay()
    if mismatched(assumed) >= 0:
        return math.nan, math.nan
    low = loop.first_crossing(mismatched, assumed, 0.0)
    end = max(min(assumed + loop.longest, loop.most_delay), assumed)
    # A sluggish loop bears a delay of many periods, where each step of a walk has a large matrix. One confirms this.
    high = loop.critical_delay(assumed)
    if not (_LEAST_PERIODS * settings.period < high <= end and abs(mismatched(high)) < _ON_THE_EDGE):
        high = loop.first_crossing(mismatched, assumed, end)
    return (0.0 if math.isinf(low) else low), high


def period_margin(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """Return the sample period at which the loop first turns unstable as the period grows.

    The controller is built again for each period, with the same gains, so a discrete system with a fixed `dt` is
    refused. The settings must have no ranges. If the loop is unstable as it is, the search goes down to the computation
    delay. It takes the steps of `delay_margin`, and can miss a narrow unstable band.

    Args:
        name: a controller with a linear law: its name or class, a controller object, a `Tunable`, or a system of
            python-control or SciPy.
        env: an environment or its id.
        options: the controller's options, such as those that `tune` returns. None means its defaults.
        **settings: changes to the environment's settings.

    Returns:
        The period in seconds, which is 0 if none is stable. If the search finds no limit, it is inf, and a warning says
        how far the search went.

    Example:
        >>> import baselines
        >>> round(baselines.period_margin("truncated", system_delay=0.3), 2)
        0.17
    """
    loop = _Redesigned(name, task_for(name, env, settings), options)
    period = loop.settings.period
    if own := loop.design.own_period:
        raise InputError(f"a controller with dt={own:g} runs at that period alone: give it in continuous time")

    def sampled(period: float) -> float:
        return loop.excess(sample_period=period, duration=period)

    if sampled(period) < 0:
        return loop.first_crossing(sampled, period, loop.longest)
    shortest = max(loop.settings.computation_time, loop.settings.nominal_model.horizon / 200, period / 1000)
    found = loop.first_crossing(sampled, period, min(shortest, period), from_stable=False)
    return 0.0 if math.isinf(found) else found


class _Loop:
    def __init__(self, design: Design, settings: Settings) -> None:
        if has_ranges(settings):
            raise InputError(
                "this margin needs one fixed loop: give system_delay, actuator_rate, gain and parameters as single "
                "numbers. `margins` and `spectral_radius` take ranges"
            )
        self.design = design
        self.settings = settings
        self._other_delays = true_horizon(settings) - min(map(midpoint, settings.system_delays))
        nominal = settings.nominal_model
        # Raises for what cannot be analysed, which a search would take for instability.
        magnitudes = pole_magnitudes(design, settings)
        warn_of_analysis(nominal)
        plant_rates = np.abs(np.linalg.eigvals(self.settings.true_model.tracking.system.A))
        loop_rates = -np.log(magnitudes[(magnitudes > 0) & (magnitudes < 1 - 1e-9)]) / nominal.period
        rates = [*plant_rates[plant_rates > 1e-7 * plant_rates.max()], *loop_rates, nominal.rates.min()]
        self.longest = max(_LEAST_SECONDS, _LEAST_PERIODS * nominal.period, _TIME_CONSTANTS / min(rates))
        periods = (MOST_LOOP_STATES - 2 * nominal.plant.states) // nominal.plant.inputs - 2
        self.most_delay = periods * nominal.period - (
            nominal.at_slowest.horizon - nominal.computation_time - min(nominal.system_delay)
        )

    def critical_delay(self, after: float) -> float:
        """Return the next true Δs that uses up the phase margin, or inf if the frequency response does not tell."""
        loop = loop_of(self.design, self.settings)
        horizon = loop.critical_horizon(self._other_delays + after, *true_actuator(self.settings))
        return math.inf if horizon is None else horizon - self._other_delays

    def excess_by_true_delay(self) -> Callable[[float], float]:
        """Return the spectral radius less 1, as a function of the true Δs. The law is read only once."""
        settings = self.settings
        loop = loop_of(self.design, settings)
        actuator = true_actuator(settings)

        def excess(system_delay: float) -> float:
            try:
                return float(loop.pole_magnitudes(self._other_delays + system_delay, *actuator).max()) - 1 - NEUTRAL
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
        """Return where stability first changes on a walk from `start` to `end`, or infinity if it never does."""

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
            warning = NoLimitFoundWarning(f"{self.design.name!r} is stable as far as was searched, up to {end:.4g} s")
            warning.searched = end
            warnings.warn(warning, stacklevel=3)
        return math.inf


class _Redesigned(_Loop):
    """A loop whose controller is built again for each delay or period."""

    def __init__(self, controller: object, task: PlantTask, options: Mapping[str, Any] | None) -> None:
        design = task.as_design(controller, options)
        settings = task.settings_for(design)
        if problem := why_not_one_matrix(design, settings):
            raise InputError(problem)
        if design.made and not can_be_made_again(design.made):
            raise InputError(
                f"this margin builds {design.name!r} again for other settings, but its class and options do not give "
                "the same controller: make all that sets it apart an option, or use delay_tolerance"
            )
        # Default gains that follow from the loop are held while the loop changes.
        defaults = design.kind.defaults_beside(design.options, as_asked(settings.nominal_model, design.options))
        super().__init__(design.changed(defaults | dict(design.options)), settings)
        self._task = task

    def excess(self, **changes: object) -> float:
        """Return the spectral radius less 1 under these settings. A scheme that does not fit counts as unstable."""
        try:
            settings = self._task.settings_for(self.design, **changes)
            return radius_of(self.design, settings) - 1 - NEUTRAL
        except np.linalg.LinAlgError:
            # An unstable plant has overflowed over the delay.
            return 1.0
        except InputError as error:
            if isinstance(error, TooSlowError) or any(word in str(error) for word in ("infeasible", "no stabilising")):
                return 1.0
            raise


def _walk(excess: Callable[[float], float], start: float, end: float, period: float) -> float:
    """Return where `excess` first reaches 0, or infinity if it never does."""
    # The search for the root asks again for both its ends.
    excess = functools.cache(excess)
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
    """Return the (low, high) of the stable delays from a sample to the plant, and whether `high` is a true limit.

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
