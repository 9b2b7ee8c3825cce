"""Plays a batch of episodes to their end, and scores them."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.tasks import trajectories
from baselines.tasks.chunk_metrics import Playing
from baselines.tasks.limit_metrics import AtLimits
from baselines.tasks.step_response import StepResponse, is_step_task
from baselines.tasks.trajectories import Trajectories, TrajectoryLog
from delay_gym import InputError, Settings
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

Flags = NDArray[np.bool_]
# Is shown the simulator after the reset and after each period, and ends the episode by returning true.
Watcher = Callable[[Simulator], object]
_BATCH = 4096
_MOST_PATHS = 1000
_MOST_PATH_SAMPLES = 500


class Policy(Protocol):
    """Stable-Baselines3's `predict`, on a batch."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]: ...


class Episodes:
    """What played episodes add up to: a dataclass of arrays, each with an entry per episode."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(trajectories.joined(each) if isinstance(each[0], dict) else np.concatenate(each) for each in fields)
        )

    def agree_with(self, other: Any, share: float, index: int = 0) -> bool:
        """Return whether this one episode went as the other's of this index, but for rounding by this share."""
        raise NotImplementedError

    def signature(self) -> str:
        """Return a hash that is equal only if the episodes went exactly the same way."""
        arrays = (each for each in vars(self).values() if isinstance(each, np.ndarray))
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


@dataclass
class Scores(Episodes):
    """What episodes of our own environments add up to. Overshoot and settling time need a step as the reference."""

    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags
    unreached: Array  # the share of the steps that a terminated episode did not reach
    overshoot: Array
    settling_time: Array
    iae: Array
    travel: Array
    # With a rate limit or an output range: the largest violation, and the share of the time at a command's limit.
    violation: Array
    at_limit: Array
    # With chunks: the share of the time without a fresh entry, and the mean step of the command at a new chunk.
    stale: Array
    jump: Array
    repeats: Flags  # whether every chunk held one command throughout
    # (episodes, samples, n + 2m): x, η and the command at even times, where a search for the best known may start.
    # It has no samples for a linear plant, or for many episodes.
    path: Array
    # Empty unless they were asked for.
    trajectories: Trajectories

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        samples = min(part.path.shape[1] for part in parts)
        return super().joined([replace(part, path=part.path[:, :samples]) for part in parts])

    def agree_with(self, other: "Scores", share: float, index: int = 0) -> bool:
        return bool(np.allclose(self.cost, other.cost[index], rtol=share, atol=0))


