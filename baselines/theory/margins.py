"""How far a delay or the period can move before the loop turns unstable. All results are in seconds."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import brentq

from baselines.task import DEFAULT_ENV, Task
from baselines.theory.stability import radius_of
from delay_gym import InputError

# A search ends at the larger of these, and then reports infinity.
LONGEST_SECONDS, LONGEST_PERIODS = 5.0, 100


def delay_margin(
    name: str, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The least Δs at which the loop is unstable, when the controller knows Δs.

    It is 0 for a loop that is unstable without system delay, and inf if the loop is stable up to 5 s and 100
    periods. A scheme with a fixed `step_size` ends where it no longer fits the period.
    """
    loop = _Loop(name, Task(env, settings), options)
    start = 0.0
    # A fixed step may be too long for the shortest delays.
    if (model := loop.settings.known.computation) and model.step_size:
        start = max(0.0, model.step_size - model.step_size_range(loop.settings.measurement_delay)[1])
    found = loop.first_crossing(lambda delay: {"system_delay": delay}, start, loop.longest)
    return 0.0 if found == start else found


def delay_tolerance(
    name: str, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> tuple[float, float]:
    """The range of the true Δs in which the loop is stable, while the controller assumes the nominal one.

    Both ends are NaN if the loop is unstable at the nominal Δs itself.
    """
    loop = _Loop(name, Task(env, settings), options)
    assumed = max(loop.settings.known.delay - loop.settings.computation_time, 0.0)
    nominal = loop.settings.to_dict()["nominal"] | {"system_delay": assumed}

    def mismatched(delay: float) -> dict[str, Any]:
        return {"system_delay": delay, "nominal": nominal}

    if loop.excess(mismatched(assumed)) >= 0:
        return math.nan, math.nan
    low = loop.first_crossing(mismatched, assumed, 0.0)
    return (0.0 if math.isinf(low) else low), loop.first_crossing(mismatched, assumed, assumed + loop.longest)


def period_margin(
    name: str, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The largest stable T: where the loop first turns unstable as T grows from its setting.

    If it is unstable there, the search goes downwards to Δc, and gives 0 if no T is stable.
    """
    loop = _Loop(name, Task(env, settings), options)
    period = loop.settings.period

    def sampled(period: float) -> dict[str, Any]:
        return {"sample_period": period, "duration": period}

    if loop.excess(sampled(period)) < 0:
        return loop.first_crossing(sampled, period, loop.longest)
    shortest = max(loop.settings.computation_time, loop.settings.known.horizon / 200, period / 1000)
    found = loop.first_crossing(sampled, period, min(shortest, period), from_stable=False)
    return 0.0 if math.isinf(found) else found


class _Loop:
    def __init__(self, name: str, task: Task, options: Mapping[str, Any] | None) -> None:
        self._name, self._task = name, task
        self._options = options or {}
        self.settings = task.settings_for(name, self._options)
        # Raises for what cannot be analysed, which a search would take for instability.
        radius_of(name, self.settings, self._options)
        self.longest = max(LONGEST_SECONDS, LONGEST_PERIODS * self.settings.period)

    def excess(self, changes: dict[str, Any]) -> float:
        """The spectral radius less 1. A scheme that does not fit counts as unstable."""
        try:
            settings = self._task.settings_for(self._name, self._options, **changes)
        except InputError as error:
            if "infeasible" in str(error):
                return 1.0
            raise
        return radius_of(self._name, settings, self._options) - 1

    def first_crossing(
        self, changes: Callable[[float], dict[str, Any]], start: float, end: float, from_stable: bool = True
    ) -> float:
        """Walks from `start` to `end` in steps of T/8 or 3%, then refines. Infinity if stability never changes."""

        def signed(value: float) -> float:
            return self.excess(changes(value)) * (1 if from_stable else -1)

        if from_stable and signed(start) >= 0:
            return start
        here = start
        while here != end:
            stride = max(self.settings.period / 8, 0.03 * here)
            there = min(here + stride, end) if end > start else max(here - stride, end)
            if signed(there) >= 0:
                return float(brentq(signed, here, there, xtol=1e-9))
            here = there
        return math.inf
