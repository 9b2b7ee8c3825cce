"""The extended Kalman filter, for a plant or sensors that are not linear."""

import numpy as np
from numpy.typing import NDArray

from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.estimation.noise import (
    Noise,
    force_variance,
    noise_unit,
    sensor_biases,
    sensor_variance,
    start_error_root,
    unmodelled,
)
from delay_gym.estimation.sampled import Lifted
from delay_gym.estimation.update import measurement_update
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import Piece
from delay_gym.values import Array

# A share of each state's usual size. A wide difference sees past the solver's zigzag along a jump in f.
_NUDGE = 1e-3


class ExtendedKalmanFilter(Estimator):
    """An extended Kalman filter that expects the noise of `KalmanFilter`. Its memory is z and z's covariance."""

    def __init__(self, nominal: NominalModel, noise: Noise, biases: Array | None = None) -> None:
        super().__init__(nominal)
        plant = nominal.plant
        self._noise = noise
        self._biases = biases
        self._lifted = lifted = Lifted(nominal.schedule, nominal.sensor_delays, plant.states, plant.inputs, biases)
        self._sensor = sensor_variance(nominal)
        self._unit = noise_unit(nominal)
        self._start_error_root = start_error_root(nominal)
        sizes = np.linalg.norm(self._start_error_root, axis=1)
        self._sizes = np.full(lifted.size + plant.inputs, self._unit)
        self._sizes[: plant.states] = np.where(sizes > 0, sizes, sizes.max())
        self.memory_rows = lifted.size * (1 + lifted.size)
        flows = (lifted.size + plant.inputs + 1) * len(nominal.period_plan) * plant.flow_operations
        readings = (lifted.size + 2) * nominal.sensors.operations
        self.operations = flows + readings + 4 * lifted.size**3 + 3 * nominal.sensors.count * lifted.size**2

    def steady(self) -> KalmanFilter:
        return KalmanFilter(self.nominal, self._noise, self._biases).steady()

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array]:
        size = self._lifted.size
        z = memory[:size].copy()
        covariance = memory[size:].T.reshape(-1, size, size).copy()
        if (fresh := evidence.step == 0).any():
            z[:, fresh], covariance[fresh] = self._first_guess(evidence.target[:, fresh])
        if (going := ~fresh).any():
            z[:, going], covariance[going] = self._predict(z[:, going], covariance[going], evidence, going)
        sensors = self.nominal.sensors
        nudged, nudges = self._nudged(z)
        expected, H = differences(self._lifted.readings(nudged, sensors), nudges)
        innovation = sensors.difference(evidence.readings, expected)
        measurement_update(z, covariance.transpose(1, 2, 0), H.transpose(1, 2, 0), self._sensor, innovation)
        return z[: self._lifted.force.stop], np.vstack([z, covariance.reshape(len(covariance), -1).T])

    def _first_guess(self, target: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        lifted = self._lifted
        x, nudges = self._nudged(target)
        resting = np.broadcast_to(nominal.gain * nominal.trim + nominal.resting_force, (len(nominal.trim), x.shape[1]))
        slope = nominal.plant.dynamics(x, resting, np.zeros(x.shape[1]))
        z, by_state = differences(lifted.at_start(x, slope, nominal.sensors), nudges)
        z[lifted.states : lifted.moving] = nominal.trim
        z[lifted.force] = nominal.resting_force
        error_root = by_state @ self._start_error_root
        force = np.eye(lifted.size)[:, lifted.force]
        variance = force_variance(nominal) + (self._unit * Noise().drift) ** 2
        bias = self._unit * np.eye(lifted.size)[:, lifted.bias]
        return z, error_root @ error_root.swapaxes(1, 2) + variance * force @ force.T + bias @ bias.T

    def _predict(
        self, z: Array, covariance: Array, evidence: Evidence, going: NDArray[np.bool_]
    ) -> tuple[Array, Array]:
        nominal = self.nominal
        lifted = self._lifted
        size = lifted.size
        # The further rows are a change to all commands.
        nudged, nudges = self._nudged(np.vstack([z, np.zeros((nominal.plant.inputs, z.shape[1]))]))
        copies = len(nudges) + 1
        commands = np.tile(evidence.commands[..., going], copies) + nudged[size:]
        time = np.tile((evidence.step[going] - 1) * nominal.decision_period - nominal.measurement_delay, copies)

        def move(plan: list[Piece]) -> Array:
            return nominal.moved(nudged[: lifted.moving], commands, plan, nudged[lifted.force], time)

        z, jacobian = differences(lifted.advance(nudged[:size], move, nominal.sensors), nudges)
        A, commanded = jacobian[..., :size], jacobian[..., size:]
        unit = np.eye(size)
        force_noise, command_noise, drift = (
            self._unit * np.broadcast_to(each, going.shape)[going, None, None] for each in self._noise
        )
        walk = drift * np.sqrt(nominal.decision_period) * unit[:, lifted.wandering]
        noise_root = np.concatenate(
            [force_noise * (A - unit)[..., lifted.force], command_noise * commanded, walk], axis=2
        )
        strayed = unit[:, : lifted.states] * unmodelled(nominal)
        return z, A @ covariance @ A.swapaxes(1, 2) + noise_root @ noise_root.swapaxes(1, 2) + strayed @ strayed.T

    def _nudged(self, points: Array) -> tuple[Array, Array]:
        """Return the batch once for each row, with that row nudged, and once as it is; and the nudges."""
        nudges = _NUDGE * self._sizes[: len(points), None] + 1e-7 * np.abs(points)
        nudged = points[:, None] + np.eye(len(points), len(points) + 1)[..., None] * nudges[:, None]
        return nudged.reshape(len(points), -1), nudges


def differences(results: Array, nudges: Array) -> tuple[Array, Array]:
    """Return a function's values and Jacobians, by (batch, row, column), from its results at `_nudged` points."""
    results = results.reshape(len(results), len(nudges) + 1, -1)
    return results[:, -1].copy(), ((results[:, :-1] - results[:, -1:]) / nudges).transpose(2, 0, 1)


def filter_for(nominal: NominalModel, noise: Noise) -> Estimator:
    """Return the linear or the extended Kalman filter, whichever suits the model.

    A nonlinear plant whose whole state is measured is filtered on its linearisation, as `lqg` expects.
    """
    is_linear = nominal.sensor == "states" or (nominal.plant.is_linear and nominal.sensors.is_linear)
    return (KalmanFilter if is_linear else ExtendedKalmanFilter)(nominal, noise, sensor_biases(nominal))
