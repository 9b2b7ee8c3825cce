"""The native vector environment."""

import numbers
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from delay_gym import limits, values
from delay_gym.compiling.records import Flags
from delay_gym.env_base import OnSimulator
from delay_gym.rendering import make_viewers
from delay_gym.settings import Settings
from delay_gym.settings.layout import spaces
from delay_gym.simulation.simulator import Simulator


class DelayVectorEnv(OnSimulator, VectorEnv[Any, Any, Any]):
    """A batch of environments that step together in compiled code, as `gym.make_vec` gives it.

    Actions, observations, rewards and infos are those of `delay_gym.env.DelayEnv`, with a leading batch axis.

    Randomness:
        After `reset(seed=s)`, environment i equals a single environment seeded s + i, episode after episode. `seed` may
        also be a list with one for each.
    Reset options:
        `reset_mask`, a bool array that says which environments to reset. `state` and `system_delay`, either one for all
        environments or one for each.
    Arguments:
        `num_envs`. `autoreset_mode`, which is "NextStep", "SameStep", "Disabled" or an `AutoresetMode`.
        `max_episode_steps`, which can only cut an episode short. `render_mode`, which can be "rgb_array". The settings
        that `help(delay_gym.Settings)` lists, which are kept in `settings`.
    """

    metadata = {"render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(values.choice("autoreset_mode", autoreset_mode, names))
        step_limit = None
        if max_episode_steps not in (None, -1):
            step_limit = values.whole("max_episode_steps", max_episode_steps, 1, limits.EPISODE_STEPS)
        self._next_step = autoreset_mode is AutoresetMode.NEXT_STEP
        self._same_step = autoreset_mode is AutoresetMode.SAME_STEP
        checked = Settings(**settings)
        self._has_long_steps = checked.every > 1
        restarts = self._next_step and not self._has_long_steps
        self._adopt(Simulator(checked, num_envs, step_limit=step_limit, restart_finished=restarts))
        self.num_envs = self.simulator.num_envs
        self._action_shape = self.num_envs, *checked.action_shape
        self._ended = 0
        # After a long step, those whose episode ended in it.
        self._finished = np.zeros(self.num_envs, bool)
        self.single_observation_space, self.single_action_space = spaces(self.settings)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        fps = max(1, round(1 / self.settings.period))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode, "render_fps": fps}
        self._viewers = make_viewers(render_mode, self.metadata["render_modes"], self.settings, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)
        # Freeing a large block teaches glibc to keep the memory of a step's results, instead of faulting it in anew.
        np.empty(min(300 * self.num_envs, 31 * 2**20), np.uint8)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        given = values.known_keys("reset option", options or {}, ["state", "system_delay", "reset_mask"])
        mask = given.pop("reset_mask", self._everyone)
        if not isinstance(mask, np.ndarray) or mask.dtype != bool or mask.shape != (self.num_envs,):
            raise values.refuse("options['reset_mask']", mask, f"a bool array of shape ({self.num_envs},)")
        seeds = self._assigned_seeds() if seed is None else seed
        if isinstance(seed, numbers.Integral):
            seeds = range(int(seed), int(seed) + self.num_envs)
        elif seed is not None and (not values.is_sequence(seed) or len(seed) != self.num_envs):
            raise values.refuse("seed", seed, f"a whole number or a list of {self.num_envs}")
        observation = self._start(seeds, mask, **given)
        if isinstance(seed, numbers.Integral):
            super().reset(seed=int(seed))
        if seed is not None:
            self._own_generator = self._np_random
        return observation, self._info(mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._ended and not self._next_step:
            raise ResetNeeded("autoreset is disabled and an episode has ended: reset it with options['reset_mask']")
        observation = np.empty_like(self.simulator.observation)
        if self._has_long_steps:
            observation, reward, terminated, truncated, info = self._long_step(actions, observation)
        else:
            self._ended = self.simulator.step(actions, self._action_shape, observation)
            self._record(self._everyone)
            now = self.simulator.now
            reward, terminated, truncated = now.reward.copy(), now.terminated.copy(), now.truncated.copy()
            info = self._info(self._everyone)
        if not (self._same_step and self._ended):
            return observation, reward, terminated, truncated, info
        ended = terminated | truncated
        last = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended):
            last[index] = observation[index].copy()
        final_info = {key: ended.copy() if key.startswith("_") else value for key, value in info.items()}
        final = {"final_obs": last, "final_info": final_info, "_final_obs": ended, "_final_info": ended.copy()}
        observation = self._start(None, ended)
        restarted = self._info(self._everyone) | {"cost": np.where(ended, 0.0, info["cost"])}
        return observation, reward, terminated, truncated, restarted | final

    def _long_step(self, actions: Any, observation: Any) -> tuple[Any, Any, Flags, Flags, dict[str, Any]]:
        """Take a step of several periods. An episode that ends within them runs on, and is reported as at its end."""
        now = self.simulator.now
        restarting = self._finished
        going = ~restarting
        reward, cost = np.zeros((2, self.num_envs))
        terminated, truncated = np.zeros((2, self.num_envs), bool)
        endings = []
        for ended in self.simulator.decide(actions, self._action_shape, observation):
            reward += np.where(going, now.reward, 0.0)
            cost += np.where(going, now.cost, 0.0)
            self._record(going)
            if ended and len(ending := np.flatnonzero(going & (now.terminated | now.truncated))):
                terminated[ending] = now.terminated[ending]
                truncated[ending] = now.truncated[ending]
                endings.append((ending, observation[ending], self._info(self._everyone)))
                going[ending] = False
        if restarting.any():
            observation = self._start(None, restarting)
        info = self._info(self._everyone)
        for ending, last_observation, last_info in endings:
            observation[ending] = last_observation
            for key in info:
                if not key.startswith("_"):
                    info[key][ending] = last_info[key][ending]
        self._finished = terminated | truncated
        self._ended = int(self._finished.sum())
        return observation, reward, terminated, truncated, info | {"cost": cost}

    def render(self) -> Any:
        return tuple(viewer.render() for viewer in self._viewers) or None

    def _start(self, seeds: Any, mask: Flags, **given: Any) -> Any:
        observation = np.empty_like(self.simulator.observation)
        self._ended = self.simulator.reset(seeds, mask, out=observation, **given)
        if self._has_long_steps:
            self._finished = self._finished & ~mask
            self._ended = int(self._finished.sum())
        self._record(mask)
        return observation

    def _record(self, mask: Flags) -> None:
        for viewer in self._viewers:
            if mask[viewer.index]:
                viewer.record(self.simulator)

    def _info(self, valid: Flags) -> dict[str, Any]:
        state, error = self.simulator.state_and_error()
        info = {
            "time": self.simulator.now.time.copy(),
            "_time": valid.copy(),
            "state": state,
            "_state": valid.copy(),
            "error": error,
            "_error": valid.copy(),
            "cost": self.simulator.now.cost.copy(),
            "_cost": valid.copy(),
        }
        if self.settings.sensor == "outputs":
            info |= {"output": self.simulator.outputs(), "_output": valid.copy()}
        if self.settings.chunk:
            info |= {"stale_time": self.simulator.now.stale_time.copy(), "_stale_time": valid.copy()}
        return info
