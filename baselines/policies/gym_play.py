"""Plays somebody else's environment in a plain loop, and sums its rewards."""

import hashlib
import itertools
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray

from baselines.policies.calling import Call
from baselines.policies.entrant import is_sb3s_own
from baselines.policies.equipment import is_pair
from baselines.policies.gym_equipment import equipment_in, refuse_misfit
from baselines.policies.own_loop import OneByOne
from baselines.policies.players import is_ours, refuse_unmade
from baselines.policies.wrapped import Step, rebuilt
from baselines.tasks.copies import seeded
from baselines.tasks.environments import is_vec_normalize
from baselines.tasks.gym_source import TRIAL_SEED, Env, random_actions
from baselines.tasks.gym_task import GymTask
from baselines.tasks.rollout import Flags
from delay_gym import InputError
from delay_gym.values import Array

# Without a time limit, an episode that lasts this long is taken to have no end.
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Returns:
    """What `evaluate` returns for an environment that is not ours. Each array has one entry per episode.

    Attributes:
        seed: the episode's.
        returns: the sum of the rewards.
        steps: the episode's length, in the environment's own steps.
        terminated: whether the task ended it, and not the time limit.
        stochastic: whether the policy draws its actions. Each episode's seed then seeds the draws.
        wrappers: the names of those that the policy brought along, outermost first.
        repeats: whether the policy gave single actions, which were repeated to fill its chunks.
    """

    seed: NDArray[np.int64]
    returns: Array
    steps: NDArray[np.int64]
    terminated: Flags
    stochastic: bool = False
    wrappers: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    repeats: bool = False

    @classmethod
    def of(cls, seeds: Sequence[int], episodes: Sequence["_Episode"], **more: Any) -> "Returns":
        totals, steps, terminated, _ = zip(*episodes, strict=True)
        return cls(np.array(seeds), np.array(totals), np.array(steps), np.array(terminated), **more)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Returns":
        arrays = {name: np.array(record[name]) for name in ("seed", "returns", "steps", "terminated")}
        texts = {name: tuple(record[name]) for name in ("wrappers", "warnings")}
        flags = {name: record.get(name, False) for name in ("stochastic", "repeats")}
        return cls(**arrays, **flags, **texts)  # type: ignore[arg-type]


class _Episode(NamedTuple):
    total: float
    steps: int
    terminated: bool
    # Of its actions. Returns would not tell two ways of playing apart, where every good one gets the highest.
    digest: bytes


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Lies under the policy's own wrappers, so that none can change the episode's seed or its return."""

    def __init__(self, env: Env, is_limited: bool) -> None:
        super().__init__(env)
        self._most_steps = math.inf if is_limited else _MOST_STEPS

    def play(self, outermost: Env, act: Callable[[Any], Any], seed: int) -> _Episode:
        self._seed = seed
        self._episode: _Episode | None = None
        observation, _ = outermost.reset(seed=seed)
        while self._episode is None:
            observation, _, terminated, truncated, _ = outermost.step(act(observation))
            if (terminated or truncated) and self._episode is None:
                raise InputError("one of the policy's wrappers ends the episode early: give the policy without it")
        if not math.isfinite(self._episode.total):
            raise InputError(f"the return of the episode with seed {seed} is {self._episode.total}")
        return self._episode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._total = 0.0
        self._steps = 0
        self._actions = hashlib.sha256()
        return self.env.reset(seed=self._seed, options=options)

    def step(self, action: Any) -> Step:
        self._actions.update(action.tobytes() if isinstance(action, np.ndarray) else pickle.dumps(action))
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._total += float(reward)
        # With chunks, our wrapper says how many of the environment's steps this was.
        self._steps += info["steps_taken"] if "stale_steps" in info else 1
        if (terminated or truncated) and self._episode is None:
            self._episode = _Episode(self._total, self._steps, bool(terminated), self._actions.digest())
        elif self._steps >= self._most_steps:
            raise InputError(f'an episode has not ended after {self._steps:,} steps: give a duration, as "500 steps"')
        return observation, reward, terminated, truncated, info


class _GymLoop(OneByOne[_Episode]):
    trial_seed = TRIAL_SEED

    def __init__(self, policy: Any, layers: list[Any], recorder: _Recorder, has_chunks: bool) -> None:
        self._has_chunks = has_chunks
        # The statistics of an outermost VecNormalize are a function of the observation, and need no wrapper.
        normaliser = next(filter(is_vec_normalize, layers[:1]), None)
        self._recorder = recorder
        self._outermost = rebuilt(layers[1:] if normaliser else layers, recorder)
        refuse_misfit(policy, self._outermost, has_chunks)
        space = self._outermost.action_space
        inputs = (
            len(space) if isinstance(space, gymnasium.spaces.Tuple) else math.prod((space.shape or ())[has_chunks:])
        )
        super().__init__(policy, lambda each: Call(each, inputs, normaliser), is_sb3s_own(policy))

    @property
    def _action_shape(self) -> tuple[int, ...] | None:
        return self._outermost.action_space.shape

    @property
    def _is_chunk(self) -> bool:
        return self._has_chunks

    def _episode(self, act: Callable[[Any], Any], seed: int, **more: Any) -> _Episode:
        return self._recorder.play(self._outermost, act, seed)

    def _is_repeated(self, first: _Episode, second: _Episode) -> bool:
        return first == second


def play_returns(policy: Any, task: GymTask, seeds: Sequence[int]) -> Returns:
    source = policy[0] if is_pair(policy) else policy
    refuse_unmade(source)
    if is_ours(source):
        raise not_for_gym(source if isinstance(source, str) else type(source).__name__, task)
    with task.source.opened() as bare:
        own = equipment_in(policy, bare)
    has_chunks = "chunk" in task.given
    if own.chunk and not (has_chunks or task.source.is_delayed):
        raise InputError(f"the policy was trained with chunk={own.chunk}: give that setting too")
    if has_chunks and not own.chunk and (layer := next(itertools.filterfalse(is_vec_normalize, own.layers), None)):
        raise InputError(
            f"the policy's {type(layer).__name__} was made for single actions, and cannot lie around a chunk: pass env "
            "with that wrapper, so that it lies inside"
        )
    if not task.source.is_delayed:
        task = task.changed(**own.kept | task.given)
    with task.opened() as env:
        loop = _GymLoop(own.policy, own.layers, _recorded(env, task), has_chunks)
        names = tuple(type(each).__name__ for each in own.layers)
        episodes = loop.one_by_one(seeds)
        return Returns.of(seeds, episodes, stochastic=loop.is_stochastic, wrappers=names, repeats=loop.has_repeated)


def random_returns(task: GymTask, seeds: Sequence[int]) -> Returns:
    """Of a policy that samples the action space."""

    def play(seed: int) -> _Episode:
        actions = random_actions(env, seed)
        with seeded(seed):
            return recorder.play(recorder, lambda _: actions.sample(), seed)

    with task.opened() as env:
        recorder = _recorded(env, task)
        return Returns.of(seeds, list(map(play, seeds)), stochastic=True)


def _recorded(env: Env, task: GymTask) -> _Recorder:
    return _Recorder(env, is_limited=bool(task.source.step_limit or "duration" in task.given))


def not_for_gym(name: str, task: GymTask) -> InputError:
    return InputError(
        f"{name} plays only delay_gym's own environments. For {task.source.name}, give a policy that you have trained "
        "or written: a model, its zip, a function, or module:object"
    )
