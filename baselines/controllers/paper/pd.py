"""Feedback alone."""

from typing import ClassVar

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.sample import Sample
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class PD(Controller):
    """Feedback alone, −(kp·x̃1 + kd·x̃2)/b, for a plant with two states and one input.

    Scored by outputs, it takes the output's error and its rate.
    """

    name = "pd"
    gist = "PD, ignores the delay"
    colour = "#BBAA88"
    inverts_deadband = True
    remembers = False
    meanings: ClassVar = {
        "kp": "the gain on the position's error, in 1/s²",
        "kd": "the gain on the speed's error, in 1/s",
    }

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return (
            None
            if (tracking.plant.states, tracking.plant.inputs) == (2, 1)
            else "a plant with two states and one input"
        )

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"kp": 1.0, "kd": 2.0}

    @property
    def law_operations(self) -> int:
        return 3

    def law(self, sample: Sample) -> tuple[Array, Array]:
        error = sample.error
        if self.nominal.by_outputs:
            system = self.nominal.tracking.system
            error = np.vstack([system.output, system.output @ system.A]) @ error
        feedback = self.gains["kp"] * error[0] + self.gains["kd"] * error[1]
        return self.nominal.trim - feedback / self.nominal.gain, sample.memory
