"""Stable-Baselines3's `VecEnv` for a task: on the native vector environment, or on copies of any other."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import TimeLimit

from baselines import learning
from baselines.controllers.base import Actions, State
from baselines.policies.adapters import Adapter, Features
from baselines.tasks.choosing import task_in
from baselines.tasks.gym_source import is_gym_env
from baselines.tasks.gym_task import GymTask
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from baselines.tasks.rollout import Flags
from delay_gym import InputError, limits, values
from delay_gym.vector_env import DelayVectorEnv

learning.require()

from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecMonitor  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn  # noqa: E402

Infos = list[dict[str, Any]]


def make_vec_env(env: Any = DEFAULT_ENV, n_envs: int = 1, *, seed: int | None = None, **settings: Any) -> VecEnv:
    """Return a Stable-Baselines3 `VecEnv` of delayed environments, for a training loop of your own.

    For one of our environments, it matches a `DummyVecEnv` step for step, but simulates all copies in one batch. For
    any other, it is a `DummyVecEnv` of copies behind a delay wrapper. It needs the `train` extra.

    Args:
        env: the id of any Gymnasium environment, or one of our own as an object.
        n_envs: the number of copies.
        seed: seeds copy i with `seed + i` at the first reset. Keep these seeds below 1,000,000, where the reported
            episodes begin. None leaves the seeding to the model.
        **settings: the settings that `evaluate` takes, such as `system_delay=0.3` in seconds, and also `render_mode`
            and `max_episode_steps`. In an environment that is not ours, give `observe_actions=True` to show the
            actions in flight, and `reveal=True` for the undelayed observation in each `info`.

    Returns:
        The `VecEnv`, which has not been reset yet.

    Example:
        >>> import baselines
        >>> envs = baselines.make_vec_env("Pendulum-v1", n_envs=4, system_delay="2 steps", observe_actions=True)
        >>> envs.reset().shape  # Pendulum's three numbers, and two actions
        (4, 5)
    """
    own = {key: settings.pop(key) for key in ("render_mode", "max_episode_steps") if key in settings}
    vector: VecEnv
    if is_gym_env(env):
        reveal = values.flag("reveal", settings.pop("reveal", False))
        task = task_in(env, settings)[0]
        assert isinstance(task, GymTask)
        vector = copies_of(task, n_envs, **own, reveal=reveal)
    else:
        vector = NativeVecEnv(n_envs, **own, **PlantTask(env, settings).given)
    if seed is not None:
        vector.seed(seed)
    return vector


def copies_of(
    task: GymTask,
    n_envs: int,
    max_episode_steps: int | None = None,
    render_mode: str | None = None,
    reveal: bool = False,
) -> DummyVecEnv:
    def made() -> Any:
        env = task.made(reveal, render_mode)
        if max_episode_steps is None:
            return env
        return TimeLimit(env, values.whole("max_episode_steps", max_episode_steps, 1, limits.EPISODE_STEPS))

    return DummyVecEnv([made] * values.whole("n_envs", n_envs, 1, limits.ENVIRONMENTS))


def adapted(venv: VecEnv, adapter: Adapter) -> VecEnv:
    """Return the environment as a network meets it, with its returns logged."""
    return VecMonitor(AdaptedVecEnv(venv, adapter))


def _columns(info: dict[str, Any]) -> dict[str, Any]:
    """Return the info without Gymnasium's masks, and with Python's numbers, as a single environment gives them."""
    return {name: each.tolist() if each.ndim == 1 else each for name, each in info.items() if not name.startswith("_")}


class NativeVecEnv(VecEnv):
    """A `VecEnv` on `DelayVectorEnv`.

    A `lean` one has infos only where an episode ends, which is all that training reads.
    """

    def __init__(self, n_envs: int, lean: bool = False, **arguments: Any) -> None:
        self._lean = lean
        self.native = DelayVectorEnv(n_envs, AutoresetMode.DISABLED, **arguments)
        super().__init__(self.native.num_envs, self.native.single_observation_space, self.native.single_action_space)
        self.metadata = {key: self.native.metadata[key] for key in ("render_modes", "render_fps")}

    def reset(self) -> Features:
        observation = np.empty(self.native.observation_space.shape or (), np.float32)
        # Environments with options of their own are reset one by one, the others together.
        plain = np.array([not options for options in self._options])
        if not plain.all() and not self.native.simulator.running:
            self.native.reset()
        for index in np.flatnonzero(~plain):
            self._restart(np.arange(self.num_envs) == index, observation, self._seeds, self._options[index])
        if plain.any():
            self._restart(plain, observation, self._seeds, {})
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: Actions) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, terminated, truncated, info = self.native.step(self._actions)
        ended = terminated | truncated
        infos: Infos = [{}] * self.num_envs if self._lean else self._infos(info, truncated & ~terminated)
        if ended.any():
            for index in np.flatnonzero(ended):
                last = {"terminal_observation": observation[index].copy(), "TimeLimit.truncated": not terminated[index]}
                infos[index] = infos[index] | last
            self._restart(ended, observation, None, {})
        return observation, reward.astype(np.float32), ended, infos

    def _infos(self, info: dict[str, Any], timed_out: Flags) -> Infos:
        columns = _columns(info) | {"TimeLimit.truncated": timed_out.tolist()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _restart(self, mask: Flags, observation: Features, seeds: object, options: dict[str, Any]) -> None:
        fresh, info = self.native.reset(seed=seeds, options=options | {"reset_mask": mask})
        observation[mask] = fresh[mask]
        if not self._lean:
            columns = _columns(info)
            for index in np.flatnonzero(mask):
                self.reset_infos[index] = {name: column[index] for name, column in columns.items()}

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Any:
        return self.native.render() or [None] * self.num_envs

    def _count(self, indices: int | Iterable[int] | None) -> int:
        return len(list(self._get_indices(indices)))

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        name = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        return [getattr(self.native, name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name!r}: the settings are immutable, so make a new environment")

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise InputError(f"cannot call {method_name!r}: the environments are one batch, so only 'render' works")
        images = self.get_images()
        return [images[index] for index in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False] * self._count(indices)


class AdaptedVecEnv(VecEnvWrapper):
    """The environment as an agent's network meets it."""

    def __init__(self, venv: VecEnv, adapter: Adapter) -> None:
        super().__init__(venv, observation_space=adapter.space)
        self._adapter = adapter
        self._memory: State = ()

    def reset(self) -> Features:
        features, self._memory = self._adapter.observe(self.venv.reset(), None, None)  # type: ignore[arg-type]
        return features

    def step_async(self, actions: Actions) -> None:
        sent, self._memory = self._adapter.act(actions, self._memory)
        self.venv.step_async(sent)

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, ended, infos = self.venv.step_wait()
        if ended.any():
            last = np.array(observation)
            last[ended] = [infos[index]["terminal_observation"] for index in np.flatnonzero(ended)]
            final = self._adapter.observe(last, self._memory, None)[0]
            for index in np.flatnonzero(ended):
                infos[index]["terminal_observation"] = final[index]
        features, self._memory = self._adapter.observe(observation, self._memory, ended)  # type: ignore[arg-type]
        return features, reward, ended, infos


class CentredReward(VecEnvWrapper):
    """A wrapper that takes 1 for each period off every reward, and off those that a terminated episode forgoes.

    The best policy stays the same, but the critic need not learn a large constant under a small signal.
    """

    def __init__(self, venv: VecEnv, gamma: float, periods: int) -> None:
        super().__init__(venv)
        self._periods = periods
        self._forgone = periods * gamma / (1 - gamma)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, ended, infos = self.venv.step_wait()
        reward = reward - self._periods
        for index in np.flatnonzero(ended):
            reward[index] -= 0 if infos[index]["TimeLimit.truncated"] else self._forgone
        return observation, reward, ended, infos
