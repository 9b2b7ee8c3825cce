"""Optimal linear control on the state predicted for the command's arrival."""

import numpy as np

from baselines.controllers.base import Sample, apply
from baselines.controllers.linear_model import LinearDesign, LinearModel, warn_of_linearisation
from baselines.controllers.riccati import Regulator
from delay_gym.estimation.estimator import Estimator, ReadOff
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LQR(LinearDesign):
    """The discrete LQR of the delay-augmented state, in its equivalent form: predict, then regulate.

    `effort` multiplies the cost's weight on the command, and `damping` those on the untracked states.
    """

    name = "lqr"
    positive_gains = True
    # Whether it makes up for the force that its estimator finds.
    meets_force = False

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0}

    def make_estimator(self) -> Estimator:
        return super().make_estimator() or ReadOff(self.nominal)

    def prepare(self) -> None:
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self._model = LinearModel(nominal)
        schedule = nominal.schedule
        self._to_arrival = nominal.path_system.propagator(
            schedule.flight_plan(), nominal.rates, nominal.gain, self.ages
        )
        self._pending = schedule.pending
        gain = self.designs(
            lambda effort, damping: Regulator(self._model, effort, damping, nominal.delay, nominal.rates).gain(),
            "effort",
            "damping",
        )
        plain_columns = (
            len(self._to_arrival) + (self._pending + 1) * nominal.plant.inputs + 1 + 4 * nominal.plant.channels
        )
        self._plain = not gain[:, plain_columns:].any()
        self._regulator = gain[:, :plain_columns] if self._plain else gain

    @property
    def law_operations(self) -> int:
        sizes = self._to_arrival.size + self._regulator[..., 0].size + 3 * self.nominal.plant.inputs
        return sizes + self.nominal.tracking.target.operations

    def at_arrival(self, sample: Sample) -> tuple[Array, Array]:
        """The regulator's z at the command's first arrival, and the force."""
        model = self._model
        x, actuator, force = np.split(sample.estimate, [model.system.states, len(self._to_arrival)])
        x = x - model.origin if self.estimator and self.estimator.counts_turns else model.state(x)
        force = force if self.meets_force else self.nominal.resting_force + 0 * force
        moved = self._to_arrival @ np.vstack([x, actuator, *sample.commands, force + model.force])
        return np.vstack([moved, *sample.commands[: self._pending]]), force

    def law(self, sample: Sample) -> tuple[Array, Array]:
        features = self._model.features(sample.reference_ahead, self._plain)
        return apply(self._regulator, np.vstack([*self.at_arrival(sample), features])), sample.memory
