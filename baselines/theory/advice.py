"""What `delay-gym analyze` reports: each controller's margins, the theorem's limit, and a scheme to use."""

import functools
import math
import timeit
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.controllers.paper.exact_predictive import ExactPredictive
from baselines.controllers.paper.observer import ObserverBased
from baselines.controllers.paper.predictive import DEFAULT_SCHEME, Predictive
from baselines.controllers.paper.runge_kutta import TABLEAUX
from baselines.policies.players import prepare
from baselines.scoring.families import feasible_schemes
from baselines.stability.closed_loop import NEUTRAL, radius_of, scheme_is_stable
from baselines.stability.margins import NoLimitFoundWarning, delay_margin, delay_tolerance, period_margin
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask
from baselines.theory.lyapunov import loop_constants, sampled_certificate
from delay_gym import InputError

# Costs this close count as equal, and the quicker scheme wins.
_TIE = 1.002


@dataclass(frozen=True)
class Margins:
    controller: str
    computation_delay: float
    spectral_radius: float
    delay_margin: float
    period_margin: float  # NaN for a discrete system, which has one period
    delay_tolerance: tuple[float, float]
    searched: dict[str, float]  # how far, for each margin that was not found


@dataclass(frozen=True)
class PeriodLimit:
    theorem: float
    exact: float


@dataclass(frozen=True)
class Recommendation:
    order: int
    steps: int
    computation_delay: float
    spectral_radius: float
    cost: float


def margins(label: str, design: Design, task: PlantTask) -> Margins:
    settings = task.settings_for(design)
    found: dict[str, object] = {}
    searched = {}
    for search in (delay_margin, period_margin, delay_tolerance):
        if search is period_margin and design.own_period:
            found[search.__name__] = math.nan
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            found[search.__name__] = search(design, task)
        for each in caught:
            if isinstance(each.message, NoLimitFoundWarning):
                searched[search.__name__] = each.message.searched
    return Margins(label, settings.computation_time, radius_of(design, settings), **found, searched=searched)  # type: ignore[arg-type]


def period_limits(task: PlantTask, used: dict[type[Controller], Options]) -> PeriodLimit:
    """Return the third theorem's T and the exact limit, for `exact_predictive`.

    `used` has each controller's options.
    """
    options = dict(used.get(ExactPredictive, {}))
    if options.pop("error_rate", "model") != "model":
        raise InputError("it is for a dη̄/dt that follows the model")
    theorem = sampled_certificate(loop_constants(task, options=options)).longest_period
    with warnings.catch_warnings(action="ignore", category=NoLimitFoundWarning):
        return PeriodLimit(theorem, period_margin(ExactPredictive.name, task, options=options))


def recommend_scheme(task: PlantTask, used: dict[type[Controller], Options]) -> Recommendation | None:
    """Return the feasible, stable scheme of `predictive` with the least cost on tuning episodes, at the gains used."""
    found = []
    gains = {key: value for key, value in used.get(Predictive, {}).items() if key not in DEFAULT_SCHEME}
    for scheme in feasible_schemes(task, {}):
        settings = task.settings_for(design := Design(Predictive, gains | scheme))
        if scheme_is_stable(design, settings) and (radius := radius_of(design, settings)) < 1 + NEUTRAL:
            cost = float(prepare(design, task).score(range(seeds.TUNING, seeds.TUNING + 32)).cost.mean())
            found.append(Recommendation(scheme["order"], scheme["steps"], settings.computation_time, radius, cost))
    good = [entry for entry in found if entry.cost <= _TIE * min(other.cost for other in found)]
    return min(good, key=lambda entry: (entry.computation_delay, entry.cost), default=None)


def time_hardware(task: PlantTask, slowdown: float) -> dict[str, float]:
    """Return C_f, C_0 and C_η of this package's Python code for one state on this machine, times `slowdown`."""
    if task.hardware is None:
        raise InputError("timing would be ignored: leave out computation_delay, or give it as a model")
    settings = task.settings()
    nominal = settings.nominal_model
    controller = ObserverBased(settings, {})
    state = np.zeros((nominal.plant.states, 1))
    time = np.zeros(1)
    observation = np.zeros(controller.observation_size, np.float32)
    memory = controller.predict(observation)[1]
    work: dict[str, Callable[[], object]] = {
        "model_time": functools.partial(nominal.plant.dynamics, state, nominal.trim, time),
        "overhead": lambda: TABLEAUX[1].step(lambda z, t: z, state, time, 0.1),
        "control_time": lambda: controller.predict(observation, memory),
    }
    return {name: slowdown * min(timeit.repeat(call, number=200, repeat=5)) / 200 for name, call in work.items()}
