"""The predictive law with the closed-form prediction of a linear plant."""

import numpy as np

from baselines.controllers.paper.predictive import AtArrival
from baselines.controllers.planning import Outlook
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.schedule import Piece
from delay_gym.values import Array


class ExactPredictive(AtArrival):
    """The law of `predictive` with a closed-form prediction, for a linear plant."""

    name = "exact_predictive"
    gist = "predicts in closed form"
    colour = "#88CCEE"

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return super().unmet_need(tracking) if tracking.plant.is_linear else "a linear plant"

    def prepare(self) -> None:
        super().prepare()
        self._matrix = self._through(self.nominal.flight_plan, self.ages)
        self._lengths = self.planning.lengths if self.planning else []
        self._through_entry = {length: self._through([((0,), length)], 1) for length in set(self._lengths)}

    def _through(self, plan: list[Piece], ages: int) -> Array:
        nominal = self.nominal
        return nominal.tracking.system.propagator(plan, nominal.rates, nominal.gain, ages)[:, : -nominal.plant.inputs]

    @property
    def law_operations(self) -> int:
        flight = int(np.count_nonzero(self._matrix)) if self.planning else self._matrix.size
        return super().law_operations + flight + sum(self._through_entry[length].size for length in self._lengths)

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._matrix @ np.vstack([state, *commands])

    def advance(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        return self._through_entry[seconds] @ np.vstack([outlook.state, command])
