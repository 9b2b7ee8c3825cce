"""Feedback alone."""

import numpy as np

from baselines.controllers.base import Controller, Sample
from delay_gym import LinearPlant, Plant
from delay_gym.settings.nominal import Nominal
from delay_gym.values import Array


class PD(Controller):
    """−(kp·x̃1 + kd·x̃2)/b, without feed-forward. Scored by outputs, it takes the output's error and its rate."""

    name = "pd"
    remembers = False

    @classmethod
    def unmet_need(cls, plant: Plant) -> str | None:
        return None if (plant.states, plant.inputs) == (2, 1) else "a plant with two states and one input"

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        return {"kp": 1.0, "kd": 2.0}

    @property
    def operations(self) -> int:
        return 3

    def law(self, sample: Sample) -> tuple[Array, Array]:
        error, plant = sample.error, self.known.plant
        if self.known.by_outputs and isinstance(plant, LinearPlant):
            error = np.vstack([plant.output, plant.output @ plant.A]) @ error
        feedback = self.gains["kp"] * error[0] + self.gains["kd"] * error[1]
        return self.known.trim - feedback / self.known.gain, sample.notes
