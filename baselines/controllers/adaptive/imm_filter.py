"""An interacting multiple-model filter: which mode the link is in, and in each the state, the gain and the lags."""

import numpy as np

from baselines.controllers.adaptive.link_model import LinkModel
from baselines.controllers.linear_model import LinearModel
from delay_gym.estimation import noise
from delay_gym.estimation.estimator import Evidence
from delay_gym.estimation.update import measurement_update
from delay_gym.values import Array

# A parabola through three values: its coefficients from those at −1, 0 and 1.
PARABOLA = np.array([[0.0, 1.0, 0.0], [-0.5, 0.0, 0.5], [0.5, -1.0, 0.5]])


class ImmFilter:
    """An extended Kalman filter for each step of the link from one mode to another, merged by the mode that it reaches.

    Its state is [x; b·η; force; b; θ], from the origin and the trim. b is the gain over the nominal one. θ places each
    input's lag in its stated range, from −1 to 1, and `moves` has the patterns' matrices at θ = −1, 0 and 1.
    Arrays are by (mode, column, ...).
    """

    def __init__(self, model: LinearModel, link: LinkModel, moves: Array, mismatch: float, drift: float, change: float):
        self._model = model
        self._link = link
        self._mismatch = mismatch
        self._change = change
        nominal = model.nominal
        n, m = model.system.states, model.system.inputs
        self.x, self.eta, self.force = slice(n), slice(n, n + m), slice(n + m, n + 2 * m)
        self.gain = n + 2 * m
        self.lags = slice(self.gain + 1, None)
        self.size = n + 3 * m + 1
        self.memory_rows = len(link.usual) * (1 + self.size + self.size**2)
        steps, self._step_of = np.unique(np.c_[link.before, link.after], axis=0, return_inverse=True)
        self._before, after = steps.T
        self._into = (after == np.arange(len(link.usual))[:, None]).astype(float)
        shares = (self._step_of.ravel() == np.arange(len(steps))[:, None]) * link.chance
        self._chance = shares.sum(axis=1)
        self._shares = shares / self._chance[:, None]
        mean = np.einsum("ct,kp,tpij->ckij", PARABOLA, self._shares, moves, optimize=True)
        self._free = mean[0, 0, :, :n]
        self._pushed = mean[0, 0, :, -m:]
        # By the parabola's coefficient: what η does, and in each step what the commands of each age do.
        self._lagged = mean[:, 0, :, self.eta]
        self._driven = mean[..., n + m : -m].reshape(3, len(steps), n + m, -1, m)
        # The patterns of one step differ in when the commands arrive.
        self._scatter = (moves[1] - mean[0, self._step_of.ravel()])[..., n + m : -m]
        self._sensor = noise.sensor_variance(nominal)
        low, high = np.divide(nominal.uncertainty.gain, nominal.gain)
        self.gain_bounds = 0.8 * low, 1.2 * high
        is_drawn = np.ptp(moves[..., self.eta], axis=0).any(axis=(0, 1))
        gain_variance = (high - low) ** 2 / 12
        # The force holds the gain's effect on the trim.
        forces = noise.unknown_force(nominal) + gain_variance * (nominal.gain * nominal.trim[:, 0]) ** 2
        self._prior_variance = np.r_[np.zeros(n + m), forces, gain_variance, is_drawn / 3]
        self._process_variance = 1e-6 * self._prior_variance
        self._process_variance[self.x] = noise.unmodelled(nominal) ** 2
        self._process_variance[self.force] = noise.force_step(nominal, drift)
        each_step = self.size**2 * (2 * (n + m) + len(self._sensor) + 2) + self._driven[:, 0].size
        self.operations = len(steps) * each_step + self._scatter.size + len(moves[0]) * (n + m) ** 2

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array, Array, Array]:
        """Return each mode's chance, mean and covariance; and the memory."""
        nominal = self._model.nominal
        batch = len(evidence.step)
        kept = memory.reshape(len(self._link.usual), -1, batch).swapaxes(1, 2)
        readings = nominal.sensors.difference(evidence.readings, nominal.sensors(self._model.origin))
        commands = evidence.commands[: self._link.ages] - nominal.trim
        chance, mean = kept[self._before, :, 0], kept[self._before, :, 1 : 1 + self.size]
        covariance = kept[self._before, :, 1 + self.size :].reshape(*mean.shape, self.size)
        mean, covariance = self._predicted(mean, covariance, commands)
        likelihood = self._correct(readings, mean, covariance) + np.log(chance * self._chance[:, None] + 1e-300)
        weights = np.exp(likelihood - likelihood.max(axis=0)) + 1e-200
        # By a small chance, the link has gone to any of its modes, so that none is ever ruled out.
        into = (1 - self._change) * self._into + self._change * self._link.usual[:, None]
        chance, mean, covariance = _merged(into, weights / weights.sum(axis=0), mean, covariance)
        mean[..., self.gain] = np.clip(mean[..., self.gain], *self.gain_bounds)
        mean[..., self.lags] = np.clip(mean[..., self.lags], -1.2, 1.2)
        if (fresh := evidence.step == 0).any():
            chance[:, fresh] = self._link.usual[:, None]
            mean[:, fresh], covariance[:, fresh] = self._first_guess(readings[:, fresh], evidence.target[:, fresh])
        kept = np.concatenate([chance[..., None], mean, covariance.reshape(*chance.shape, -1)], axis=2)
        return chance, mean, covariance, kept.swapaxes(1, 2).reshape(-1, batch)

    def _first_guess(self, readings: Array, target: Array) -> tuple[Array, Array]:
        model = self._model
        nominal = model.nominal
        mean = np.zeros((self.size, readings.shape[1]))
        covariance = np.diag(self._prior_variance)
        mean[self.x], covariance[self.x, self.x] = model.first_guess(readings, target)
        mean[self.force] = nominal.resting_force + nominal.gain * nominal.trim + model.force
        mean[self.gain] = 1.0
        return mean.T, covariance

    def _predicted(self, mean: Array, covariance: Array, commands: Array) -> tuple[Array, Array]:
        moving = self.eta.stop
        gain = mean[..., self.gain, None, None]
        eta = mean[..., None, self.eta]
        theta = mean[..., None, self.lags]
        # The last axis counts the inputs, each of which has its own θ.
        level, slope, bend = np.einsum("ckiaj,ajb->ckbij", self._driven, commands, optimize=True)
        driven = level + theta * (slope + theta * bend)
        lagged = self._lagged[0] + theta * (self._lagged[1] + theta * self._lagged[2])
        by_theta = gain * (slope + 2 * theta * bend) + eta * (self._lagged[1] + 2 * theta * self._lagged[2])
        jacobian = np.tile(np.eye(self.size), (*mean.shape[:2], 1, 1))
        rows = jacobian[..., :moving, :]
        rows[..., self.x], rows[..., self.eta], rows[..., self.force] = self._free, lagged, self._pushed
        rows[..., self.gain] = driven.sum(axis=-1)
        rows[..., self.lags] = 0.0
        after = (jacobian @ mean[..., None])[..., 0]
        rows[..., self.lags] = by_theta
        covariance = jacobian @ covariance @ jacobian.swapaxes(-1, -2) + np.diag(self._process_variance)
        scatter = (self._scatter @ commands.reshape(-1, commands.shape[-1])).swapaxes(1, 2)
        covariance[..., :moving, :moving] += gain**2 * np.tensordot(self._shares, _outer(scatter), 1)
        # A delay that is slightly off acts as a force in proportion to how fast η changes.
        pushes = self._pushed * (self._mismatch * self._model.nominal.gain * (after - mean)[..., None, self.eta])
        covariance[..., :moving, :moving] += pushes @ pushes.swapaxes(-1, -2)
        return after, covariance

    def _correct(self, readings: Array, mean: Array, covariance: Array) -> Array:
        """Correct each filter in place, and return its log-likelihood."""
        sensors = self._model.nominal.sensors
        mean, covariance = mean.transpose(2, 0, 1), covariance.transpose(2, 3, 0, 1)
        innovation = sensors.difference(readings[:, None], np.tensordot(sensors.matrix, mean[self.x], 1))
        return measurement_update(mean, covariance, sensors.matrix, self._sensor, innovation)


def _outer(vectors: Array) -> Array:
    return vectors[..., None] * vectors[..., None, :]


def _merged(into: Array, weights: Array, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Return for each row of `into` the chance, the mean and the covariance of its mixture of Gaussians."""
    # From the overall mean, so that large states do not cost the covariance its digits.
    centre = (weights[..., None] * mean).sum(axis=0)
    apart = mean - centre
    chance = into @ weights
    shift = np.tensordot(into, weights[..., None] * apart, 1) / chance[..., None]
    moments = np.tensordot(into, weights[..., None, None] * (covariance + _outer(apart)), 1) / chance[..., None, None]
    return chance, centre + shift, (moments + moments.swapaxes(-1, -2)) / 2 - _outer(shift)
