"""The controllers that use no model of the actuator."""

import numpy as np

from baselines.controllers.base import Controller, Sample
from delay_gym import Plant
from delay_gym.nominal import Nominal
from delay_gym.plants.double_integrator import DoubleIntegrator
from delay_gym.values import Array


class Baseline(Controller):
    """The plant's nominal controller η̄, as if there were no delay."""

    name = "baseline"

    def prepare(self) -> None:
        # Another plant's law may depend on the time, which is counted in the memory.
        self.remembers = not isinstance(self.known.plant, DoubleIntegrator)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        known = self.known
        wanted = known.plant.law(sample.error, sample.reference, sample.step * known.period, self.gains)
        return wanted / known.gain, sample.notes


class PD(Controller):
    """−(kp·x̃1 + kd·x̃2)/b, without feed-forward."""

    name = "pd"
    remembers = False

    @classmethod
    def unmet_need(cls, plant: Plant) -> str | None:
        return None if (plant.states, plant.inputs) == (2, 1) else "a plant with two states and one input"

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        return {"kp": 1.0, "kd": 2.0}

    def law(self, sample: Sample) -> tuple[Array, Array]:
        feedback = self.gains["kp"] * sample.error[0] + self.gains["kd"] * sample.error[1]
        return self.known.trim - feedback / self.known.gain, sample.notes


class Truncated(Baseline):
    """η̄ + (Λ⁻¹ + Δ)·(η̄ − the previous η̄)/T."""

    name = "truncated"

    def prepare(self) -> None:
        self.note_rows = self.known.plant.inputs

    def law(self, sample: Sample) -> tuple[Array, Array]:
        wanted, previous = super().law(sample)
        change = np.where(sample.step > 0, wanted - previous, 0.0)
        return wanted + (1 / self.known.rates + self.known.horizon) * change / self.known.period, wanted
