"""What `delay-gym analyze` reports: each controller's margins, the theorem's limit, and a scheme to use."""

import timeit
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from baselines import seeds
from baselines.controllers import find_controller
from baselines.controllers.runge_kutta import TABLEAUX, UnstableSchemeWarning
from baselines.evaluation import prepare
from baselines.rollout import score
from baselines.task import DEFAULT_SCHEME, Task
from baselines.theory.lyapunov import loop_constants, sampled_certificate
from baselines.theory.margins import delay_margin, delay_tolerance, period_margin
from baselines.theory.stability import spectral_radius
from baselines.tuning import feasible_schemes
from delay_gym import InputError

# Costs this close count as equal, and the quicker scheme wins.
_TIE = 1.002


def margins(name: str, task: Task, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "controller": name,
        "computation_delay": task.settings_for(name, options).computation_time,
        "spectral_radius": spectral_radius(name, task, options=options),
        "delay_margin": delay_margin(name, task, options=options),
        "period_margin": period_margin(name, task, options=options),
        "delay_tolerance": delay_tolerance(name, task, options=options),
    }


def period_limits(task: Task, options: Mapping[str, Any]) -> dict[str, float]:
    """The third theorem's sufficient T and the exact limit, for these options of `exact_predictive`."""
    relevant = {key: value for key, value in options.items() if key != "observer"}
    return {
        "theorem": sampled_certificate(loop_constants(task, options=relevant)).longest_period,
        "exact": period_margin("exact_predictive", task, options=options),
    }


def recommend_scheme(task: Task, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """The feasible, stable scheme of `predictive` with the least cost on tuning episodes, at the given gains."""
    gains, found = {key: value for key, value in options.items() if key not in DEFAULT_SCHEME}, []
    for scheme in feasible_schemes(task, {}):
        if (radius := spectral_radius("predictive", task, options=gains | scheme)) < 1:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UnstableSchemeWarning)
                try:
                    policy, settings = prepare("predictive", task, gains | scheme)
                except UnstableSchemeWarning:
                    continue
            cost = float(score(policy, settings, range(seeds.TUNING, seeds.TUNING + 32)).cost.mean())
            found.append(
                scheme | {"computation_delay": settings.computation_time, "spectral_radius": radius, "cost": cost}
            )
    good = [entry for entry in found if entry["cost"] <= _TIE * min(other["cost"] for other in found)]
    return min(good, key=lambda entry: (entry["computation_delay"], entry["cost"]), default=None)


def time_hardware(task: Task, slowdown: float) -> dict[str, float]:
    """C_f, C_0 and C_η of this package's Python code for one state on this machine, times `slowdown`."""
    if task.hardware is None:
        raise InputError("timing would be ignored: leave out computation_delay, or give it as a model")
    settings = task.settings()
    plant, controller = settings.plant, find_controller("observer")(settings, {})
    state, eta, time = np.zeros((plant.states, 1)), settings.known.trim, np.zeros(1)
    observation = np.zeros(controller.observation_size, np.float32)
    memory = controller.predict(observation)[1]
    work: dict[str, Callable[[], Any]] = {
        "model_time": lambda: plant.dynamics(state, eta, time),
        "overhead": lambda: TABLEAUX[1].step(lambda z, t: z, state, time, 0.1),
        "control_time": lambda: controller.predict(observation, memory),
    }
    return {name: slowdown * min(timeit.repeat(call, number=200, repeat=5)) / 200 for name, call in work.items()}
