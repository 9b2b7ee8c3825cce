"""How near episodes came to their limits."""

import numpy as np
from numpy.typing import NDArray

from delay_gym.simulation.simulator import Simulator

# Of the command's reach. An action has single precision.
_AT_LIMIT = 1e-6


class AtLimits:
    """Adds up the periods of episodes that a simulator has just begun."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._command = simulator.charged_command().copy()
        self.violation, self._limited, self._periods = np.zeros((3, simulator.num_envs))

    def add(self, live: NDArray[np.bool_]) -> None:
        truth = self._simulator.settings.true_model
        command = self._simulator.charged_command().copy()
        room = np.minimum(truth.reach - np.abs(command - truth.centre), truth.move - np.abs(command - self._command))
        self._limited += live & (room <= _AT_LIMIT * truth.reach).any(axis=0)
        self._periods += live
        self._command = command
        beyond = np.abs(truth.bounded_outputs.violation(self._simulator.now.state[: truth.plant.states]))
        np.maximum(self.violation, beyond.max(axis=0, initial=0.0), out=self.violation, where=live)

    @property
    def share(self) -> NDArray[np.float64]:
        """The share of the periods in which a command was at an end of its range, or moved at its rate limit."""
        return self._limited / np.maximum(self._periods, 1)