class CostTally:
    """Adds up the cost of the episodes that a simulator has just begun.

    The steps that a terminated episode misses cost as much as its last, and at least the forfeit.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._settings = simulator.settings
        self._step = 0
        self._cost = np.zeros(simulator.num_envs)
        self.live = np.ones(simulator.num_envs, bool)

    def add(self) -> None:
        now = self._simulator.now
        self._step += 1
        np.add(self._cost, now.cost, out=self._cost, where=self.live)
        if (failed := self.live & now.terminated).any():
            missed = self._settings.steps - self._step
            self._cost[failed] += missed * np.maximum(now.cost[failed], self._settings.forfeit)
            self.live &= ~failed

    def add_all(self, periods: Iterator[Simulator]) -> Self:
        for _ in periods:
            self.add()
            if not self.live.any():
                break
        return self

    @property
    def cost(self) -> Array:
        return self._settings.period * self._cost


class Tally(CostTally):
    """Adds up all their `Scores`. The steps that a terminated episode misses count with its last error."""

    def __init__(self, simulator: Simulator, record: bool = False) -> None:
        super().__init__(simulator)
        self._log = TrajectoryLog(simulator) if record else None
        count = simulator.num_envs
        self._bound = self._settings.divergence_bound**2
        self._returns, self._squares, self._unreached, self._distances, self._travel = np.zeros((5, count))
        self._diverged = np.zeros(count, bool)
        self._playing = Playing(simulator) if self._settings.chunk else None
        self._limits = AtLimits(simulator) if self._settings.true_model.constraints.limits_plans else None
        self._response = StepResponse(simulator) if is_step_task(self._settings) else None
        plant = self._settings.plant
        self._stride = math.ceil(self._settings.steps / _MOST_PATH_SAMPLES)
        samples = 0 if plant.is_linear or count > _MOST_PATHS else self._settings.steps // self._stride
        self._path = np.zeros((samples, plant.states + 2 * plant.inputs, count), np.float32)

    def add(self) -> None:
        simulator = self._simulator
        now = simulator.now
        steps = self._settings.steps
        step = self._step + 1
        distance = np.abs(self._settings.plant.output @ now.error).sum(axis=0)
        np.add(self._returns, now.reward, out=self._returns, where=self.live)
        np.add(self._distances, distance, out=self._distances, where=self.live)
        if self._playing:
            self._playing.add(self.live)
        else:
            self._travel += self.live * np.abs(simulator.command() - simulator.command(1)).sum(axis=0)
        if step > steps / 2:
            self._squares += np.where(self.live, now.distance_squared, 0.0)
        self._diverged |= self.live & (now.distance_squared > self._bound)
        if self._log:
            self._log.add(self.live)
        if self._limits:
            self._limits.add(self.live)
        if self._response:
            self._response.add(self.live)
        if len(self._path) and step % self._stride == 0:
            point = np.vstack([now.state, simulator.charged_command()])
            self._path[step // self._stride - 1] = point.clip(-1e30, 1e30)
        if (failed := self.live & now.terminated).any():
            self._distances[failed] += (steps - step) * distance[failed]
            self._squares[failed] += (steps - max(step, steps // 2)) * now.distance_squared[failed]
            self._unreached[failed] = 1 - step / steps
        super().add()

    def scores(self) -> Scores:
        period = self._settings.period
        playing = self._playing
        nothing = np.zeros(len(self.live))
        return Scores(
            cost=self.cost,
            rmse=np.sqrt(self._squares / math.ceil(self._settings.steps / 2)),
            returns=self._returns,
            diverged=self._diverged,
            unreached=self._unreached,
            overshoot=self._response.overshoot if self._response else nothing,
            settling_time=np.where(self.live, self._response.settling_time if self._response else nothing, np.inf),
            iae=period * self._distances,
            travel=playing.travel if playing else self._travel,
            violation=self._limits.violation if self._limits else nothing,
            at_limit=self._limits.share if self._limits else nothing,
            stale=playing.stale if playing else nothing,
            jump=playing.jump if playing else nothing,
            repeats=playing.repeats if playing else nothing > 0,
            path=self._path.transpose(2, 0, 1),
            trajectories=self._log.arrays if self._log else {},
        )


def play(
    policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None
) -> Iterator[Simulator]:
    """Yields the simulator after the reset and after every period. Episodes that have ended run on."""
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds, state=start)
    yield simulator
    shape = len(seeds), *settings.action_shape
    state = None
    for step in range(settings.decisions):
        observation = simulator.observation.copy()
        action, state = policy.predict(observation, state, np.full(len(seeds), step == 0), True)
        for _ in simulator.decide(as_batch(action, observation, shape), shape):
            yield simulator


def as_batch(action: ArrayLike, observation: NDArray[np.float32], shape: tuple[int, ...]) -> ArrayLike:
    # A flat batch is accepted unless it may be one observation's worth, taken along the wrong axis.
    if np.shape(action) == shape[:1] != observation.shape[1:] and shape[1:] == (1,):
        return np.reshape(action, shape)
    # One action is repeated to fill a chunk.
    if len(shape) == 3 and np.shape(action) == shape[::2]:
        return np.broadcast_to(np.asarray(action)[:, None], shape)
    if np.shape(action) != shape:
        raise InputError(
            f"the policy returned actions of shape {np.shape(action)} for a batch of observations of shape "
            f"{observation.shape}; it must return shape {shape}"
        )
    return action


def score(
    policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None, record: bool = False
) -> Scores:
    episodes = play(policy, settings, seeds, start)
    return Tally(next(episodes), record).add_all(episodes).scores()


def costs_of(policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None) -> Array:
    """Return the episodes' costs, as `score` does, without the time that its other figures take."""
    episodes = play(policy, settings, seeds, start)
    return CostTally(next(episodes)).add_all(episodes).cost


def score_in_batches(
    policy: Policy, settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None, record: bool = False
) -> Scores:
    batches = (seeds[at : at + _BATCH] for at in range(0, len(seeds), _BATCH))
    return Scores.joined([score(policy, settings, batch, start, record) for batch in batches])


class FixedActions:
    """Sends given actions, by (decision, episode)."""

    def __init__(self, actions: NDArray[np.floating]) -> None:
        self._actions = actions

    def predict(
        self, observation: object, state: int | None = None, episode_start: object = None, deterministic: bool = True
    ) -> tuple[ArrayLike, int]:
        return self._actions[state or 0], (state or 0) + 1


def starts_of(start: ArrayLike | None, episodes: Any) -> ArrayLike | None:
    """Return the start of these episodes. `start` is one state for all, or a row for each."""
    return np.asarray(start)[episodes] if np.asarray(start).ndim == 2 else start


def idle_costs(settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None) -> Array:
    """Return the costs of leaving the command at its trim."""
    nominal = settings.nominal_model
    idle = np.broadcast_to(nominal.action(nominal.trim).T, (settings.decisions, len(seeds), *settings.action_shape))
    return costs_of(FixedActions(idle), settings, seeds, start)
