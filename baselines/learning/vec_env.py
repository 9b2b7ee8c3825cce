"""Stable-Baselines3's `VecEnv` on the native vector environment."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from baselines import learning
from baselines.adapters import Adapter
from baselines.controllers.base import State
from baselines.task import DEFAULT_ENV, Task
from delay_gym import InputError
from delay_gym.vector_env import DelayVectorEnv

learning.require()

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper  # noqa: E402

Infos = list[dict[str, Any]]


def make_vec_env(env: Any = DEFAULT_ENV, n_envs: int = 1, *, seed: int | None = None, **settings: Any) -> VecEnv:
    """What `DummyVecEnv` over `n_envs` copies of the environment would be, on one kernel.

    `env` is an id or an environment; `render_mode` and `max_episode_steps` may be among the settings.
    """
    own = {key: settings.pop(key) for key in ("render_mode", "max_episode_steps") if key in settings}
    vector = NativeVecEnv(n_envs, **own, **Task(env, settings).given)
    if seed is not None:
        vector.seed(seed)
    return vector


class NativeVecEnv(VecEnv):
    def __init__(self, n_envs: int, **arguments: Any) -> None:
        self._native = DelayVectorEnv(n_envs, AutoresetMode.DISABLED, **arguments)
        super().__init__(self._native.num_envs, self._native.single_observation_space, self._native.single_action_space)
        self.metadata = {key: self._native.metadata[key] for key in ("render_modes", "render_fps")}

    def reset(self) -> Any:
        observation = np.empty(self._native.observation_space.shape or (), np.float32)
        # Slots with options of their own are reset one by one, the others together.
        plain = np.array([not options for options in self._options])
        if not plain.all() and not self._native._simulator.running:
            self._native.reset()
        for slot in np.flatnonzero(~plain):
            self._restart(np.arange(self.num_envs) == slot, observation, self._seeds, self._options[slot])
        if plain.any():
            self._restart(plain, observation, self._seeds, {})
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, Infos]:
        observation, reward, terminated, truncated, info = self._native.step(self._actions)
        observation, ended = np.ascontiguousarray(observation), terminated | truncated
        columns = (
            info["time"].tolist(),
            info["state"],
            info["error"],
            info["cost"].tolist(),
            (truncated & ~terminated).tolist(),
        )
        infos = [
            {"time": time, "state": state, "error": error, "cost": cost, "TimeLimit.truncated": timed_out}
            for time, state, error, cost, timed_out in zip(*columns, strict=True)
        ]
        if ended.any():
            for slot in np.flatnonzero(ended):
                infos[slot]["terminal_observation"] = observation[slot].copy()
            self._restart(ended, observation, None, {})
        return observation, reward.astype(np.float32), ended, infos

    def _restart(self, mask: Any, observation: Any, seeds: Any, options: dict[str, Any]) -> None:
        fresh, info = self._native.reset(seed=seeds, options=options | {"reset_mask": mask})
        observation[mask] = fresh[mask]
        for slot in np.flatnonzero(mask):
            self.reset_infos[slot] = {"time": 0.0, "state": info["state"][slot], "error": info["error"][slot]}

    def close(self) -> None:
        self._native.close()

    def get_images(self) -> Any:
        return self._native.render() or [None] * self.num_envs

    def _count(self, indices: int | Iterable[int] | None) -> int:
        return len(list(self._get_indices(indices)))

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        name = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        return [getattr(self._native, name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise InputError(f"cannot set {attr_name!r}: the settings are immutable, so make a new environment")

    def env_method(self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any) -> list[Any]:
        if method_name != "render":
            raise InputError(f"cannot call {method_name!r} on single slots, which are not objects; only 'render' works")
        images = self.get_images()
        return [images[slot] for slot in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self._count(indices)


class AdaptedVecEnv(VecEnvWrapper):
    """The environment as an agent's network meets it."""

    def __init__(self, venv: VecEnv, adapter: Adapter) -> None:
        super().__init__(venv, observation_space=adapter.space)
        self._adapter = adapter
        self._memory: State = ()

    def reset(self) -> Any:
        features, self._memory = self._adapter.observe(self.venv.reset(), None, None)  # type: ignore[arg-type]
        return features

    def step_async(self, actions: Any) -> None:
        sent, self._memory = self._adapter.act(actions, self._memory)
        self.venv.step_async(sent)

    def step_wait(self) -> tuple[Any, Any, Any, Infos]:
        observation, reward, ended, infos = self.venv.step_wait()
        if ended.any():
            last = np.array(
                [info.get("terminal_observation", row) for info, row in zip(infos, observation, strict=True)]
            )
            final = self._adapter.observe(last, self._memory, None)[0]
            for slot in np.flatnonzero(ended):
                infos[slot]["terminal_observation"] = final[slot]
        features, self._memory = self._adapter.observe(observation, self._memory, ended)  # type: ignore[arg-type]
        return features, reward, ended, infos
