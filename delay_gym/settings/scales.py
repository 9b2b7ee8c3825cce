"""The sizes that follow from a task's own scale: where it starts, when it has failed, and what failing costs."""

import numpy as np

from delay_gym import limits
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum
from delay_gym.plants.tracking import tracking_for
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array, largest

# An error of this many times the task's scale counts as divergence.
_BOUND = 5.0
# A well-tuned loop has turned a load round after this many times its whole delay.
_REACTIONS = 4.0


def start_spread(plant: Plant, spectrum: Spectrum, by_outputs: bool) -> Array:
    """Return how far either side of the target an episode may start: per state, or per output."""
    if spectrum.starts_steady and not plant.has_own_start_error:
        return np.zeros(plant.channels if by_outputs else plant.states)
    if not by_outputs:
        return plant.start_error
    if plant.has_own_start_error:
        per_state = plant.start_error
        return np.full(plant.channels, per_state[0]) if np.ptp(per_state) == 0 else np.abs(plant.output) @ per_state
    return np.full(plant.channels, 0.5 * min(spectrum.amplitude or 1.0, 1.0))


def start_directions(nominal: NominalModel) -> Array:
    """Return how the state moves with each entry of the spread. By outputs, it moves from one rest to another."""
    return rest_directions(nominal) if nominal.by_outputs else np.eye(nominal.plant.states)


def rest_directions(nominal: NominalModel) -> Array:
    """Return how the state at rest moves with each output's level."""
    return nominal.tracking.servo.series[: nominal.plant.states, : nominal.plant.channels].copy()


def usual_error(nominal: NominalModel) -> float:
    """Return the size of the largest error that a controller must answer at once: a step's, or the start's.

    It is at least a tenth of the reference, behind which a limited command may fall.
    """
    spectrum = nominal.spectrum
    return max(spectrum.jump, _start_size(nominal), 0.1 * spectrum.amplitude) or 1.0


def _start_size(nominal: NominalModel) -> float:
    spread = start_spread(nominal.plant, nominal.spectrum, nominal.by_outputs)
    return float(np.max(spread if nominal.by_outputs else np.abs(nominal.plant.output) @ spread))


def natural_bound(nominal: NominalModel, duration: float) -> float:
    """Return the error that counts as divergence where `max_error` does not say."""
    plant = nominal.plant
    amplitude = nominal.spectrum.amplitude
    if stated := plant.defaults.get("max_error"):
        return max(float(stated), 2 * amplitude)
    start = _start_size(nominal)
    return max(_BOUND * (max(amplitude, 2 * start) or 1.0), float(f"{2 * load_effect(nominal, duration):.3g}"))


def default_bound(nominal: NominalModel, duration: float, usual: float | None) -> float | None:
    """Return the default `max_error` when scored by outputs.

    A nonlinear plant keeps the `usual` one unless the task alone passes it.
    """
    if nominal.by_outputs:
        return natural_bound(nominal, duration)
    step = 0.0 if nominal.spectrum.initial is None else nominal.spectrum.amplitude
    return natural_bound(nominal, duration) if usual and max(step, load_effect(nominal, duration)) >= usual else usual


def settles_alone(nominal: NominalModel, duration: float) -> bool:
    """Return whether the model is known to come to rest without feedback."""
    if not nominal.plant.is_linear and nominal.tracking.why_no_linear_model():
        return False
    return bool(np.linalg.eigvals(nominal.tracking.system.A).real.max() <= -1e-9 / duration)


def load_effect(nominal: NominalModel, duration: float) -> float:
    """Return how far the disturbance moves the outputs if nothing is done: for good, or until feedback can act."""
    from scipy.linalg import expm

    disturbance = nominal.uncertainty.disturbance
    if not disturbance or (not nominal.plant.is_linear and nominal.tracking.why_no_linear_model()):
        return 0.0
    system = nominal.tracking.system
    n, m = system.states, system.inputs
    load = np.add(disturbance.largest_load(m), largest(disturbance.bias) + 2 * disturbance.std)
    if not settles_alone(nominal, duration):
        measuring = nominal.measurement_delay + max(nominal.sensor_delays)
        reaction = nominal.usual_longest_delay + measuring + nominal.period + 1 / nominal.rates.min()
        duration = min(duration, _REACTIONS * reaction)
    generator = np.block([[system.A, system.B], [np.zeros((m, n + m))]])
    responses = [system.output @ expm(generator * time)[:n, n:] for time in duration * np.geomspace(1e-3, 1, 32)]
    return min(float(np.nan_to_num(np.linalg.norm(np.abs(responses) @ load, axis=1)).max()), limits.MAGNITUDE / 10)


def command_weight(plant: Plant, spectrum: Spectrum) -> float:
    """Return a command weight at which the best policy gives up at most 0.1% of a set-point to save effort."""
    needed = np.linalg.norm(tracking_for(plant, spectrum, True).servo.input_response(spectrum.usual_frequency), 2)
    return float(f"{0.001 / max(float(needed), 1.0) ** 2:.6g}")


def forfeit(nominal: NominalModel, max_error: float | None) -> float:
    """Return the least charge for each step left of a terminated episode. No step that is survived should cost more.

    That is full command and the largest move, with the outputs at `max_error` and as far beyond any range. Where the
    other states are scored too, they are large enough to cross the whole allowed band in one period, and no smaller
    than a linear plant can keep them.
    """
    if max_error is None:
        return 0.0
    plant = nominal.plant
    furthest = nominal.reach + np.abs(nominal.centre - nominal.trim)
    effort = nominal.command_weight * float(np.sum(furthest**2))
    constraints = nominal.constraints
    effort += float(np.dot(constraints.move_weight, np.minimum(2 * nominal.reach, nominal.move)[:, 0] ** 2))
    effort += constraints.violation_weight * len(nominal.bounded_outputs.matrix) * max_error**2
    if nominal.by_outputs:
        return max(nominal.error_weights) * max_error**2 + effort
    edge = max_error * np.where(plant.output.any(axis=0), 1.0, max(1.0, 2 / nominal.period))
    error = float(np.dot(nominal.error_weights, edge**2))
    if plant.is_linear:
        for omega in (0.0, *np.geomspace(1e-4, np.pi, 24) / nominal.period):
            state, command = np.split(np.abs(nominal.tracking.servo.response(omega)), [plant.states])
            driven = np.minimum(max_error, furthest.max() * nominal.gain / (command.max(axis=0) + 1e-300))
            # The reference can hold the error at the edge, whatever the command can do.
            size = state @ (np.full(plant.channels, max_error) if omega == 0 else driven)
            sustained = float(np.dot(nominal.error_weights, size**2)) / plant.channels
            error = sustained if sustained > error * (1 + 1e-9) else error
    return error + effort
