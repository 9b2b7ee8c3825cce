"""Optimal linear control on the state predicted for the command's arrival."""

import numpy as np

from baselines.controllers.base import Sample, apply
from baselines.controllers.estimates import OpenLoop
from baselines.controllers.linear_model import LinearDesign, LinearModel, warn_of_linearisation
from baselines.controllers.riccati import Regulator
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LQR(LinearDesign):
    """The discrete LQR of the delay-augmented state, in its equivalent form: predict, then regulate.

    `effort` multiplies the cost's weight on the command, and `damping` those on the untracked states.
    """

    name = "lqr"
    positive_gains = True

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0}

    def prepare(self) -> None:
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self._model = LinearModel(nominal)
        self._observer = OpenLoop(nominal)
        self.memory_rows = self._observer.memory_rows
        self._to_arrival = self._model.system.propagator(nominal.flight_plan, nominal.rates, nominal.gain, self.ages)
        gain = self.designs(
            lambda effort, damping: Regulator(self._model, effort, damping, nominal.delay, nominal.rates).gain(),
            "effort",
            "damping",
        )
        plain_columns = nominal.plant.states + 2 * nominal.plant.inputs + 1 + 4 * nominal.plant.channels
        self._plain = not gain[:, plain_columns:].any()
        self._regulator = gain[:, :plain_columns] if self._plain else gain

    @property
    def operations(self) -> int:
        sizes = self._to_arrival.size + self._regulator[..., 0].size + 3 * self.nominal.plant.inputs
        return sizes + self.nominal.tracking.target.operations

    def _estimate(self, sample: Sample, measured: Array) -> tuple[Array, Array, Array]:
        """[x; η] and the force at the measured instant, and the memory for the next sample."""
        actuator, memory = self._observer.update(sample, measured)
        return np.vstack([measured, actuator]), np.zeros_like(actuator), memory

    def at_arrival(self, sample: Sample) -> tuple[Array, Array, Array]:
        """As `_estimate`, moved on to the command's arrival."""
        state, force, memory = self._estimate(sample, self._model.state(self.measured(sample)))
        return self._to_arrival @ np.vstack([state, *sample.commands, force + self._model.force]), force, memory

    def law(self, sample: Sample) -> tuple[Array, Array]:
        predicted, force, memory = self.at_arrival(sample)
        features = self._model.features(sample.reference_ahead, self._plain)
        return apply(self._regulator, np.vstack([predicted, force, features])), memory
