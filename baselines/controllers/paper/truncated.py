"""The paper's first-order predictor, which needs no model."""

import numpy as np

from baselines.controllers.paper.baseline import Baseline
from baselines.controllers.planning import Planning
from baselines.controllers.sample import Sample
from delay_gym.values import Array


class Truncated(Baseline):
    """The paper's predictor without a model: η̄ + (1/λ + Δ)·(η̄ − the previous η̄)/T.

    At the first sample it is plain η̄. A chunk goes on along the same line.
    """

    name = "truncated"
    gist = "extrapolates its command"
    colour = "#B8A000"
    in_sweep = ()
    waits = True
    plans = True

    def prepare(self) -> None:
        self.memory_rows = self.nominal.plant.inputs

    @property
    def law_operations(self) -> int:
        return super().law_operations + (len(self.planning.lengths) * self.nominal.plant.inputs if self.planning else 0)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        return self._extrapolated(sample, self.nominal.horizon)

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        return self._extrapolated(sample, self.nominal.measurement_delay + planning.starts[:, None, None])

    def _extrapolated(self, sample: Sample, seconds: float | Array) -> tuple[Array, Array]:
        wanted, previous = super().law(sample)
        change = np.where(sample.step > 0, wanted - previous, 0.0)
        return wanted + (1 / self.nominal.rates + seconds) * change / self.nominal.decision_period, wanted
