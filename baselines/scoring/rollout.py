"""Plays a batch of episodes to their end, and scores them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from delay_gym import InputError, Settings
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

Flags = NDArray[np.bool_]
# A step has settled once it stays within this share of its height.
_SETTLED = 0.02
_BATCH = 4096


class Policy(Protocol):
    """Stable-Baselines3's `predict`, on a batch."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]: ...


@dataclass
class Scores:
    """One entry per episode. The last two mean nothing unless the reference is a step."""

    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags
    missed: Array  # the share of the steps that a terminated episode did not reach
    overshoot: Array
    settling_time: Array

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def is_step_task(settings: Settings) -> bool:
    return getattr(settings.reference, "kind", None) in ("step", "smooth_step")


class Tally:
    """Adds up the episodes that a simulator has just begun.

    The steps that a terminated episode misses count with its last error, and cost at least the forfeit.
    """

    def __init__(self, simulator: Simulator) -> None:
        count = simulator.num_envs
        self._simulator = simulator
        self._settings = simulator.settings
        self._step = 0
        self._bound = self._settings.divergence_bound**2
        self._cost, self._returns, self._squares, self._missed, self._overshoot, self._settling = np.zeros((6, count))
        self._diverged = np.zeros(count, bool)
        self.live = np.ones(count, bool)
        self._reference_step = simulator.reference_steps() if is_step_task(self._settings) else None

    def add(self) -> None:
        now = self._simulator.now
        steps = self._settings.steps
        self._step += 1
        self._cost += np.where(self.live, now.cost, 0.0)
        self._returns += np.where(self.live, now.reward, 0.0)
        if self._step > steps / 2:
            self._squares += np.where(self.live, now.distance_squared, 0.0)
        self._diverged |= self.live & (now.distance_squared > self._bound)
        if self._reference_step:
            self._follow_step(*self._reference_step)
        if (failed := self.live & now.terminated).any():
            self._cost[failed] += (steps - self._step) * np.maximum(now.cost[failed], self._settings.forfeit)
            self._squares[failed] += (steps - max(self._step, steps // 2)) * now.distance_squared[failed]
            self._missed[failed] = 1 - self._step / steps
            self._settling[failed] = np.inf
            self.live &= ~failed

    def _follow_step(self, initial: Array, final: Array, start: Array) -> None:
        now = self._simulator.now
        plant = self._settings.plant
        height = final - initial
        share = (plant.output @ now.error + now.reference[: plant.channels] - final) / np.where(height, height, np.inf)
        share *= self.live & (now.time >= start)
        self._overshoot = np.maximum(self._overshoot, share.max(axis=0))
        # The next sample is the first that can be inside for good.
        last = self._step == self._settings.steps
        until = np.where(np.abs(share) > _SETTLED, np.inf if last else now.time + self._settings.period - start, 0.0)
        self._settling = np.maximum(self._settling, np.where(last & (now.time < start), np.inf, until).max(axis=0))

    def scores(self) -> Scores:
        cost = self._settings.period * self._cost
        rmse = np.sqrt(self._squares / math.ceil(self._settings.steps / 2))
        overshoot = np.abs(self._overshoot)  # never −0
        return Scores(cost, rmse, self._returns, self._diverged, self._missed, overshoot, self._settling)


def play(
    policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None
) -> Iterator[Simulator]:
    """Yields the simulator after the reset and after every step. Episodes that have ended run on."""
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds, state=start)
    yield simulator
    shape = len(seeds), settings.plant.inputs
    state = None
    for step in range(settings.steps):
        observation = simulator.observation.copy()
        action, state = policy.predict(observation, state, np.full(len(seeds), step == 0), True)
        simulator.step(as_batch(action, observation, shape), shape)
        yield simulator


def as_batch(action: ArrayLike, observation: NDArray[np.float32], shape: tuple[int, ...]) -> ArrayLike:
    # A flat batch is accepted unless it may be one observation's worth, taken along the wrong axis.
    if np.shape(action) == shape[:1] != observation.shape[1:] and shape[1:] == (1,):
        return np.reshape(action, shape)
    if np.shape(action) != shape:
        raise InputError(
            f"the policy returned actions of shape {np.shape(action)} for a batch of observations of shape "
            f"{observation.shape}; it must return shape {shape}"
        )
    return action


def score(policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None) -> Scores:
    episodes = play(policy, settings, seeds, start)
    tally = Tally(next(episodes))
    for _ in episodes:
        tally.add()
        if not tally.live.any():
            break
    return tally.scores()


def score_in_batches(
    policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None
) -> Scores:
    batches = (seeds[at : at + _BATCH] for at in range(0, len(seeds), _BATCH))
    return Scores.joined([score(policy, settings, batch, start) for batch in batches])


class FixedActions:
    """Sends given actions, of shape (steps, episodes, m)."""

    def __init__(self, actions: NDArray[np.floating]) -> None:
        self._actions = actions

    def predict(
        self, observation: object, state: int | None = None, episode_start: object = None, deterministic: bool = True
    ) -> tuple[ArrayLike, int]:
        return self._actions[state or 0], (state or 0) + 1
