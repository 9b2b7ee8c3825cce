"""Linear-quadratic control that knows the statistics of a link with jitter and loss."""

from typing import Self

import numpy as np

from baselines.controllers import riccati
from baselines.controllers.base import Sample, Search
from baselines.controllers.linear_model import FilterBank, LinearModel, warn_of_linearisation
from baselines.controllers.link_model import link_model
from delay_gym import InputError
from delay_gym.estimation.estimator import Evidence
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.estimation.noise import Noise
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_MOST_ITERATIONS = 1000
_MOST_ROWS = 300


class Markov(FilterBank):
    """The optimal regulator of a Markov jump system, whose mode is the age of the command that the actuator holds.

    It hedges each command against being held for long, or coming late. A filter for each mode weighs how likely
    that mode is, and the modes' commands are blended. The options are those of `lqg`, and `caution`, which scales the
    odds that an outage goes on: 1 minimises the mean cost, which the rare long outages decide, and less favours the
    usual episode.
    """

    name = "markov"
    positive_gains = True
    search = Search(reach=30.0, batched=False)
    in_compare = ("plain",)

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        stated = nominal.uncertainty
        disturbed = stated.disturbance or np.ptp(stated.gain) or not nominal.plant.is_linear
        noise = Noise() if disturbed else Noise(force_noise=0.005, command_noise=0.05, drift=0.001)
        effort = 2.0 if stated.link else 1.0
        if stated.link and nominal.sensor == "outputs":
            # Outputs show late and faintly which command has acted, so the law must trust its modes less.
            noise = noise._replace(command_noise=0.3)
            effort = 20.0
        return {"effort": effort, "damping": 1.0, "caution": 0.5} | noise._asdict()

    def prepare(self) -> None:
        nominal = self.nominal
        gains = {key: float(gain) for key, gain in self.gains.items()}
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self._model = model = LinearModel(nominal)
        self._link = link = link_model(nominal)
        n, m = model.system.states, model.system.inputs
        self.ages = link.ages
        if n + (self.ages + 2) * m > _MOST_ROWS:
            raise InputError(
                f"{self.name!r} is limited to {_MOST_ROWS} states and commands in flight, and this link "
                f"has {self.ages} periods"
            )
        # Each pattern's matrix on [x; η; commands from trim, newest first; force].
        self._moves = moves = _moves(model, link.plans, self.ages)
        self._resting_force = nominal.gain * nominal.trim + model.force
        self._filter = KalmanFilter(nominal, self.noise)
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._filter.innovation))
        self._into = (link.after == np.arange(len(link.usual))[:, None]).astype(float)
        weights, root = riccati.cost_roots(model, gains["effort"], gains["damping"])
        self._feedback = self._solve(weights, root)
        self._feedforward = self._follow(np.tensordot(link.usual[link.before] * link.chance, moves, 1), weights, root)
        self.memory_rows = len(link.usual) * (1 + n + 2 * m)

    def linearised(self) -> Self:
        twin = super().linearised()
        twin._filter = self._filter.steady()
        return twin

    def _missed(self, readings: Array, states: Array) -> Array:
        """By (sensor, mode, column), for states by (mode, row, column)."""
        sensors = self.nominal.sensors
        expected = sensors.matrix @ states[:, : self._model.system.states] + self._filter.origin_readings
        return sensors.difference(readings[:, None], expected.transpose(1, 0, 2))

    def _solve(self, weights: Array, root: float) -> Array:
        """Each mode's gain on [x; η; earlier commands; force], by iterating the coupled Riccati equations."""
        link = self._link
        n, m = self._model.system.states, self._model.system.inputs
        size = self._moves.shape[2]
        # The next state is the moved [x; η], the commands but the oldest, and the force.
        kept = np.eye(size)[[*range(n + m, size - 2 * m), *range(size - m, size)]]
        steps = np.concatenate([self._moves, np.broadcast_to(kept, (len(self._moves), *kept.shape))], axis=1)
        new = np.arange(n + m, n + 2 * m)
        old = np.delete(np.arange(size), new)
        charge = np.zeros((size - m, size - m))
        charge[:n, :n] = weights.T @ weights
        ageing = np.maximum(link.after - np.maximum(link.before, link.usual.argmax() + 1), 0) > 0
        out_of = (
            (link.before == np.arange(len(link.usual))[:, None]) * link.chance * float(self.gains["caution"]) ** ageing
        )
        out_of /= out_of.sum(axis=1, keepdims=True)
        value = np.zeros((len(out_of), size - m, size - m))
        feedback = np.zeros((len(out_of), m, size - m))
        for _ in range(_MOST_ITERATIONS):
            total = np.tensordot(out_of, steps.transpose(0, 2, 1) @ (value + charge)[link.after] @ steps, 1)
            mixed = total[:, new][:, :, old]
            earlier = feedback
            feedback = -np.linalg.solve(total[:, new][:, :, new] + root**2 * np.eye(m), mixed)
            value = total[:, old][:, :, old] + mixed.transpose(0, 2, 1) @ feedback
            value = (value + value.transpose(0, 2, 1)) / 2
            # An unstable plant on a link that is too poor has no finite cost, and gets the gain of a long horizon.
            if (feedback.any() and np.allclose(feedback, earlier, rtol=1e-5, atol=0)) or np.abs(
                value
            ).max() > 1e12 * np.abs(charge).max():
                break
        return feedback

    def _follow(self, mean: Array, weights: Array, root: float) -> Array:
        """Each mode's feed-forward: its command when the state is on the best steady motion under the mean link."""
        model = self._model
        n, m = model.system.states, model.system.inputs

        def steady(turn: complex, wanted: Complex, force: Complex) -> Complex:
            past = np.kron(turn ** -np.arange(self.ages)[:, None].astype(float), np.eye(m))
            motion = np.hstack([turn * np.eye(n + m) - mean[:, : n + m], -mean[:, n + m : -m] @ past])
            cost = np.block([[weights, np.zeros((len(weights), 2 * m))], [np.zeros((m, n + m)), root * np.eye(m)]])
            system = np.block([[cost.T @ cost, motion.conj().T], [motion, np.zeros((n + m, n + m))]])
            best = np.linalg.solve(system, np.vstack([cost[: len(weights)].T @ weights @ wanted, mean[:, -m:] @ force]))
            command = best[n + m : n + 2 * m]
            return (command - self._feedback @ np.vstack([best[: n + m], past[m:] @ command, force])).reshape(
                -1, wanted.shape[1]
            )

        def response(omega: float) -> Complex:
            wanted = model.target_response(omega) * np.exp(-1j * omega * self.nominal.measurement_delay)
            return steady(np.exp(1j * omega * self.nominal.period), wanted, np.zeros((m, wanted.shape[1]), complex))

        q = model.system.channels
        held = steady(
            1.0, np.hstack([model.target_offset, model.target_series[:, :q]]) + 0j, np.zeros((m, q + 1), complex)
        ).real
        matrix = model.feedforward(response, np.pad(held[:, 1:], [(0, 0), (0, 3 * q)]), held[:, :1])
        return matrix.reshape(len(self._feedback), m, -1)

    @property
    def law_operations(self) -> int:
        patterns, size, _ = self._moves.shape
        m = self._model.system.inputs
        filtering = patterns * (size * (3 * m + size + 2) + 14) + len(self._feedback) * (
            size * (size + m) + self._filter.gains[0, 0].size
        )
        return filtering + self._feedback.size + self._feedforward.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        link = self._link
        batch = len(sample.step)
        n, m = nominal.plant.states, nominal.plant.inputs
        readings = self.readings(sample)
        memory = sample.memory.reshape(len(link.usual), -1, batch)
        chance = memory[:, 0]
        states = memory[:, 1:]
        commands = (sample.commands - nominal.trim).reshape(-1, batch)
        some = self._moves[0]
        free = np.hstack([some[:, : n + m], some[:, -m:]]) @ states + some[:, -m:] @ self._resting_force
        moved = free[link.before] + (self._moves[:, :, n + m : -m].reshape(-1, len(commands)) @ commands).reshape(
            -1, n + m, batch
        )
        missed = self._missed(readings, moved)
        surprise = 0.5 * (np.tensordot(self._whiten, missed, 1) ** 2).sum(axis=0)
        weights = (
            (chance[link.before] + 1e-12) * link.chance[:, None] * (np.exp(surprise.min(axis=0) - surprise) + 1e-200)
        )
        chance = self._into @ weights
        joined = np.concatenate([moved, states[link.before, n + m :]], axis=1) * weights[:, None]
        states = np.tensordot(self._into, joined, 1) / (chance[:, None] + 1e-300)
        if (fresh := sample.step == 0).any():
            target = nominal.tracking.target(sample.reference)
            first = self._filter.first_guess(Evidence(sample.step, readings, target, sample.commands - nominal.trim))
            states = np.where(fresh, first, states)
        missed = self._missed(readings, states).reshape(len(readings), -1)
        corrections = self._filter.corrections(np.tile(sample.step, len(states)), missed)
        states += corrections.reshape(-1, len(states), batch).transpose(1, 0, 2)
        chance = np.where(fresh, link.usual[:, None], chance / chance.sum(axis=0))
        on_state, on_commands, on_force = np.split(self._feedback, [n + m, self._feedback.shape[2] - m], axis=2)
        wanted = (
            on_state @ states[:, : n + m]
            + on_commands @ commands[:-m]
            + on_force @ (states[:, n + m :] + self._resting_force)
        )
        wanted += self._feedforward @ self._model.features(sample.reference)
        memory = np.concatenate([chance[:, None], states], axis=1).reshape(-1, batch)  # type: ignore[assignment]
        return nominal.trim + (chance[:, None] * wanted).sum(axis=0), memory


def _moves(model: LinearModel, plans: list[list[tuple[int, float]]], ages: int) -> Array:
    """A piece's effect is a step response from its start, less one from its end."""
    nominal = model.nominal
    size, m = model.system.states + model.system.inputs, model.system.inputs
    whole = model.system.transitions(nominal.period, nominal.rates, nominal.gain)[0]
    left = [np.maximum(nominal.period - np.cumsum([0.0, *(length for _, length in plan)]), 0.0) for plan in plans]
    responses = model.system.transitions(np.concatenate(left), nominal.rates, nominal.gain)[:, :, size : size + m]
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
