"""The Kalman filter of a linear plant, or of another's linearisation."""

import copy

import numpy as np

from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.noise import Noise, force_variance, noise_unit, sensor_variance, start_error_root, unmodelled
from delay_gym.estimation.riccati import steady_covariance
from delay_gym.estimation.sampled import SampledModel
from delay_gym.estimation.update import kalman_gain
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# The gain is listed step by step until it is this near its steady value, or for so many steps.
_SETTLED = 1e-3
_MOST_LISTED = 200


class KalmanFilter(Estimator):
    """A Kalman filter of the state and of a force. Its memory is z, with x from the origin.

    The force is a random walk, which absorbs disturbance and model error. So are any `biases` of the sensors.

    If the whole state is measured, it starts from the first reading, and its gain is steady. Otherwise it starts from
    the target, and its first gains allow for how far from that an episode may begin.
    """

    counts_turns = True

    def __init__(self, nominal: NominalModel, noise: Noise, biases: Array | None = None) -> None:
        super().__init__(nominal)
        at = nominal.tracking.linearisation
        self.model = model = SampledModel(
            nominal.path_system,
            nominal.sensors.matrix,
            nominal.schedule,
            nominal.sensor_delays,
            nominal.rates,
            nominal.gain,
            biases,
        )
        self.origin = at.state[:, None]
        self.origin_readings = nominal.sensors(self.origin)
        self._resting_input = at.input[:, None]
        self._offset = -model.pushed @ self._resting_input
        self._sensor = sensor_variance(nominal)
        cases, index = np.unique(np.vstack(np.broadcast_arrays(*noise)).T, axis=0, return_inverse=True)
        self._case = index.ravel()
        noise_root = np.array([self._process_noise_root(*case) for case in cases])
        steady = np.array([steady_covariance(model, nominal.input_scale, each, self._sensor) for each in noise_root])
        self.innovation_covariance = model.H @ steady[0] @ model.H.T + np.diag(self._sensor)
        # By (step, case). The last is steady.
        self.gains = kalman_gain(steady, model.H, self._sensor)[0][None]
        if nominal.sensor == "outputs":
            self.gains = self._first_gains(steady, noise_root @ noise_root.swapaxes(1, 2))
        self.memory_rows = model.size
        reading = nominal.sensors.operations
        self.operations = model.operations + self.gains[0, 0].size + 2 * reading

    def _process_noise_root(self, force_noise: float, command_noise: float, drift: float) -> Array:
        model = self.model
        unit = np.eye(model.size)
        walk = drift * np.sqrt(self.nominal.decision_period) * unit[:, model.wandering]
        noise_root = noise_unit(self.nominal) * np.hstack(
            [force_noise * model.pushed, command_noise * model.commanded, walk]
        )
        return np.hstack([noise_root, unit[:, : model.states] * unmodelled(self.nominal)])

    def _first_gains(self, steady: Array, noise: Array) -> Array:
        model = self.model
        error_root = start_error_root(self.nominal)
        error_root = model.at_start(error_root, model.system.A @ error_root, model.rows.__matmul__)
        error_root = np.hstack([error_root, noise_unit(self.nominal) * np.eye(model.size)[:, model.bias]])
        force = np.eye(model.size)[:, model.force]
        covariance: Array = steady + error_root @ error_root.T + force_variance(self.nominal) * force @ force.T
        # The readings' own scale decides when a gain has settled, so that the choice of states cannot.
        seen = model.H / np.sqrt(np.diag(self.innovation_covariance))[:, None]
        gains = []
        for step in range(_MOST_LISTED + model.size):
            if step > model.size and np.abs(seen @ (covariance - steady) @ seen.T).max() < _SETTLED:
                break
            gain, covariance = kalman_gain(covariance, model.H, self._sensor)
            covariance = model.A @ covariance @ model.A.T + noise
            gains.append(gain)
        return np.array([*gains, self.gains[-1]])

    def steady(self) -> "KalmanFilter":
        settled = copy.copy(self)
        settled.gains = self.gains[-1:]
        return settled

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array]:
        model = self.model
        commands = evidence.commands[: model.schedule.ages].reshape(model.B.shape[1], -1)
        z = model.A @ memory + model.B @ commands + self._offset
        if (fresh := evidence.step == 0).any():
            z = np.where(fresh, self.first_guess(evidence), z)
        z += self.corrections(evidence.step, self._innovation(evidence.readings, z))
        estimate = z[: model.force.stop].copy()
        estimate[: model.states] += self.origin
        return estimate, z

    def first_guess(self, evidence: Evidence) -> Array:
        nominal = self.nominal
        model = self.model
        guess = evidence.readings if nominal.sensor == "states" else evidence.target
        x = nominal.plant.difference(guess, self.origin)
        push = nominal.gain * nominal.trim + nominal.resting_force - self._resting_input
        slope = model.system.A @ x + model.system.B @ push[self._path_inputs]
        z = model.at_start(x, slope, model.rows.__matmul__)
        z[model.states : model.moving] = evidence.commands[0, self._path_inputs]
        z[model.force] = nominal.resting_force
        return z

    def _innovation(self, readings: Array, z: Array) -> Array:
        return self.nominal.sensors.difference(readings - self.origin_readings, self.model.H @ z)

    def corrections(self, step: Array, innovation: Array) -> Array:
        """Return what is added to z: this step's gain times the innovation."""
        listed = np.minimum(step, len(self.gains) - 1).astype(int)
        if self.gains.shape[1] == 1 and listed.min() == listed.max():
            return self.gains[listed[0], 0] @ innovation
        return np.einsum("bij,jb->ib", self.gains[listed, self._case], innovation)
