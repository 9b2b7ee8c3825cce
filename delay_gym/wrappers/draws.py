"""Draws the delays that a wrapper adds by itself."""

from typing import Any

import numpy as np

from delay_gym.settings.delays import Delay
from delay_gym.values import Array
from delay_gym.wrappers.batches import Rows, each_seed, where

# Each stream has its own generator, so the environment's draws stay as they are.
Stream = int | tuple[int, int]
# NumPy takes about as long for so many draws as for one. What is drawn does not depend on it.
_BLOCK = 64
# A vector asks each environment's generator in turn, so it takes more at once, up to a number in all.
_LONGEST_BLOCK = 1024
_MOST_AHEAD = 2**22


def drawn(delay: Delay, generator: np.random.Generator, count: int) -> Array:
    if delay.table:
        return generator.choice(delay.table, count, p=delay.probabilities)
    if delay.whole_steps:
        return generator.integers(int(delay.low), int(delay.high) + 1, count).astype(float)
    return generator.uniform(delay.low, delay.high, count)


def _generator(seed: int | None, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else [seed, *np.ravel(stream).tolist()])


class DelayDraws:
    """A source of one delay after another."""

    def __init__(self, delay: Delay, stream: Stream) -> None:
        self._delay = delay
        self._stream = stream
        self._generator = np.random.default_rng()
        self._ahead: list[float] = []
        self._constant = delay.low if delay.is_fixed else None

    def reset(self, seed: int | None, chosen: float | None, rows: Rows = True) -> None:
        """Start an episode, whose delay is the `chosen` one if there is one."""
        if self._delay.is_fixed:
            return
        if seed is not None:
            self._generator = _generator(seed, self._stream)
            self._ahead = []
        own = drawn(self._delay, self._generator, 1).item() if self._delay.per_episode else None
        self._constant = own if chosen is None else chosen

    def next(self, rows: Rows = True) -> float:
        if self._constant is not None:
            return self._constant
        if not self._ahead:
            self._ahead = drawn(self._delay, self._generator, _BLOCK)[::-1].tolist()
        return self._ahead.pop()


class BatchDraws:
    """The draws of a `DelayDraws` for each of `count` environments. Only the `rows` of a call draw."""

    def __init__(self, delay: Delay, stream: Stream, count: int) -> None:
        self._delay = delay
        self._stream = stream
        self._generators: dict[int, np.random.Generator] = {}
        self._block = _BLOCK if delay.per_episode else min(max(_MOST_AHEAD // count, _BLOCK), _LONGEST_BLOCK)
        self._ahead = np.zeros((self._block, count))
        self._used = np.full(count, self._block)
        self._everyone = np.arange(count)
        # NaN where each step draws.
        self._constant = np.full(count, np.nan)

    def reset(self, seed: Any, chosen: float | None, rows: Rows = True) -> None:
        starting = np.broadcast_to(rows, self._used.shape)
        if seed is not None:
            for index, own in enumerate(each_seed(seed, len(starting))):
                if own is not None and starting[index]:
                    self._generators[index] = _generator(own, self._stream)
                    self._used[index] = self._block
        delays = self._taken(starting) if self._delay.per_episode else np.nan
        self._constant = np.where(starting, delays if chosen is None else chosen, self._constant)

    def next(self, rows: Rows = True) -> Array:
        if self._delay.per_episode:
            return self._constant
        draws = np.isnan(self._constant)
        return where(draws, self._taken(draws & rows), self._constant)

    def _taken(self, rows: Any) -> Array:
        for index in np.flatnonzero(rows & (self._used == self._block)).tolist():
            if index not in self._generators:
                self._generators[index] = _generator(None, self._stream)
            self._ahead[:, index] = drawn(self._delay, self._generators[index], self._block)
            self._used[index] = 0
        self._used += rows
        return self._ahead[self._used - 1, self._everyone]


def draws_of(delay: Delay, stream: Stream, count: int | None) -> DelayDraws | BatchDraws:
    """Return a source of the delay for a single environment, or for a vector of `count`."""
    return DelayDraws(delay, stream) if count is None or delay.is_fixed else BatchDraws(delay, stream, count)
