"""The sampled loop as one matrix, read off the controller's real code."""

import copy
import warnings
from collections.abc import Callable

import numpy as np

from baselines.controllers import find_controller
from baselines.controllers.base import Controller, Options, Sample
from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.runge_kutta import UnstableSchemeWarning
from delay_gym import InputError, Settings
from delay_gym.plants.linearisation import central_differences
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

MOST_LOOP_STATES = 2000
# Below 1 by what a grid of frequencies may miss of a peak.
_SMALL_GAIN = 0.97


def why_not_one_matrix(name: str, settings: Settings) -> str | None:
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
    if _is_too_large(settings.nominal_model, longest):
        return (
            f"system_delay={settings.system_delay:g} over sample_period={settings.period:g} makes a loop of more "
            f"than {MOST_LOOP_STATES:,} states, the limit of the stability analysis"
        )
    return None


def own_model_is_one_matrix(nominal: NominalModel) -> bool:
    """For a linear law, on the plant and the link that it believes in."""
    return not lacks_linear_model(nominal.tracking) and not _is_too_large(nominal, nominal.horizon)


def _is_too_large(nominal: NominalModel, horizon: float) -> bool:
    return horizon / nominal.period * nominal.plant.inputs + 2 * nominal.plant.states > MOST_LOOP_STATES


def loop_of(name: str, settings: Settings, options: Options) -> "SampledLoop":
    if problem := why_not_one_matrix(name, settings):
        raise InputError(problem)
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
        return SampledLoop(find_controller(name)(settings, options))


def pole_magnitudes(name: str, settings: Settings, options: Options) -> Array:
    """Of the sampled closed loop, which is stable if all are below 1."""
    loop = loop_of(name, settings, options)
    return loop.pole_magnitudes(settings.longest_delay + settings.measurement_delay, *true_actuator(settings))


def radius_of(name: str, settings: Settings, options: Options) -> float:
    return float(pole_magnitudes(name, settings, options).max())


def scheme_is_stable(name: str, settings: Settings, options: Options) -> bool:
    """Whether λ·h lies within the stability region of the controller's Runge-Kutta scheme, if it has one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        find_controller(name)(settings, options)
    return not any(each.category is UnstableSchemeWarning for each in caught)


def true_actuator(settings: Settings) -> tuple[Array, float]:
    """λ as a column, and b."""
    return np.minimum(np.array(settings.rates), INSTANT)[:, None], float(np.mean(settings.gain))


class SampledLoop:
    """A controller's law, read once, which can then be closed around any true delay and actuator."""

    def __init__(self, controller: Controller) -> None:
        self._model = LinearModel(controller.nominal)
        self._ages = controller.ages
        with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
            self._law = _law_matrix(controller, self._model)

    def pole_magnitudes(self, horizon: float, rates: Array, gain: float) -> Array:
        """`horizon` is the true time from the measured instant to the command's arrival."""
        with np.errstate(all="ignore"):
            return np.abs(np.linalg.eigvals(self._matrix(horizon, rates, gain)))

    def ignores_delay(self, rates: Array, gain: float) -> bool:
        """Whether the loop's gain is below 1 at every frequency, so that no delay can change its stability."""
        plant = self._model.system
        n, m = plant.states, plant.inputs
        period = self._model.nominal.period
        # A narrow peak lies at a pole of the open loop, which is the loop with an actuator that does nothing.
        peaks = np.abs(np.angle(np.linalg.eigvals(self._matrix(0.0, rates, 0.0))))
        angles = np.concatenate([peaks, np.geomspace(1e-7, np.pi, 400), np.linspace(0, np.pi, 8 * self._ages)])
        z = (1 + 1e-12) * np.exp(1j * np.unique(angles))[:, None, None]
        on_state, on_commands, on_memory = np.split(self._law, [n, n + self._ages * m], axis=1)
        lags = z[:, 0] ** -np.arange(1, self._ages + 1)
        own = np.einsum("za,iaj->zij", lags, on_commands.reshape(-1, self._ages, m))
        own = np.concatenate([own, on_memory + 0 * z], axis=2)
        shift = np.eye(len(self._law)) * np.where(np.arange(len(self._law)) < m, 1, z)
        controller = np.linalg.solve(shift - own, on_state + 0 * z)[:, :m]
        for rest in np.linspace(0, period, 8, endpoint=False):
            advance = plant.propagator([(1, rest), (0, period - rest)], rates, gain, 2)
            state, newer, older, _ = np.split(advance, [n + m, n + 2 * m, n + 3 * m], axis=1)
            response = np.linalg.solve(z * np.eye(n + m) - state, newer + older / z)[:, :n]
            if not np.abs(np.linalg.eigvals(controller @ response)).max() < _SMALL_GAIN:
                return False
        return True

    def _matrix(self, horizon: float, rates: Array, gain: float) -> Array:
        """On [x; η at the measured instant; the commands, newest first; the controller's memory], about the rest."""
        plant = self._model.system
        n, m = plant.states, plant.inputs
        period = self._model.nominal.period
        periods, rest = split_periods(horizon, period)
        ages = max(self._ages, periods + 2)
        advance = plant.propagator([(periods + 1, rest), (periods, period - rest)], rates, gain, ages)[:, :-m]
        identity = np.eye(n + ages * m + len(self._law))
        state, commands, memory = np.split(identity, [n + m, n + m + ages * m])
        command, memory = np.split(self._law @ np.vstack([state[:n], commands[: self._ages * m], memory]), [m])
        commands = np.vstack([command, commands[:-m]])
        return np.vstack([advance @ np.vstack([state, commands]), commands, memory])


def _law_matrix(controller: Controller, model: LinearModel) -> Array:
    """From [x; the controller's commands, newest first; its memory] to [the command; its memory], about the rest."""
    n, m = model.system.states, model.system.inputs
    first_memory = n + controller.ages * m
    unlimited = copy.copy(controller)
    unlimited.limits = np.full((m, 1), -np.inf), np.full((m, 1), np.inf)

    def law(columns: Array, started: bool = True) -> Array:
        state, commands, memory = np.split(columns, [n, first_memory])
        # The time differs from column to column, so that a law that depends on it fails the test of linearity.
        time = np.arange(1.0, columns.shape[1] + 1) ** model.is_exact * started
        reference = model.rest * np.ones(columns.shape[1])
        sent = commands.reshape(controller.ages, m, -1)
        return np.vstack(unlimited.law(Sample(time, state - model.target_offset, reference, reference, sent, memory)))

    size = first_memory + controller.memory_rows
    if model.is_exact:
        return jacobian(law, size)
    resting = np.zeros((size, 1))
    resting[n:first_memory] = np.tile(-model.force / controller.nominal.gain, (controller.ages, 1))
    resting[first_memory:] = law(resting, started=False)[m:]
    return central_differences(law, resting[:, 0], 1e-3)


def jacobian(function: Callable[[Array], Array], size: int) -> Array:
    """Of an affine function of columns. Any other is refused."""
    probes = np.random.default_rng(0).normal(size=(size, 4))
    outputs = function(np.hstack([np.zeros((size, 1)), np.eye(size), probes]))
    matrix, probed = np.split(outputs[:, 1:] - outputs[:, :1], [size], axis=1)
    if not np.abs(matrix @ probes - probed).max() <= 1e-6 * np.abs(matrix).max(initial=1.0):
        needed = "linear in the error and independent of the time"
        raise InputError(f"the plant's controller must be {needed} for this analysis")
    return matrix
