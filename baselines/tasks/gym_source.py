"""Somebody else's Gymnasium environment: how to tell it from ours, how to get one, and what a trial of it shows."""

import contextlib
import copy
import dataclasses
import hashlib
import importlib
import pickle
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from baselines.tasks.copies import seeded
from baselines.tasks.environments import stack_of
from baselines.tasks.seeds import REPORTING
from delay_gym import InputError
from delay_gym.env import DelayEnv
from delay_gym.wrappers import DelayAction, DelayMujoco
from delay_gym.wrappers.delay_action import step_seconds
from delay_gym.wrappers.servos import model_of

Env = gymnasium.Env[Any, Any]
# Nothing is reported on it, and it fits the 32 bits that older environments take.
TRIAL_SEED = REPORTING - 1
_TRIAL_STEPS = 20


def is_gym_env(env: object) -> bool:
    """Return whether it is a single environment, or the id of one, that is not ours. A mistake is told elsewhere."""
    if not isinstance(env, str):
        return isinstance(env, gymnasium.Env) and not isinstance(env.unwrapped, DelayEnv)
    spec = _spec_of(env)
    if spec is None or str(spec.entry_point).startswith("delay_gym."):
        return False
    with contextlib.closing(_made(spec)) as made:
        return is_gym_env(made)


def _spec_of(name: str) -> EnvSpec | None:
    module, _, env_id = name.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
    except (ImportError, ValueError, TypeError):
        return None
    return gymnasium.registry.get(env_id)


def _made(spec: EnvSpec, **arguments: Any) -> Env:
    try:
        return gymnasium.make(spec, disable_env_checker=True, **arguments)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"env={spec.id!r} cannot be made: {error}") from error


class GymSource:
    """An id, of which each use makes an environment, or an environment, which is used itself.

    A copy would not do: that of a MuJoCo environment is made anew, and loses what was changed in its model.
    """

    def __init__(self, env: Any) -> None:
        self.spec = _spec_of(env) if isinstance(env, str) else None
        self._instance: Any = None if self.spec else env
        self.name = env if self.spec else f"<{env.spec.id if env.spec else type(env.unwrapped).__name__}, an object>"
        with self.opened() as made, warnings.catch_warnings(action="ignore"):
            stack = stack_of(made)
            if any(isinstance(each, gymnasium.wrappers.NormalizeReward) for each in stack.layers):
                raise InputError("env has a NormalizeReward, so its returns mean nothing: pass it without that wrapper")
            self.is_delayed = any(isinstance(each, DelayAction | DelayMujoco) for each in stack.layers)
            self.step_limit = stack.step_limit
            self.period = _period(made)
            self.is_mujoco = model_of(made) is not None
            self.is_exact = self.is_mujoco and _can_be_cut(made)
            # With it, a stored result is not reused after a change in a file that we cannot see being read.
            self.trial = _trial(made)
        with self.opened() as again, warnings.catch_warnings(action="ignore"):
            self.repeats = self.trial == _trial(again)

    @property
    def is_gymnasiums_own(self) -> bool:
        """Whether it is the id of a task whose copies share nothing, and whose seed alone fixes an episode."""
        spec = self.spec
        if spec is None or spec.additional_wrappers or spec.kwargs.get("render_mode"):
            return False
        return str(spec.entry_point).startswith(("gymnasium.envs.mujoco.", "gymnasium.envs.classic_control."))

    def made(self, steps: int | None = None, render_mode: str | None = None) -> Env:
        """Return a new environment, with episodes of at most so many steps if they are given."""
        if self.spec is None:
            raise InputError(f"{self.name} cannot be made again: register it, and give its id")
        spec = dataclasses.replace(self.spec, max_episode_steps=steps or self.spec.max_episode_steps)
        return _made(spec, **({"render_mode": render_mode} if render_mode else {}))

    @contextlib.contextmanager
    def opened(self, steps: int | None = None) -> Iterator[Env]:
        """Yield the environment, with episodes of at most so many steps if they are given."""
        if self.spec:
            with self.made(steps) as made:
                yield made
            return
        if steps and steps > (limit := self.step_limit or steps):
            raise InputError(f"duration makes {steps} steps, but the TimeLimit of env ends an episode after {limit}")
        with contextlib.ExitStack() as restore:
            for layer in stack_of(self._instance).layers:
                if vars(layer).get("_update_running_mean"):
                    restore.callback(setattr, layer, "_update_running_mean", True)
                    layer._update_running_mean = False
            yield gymnasium.wrappers.TimeLimit(self._instance, steps) if steps else self._instance


def _period(env: Any) -> float | None:
    """Return the seconds of a step. MuJoCo's clock also shows a wrapper that repeats actions."""
    if model_of(env) is None:
        return step_seconds(env)
    env.reset(seed=TRIAL_SEED)
    before = env.unwrapped.data.time
    env.step(random_actions(env, TRIAL_SEED).sample())
    return float(f"{env.unwrapped.data.time - before:.12g}") or None


def _can_be_cut(env: Env) -> bool:
    try:
        delayed = DelayMujoco(env)
        delayed.reset(seed=TRIAL_SEED)
        delayed.step(random_actions(env, TRIAL_SEED).sample())
    except InputError:
        return False
    return True


def random_actions(env: Env, seed: int) -> gymnasium.Space[Any]:
    """Return a seeded copy of the action space. Its numbers differ from the environment's at this seed."""
    space = copy.deepcopy(env.action_space)
    space.seed(seed + 2**32)
    return space


def _trial(env: Env) -> str:
    """Return a digest of a few random steps, and of a MuJoCo model."""
    actions = random_actions(env, TRIAL_SEED)
    with seeded(TRIAL_SEED):
        content = hashlib.sha256(pickle.dumps((env.reset(seed=TRIAL_SEED)[0], model_of(env))))
        for _ in range(_TRIAL_STEPS):
            observation, reward, terminated, truncated, _ = env.step(actions.sample())
            content.update(pickle.dumps((observation, reward)))
            if terminated or truncated:
                break
    return content.hexdigest()[:16]
