"""What the single and the vector environment have in common."""

import warnings

import numpy as np

from delay_gym.settings import Settings
from delay_gym.settings.layout import observation_layout
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import InputError


class OnSimulator:
    _np_random: np.random.Generator | None

    def _adopt(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.step_limit = simulator.step_limit
        self.observation_layout = observation_layout(self.settings)
        # The generator that our own seeding made. Any other was assigned by the user.
        self._own_generator: np.random.Generator | None = None
        for warning in self.settings.cautions():
            warnings.warn(warning, stacklevel=3)

    @property
    def settings(self) -> Settings:
        return self.simulator.settings

    @settings.setter
    def settings(self, value: object) -> None:
        raise InputError("settings cannot be assigned: they are immutable, so make a new environment")

    def _assigned_seeds(self) -> list[int] | None:
        """Return seeds from a generator that the user has put in `np_random`, or None if there is none.

        Then the seed alone counts, whoever draws.
        """
        if self._np_random is None or self._np_random is self._own_generator:
            return None
        return self._np_random.integers(2**63, size=self.simulator.num_envs).tolist()
