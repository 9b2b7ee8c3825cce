"""The overshoot and the settling time of a batch of episodes whose reference is a step."""

import math

import numpy as np
from numpy.typing import NDArray

from delay_gym import Settings
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array, low_high

# A step has settled once it stays within this share of its height.
_SETTLED = 0.02


def is_step_task(settings: Settings) -> bool:
    return getattr(settings.reference, "kind", None) in ("step", "smooth_step")


class StepResponse:
    """The response from the step to the episode's end, or until a load may come. Arrays are (outputs, episodes)."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        initial, self._final, self._start = simulator.reference_steps()
        heights = self._final - initial
        self._is_stepped = heights != 0
        # An output that is to stay where it is gets the band of the largest step.
        largest = np.abs(heights).max(axis=0)
        self._height = np.where(self._is_stepped, heights, np.where(largest, largest, np.inf))
        load_start = simulator.settings.disturbance.start
        load = math.inf if load_start is None else low_high(load_start)[0]
        self._end = np.where(load > self._start, load, np.inf)
        self._last_start = np.where(self._start <= self._end[:, None], self._start, 0.0).max(axis=1)
        self._overshoot, self._settling = np.zeros((2, *initial.shape))
        # The samples of its present stay within the band, and of its longest earlier one.
        self._stay, self._longest_stay = np.zeros((2, *initial.shape), int)

    def add(self, live: NDArray[np.bool_]) -> None:
        now = self._simulator.now
        settings = self._simulator.settings
        watched = live & (now.time >= self._start) & (now.time <= self._end)
        outputs = settings.plant.output @ now.error + now.reference[: settings.plant.channels]
        share = np.where(watched, (outputs - self._final) / self._height, 0.0)
        self._overshoot = np.maximum(self._overshoot, share * self._is_stepped)
        outside = np.abs(share) > _SETTLED
        # The next sample is the first that can be inside for good.
        self._settling = np.where(outside, now.time + settings.period - self._start, self._settling)
        self._longest_stay = np.maximum(self._longest_stay, self._stay * outside)
        # Another output's step may drive it out again, which is no oscillation.
        self._stay = np.where(outside, 0, self._stay + (watched & (now.time >= self._last_start)))

    @property
    def overshoot(self) -> Array:
        return np.abs(self._overshoot.max(axis=0))  # never −0

    @property
    def settling_time(self) -> Array:
        """A lasting oscillation may happen to end within the band, but it has then been there as long before."""
        settled = self._stay > self._longest_stay + (self._longest_stay > 0)
        return np.where(settled | np.isinf(self._height), self._settling, np.inf).max(axis=0)
