"""The paper's first-order predictor, which needs no model."""

import numpy as np

from baselines.controllers.base import Sample
from baselines.controllers.baseline import Baseline
from delay_gym.values import Array


class Truncated(Baseline):
    """η̄ + (Λ⁻¹ + Δ)·(η̄ − the previous η̄)/T."""

    name = "truncated"
    in_sweep = ()
    waits = True

    def prepare(self) -> None:
        self.memory_rows = self.nominal.plant.inputs

    def law(self, sample: Sample) -> tuple[Array, Array]:
        wanted, previous = super().law(sample)
        change = np.where(sample.step > 0, wanted - previous, 0.0)
        return wanted + (1 / self.nominal.rates + self.nominal.horizon) * change / self.nominal.period, wanted
