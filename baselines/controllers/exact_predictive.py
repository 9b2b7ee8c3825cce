"""The predictive law with the closed-form prediction of a linear plant."""

import numpy as np

from baselines.controllers.predictive import AtArrival
from delay_gym.plants.tracking import Tracking
from delay_gym.values import Array


class ExactPredictive(AtArrival):
    name = "exact_predictive"

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return super().unmet_need(tracking) if tracking.plant.is_linear else "a linear plant"

    def prepare(self) -> None:
        super().prepare()
        nominal = self.nominal
        with_force = nominal.tracking.system.propagator(nominal.flight_plan, nominal.rates, nominal.gain, self.ages)
        self._matrix = with_force[:, : -nominal.plant.inputs]

    @property
    def law_operations(self) -> int:
        return super().law_operations + self._matrix.size

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._matrix @ np.vstack([state, *commands])
