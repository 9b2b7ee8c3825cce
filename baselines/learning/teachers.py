"""The best controllers without delay, for a true state and true parameters."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from baselines.controllers.law import Options
from baselines.controllers.linear_model import LinearModel
from baselines.controllers.optimal.linear_plan import LinearPlan
from baselines.controllers.optimal.riccati import Regulator
from baselines.controllers.optimal.smoothing import needed_smoothing
from baselines.controllers.paper.observer import ObserverBased
from baselines.controllers.planning import Outlook
from baselines.learning.hindsight import Arrivals
from baselines.scoring.tuning import tune_for
from baselines.tasks.plant_task import PlantTask
from delay_gym import Settings
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# Actions, a column for each arrival.
Teacher = Callable[[Arrivals], Array]
# Regulators are designed on a grid this fine.
_RATE_STEP = 0.05  # in the logarithm of the rate
_PHASE_STEP = 0.125  # in shares of the period


def tuned_options(task: PlantTask) -> Options:
    """Return the teacher's options. A nonlinear plant's teacher is the paper's law, tuned without the delay."""
    if task.plant.is_linear:
        return {}
    settings = task.settings()
    given = settings.given()
    kept = {name: given[name] for name in given if name in ("plant", "reference", "duration") or "weight" in name}
    undelayed = {
        **{
            name: getattr(settings, name)
            for name in ("max_command", "command_range", "max_error", "rate_limit", "output_range")
        },
        "parameters": dict(settings.true_model.plant.parameters),
        "sample_period": settings.period,
        "system_delay": 0,
        "computation_delay": 0,
        "gain": settings.nominal_model.gain,
        "actuator_rate": {"per_input": list(settings.nominal_model.actuator_rate)},
    }
    return tune_for(ObserverBased.name, PlantTask(settings=kept | undelayed), {})


def teacher(settings: Settings, options: Options) -> Teacher:
    if not settings.plant.is_linear:
        with warnings.catch_warnings(action="ignore"):
            return functools.partial(_by_law, ObserverBased(_told_all(settings), options))
    drawn = any(isinstance(each, tuple) for each in (*settings.system_delays, settings.gain, *settings.rates))
    effort = options.get("effort", 4.0 if settings.nominal_model.uncertainty.link else 1.0)
    nominal = replace(settings.true_model, preview_steps=0)
    if drawn or settings.nominal:
        return _by_regulators(nominal, effort)
    return functools.partial(_by_plan, nominal, LinearPlan(nominal, effort, 1.0, 40, 60))


def _told_all(settings: Settings) -> Settings:
    """Return the settings with the true plant as the model, and all of its state measured."""
    believed = {
        key: value for key, value in settings.compact()["nominal"].items() if key not in ("plant", "parameters")
    }
    measured = {"sensor": "states", "measurement_delay": min(settings.measurement_delays), "measurement_noise": 0.0}
    measured |= {"measurement_resolution": 0.0}
    return Settings(**settings.given() | measured | {"nominal": believed})


def _action(nominal: NominalModel, command: Array) -> Array:
    return nominal.action(nominal.to_be_felt(command))


def _by_law(law: ObserverBased, at: Arrivals) -> Array:
    # To the law, a force is part of what the actuator gives.
    push = at.force / at.gain
    command = law.command_at(
        at.error, at.state[len(at.error) :][: len(push)] + push, at.reference, at.time, at.rate, at.gain
    )
    return _action(law.stated, command - push)


def _by_plan(nominal: NominalModel, plan: LinearPlan, at: Arrivals) -> Array:
    outlook = Outlook(np.vstack([at.state, at.force]), at.reference, at.time)
    commands, _ = plan(outlook, np.zeros((plan.memory_rows, len(at.time))), 1)
    return _action(nominal, commands[0])


def _by_regulators(nominal: NominalModel, effort: float) -> Teacher:
    """Return a teacher with a regulator for each delay and rate on a grid.

    Each is designed for the nominal gain, and sees η scaled by the true one.
    """
    model = LinearModel(nominal)
    smoothing = needed_smoothing(nominal).weight if nominal.constraints.limits_rate else 0.0

    @functools.cache
    def gain_at(phase: float, *log_rates: float) -> Array:
        rates = np.exp(np.array(log_rates) * _RATE_STEP)[:, None]
        return Regulator(model, effort, 1.0, (phase + 0.5) * _PHASE_STEP * nominal.period, rates, smoothing).gain()

    def actions(at: Arrivals) -> Array:
        phase = np.floor(at.delay / nominal.period % 1 / _PHASE_STEP)
        grid_points = np.vstack([phase, np.rint(np.log(at.rate) / _RATE_STEP)]).T
        distinct, index = np.unique(grid_points, axis=0, return_inverse=True)
        gains = np.array([gain_at(*point) for point in distinct.tolist()])[index.ravel()]
        ratio = at.gain / nominal.gain
        state, actuator = np.split(at.state, [len(at.error)])
        columns = np.vstack([state, actuator * ratio, at.force, model.features(at.reference)])
        return _action(nominal, np.einsum("bij,jb->ib", gains, columns) / ratio)

    return actions
