"""Plays single episodes in a plain Gymnasium loop, and adds them up under all of a policy's wrappers."""

import hashlib
import math
import pickle
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import flatten
from numpy.typing import ArrayLike, NDArray

from baselines.tasks import seeds
from baselines.tasks.gym_source import TRIAL_SEED, Env
from baselines.tasks.rollout import Episodes, Flags, Tally, Watcher
from baselines.tasks.trajectories import Trajectories
from delay_gym import InputError, Settings
from delay_gym.env import DelayEnv
from delay_gym.values import Array

Step = tuple[Any, Any, bool, bool, dict[str, Any]]
_ENDS_EARLY = "a wrapper sets the start of an episode, or ends it early: give the policy and env without it"
# Without a time limit, an episode that lasts this long is taken to have no end.
_MOST_STEPS = 100_000


def bare_env(settings: Settings) -> DelayEnv:
    # Its warnings are given once, with the result.
    with warnings.catch_warnings(action="ignore"):
        return DelayEnv(**settings.given())


class Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The wrapper under all of a policy's own, which seeds each episode and adds it up."""

    # The episode in which a policy's habits are found. Nothing is reported on it.
    trial_seed: ClassVar[int]
    # Whether an action's first axis counts the entries of a chunk.
    has_chunks: bool

    def play(
        self,
        outermost: Env,
        act: Callable[[Any], Any],
        seed: int,
        start: ArrayLike | None = None,
        watcher: Watcher | None = None,
    ) -> Any:
        """Return the `Episodes` of one episode of `outermost`, which lies around this wrapper or is this wrapper.

        In our own environments it begins at the state `start`. There `watcher` is shown the reset and each period,
        and ends the episode by returning true.
        """
        steps = self.steps(outermost, seed, start, watcher)
        action = None
        while True:
            try:
                observation = steps.send(action)
            except StopIteration as end:
                return end.value
            action = act(observation)

    def steps(
        self, outermost: Env, seed: int, start: ArrayLike | None = None, watcher: Watcher | None = None
    ) -> Generator[Any, Any, Any]:
        """Yield each observation of the episode that `play` plays, and take its action. Return the `Episodes`."""
        self._seed = seed
        self._options = None if start is None else {"state": start}
        self._watcher = watcher
        self._played: Episodes | None = None
        self._has_begun = False
        observation, _ = outermost.reset(seed=seed)
        while self._played is None:
            observation, _, terminated, truncated, _ = outermost.step((yield observation))
            if (terminated or truncated) and self._played is None:
                raise InputError(_ENDS_EARLY)
        return self._played

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=self._seed, options=self._options or options)
        # A vector environment starts the next episode by itself.
        if self._played is None:
            self._begin(result[0], options)
            self._has_begun = True
        return result

    def step(self, action: Any) -> Step:
        result = self.env.step(action)
        if self._played is None:
            self._add(action, result)
        return result

    def _begin(self, observation: Any, options: object) -> None:
        raise NotImplementedError

    def _add(self, action: Any, step: Step) -> None:
        raise NotImplementedError


class CostRecorder(Recorder):
    """Gives the `Scores` of our own environment."""

    trial_seed = seeds.VALIDATION

    def __init__(self, settings: Settings, record: bool = False) -> None:
        super().__init__(bare := bare_env(settings))
        self.has_chunks = settings.chunk is not None
        self._simulator = bare.simulator
        self._record = record
        bare.within_step = self._add_period

    def _begin(self, observation: Any, options: object) -> None:
        if options or self._has_begun:
            raise InputError(_ENDS_EARLY)
        self._tally = Tally(self._simulator, self._record)
        self._show(False)

    def _add(self, action: Any, step: Step) -> None:
        self._add_period(step[2] or step[3])

    def _add_period(self, ended: bool = False) -> None:
        if self._played is None:
            self._tally.add()
            self._show(ended)

    def _show(self, ended: bool) -> None:
        if (self._watcher and self._watcher(self._simulator)) or ended:
            self._played = self._tally.scores()


@dataclass
class Totals(Episodes):
    """What episodes of somebody else's environment add up to."""

    returns: Array
    steps: NDArray[np.int64]
    terminated: Flags
    # A digest of the actions. Returns would not tell two ways of playing apart, where every good one gets the highest.
    actions: NDArray[np.str_]
    trajectories: Trajectories

    def agree_with(self, other: "Totals", share: float, index: int = 0) -> bool:
        fields = "returns", "steps", "terminated", "actions"
        return all(getattr(self, name)[0] == getattr(other, name)[index] for name in fields)


class ReturnRecorder(Recorder):
    """Gives the `Totals` of any environment."""

    trial_seed = TRIAL_SEED

    def __init__(self, env: Env, has_chunks: bool, is_limited: bool, record: bool) -> None:
        super().__init__(env)
        self.has_chunks = has_chunks
        self._record = record
        self._most_steps = math.inf if is_limited else _MOST_STEPS

    def _begin(self, observation: Any, options: object) -> None:
        self._total = 0.0
        self._steps = 0
        self._actions = hashlib.sha256()
        self._rows: dict[str, list[Array]] = {}
        self._note("observation", observation, self.observation_space)

    def _note(self, name: str, value: Any, space: gymnasium.Space[Any] | None = None) -> None:
        if self._record:
            numbers = flatten(space, value) if space is not None and space.shape is None else value
            self._rows.setdefault(name, []).append(np.array(numbers, float))

    def _add(self, action: Any, step: Step) -> None:
        observation, reward, terminated, truncated, info = step
        self._note("observation", observation, self.observation_space)
        self._note("action", action, self.action_space)
        self._note("reward", reward)
        self._actions.update(action.tobytes() if isinstance(action, np.ndarray) else pickle.dumps(action))
        self._total += float(reward)
        # With chunks, our wrapper says how many of the environment's steps this was.
        self._steps += info["steps_taken"] if "stale_steps" in info else 1
        if terminated or truncated:
            if not math.isfinite(self._total):
                raise InputError(f"the return of the episode with seed {self._seed} is {self._total}")
            sums = self._total, self._steps, bool(terminated), self._actions.hexdigest()
            returns, steps, ended, actions = (np.array([each]) for each in sums)
            rows = {name: np.array([each]) for name, each in self._rows.items()}
            self._played = Totals(returns, steps, ended, actions, rows)
        elif self._steps >= self._most_steps:
            raise InputError(f'an episode has not ended after {self._steps:,} steps: give a duration, as "500 steps"')
