"""Copies of a policy's wrappers, around the environment in which it is scored."""

import sys
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import batch_space, create_empty_array, iterate

from baselines.tasks.copies import Original
from baselines.tasks.environments import inner_of, is_passive, is_vec_normalize, is_vector, outer_spaces
from baselines.tasks.gym_source import Env
from baselines.tasks.recorders import Step
from delay_gym.env import DelayEnv


def split_normaliser(layers: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return an outermost `VecNormalize`, or None, and the other wrappers.

    Its statistics are a function of the observation, so it needs no environment under it.
    """
    return (layers[0], list(layers[1:])) if layers and is_vec_normalize(layers[0]) else (None, list(layers))


def rebuilt(layers: Sequence[Any], base: Env, seed: int | None = None) -> Env:
    """Return copies of the wrappers around `base`, with their statistics frozen, as one environment.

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
    """Return whether the wrapper can be made again for other settings, as `ResidualWrapper` can."""
    return hasattr(type(layer), "remade_around")


def _frozen_normaliser(layer: Any, inner: Any) -> Any:
    """Make the normaliser anew around `inner`, since one that was read from a file lies around nothing."""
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
    """Return a vector as wide as a wrapper's buffers. Its first row is played, and the others stand idle."""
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
