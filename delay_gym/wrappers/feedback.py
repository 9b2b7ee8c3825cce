"""What a wrapper hands back to the policy: a late observation and reward, the latest actions, and the ages."""

import copy
import functools
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.settings.time import split_periods
from delay_gym.wrappers.batches import Rows, where
from delay_gym.wrappers.channel import BatchChannel, Channel, rounded_up
from delay_gym.wrappers.draws import draws_of
from delay_gym.wrappers.layout import Layout
from delay_gym.wrappers.parts import merged
from delay_gym.wrappers.stated import StatedDelays

_STREAM = 2
# (the environment's observation, the output of the lag, the mean age of what has acted in that step)
Reading = tuple[Any, Any, Any]


class Feedback:
    """The way back to the policy, for a single environment or for a vector of `count`.

    In each step a reading is sent for each part of the observation. If the wrapper cuts steps, it is taken so that it
    arrives just as a step ends. Otherwise it is taken at the step's end, and waits for the first such end after its
    arrival. All that is not a part's own travels with the oldest part, so that it tells nothing of later times.
    """

    def __init__(
        self, stated: StatedDelays, layout: Layout, reveal: object, delay_reward: object, count: int | None = None
    ) -> None:
        self.reveal = values.flag("reveal", reveal)
        self.delay_reward = values.flag("delay_reward", delay_reward)
        self._stated = stated
        self._layout = layout
        self._count = count
        self._has_parts = any(part.index is not None for part in stated.measurement)
        late = stated.measurement if self._has_parts or any(stated.measurement.values()) else {}
        self._draws = {
            part: draws_of(delay, (_STREAM, index) if index else _STREAM, count)
            for index, (part, delay) in enumerate(late.items())
        }
        self._channels: list[Any] = [Channel(None, -1.0) if count is None else BatchChannel(count) for _ in late]
        # For each part: (the whole steps of this step's delay, and the rest); (the age of what is held, and that).
        self._plan: list[tuple[Any, float]] = []
        self._held: list[Any] = [None] * len(late)
        self._present: Any = None
        self._shown_parts = [[k for k, part in enumerate(late) if part.overlaps(each)] for each in layout.aged]
        self._latest: deque[Any] = deque([None] * layout.actions_shown, layout.actions_shown)
        # The rewards by their age, with a column for each environment.
        longest = max(math.ceil(each.high) for each in stated.measurement.values())
        self._unpaid = np.zeros((longest + 1 if self.delay_reward else 0, count or 1))

    def reset(self, seed: Any, chosen: Mapping[Any, float], reading: Reading, neutral: Any, rows: Rows = True) -> None:
        """Start an episode in these rows. `neutral` stands for the actions before the first."""
        self._present = reading
        if self._channels:
            first = copy.deepcopy(reading)
            for (part, draws), channel in zip(self._draws.items(), self._channels, strict=True):
                draws.reset(seed, chosen.get(part), rows)
                # Its clock stands at the end of the first step.
                channel.restart(first, rows)
            self._held = [where(rows, (0.0, first), each) for each in self._held]
        if self._latest:
            chunks = self._stated.chunks
            flat = self._layout.flat_action(chunks.filled(neutral) if chunks else neutral, self._count)
            self._latest.extend([where(rows, flat, each) for each in self._latest])
        if self.delay_reward:
            self._unpaid = np.where(rows, 0.0, self._unpaid)

    def plan_readings(self, rows: Rows = True) -> list[float]:
        """Draw this step's delays. Return how long before its end, as shares of it, readings are to be taken."""
        if not self._draws:
            return []
        delays: list[Any] = [each.next(rows) for each in self._draws.values()]
        self._plan = [split_periods(each, 1.0) if self._stated.cuts else (rounded_up(each), 0.0) for each in delays]
        return list({early for _, early in self._plan if early})

    def step(self, reading: Reading, issued: Any, earlier: Mapping[float, Reading] | None = None) -> None:
        """Take the reading at the step's end, and the `earlier` ones that `plan_readings` asked for."""
        self._present = reading
        if self._channels:
            # An environment may write its observations into one array.
            readings = {0.0: copy.deepcopy(reading), **(earlier or {})}
            for channel, (steps, early) in zip(self._channels, self._plan, strict=True):
                channel.send(readings[early], steps, early)
            self._held = [channel.newest() for channel in self._channels]
        if self._latest and issued is not None:
            self._latest.appendleft(self._layout.flat_action(issued, self._count))

    def observation(self) -> Any:
        observation, output, action_age = self._present
        if self._held:
            observation = merged(observation, zip(self._draws, [each[1][0] for each in self._held], strict=True))
        if not self._layout.appends:
            return observation
        if self._held:
            _, output, action_age = functools.reduce(_older, self._held)[1]
        ages = [*map(self._age, self._shown_parts), action_age] if self._shown_parts else []
        return self._layout.joined(observation, self._latest, output, ages, self._count)

    def reward(self, earned: Any, is_last: Any) -> Any:
        """Return what this step pays: each reward whose step the observation has reached, and at the end all."""
        if not self.delay_reward:
            return earned
        unpaid = self._unpaid
        unpaid[1:] = unpaid[:-1]
        unpaid[0] = earned
        is_due = (np.arange(len(unpaid))[:, None] >= self._age()) | is_last
        paid = np.where(is_due, unpaid, 0.0).sum(axis=0)
        self._unpaid = np.where(is_due, 0.0, unpaid)
        return paid.item() if self._count is None else paid

    def info(self, applied: Any) -> dict[str, Any]:
        """Return the keys that the wrapper adds to `info`."""
        observation, _, action_age = self._present
        info = {"applied_action": applied, "action_age": action_age, "observation_age": self._age()}
        if self._has_parts:
            info["part_ages"] = np.stack(np.broadcast_arrays(action_age, *(age for age, _ in self._held))[1:], axis=-1)
        if self.reveal:
            info["undelayed_observation"] = copy.deepcopy(observation)
        return info

    def _age(self, parts: list[int] | None = None) -> Any:
        """Return the age of the oldest of these parts, or of all."""
        held = self._held if parts is None else [self._held[each] for each in parts]
        if not held:
            return 0.0
        ages = [age for age, _ in held]
        return float(max(ages)) if self._count is None else functools.reduce(np.maximum, ages)


def _older(first: tuple[Any, Reading], second: tuple[Any, Reading]) -> Any:
    return where(first[0] >= second[0], first, second)
