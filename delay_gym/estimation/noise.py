"""What a filter expects of the sensors, of the model and of the start, from the settings as stated."""

import math
from typing import NamedTuple

import numpy as np

from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array, low_high

# The Riccati equation needs some noise. This is a share of a reading's usual size.
_LEAST_SENSOR_NOISE = 1e-3
# The limit of the command, and the sample period, of the plant for which the defaults were chosen.
_USUAL_REACH = 5.0
_USUAL_PERIOD = 0.1


class Noise(NamedTuple):
    """A filter's process noise, in `noise_unit`s, as one number or one for each row of a batch."""

    force_noise: float | Array = 0.3  # white, per period
    command_noise: float | Array = 0.3  # white, per period
    drift: float | Array = 0.1  # how far the force wanders per √s


def noise_unit(nominal: NominalModel) -> float:
    """Return what a force of 1 stands for in a filter's options."""
    if nominal.by_outputs:
        return nominal.input_scale * (nominal.spectrum.amplitude or 1.0)
    return 1.0 if nominal.sensor == "states" else float(nominal.reach.max()) / _USUAL_REACH


def _usual_force(nominal: NominalModel) -> float:
    """Return the force that is to this task what a force of 1 is to the plant for which the defaults were chosen."""
    return noise_unit(nominal) if nominal.legacy or nominal.by_outputs else float(nominal.reach.max()) / _USUAL_REACH


def _pace(nominal: NominalModel) -> float:
    """Return the factor on a drift per √s that keeps it the same per period."""
    return 1.0 if nominal.legacy else math.sqrt(_USUAL_PERIOD / nominal.period)


def default_noise(nominal: NominalModel, chosen: Noise | None = None) -> dict[str, float]:
    """Return the options that mean in this task's units what the `chosen` ones mean on a built-in plant."""
    size = _usual_force(nominal) / noise_unit(nominal)
    factors = size, size, size * _pace(nominal)
    return {name: float(each * by) for name, each, by in zip(Noise._fields, chosen or Noise(), factors, strict=True)}


def _usual_readings(nominal: NominalModel) -> Array:
    sensors = nominal.sensors
    amplitude = nominal.spectrum.amplitude or 1.0
    if nominal.sensor == "states" and nominal.by_outputs:
        usual = nominal.tracking.system.state_scale * (min(amplitude, 1) if nominal.legacy else amplitude)
    elif nominal.sensor == "states":
        usual = np.ones(sensors.count) if nominal.legacy else nominal.plant.state_sizes
    elif nominal.by_outputs and sensors.is_linear:
        usual = nominal.tracking.system.scale_of(sensors.matrix) * amplitude
    else:
        usual = sensors.usual_change
    return usual


def sensor_biases(nominal: NominalModel) -> Array | None:
    """Return the biases that a filter estimates, as columns with what one `noise_unit` of each adds to the readings.

    A filter leaves no offset only if it has a constant disturbance for each sensor. The forces account for the tracked
    outputs, and the biases for all that the sensors read besides. The two can be told apart, since the plant has no
    zero at s = 0.
    """
    from scipy.linalg import null_space

    if nominal.legacy or nominal.sensors.count <= nominal.plant.inputs or nominal.tracking.why_no_linear_model():
        return None
    if nominal.by_outputs and nominal.sensor == "states" and nominal.stated_trim is None:
        # The model is stated to be the plant, and biases on its states would make the realisation matter.
        return None
    usual = _usual_readings(nominal)[:, None]
    sizes = nominal.tracking.system.state_scale
    sensed, tracked = nominal.sensors.matrix * sizes / usual, nominal.plant.output * sizes
    to_tracked = tracked @ np.linalg.pinv(sensed)
    if np.abs(to_tracked @ sensed - tracked).max() > 1e-6 * np.abs(tracked).max():
        # The tracked outputs are known only through the model, so nothing could show their offset.
        return None
    # A speed is 0 at rest in any model, so a bias on it would only waste the sensor.
    at_rest = np.abs(nominal.sensors.matrix @ scales.rest_directions(nominal) / usual).max(axis=1)
    speeds = np.eye(len(usual))[at_rest < 1e-6 * at_rest.max()]
    return usual * null_space(np.vstack([to_tracked / np.abs(to_tracked).max(), speeds])) / _usual_force(nominal)


def stated_sensor_noise(nominal: NominalModel) -> Array:
    """Return each sensor's standard deviation, with its rounding as a uniform noise over one step."""
    return np.hypot(nominal.measurement_noise, np.divide(nominal.resolutions, np.sqrt(12)))


def sensor_variance(nominal: NominalModel) -> Array:
    return np.maximum(stated_sensor_noise(nominal), _LEAST_SENSOR_NOISE * _usual_readings(nominal)) ** 2


def unmodelled(nominal: NominalModel) -> Array:
    """Return the standard deviation by which each state may stray from a linearisation in a period."""
    if nominal.plant.is_linear:
        return np.zeros(nominal.plant.states)
    # What is not measured must be inferred through the model, which therefore has to be trusted more.
    return nominal.plant.start_error * (0.02 if nominal.sensor == "states" else 0.002)


def start_error_root(nominal: NominalModel) -> Array:
    """Return a root of the covariance of the guess that the plant starts on its target.

    Each column is an independent error.
    """
    plant = nominal.plant
    spread = scales.start_spread(plant, nominal.spectrum, nominal.by_outputs)
    tracking = nominal.tracking
    # It may also rest at another level: before a step, or as long ago as a late sensor shows.
    to_rest = plant.output.T if tracking.why_no_linear_model() else tracking.servo.series[:, : plant.channels]
    level = to_rest[: plant.states] * (nominal.spectrum.amplitude or 1.0)
    return np.hstack([scales.start_directions(nominal) * spread / np.sqrt(3), level])


def force_variance(nominal: NominalModel) -> float:
    """Return the variance of the stated disturbance at the start of an episode."""
    disturbance = nominal.uncertainty.disturbance
    low, high = low_high(disturbance.bias)
    return (low**2 + low * high + high**2) / 3 + disturbance.std**2


def unknown_force(nominal: NominalModel) -> float:
    """Return `force_variance`, and a little for what the settings do not state."""
    return force_variance(nominal) + (0.03 * _usual_force(nominal)) ** 2


def force_step(nominal: NominalModel, drift: float) -> float:
    """Return the variance of the force's change in a period. `drift` scales the part that the settings do not state."""
    gust = nominal.uncertainty.disturbance
    kept = math.exp(-nominal.period / gust.correlation_time) if gust.correlation_time else 0.0
    # What is not linear acts as a force that changes.
    wander = (0.003 if nominal.plant.is_linear else 0.3) * _usual_force(nominal) * _pace(nominal) * drift
    # A load may come at any step.
    load = 0.1 * max(gust.largest_load(nominal.plant.inputs))
    return 2 * gust.std**2 * (1 - kept) + wander**2 * nominal.period + load**2
