"""The best controllers without delay, for a true state and true parameters."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from baselines.controllers.base import Options
from baselines.controllers.linear_model import LinearModel
from baselines.controllers.linear_plan import LinearPlan
from baselines.controllers.observer import ObserverBased
from baselines.controllers.riccati import Regulator
from baselines.learning.hindsight import Arrivals
from baselines.scoring.task import Task
from baselines.scoring.tuning import tune_for
from delay_gym import Settings
from delay_gym.values import Array

# Actions, a column for each arrival.
Teacher = Callable[[Arrivals], Array]
# Regulators are designed on a grid this fine: in the logarithm of the rate, and in shares of the period.
_RATE_STEP, _PHASE_STEP = 0.05, 0.125


def tuned_options(task: Task) -> Options:
    """A nonlinear plant's teacher is the paper's law, tuned without the delay."""
    if task.plant.is_linear:
        return {}
    settings = task.settings()
    kept = {
        name: value
        for name, value in settings.given().items()
        if name in ("plant", "reference", "duration") or "weight" in name
    }
    limits = {
        "max_command": settings.max_command,
        "command_range": settings.command_range,
        "max_error": settings.max_error,
    }
    timing = {
        "sample_period": settings.period,
        "system_delay": 0,
        "computation_delay": 0,
        "gain": settings.nominal_model.gain,
    }
    rates = {"actuator_rate": {"per_input": list(settings.nominal_model.actuator_rate)}}
    return tune_for(ObserverBased.name, Task(settings=kept | limits | timing | rates), {})


def teacher(settings: Settings, options: Options) -> Teacher:
    if not settings.plant.is_linear:
        with warnings.catch_warnings(action="ignore"):
            return functools.partial(_by_law, ObserverBased(settings, options))
    drawn = any(isinstance(each, tuple) for each in (settings.system_delay, settings.gain, *settings.rates))
    effort = options.get("effort", 4.0 if settings.nominal_model.uncertainty.link else 1.0)
    return _Regulators(settings, effort) if drawn or settings.nominal else _Planner(settings, effort)


def _by_law(law: ObserverBased, at: Arrivals) -> Array:
    # To the law, a force is part of what the actuator gives.
    push = at.force / at.gain
    return law.nominal.action(
        law.command_at(at.error, at.state[len(at.error) :] + push, at.reference, at.time, at.rate, at.gain) - push
    )


class _Planner:
    def __init__(self, settings: Settings, effort: float) -> None:
        self._nominal, self._plan = settings.nominal_model, LinearPlan(settings.nominal_model, effort, 1.0, 40, 60)

    def __call__(self, at: Arrivals) -> Array:
        return self._nominal.action(
            self._plan(at.state, at.force, at.reference, np.zeros((self._plan.memory_rows, len(at.time))))[0]
        )


class _Regulators:
    """Each is designed for the nominal gain, and sees η scaled by the true one."""

    def __init__(self, settings: Settings, effort: float) -> None:
        self._nominal, self._model, self._effort = settings.nominal_model, LinearModel(settings.nominal_model), effort
        self._gains: dict[tuple[float, ...], Array] = {}

    def __call__(self, at: Arrivals) -> Array:
        nominal, n, ratio = self._nominal, len(at.error), at.gain / self._nominal.gain
        cases = np.vstack(
            [np.floor(at.delay / nominal.period % 1 / _PHASE_STEP), np.rint(np.log(at.rate) / _RATE_STEP)]
        )
        distinct, index = np.unique(cases.T, axis=0, return_inverse=True)
        for case in map(tuple, distinct.tolist()):
            if case not in self._gains:
                delay, rates = (
                    (case[0] + 0.5) * _PHASE_STEP * nominal.period,
                    np.exp(np.array(case[1:]) * _RATE_STEP)[:, None],
                )
                self._gains[case] = Regulator(self._model, self._effort, 1.0, delay, rates).gain()
        gains = np.array([self._gains[case] for case in map(tuple, distinct.tolist())])[index.ravel()]
        columns = np.vstack([at.state[:n], at.state[n:] * ratio, at.force, self._model.features(at.reference)])
        return nominal.action(np.einsum("bij,jb->ib", gains, columns) / ratio)
