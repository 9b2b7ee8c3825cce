"""How the actuator fared with a policy's chunks."""

import numpy as np
from numpy.typing import NDArray

from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array


class Playing:
    """Adds up the periods of episodes that a simulator has just begun. Arrivals are those of the first input."""

    def __init__(self, simulator: Simulator) -> None:
        count = simulator.num_envs
        self._simulator = simulator
        self._held = simulator.charged_command()
        self.travel, self._end, self._time, self._stale, self._jumps, self._arrivals = np.zeros((6, count))
        self.repeats = np.full(count, simulator.settings.action_shape[0] > 1)

    def add(self, live: NDArray[np.bool_]) -> None:
        simulator = self._simulator
        period = simulator.settings.period
        action = simulator.latest_action()
        self.repeats &= (action == action[:, :1]).all(axis=(1, 2)) | ~live
        lengths, commands = simulator.pieces()
        times = simulator.now.time - period + lengths.cumsum(axis=0)
        for length, held, time, end in zip(lengths, commands, times, simulator.chunk_ends(), strict=True):
            # Rounding can leave a sliver between two instants that are meant to be one.
            counts = live & (length > 1e-9 * period)
            step = counts * np.abs(held[: len(self._held)] - self._held).sum(axis=0)
            # The first chunk takes over from the trim, and not from another.
            is_new = counts & (end > self._end + 1e-9 * period) & (self._end > 0)
            self.travel += step
            self._jumps += is_new * step
            self._arrivals += is_new
            self._stale += counts * np.clip(time - end, 0.0, length)
            self._time += counts * length
            self._held = np.where(counts, held[: len(self._held)], self._held)
            self._end = np.where(counts, end, self._end)

    @property
    def stale(self) -> Array:
        return self._stale / np.maximum(self._time, 1e-300)

    @property
    def jump(self) -> Array:
        return self._jumps / np.maximum(self._arrivals, 1)
