"""What the single and the vector environment have in common."""

import warnings

import numpy as np

from delay_gym.settings import Settings
from delay_gym.settings.layout import observation_layout
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import InputError


class WithSettings:
    def _adopt(self, simulator: Simulator) -> None:
        settings, self.step_limit = simulator.settings, simulator.step_limit
        self._settings, self.observation_layout = settings, observation_layout(settings)
        # The generator that our own seeding made. Any other was assigned by the user.
        self._own_generator: np.random.Generator | None = None
        for doubt in settings.doubts():
            warnings.warn(doubt, stacklevel=3)

    @property
    def settings(self) -> Settings:
        return self._settings

    @settings.setter
    def settings(self, value: object) -> None:
        raise InputError("settings cannot be assigned: they are immutable, so make a new environment")
