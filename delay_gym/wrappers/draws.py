"""Draws the delays that a wrapper adds by itself."""

import numpy as np

from delay_gym.settings.delays import Delay
from delay_gym.values import Array

# NumPy takes about as long for so many draws as for one.
_BLOCK = 64


class DelayDraws:
    """A source of one delay after another.

    Each `stream` has its own generator, so the environment's draws stay as they are.
    """

    def __init__(self, delay: Delay, stream: int) -> None:
        self._delay = delay
        self._stream = stream
        self._generator = np.random.default_rng()
        self._ahead: list[float] = []
        self._constant = delay.low if delay.is_fixed else None

    def reset(self, seed: int | None) -> None:
        if self._delay.is_fixed:
            return
        if seed is not None:
            self._generator = np.random.default_rng([seed, self._stream])
            self._ahead = []
        if self._delay.per_episode:
            self._constant = self._drawn(1).item()

    def next(self) -> float:
        if self._constant is not None:
            return self._constant
        if not self._ahead:
            self._ahead = self._drawn(_BLOCK)[::-1].tolist()
        return self._ahead.pop()

    def _drawn(self, count: int) -> Array:
        delay = self._delay
        if delay.table:
            return self._generator.choice(delay.table, count, p=delay.probabilities)
        if delay.whole_steps:
            return self._generator.integers(int(delay.low), int(delay.high) + 1, count).astype(float)
        return self._generator.uniform(delay.low, delay.high, count)
