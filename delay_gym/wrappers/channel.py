"""Carries packets one way: actions to the environment, or observations from it. All times are in steps."""

import math
from collections import deque
from typing import Any

from delay_gym.settings.time import split_periods

# (its share of the step, the age of its packet as the step began, what acts)
Piece = tuple[float, float, Any]


class Channel:
    """A link that holds the newest packet to have arrived, and drops an older one that comes later.

    `first` is held until one arrives, and counts as made at the time `made`.
    """

    def __init__(self, first: Any, made: float) -> None:
        self._now = 0
        self._held = made, first
        # (the step in which it arrives and the share of that step, when it was made, its content), sorted by both times
        self._in_flight: deque[tuple[tuple[int, float], float, Any]] = deque()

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


def action_channel(neutral: Any, fixed_delay: float = 0.0) -> Channel:
    """Return a channel for actions, in which the neutral one counts as issued one step before the first.

    A `fixed_delay` cuts every step at the same instant, also those before the first arrival.
    """
    channel = Channel(neutral, -1.0)
    steps, share = split_periods(fixed_delay, 1.0)
    for step in range(steps if share else 0):
        channel.send(neutral, step + share, age=1.0)
    return channel


def mean_age(pieces: list[Piece]) -> float:
    return pieces[0][1] if len(pieces) == 1 else sum([share * age for share, age, _ in pieces])
