"""The sampled loop as one matrix, read off the controller's real code."""

import warnings
from collections.abc import Callable

import numpy as np

from baselines.controllers import find_controller
from baselines.controllers.base import Controller, Options, Sample
from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.runge_kutta import UnstableSchemeWarning
from delay_gym import InputError, Settings
from delay_gym.plants.linearisation import central_differences
from delay_gym.settings.nominal import INSTANT
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

MOST_LOOP_STATES = 2000


def why_not_one_matrix(name: str, settings: Settings) -> str | None:
    plant = settings.nominal_model.plant
    if need := lacks_linear_model(settings.nominal_model.tracking):
        return f"the analysis needs {need}"
    if not find_controller(name).linear:
        return f"exact stability needs a linear law, which {name!r} is not"
    if not settings.fixed_link or any(isinstance(value, tuple) for value in (settings.gain, *settings.rates)):
        return (
            "exact stability needs one fixed loop: give system_delay, actuator_rate and gain as single numbers, and "
            "no jitter, computation_jitter, loss or latency_trace"
        )
    longest = max(settings.longest_delay + settings.measurement_delay, settings.nominal_model.horizon)
    if longest / settings.period * plant.inputs + 2 * plant.states > MOST_LOOP_STATES:
        return (
            f"system_delay={settings.system_delay:g} over sample_period={settings.period:g} makes a loop of more "
            f"than {MOST_LOOP_STATES:,} states, the limit of the stability analysis"
        )
    return None


def pole_magnitudes(name: str, settings: Settings, options: Options) -> Array:
    """Of the sampled closed loop, which is stable if all are below 1."""
    if problem := why_not_one_matrix(name, settings):
        raise InputError(problem)
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
        matrix = loop_matrix(find_controller(name)(settings, options), settings)
    return np.abs(np.linalg.eigvals(matrix))


def radius_of(name: str, settings: Settings, options: Options) -> float:
    return float(pole_magnitudes(name, settings, options).max())


def scheme_is_stable(name: str, settings: Settings, options: Options) -> bool:
    """Whether λ·h lies within the stability region of the controller's Runge-Kutta scheme, if it has one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        find_controller(name)(settings, options)
    return not any(each.category is UnstableSchemeWarning for each in caught)


def loop_matrix(controller: Controller, settings: Settings) -> Array:
    """On [x; η at the measured instant; the commands, newest first; the controller's memory], about the rest."""
    nominal = settings.nominal_model
    model = LinearModel(nominal)
    plant = model.system
    n, m = plant.states, plant.inputs
    periods, rest = split_periods(settings.longest_delay + settings.measurement_delay, settings.period)
    ages = max(controller.ages, periods + 2)
    rates = np.minimum(np.array(settings.rates), INSTANT)[:, None]
    gain = float(np.mean(settings.gain))
    advance = plant.propagator([(periods + 1, rest), (periods, settings.period - rest)], rates, gain, ages)[:, :-m]
    controller.limits = np.full((m, 1), -np.inf), np.full((m, 1), np.inf)

    def step(loop: Array, started: bool = True) -> Array:
        state, commands, memory = np.split(loop, [n + m, n + m + ages * m])
        # The time differs from column to column, so that a law that depends on it fails the test of linearity.
        time = np.arange(1.0, loop.shape[1] + 1) ** model.is_exact * started
        reference = model.rest * np.ones(loop.shape[1])
        error = state[:n] - model.target_offset
        sent = commands.reshape(ages, m, -1)[: controller.ages]
        command, memory = controller.law(Sample(time, error, reference, reference, sent, memory))
        commands = np.vstack([command, commands[:-m]])
        return np.vstack([advance @ np.vstack([state, commands]), commands, memory])

    size = n + m + ages * m + controller.memory_rows
    if model.is_exact:
        return jacobian(step, size)
    resting = np.zeros((size, 1))
    resting[n : n + m + ages * m] = np.tile(-model.force / nominal.gain, (ages + 1, 1))
    resting[n + m + ages * m :] = step(resting, started=False)[n + m + ages * m :]
    return central_differences(step, resting[:, 0], 1e-3)


def jacobian(function: Callable[[Array], Array], size: int) -> Array:
    """Of an affine function of columns. Any other is refused."""
    probes = np.random.default_rng(0).normal(size=(size, 4))
    outputs = function(np.hstack([np.zeros((size, 1)), np.eye(size), probes]))
    matrix, probed = np.split(outputs[:, 1:] - outputs[:, :1], [size], axis=1)
    if not np.abs(matrix @ probes - probed).max() <= 1e-6 * np.abs(matrix).max():
        needed = "linear in the error and independent of the time"
        raise InputError(f"the plant's controller must be {needed} for this analysis")
    return matrix
