"""The predictive law with the closed-form prediction of a linear plant."""

import numpy as np

from baselines.controllers.predictive import AtArrival
from delay_gym import LinearPlant, Plant
from delay_gym.values import Array


class ExactPredictive(AtArrival):
    name = "exact_predictive"

    @classmethod
    def unmet_need(cls, plant: Plant) -> str | None:
        return super().unmet_need(plant) if isinstance(plant, LinearPlant) else "a linear plant"

    def prepare(self) -> None:
        super().prepare()
        known = self.known
        assert isinstance(known.plant, LinearPlant)
        with_force = known.plant.propagator(known.flight_plan, known.rates, known.gain, self.ages)
        self._matrix = with_force[:, : -known.plant.inputs]

    @property
    def operations(self) -> int:
        return super().operations + self._matrix.size

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._matrix @ np.vstack([state, *commands])
