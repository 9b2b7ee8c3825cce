"""A plain Gymnasium loop, behind copies of a policy's wrappers, on our episodes and by our cost."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import batch_space, create_empty_array, iterate
from numpy.typing import ArrayLike

from baselines.tasks.copies import Original
from baselines.tasks.environments import inner_of, is_passive, is_vec_normalize, is_vector, outer_spaces
from baselines.tasks.rollout import Scores, Tally
from delay_gym import InputError, Settings
from delay_gym.env import DelayEnv
from delay_gym.simulation.simulator import Simulator

Watcher = Callable[[Simulator], object]
Env = gymnasium.Env[Any, Any]
Step = tuple[Any, Any, bool, bool, dict[str, Any]]
ENDS_EARLY = "a wrapper sets the start of an episode, or ends it early: pass the environment without it"


def bare_env(settings: Settings) -> DelayEnv:
    # Its doubts are told once, with the result.
    with warnings.catch_warnings(action="ignore"):
        return DelayEnv(**settings.given())


class Loop:
    """Plays one episode after another. `layers` are wrappers, outermost first, and are left untouched."""

    def __init__(self, settings: Settings, layers: Sequence[Any]) -> None:
        self._recorder = _Recorder(bare_env(settings))
        self.env = rebuilt(layers, self._recorder)

    def play(
        self, act: Callable[[Any], Any], seed: int, start: ArrayLike | None = None, watcher: Watcher | None = None
    ) -> Scores:
        """`watcher` is shown the reset and each period, and ends the episode by returning true."""
        recorder = self._recorder
        recorder.prepare(seed, start, watcher)
        observation, _ = self.env.reset(seed=seed)
        while not recorder.is_over:
            observation, _, terminated, truncated, _ = self.env.step(act(observation))
            if (terminated or truncated) and not recorder.is_over:
                raise InputError(ENDS_EARLY)
        return recorder.scores


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Lies under all wrappers, so that none can change the episode's seed or what it is charged."""

    scores: Scores

    def __init__(self, bare: DelayEnv) -> None:
        super().__init__(bare)
        self._simulator = bare.simulator
        bare.within_step = self._add

    def prepare(self, seed: int, start: ArrayLike | None, watcher: Watcher | None) -> None:
        self._seed = seed
        self._options = None if start is None else {"state": start}
        self._watcher = watcher
        self._tally: Tally | None = None
        self.is_over = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options or (self._tally is not None and not self.is_over):
            raise InputError(ENDS_EARLY)
        result = self.env.reset(seed=self._seed, options=self._options)
        # A vector environment starts the next episode by itself.
        if not self.is_over:
            self._tally = Tally(self._simulator)
            self._show(False)
        return result

    def step(self, action: Any) -> Step:
        result = self.env.step(action)
        self._add(result[2] or result[3])
        return result

    def _add(self, ended: bool = False) -> None:
        if self._tally is not None and not self.is_over:
            self._tally.add()
            self._show(ended)

    def _show(self, ended: bool) -> None:
        assert self._tally is not None
        if (self._watcher and self._watcher(self._simulator)) or ended:
            self.is_over = True
            self.scores = self._tally.scores()


def rebuilt(layers: Sequence[Any], base: Env, seed: int | None = None) -> Env:
    """Copies of the wrappers around `base`, with their statistics frozen, as one environment.

    With a `seed`, their own generators of random numbers start from it.
    """
    env: Any = base
    twins: dict[int, object] = {}
    width = max((each.num_envs for each in layers if is_vector(each) and not is_vec_normalize(each)), default=1)
    for layer in reversed(layers):
        if is_vector(layer) and not is_vector(env):
            env = _vector_of(env, width, of_sb3=hasattr(layer, "env_method"))
        if is_ours(layer):
            env = layer.remade_around(env)
        elif is_vec_normalize(layer):
            env = _frozen_normaliser(layer, env)
        else:
            env = _copied(layer, twins | _stand_ins(layer, env, base.unwrapped), seed)
        twins[id(layer)] = env
    return _FirstOf(env) if is_vector(env) else env


def is_ours(layer: object) -> bool:
    """Whether it can be made again for other settings, as `ResidualWrapper` can."""
    return hasattr(type(layer), "remade_around")


def _frozen_normaliser(layer: Any, inner: Any) -> Any:
    """One that was read from a file lies around nothing."""
    same = {name: vars(layer)[name] for name in ("clip_obs", "epsilon", "norm_obs_keys")}
    twin = type(layer)(inner, training=False, norm_reward=False, **same)
    twin.obs_rms = layer.obs_rms
    return twin


def _stand_ins(layer: Any, inner: Any, bare: Any) -> dict[int, object]:
    """Whatever refers to what lay under a wrapper, a closure too, must refer to what lies under its copy."""
    chain = [inner_of(layer)]
    while (deeper := inner_of(chain[-1])) is not None:
        chain.append(deeper)
    stand_ins: dict[int, object] = {id(each): inner for each in chain if is_passive(each)}
    if isinstance(chain[-1], DelayEnv):
        stand_ins[id(chain[-1].simulator)] = bare.simulator
    if isinstance(chain[-1], gymnasium.Env):
        stand_ins[id(chain[-1])] = bare
    return stand_ins | {id(chain[0]): inner}


def _copied(layer: Any, stand_ins: dict[int, object], seed: int | None) -> Any:
    twin = object.__new__(type(layer))
    own = {name: value for name, value in vars(layer).items() if name != "class_attributes"}
    vars(twin).update(vars(layer) | Original(own, stand_ins | {id(layer): twin}).copy(seed))
    vars(twin).update({switch: False for switch in ("training", "_update_running_mean") if switch in own})
    if not is_vector(layer):
        # Some write their spaces into the environment under them.
        twin.observation_space, twin.action_space = outer_spaces(layer)
    return twin


def _vector_of(env: Env, width: int, of_sb3: bool) -> Any:
    """A vector wrapper's buffers have a fixed number of rows. The first is played, and the others stand idle."""
    makers = [lambda: env, *[lambda: _Idle(env)] * (width - 1)]
    return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers) if of_sb3 else SyncVectorEnv(makers)


class _Idle(gymnasium.Env[Any, Any]):
    def __init__(self, like: Env) -> None:
        self.observation_space, self.action_space = outer_spaces(like)
        self._observation = next(
            iterate(batch_space(self.observation_space), create_empty_array(self.observation_space))
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._observation, {}

    def step(self, action: Any) -> Step:
        return self._observation, 0.0, False, False, {}


class _FirstOf(gymnasium.Env[Any, Any]):
    """The first environment of a vector one, Gymnasium's or Stable-Baselines3's."""

    def __init__(self, vector: Any) -> None:
        self.observation_space, self.action_space = outer_spaces(vector)
        self._vector = vector
        self._of_sb3 = hasattr(vector, "env_method")
        self._rows = batch_space(self.observation_space, vector.num_envs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self._of_sb3:
            self._vector.seed(seed)
        return self._first(self._vector.reset() if self._of_sb3 else self._vector.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> Step:
        observations, rewards, *flags, _ = self._vector.step(np.array([action] * self._vector.num_envs))
        return self._first(observations), rewards[0], any(each[0] for each in flags), False, {}

    def _first(self, observations: Any) -> Any:
        return next(iterate(self._rows, observations))
