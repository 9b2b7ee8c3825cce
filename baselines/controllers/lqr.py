"""Optimal linear control on the state predicted for the command's arrival."""

import numpy as np

from baselines.controllers.base import Sample, apply
from baselines.controllers.estimates import OpenLoop
from baselines.controllers.linear_model import LinearDesign, LinearModel, warn_of_linearisation
from baselines.controllers.riccati import Regulator
from delay_gym.settings.nominal import Nominal
from delay_gym.values import Array


class LQR(LinearDesign):
    """The discrete LQR of the delay-augmented state, in its equivalent form: predict, then regulate.

    `effort` multiplies the cost's weight on the command, and `damping` those on the untracked states.
    """

    name = "lqr"
    positive_gains = True

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0}

    def prepare(self) -> None:
        known = self.known
        warn_of_linearisation(repr(self.name), known.plant)
        self._model, self._observer = LinearModel(known), OpenLoop(known)
        self.note_rows = self._observer.note_rows
        self._to_arrival = self._model.plant.propagator(known.flight_plan, known.rates, known.gain, self.ages)
        gain = self.designs(
            lambda effort, damping: Regulator(self._model, effort, damping, known.delay, known.rates).gain(),
            "effort",
            "damping",
        )
        plain_columns = known.plant.states + 2 * known.plant.inputs + 1 + 4 * known.plant.channels
        self._plain = not gain[:, plain_columns:].any()
        self._regulator = gain[:, :plain_columns] if self._plain else gain

    @property
    def operations(self) -> int:
        sizes = self._to_arrival.size + self._regulator[..., 0].size + 3 * self.known.plant.inputs
        return sizes + self.known.plant.target_function.operations

    def _estimate(self, sample: Sample, measured: Array) -> tuple[Array, Array, Array]:
        """[x; η] and the force at the measured instant, and the notes for the next sample."""
        actuator, notes = self._observer.update(sample, measured)
        return np.vstack([measured, actuator]), np.zeros_like(actuator), notes

    def at_arrival(self, sample: Sample) -> tuple[Array, Array, Array]:
        """As `_estimate`, moved on to the command's arrival."""
        state, force, notes = self._estimate(sample, self._model.state(self.measured(sample)))
        return self._to_arrival @ np.vstack([state, *sample.commands, force + self._model.force]), force, notes

    def law(self, sample: Sample) -> tuple[Array, Array]:
        predicted, force, notes = self.at_arrival(sample)
        features = self._model.features(sample.reference_ahead, self._plain)
        return apply(self._regulator, np.vstack([predicted, force, features])), notes
