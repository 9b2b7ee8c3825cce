"""Writes down what happens in episodes, step by step."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

# Arrays by episode and step. The rows after an episode's end are NaN.
Trajectories = dict[str, Array]


class TrajectoryLog:
    """The trajectories of the episodes that a simulator has just begun, with a row for each of Gymnasium's steps."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._periods = 0
        settings = simulator.settings
        start = self._now()
        self.arrays: Trajectories = {
            name: np.full((len(each), settings.decisions + 1, *each.shape[1:]), np.nan, each.dtype)
            for name, each in start.items()
        }
        for name, each in start.items():
            self.arrays[name][:, 0] = each
        self.arrays["action"] = np.full((simulator.num_envs, settings.decisions, *settings.action_shape), np.nan)

    def add(self, live: NDArray[np.bool_]) -> None:
        """Note a period. With chunks, each writes over the one before it, until the next decision."""
        decision = self._periods // self._simulator.settings.every
        self._periods += 1
        for name, each in self._now().items():
            self.arrays[name][live, decision + 1] = each[live]
        actions = self.arrays["action"]
        actions[live, decision] = self._simulator.latest_action().reshape(actions[:, 0].shape)[live]

    def _now(self) -> Trajectories:
        now = self._simulator.now
        return {
            "time": now.time,
            "state": now.state.T,
            "observation": self._simulator.observation,
            "error": now.error.T,
        }


def joined(parts: Sequence[Mapping[str, Array]]) -> Trajectories:
    """Return the trajectories of all these episodes, padded to the longest."""

    def padded(rows: Array, length: int) -> Array:
        widths = [(0, 0), (0, length - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
        return np.pad(rows, widths, constant_values=np.nan)

    lengths = {name: max(part[name].shape[1] for part in parts) for name in parts[0]}
    return {name: np.concatenate([padded(part[name], length) for part in parts]) for name, length in lengths.items()}
