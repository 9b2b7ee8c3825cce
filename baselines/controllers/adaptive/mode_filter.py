"""A Kalman filter for each thing that a random link may be doing, and how likely each is."""

import copy

import numpy as np

from baselines.controllers.adaptive.link_model import link_model
from baselines.controllers.linear_model import LinearModel
from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.estimation.noise import Noise
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class ModeFilter(Estimator):
    """An estimator of [x; η; force], from the origin and trim, for each age of the packet that the actuator plays."""

    counts_turns = True

    def __init__(self, nominal: NominalModel, noise: Noise) -> None:
        super().__init__(nominal)
        self._model = model = LinearModel(nominal)
        self.link = link = link_model(nominal)
        # Each pattern's matrix on [x; η; commands from trim, newest first; force].
        self.moves = pattern_moves(model, link.plans, link.ages, nominal.rates)
        self.resting_force = nominal.gain * nominal.trim + model.force
        self._filter = KalmanFilter(nominal, noise)
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._filter.innovation_covariance))
        self._into = (link.after == np.arange(len(link.usual))[:, None]).astype(float)
        patterns, size, _ = self.moves.shape
        m = model.system.inputs
        self.memory_rows = len(link.usual) * (1 + size + m)
        pieces = 3 * round(nominal.decision_period / nominal.period)
        each_mode = size * (size + m) + self._filter.gains[0, 0].size
        self.operations = patterns * (size * (pieces * m + size + 2) + 14) + len(link.usual) * each_mode

    def steady(self) -> "ModeFilter":
        settled = copy.copy(self)
        settled._filter = self._filter.steady()
        return settled

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array]:
        chance, states, memory = self.weigh(evidence, memory)
        offset = np.vstack([self._model.origin, self.nominal.trim, 0 * self.nominal.trim])
        return offset + (chance[:, None] * states).sum(axis=0), memory

    def weigh(self, evidence: Evidence, memory: Array) -> tuple[Array, Array, Array]:
        """Return each mode's chance and state, and the memory."""
        nominal = self.nominal
        link = self.link
        batch = len(evidence.step)
        n, m = nominal.plant.states, nominal.plant.inputs
        readings = evidence.readings
        memory = memory.reshape(len(link.usual), -1, batch)
        chance = memory[:, 0]
        states = memory[:, 1:]
        commands = evidence.commands[: link.ages] - nominal.trim
        some = self.moves[0]
        free = np.hstack([some[:, : n + m], some[:, -m:]]) @ states + some[:, -m:] @ self.resting_force
        commanded = self.moves[:, :, n + m : -m].reshape(-1, link.ages * m) @ commands.reshape(-1, batch)
        moved = free[link.before] + commanded.reshape(-1, n + m, batch)
        surprise = 0.5 * (np.tensordot(self._whiten, self._innovation(readings, moved), 1) ** 2).sum(axis=0)
        likelihood = np.exp(surprise.min(axis=0) - surprise) + 1e-200
        weights = (chance[link.before] + 1e-12) * link.chance[:, None] * likelihood
        chance = self._into @ weights
        joined = np.concatenate([moved, states[link.before, n + m :]], axis=1) * weights[:, None]
        states = np.tensordot(self._into, joined, 1) / (chance[:, None] + 1e-300)
        if (fresh := evidence.step == 0).any():
            first = self._filter.first_guess(Evidence(evidence.step, readings, evidence.target, commands))
            states = np.where(fresh, first, states)
        innovation = self._innovation(readings, states).reshape(len(readings), -1)
        corrections = self._filter.corrections(np.tile(evidence.step, len(states)), innovation)
        states += corrections.reshape(-1, len(states), batch).transpose(1, 0, 2)
        chance = np.where(fresh, link.usual[:, None], chance / chance.sum(axis=0))
        return chance, states, np.concatenate([chance[:, None], states], axis=1).reshape(-1, batch)

    def _innovation(self, readings: Array, states: Array) -> Array:
        """Return the innovations by (sensor, mode, column), for states by (mode, row, column)."""
        sensors = self.nominal.sensors
        expected = sensors.matrix @ states[:, : self._model.system.states] + self._filter.origin_readings
        return sensors.difference(readings[:, None], expected.transpose(1, 0, 2))


def pattern_moves(model: LinearModel, plans: list[list[tuple[int, float]]], ages: int, rates: Array) -> Array:
    """Return each pattern's matrix from [x; η; commands; force] to [x; η] one decision later.

    A piece's effect is a step response from its start, less one from its end.
    """
    nominal = model.nominal
    size, m = model.system.states + model.system.inputs, model.system.inputs
    whole = model.system.transitions(nominal.decision_period, rates, nominal.gain)[0]
    left = [
        np.maximum(nominal.decision_period - np.cumsum([0.0, *(length for _, length in plan)]), 0.0) for plan in plans
    ]
    responses = model.system.transitions(np.concatenate(left), rates, nominal.gain)[:, :, size : size + m]
    moves = np.zeros((len(plans), size, size + (ages + 1) * m))
    at = 0
    moves[:, :, :size] = whole[:, :size]
    moves[:, :, -m:] = whole[:, -m:]
    for move, plan in zip(moves, plans, strict=True):
        for age, _ in plan:
            move[:, size + age * m : size + (age + 1) * m] += responses[at] - responses[at + 1]
            at += 1
        at += 1
    return moves
