"""The matrices of a linear law, of a sampled plant, and of the loop that they make."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from baselines.controllers.law import Law
from baselines.controllers.sample import Sample
from delay_gym import InputError
from delay_gym.estimation.sampled import SampledModel
from delay_gym.plants.linearisation import central_differences
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class SwampedError(InputError):
    """A law that is linear on paper computes with such large numbers that rounding blurs its command."""


def sampled_plant(plant: NominalModel, horizon: float, rates: Array, gain: float) -> tuple[Array, Array, Array]:
    """Return A, B and H of the plant, without a force."""
    schedule = replace(plant.schedule, horizon=horizon)
    model = SampledModel(plant.path_system, plant.sensors.matrix, schedule, plant.sensor_delays, rates, gain)
    kept = np.delete(np.arange(model.size), model.force)
    return model.A[np.ix_(kept, kept)], model.B[kept], model.H[:, kept]


def closed_matrix(law: Array, ages: int, m: int, A: Array, B: Array, H: Array) -> Array:
    """Return the loop's matrix on [the plant when it is measured; the `m` commands, newest first; the memory]."""
    kept = max(ages * m, B.shape[1])
    state, commands, memory = np.split(np.eye(len(A) + kept + len(law) - m), [len(A), len(A) + kept])
    command, memory = np.split(law @ np.vstack([H @ state, commands[: ages * m], memory]), [m])
    commands = np.vstack([command, commands[:-m]])
    return np.vstack([A @ state + B @ commands[: B.shape[1]], commands, memory])


def law_function(controller: Law) -> tuple[Callable[..., Array], int]:
    """Return the law as a function of columns [readings; commands, newest first; memory], and their size."""
    stated = controller.stated
    sensors = stated.sensors
    at = stated.tracking.linearisation
    rest = np.pad(at.level, (0, 3 * len(at.level)))[:, None]
    first_memory = sensors.count + controller.kept_ages * stated.plant.inputs
    resting_error = sensors(at.state[:, None]) - sensors(stated.tracking.target(rest))

    def law(columns: Array, started: bool = True) -> Array:
        readings, commands, memory = np.split(columns, [sensors.count, first_memory])
        # The time differs from column to column, so that a law that depends on it fails the test of linearity.
        time = np.arange(1.0, columns.shape[1] + 1) ** stated.plant.is_linear * started
        reference = rest * np.ones(columns.shape[1])
        sent = commands.reshape(controller.kept_ages, stated.plant.inputs, -1)
        return np.vstack(controller.decide(Sample(time, readings + resting_error, reference, reference, sent, memory)))

    return law, first_memory + controller.all_memory_rows


def read_law(controller: Law) -> Array:
    """Return the matrix of a `linearised` law's `law_function` about its rest. It gives [command; memory]."""
    stated = controller.stated
    law, size = law_function(controller)
    if stated.plant.is_linear and stated.sensors.is_linear:
        try:
            return jacobian(law, size)
        except InputError as error:
            if not controller.has_scheme or stated.plant.own_law:
                raise
            raise SwampedError(
                f"the Runge-Kutta steps of {controller.name!r} are so unstable that rounding blurs its command: "
                "take more steps"
            ) from error
    first_memory = size - controller.all_memory_rows
    held = stated.tracking.linearisation.input / controller.nominal.gain
    resting = np.zeros((size, 1))
    resting[stated.sensors.count : first_memory, 0] = np.tile(held, controller.kept_ages)
    resting[first_memory:] = law(resting, started=False)[len(held) :]
    return central_differences(law, resting[:, 0], 1e-3)


def jacobian(function: Callable[[Array], Array], size: int) -> Array:
    """Return the matrix of an affine function of columns. Any other function is refused."""
    probes = np.random.default_rng(0).normal(size=(size, 4))
    outputs = function(np.hstack([np.zeros((size, 1)), np.eye(size), probes]))
    matrix, probed = np.split(outputs[:, 1:] - outputs[:, :1], [size], axis=1)
    if not np.abs(matrix @ probes - probed).max() <= 1e-6 * np.abs(matrix).max(initial=1.0):
        needed = "linear in the error and independent of the time"
        raise InputError(f"the controller must be {needed} for this analysis")
    return matrix
