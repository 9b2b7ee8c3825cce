"""Carries packets one way: actions to the environment, or observations from it. All times are in steps."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from delay_gym.settings.time import ROUNDING, split_periods
from delay_gym.wrappers.batches import Rows, where

# (its share of the step, the age of its packet as the step began, what acts)
Piece = tuple[Any, Any, Any]


class Channel:
    """A link that holds the newest packet to have arrived, and drops an older one that comes later.

    `first` is held until one arrives, and counts as made at the time `made`.
    """

    def __init__(self, first: Any, made: float) -> None:
        self._now = 0
        self._held = made, first
        # (the step in which it arrives and the share of that step, when it was made, its content), sorted by both times
        self._in_flight: deque[tuple[tuple[int, float], float, Any]] = deque()

    def restart(self, first: Any, rows: Rows = True) -> None:
        """Drop what is in flight, and hold `first`, which counts as made one step ago."""
        self._now = 0
        self._held = -1.0, first
        self._in_flight.clear()

    def send(self, content: Any, delay: float, age: float = 0.0) -> None:
        """Send a packet as this step begins, when its content has this `age` already. An infinite delay loses it."""
        if delay == math.inf:
            return
        steps, share = split_periods(delay, 1.0)
        arrival = self._now + steps, share
        while self._in_flight and self._in_flight[-1][0] >= arrival:
            self._in_flight.pop()
        self._in_flight.append((arrival, self._now - age, content))

    def step(self) -> list[Piece]:
        """Return this step's pieces, cut at each arrival, and move on to the next step."""
        now = self._now
        self._now += 1
        pieces = []
        start = 0.0
        made, content = self._held
        while self._in_flight and self._in_flight[0][0][0] == now:
            share = self._in_flight[0][0][1]
            if share > start:
                pieces.append((share - start, now - made, content))
            start = share
            _, made, content = self._in_flight.popleft()
        self._held = made, content
        pieces.append((1 - start, now - made, content))
        return pieces

    def newest(self) -> tuple[float, Any]:
        """Move on to the next step, and return the age and the content of the last piece."""
        return self.step()[-1][1:]


class _Batch(NamedTuple):
    """The packets that all environments sent in one step."""

    made: float
    content: Any
    step: Any  # in which each arrives, or -1 if it is lost
    share: Any  # of that step
    first: int  # the earliest and the latest of those steps
    last: int


class BatchChannel:
    """A `Channel` for each of `count` environments. All that it takes and gives has a row for each."""

    def __init__(self, count: int) -> None:
        self._now = 0
        self._made = np.full(count, -1.0)
        self.held: Any = None
        self._in_flight: list[_Batch] = []

    def restart(self, first: Any, rows: Rows = True) -> None:
        # All that is in flight in these rows is then too old to be taken.
        self._made = np.where(rows, self._now - 1.0, self._made)
        self.held = where(rows, first, self.held)

    def send(self, content: Any, delay: Any, age: float = 0.0) -> None:
        is_lost = np.isinf(delay)
        delay = np.where(is_lost, 0.0, delay)
        steps = np.floor(delay * (1 + ROUNDING))
        share = np.where(delay - steps > ROUNDING * delay, delay - steps, 0.0)
        step = np.where(is_lost, -1, self._now + steps)
        self._in_flight.append(_Batch(self._now - age, content, step, share, step.min(), step.max()))

    def step(self) -> list[Piece]:
        """Return this step's pieces, oldest first. One that an environment does not have has no length in its row."""
        now = self._now
        self._now += 1
        made_before, held_before = self._made, self.held
        pieces = []
        end = np.ones(len(made_before))
        for batch in reversed(self._in_flight):
            if batch.first <= now and (arrives := (batch.step == now) & (batch.made > made_before)).any():
                start = np.where(arrives, np.minimum(batch.share, end), end)
                pieces.append((end - start, np.full(len(end), now - batch.made), batch.content))
                end = start
                is_newest = arrives & (batch.made > self._made)
                self._made = np.where(is_newest, batch.made, self._made)
                self.held = where(is_newest, batch.content, self.held)
        if end.any():
            pieces.append((end, now - made_before, held_before))
        self._in_flight = [batch for batch in self._in_flight if batch.last > now]
        return pieces[::-1]

    def newest(self) -> tuple[Any, Any]:
        self.step()
        return self._now - 1 - self._made, self.held


def rounded_up(delay: Any) -> Any:
    """Return the whole steps that a delay spans. Rounding error adds none, and a loss stays one."""
    return np.ceil(delay * (1 - ROUNDING))


def action_channel(neutral: Any, fixed_delay: float = 0.0) -> Channel:
    """Return a channel for actions, in which the neutral one counts as issued one step before the first.

    A `fixed_delay` cuts every step at the same instant, also those before the first arrival.
    """
    channel = Channel(neutral, -1.0)
    steps, share = split_periods(fixed_delay, 1.0)
    for step in range(steps if share else 0):
        channel.send(neutral, step + share, age=1.0)
    return channel


def mean_age(pieces: list[Piece]) -> Any:
    return pieces[0][1] if len(pieces) == 1 else sum([share * age for share, age, _ in pieces])


def mean_age_until(pieces: list[Piece], until: float) -> float:
    """Return the mean age of what acts before this share of the step."""
    ends = np.minimum(np.cumsum([share for share, _, _ in pieces]), until)
    return float(np.diff(ends, prepend=0.0) @ [age for _, age, _ in pieces] / until)
