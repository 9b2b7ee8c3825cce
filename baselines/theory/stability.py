"""The sampled loop of a linear plant as one matrix, read off the controller's real code."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from baselines.controllers import find_controller
from baselines.controllers.base import Sample
from baselines.controllers.runge_kutta import UnstableSchemeWarning
from baselines.task import DEFAULT_ENV, Task
from delay_gym import InputError, LinearPlant, Plant, Settings
from delay_gym.nominal import INSTANT
from delay_gym.timing import split_periods
from delay_gym.values import Array

MOST_LOOP_STATES = 2000


def spectral_radius(
    name: str, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The factor by which the slowest mode of the loop changes per sample: below 1 is stable.

    The command limit is taken as not reached. The controller pays its own Δc, as in `evaluate`, and believes the
    `nominal` settings. The plant and its law must be linear, and the link and parameters fixed.
    """
    return radius_of(name, Task(env, settings).settings_for(name, options or {}), options or {})


def radius_of(name: str, settings: Settings, options: Mapping[str, Any]) -> float:
    return float(np.abs(np.linalg.eigvals(loop_matrix(name, settings, options))).max())


def loop_matrix(name: str, settings: Settings, options: Mapping[str, Any]) -> Array:
    """On [x; η at the measured instant; the commands, newest first; the controller's notes], from rest."""
    plant, known = linear_plant(settings.plant), settings.known
    if not settings.fixed_link or any(isinstance(value, tuple) for value in (settings.gain, *settings.rates)):
        raise InputError(
            "exact stability needs one fixed loop: give system_delay, actuator_rate and gain as single numbers, and "
            "no jitter, computation_jitter, loss or latency_trace"
        )
    periods, rest = split_periods(settings.longest_delay + settings.measurement_delay, settings.period)
    n, m = plant.states, plant.inputs
    if max(periods, known.horizon / known.period) * m + 2 * n > MOST_LOOP_STATES:
        raise InputError(
            f"system_delay={settings.system_delay:g} over sample_period={settings.period:g} makes a loop of more "
            f"than {MOST_LOOP_STATES:,} states, the limit of the stability analysis"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnstableSchemeWarning)
        controller = find_controller(name)(settings, options)
    ages, rates = max(controller.ages, periods + 2), np.minimum(np.array(settings.rates), INSTANT)[:, None]
    plan = [(periods + 1, rest), (periods, settings.period - rest)]
    advance = plant.propagator(plan, rates, float(np.mean(settings.gain)), ages)[:, :-m]

    def step(loop: Array) -> Array:
        state, commands, notes = np.split(loop, [n + m, n + m + ages * m])
        reference, later = np.zeros((4 * plant.channels, loop.shape[1])), np.arange(1.0, loop.shape[1] + 1)
        # The time differs from column to column, so that a law that depends on it fails the test of linearity.
        sample = Sample(later, state[:n], reference, reference, commands.reshape(ages, m, -1)[: controller.ages], notes)
        command, notes = controller.law(sample)
        commands = np.vstack([command, commands[:-m]])
        return np.vstack([advance @ np.vstack([state, commands]), commands, notes])

    return jacobian(step, n + m + ages * m + controller.note_rows)


def jacobian(function: Callable[[Array], Array], size: int) -> Array:
    """Of an affine function of columns. Any other is refused."""
    probes = np.random.default_rng(0).normal(size=(size, 4))
    outputs = function(np.hstack([np.zeros((size, 1)), np.eye(size), probes]))
    matrix, probed = np.split(outputs[:, 1:] - outputs[:, :1], [size], axis=1)
    if not np.abs(matrix @ probes - probed).max() <= 1e-6 * np.abs(matrix).max():
        raise InputError(
            "the plant's controller must be linear in the error and independent of the time for this analysis"
        )
    return matrix


def linear_plant(plant: Plant) -> LinearPlant:
    if not isinstance(plant, LinearPlant):
        raise InputError("the analysis needs a linear plant: give it as (A, B) or as a StateSpace")
    return plant
