"""Linear-quadratic control that knows the statistics of a link with jitter and loss."""

from typing import ClassVar, Self

import numpy as np

from baselines.controllers.adaptive.jump_regulator import JumpRegulator
from baselines.controllers.adaptive.mode_filter import ModeFilter
from baselines.controllers.law import Search
from baselines.controllers.linear_model import FilterBank, LinearModel, warn_of_linearisation
from baselines.controllers.optimal.lqg import LQG
from baselines.controllers.optimal.smoothing import smoothing_gain
from baselines.controllers.sample import Sample
from delay_gym import InputError
from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.noise import Noise, default_noise
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_MOST_ROWS = 300


class Markov(FilterBank, LQG):
    """The optimal regulator of a Markov jump system, which hedges against the stated jitter and loss.

    The mode is the age of the command that the actuator holds. A filter for each mode weighs how likely that mode is,
    and the modes' commands are blended.

    A chunk goes on through an outage, so there is nothing to hedge: the law is then `lqg`'s, on the blended estimate.
    """

    name = "markov"
    gist = "hedges against outages"
    colour = "#8FCB5E"
    search = Search(reach=30.0, batched=False)
    in_compare = ("plain",)
    in_sweep: ClassVar[tuple[str, ...]] = ()
    meanings: ClassVar = {
        "caution": "a factor on the odds that an outage goes on. 1 minimises the mean cost, and less favours the usual "
        "episode",
    }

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
        return (
            {"effort": effort, "damping": 1.0, "caution": 0.5} | default_noise(nominal, noise) | smoothing_gain(nominal)
        )

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        # On a random link its loop is no one matrix, and it hedges in its own way.
        return cls.usual_gains(nominal) if nominal.uncertainty.link else super().default_gains(nominal)

    def make_estimator(self) -> Estimator | None:  # type: ignore[override]
        if self.is_filtered(self.believed):
            return super().make_estimator()
        return ModeFilter(self.nominal, self.noise) if self.planning else None

    def prepare(self) -> None:
        if self.planning:
            self.ages = max(self.ages, self.estimator.link.ages if isinstance(self.estimator, ModeFilter) else 0)
            super().prepare()
            return
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self._model = model = LinearModel(nominal)
        self._modes = modes = ModeFilter(nominal, self.noise)
        self._link = link = modes.link
        self.ages = link.ages
        if model.system.states + (self.ages + 2) * model.system.inputs > _MOST_ROWS:
            raise InputError(
                f"{self.name!r} is limited to {_MOST_ROWS} states and commands in flight, and this link "
                f"has {self.ages} periods"
            )
        effort, damping, caution = (float(self.gains[name]) for name in ("effort", "damping", "caution"))
        regulator = JumpRegulator(
            model, link, modes.moves, link.chances(caution), effort, damping, float(self.gains.get("smoothing", 0))
        )
        self._feedback = regulator.feedback
        mean_move = np.tensordot(link.usual[link.before] * link.chance, modes.moves, 1)
        self._feedforward = self._follow(mean_move, regulator)
        self.memory_rows = modes.memory_rows

    def linearised(self) -> Self:
        twin = super().linearised()
        twin._modes = self._modes.steady()
        return twin

    def _follow(self, mean: Array, regulator: JumpRegulator) -> Array:
        """Return each mode's feed-forward: its command on the best steady motion under the mean link."""
        model = self._model
        n, m = model.system.states, model.system.inputs
        weights = regulator.weights

        def steady(turn: complex, wanted: Complex, force: Complex) -> Complex:
            past = np.kron(turn ** -np.arange(self.ages)[:, None].astype(float), np.eye(m))
            motion = np.hstack([turn * np.eye(n + m) - mean[:, : n + m], -mean[:, n + m : -m] @ past])
            root = np.hypot(regulator.root, regulator.move_roots * abs(1 - turn))
            cost = np.block([[weights, np.zeros((len(weights), 2 * m))], [np.zeros((m, n + m)), root * np.eye(m)]])
            system = np.block([[cost.T @ cost, motion.conj().T], [motion, np.zeros((n + m, n + m))]])
            pull = np.vstack([weights.T @ weights, np.zeros((m, n)), regulator.steady_pull])
            best = np.linalg.solve(system, np.vstack([pull @ wanted, mean[:, -m:] @ force]))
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
        if self.planning:
            return super().law_operations
        return self._modes.operations + self._feedback.size + self._feedforward.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        n, m = nominal.plant.states, nominal.plant.inputs
        evidence = Evidence(
            sample.step, self.readings(sample), nominal.tracking.target(sample.reference), sample.commands
        )
        chance, states, memory = self._modes.weigh(evidence, sample.memory)
        commands = (sample.commands - nominal.trim).reshape(-1, len(sample.step))
        on_state, on_commands, on_force = np.split(self._feedback, [n + m, self._feedback.shape[2] - m], axis=2)
        wanted = (
            on_state @ states[:, : n + m]
            + on_commands @ commands[:-m]
            + on_force @ (states[:, n + m :] + self._modes.resting_force)
        )
        wanted += self._feedforward @ self._model.features(sample.reference)
        return nominal.trim + (chance[:, None] * wanted).sum(axis=0), memory
