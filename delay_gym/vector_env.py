"""The native vector environment."""

import numbers
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from delay_gym import limits, values
from delay_gym.compiling.records import Flags
from delay_gym.env_base import WithSettings
from delay_gym.rendering import make_viewers
from delay_gym.settings import Settings
from delay_gym.settings.layout import spaces
from delay_gym.simulation.batch import Batch
from delay_gym.simulation.outputs import Outputs
from delay_gym.simulation.seeding import assigned_seeds


class DelayVectorEnv(WithSettings, VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `DelayEnv` on one kernel. After `reset(seed=s)`, slot i is the one seeded s + i.

    Arguments: `autoreset_mode` (an `AutoresetMode` or its value), `max_episode_steps`, `render_mode` and the
    settings. Reset options: `reset_mask`, and `state` for all slots or with a row for each.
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
        self.batch = Batch(Settings(**settings), num_envs, step_limit, restart_finished=self._next_step)
        self.num_envs = self.batch.slots
        self._adopt(self.batch.shards[0])
        self.single_observation_space, self.single_action_space = spaces(self.settings)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        fps = max(1, round(1 / self.settings.period))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode, "render_fps": fps}
        self._viewers = make_viewers(render_mode, self.metadata["render_modes"], self.settings, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        given = values.known_keys("reset option", options or {}, ["state", "reset_mask"])
        mask = given.get("reset_mask", self._everyone)
        if not isinstance(mask, np.ndarray) or mask.dtype != bool or mask.shape != (self.num_envs,):
            raise values.refuse("options['reset_mask']", mask, f"a bool array of shape ({self.num_envs},)")
        seeds = assigned_seeds(self._np_random, self._own_generator, self.num_envs) if seed is None else seed
        if isinstance(seed, numbers.Integral):
            seeds = range(int(seed), int(seed) + self.num_envs)
        elif seed is not None and (not values.is_sequence(seed) or len(seed) != self.num_envs):
            raise values.refuse("seed", seed, f"a whole number or a list of {self.num_envs}")
        fresh = self.batch.reset(seeds, mask, given.get("state"))
        if isinstance(seed, numbers.Integral):
            super().reset(seed=int(seed))
        if seed is not None:
            self._own_generator = self._np_random
        self._record(mask)
        return fresh.observation, _info(fresh, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self.batch.ended and not self._next_step:
            raise ResetNeeded("autoreset is disabled and an episode has ended: reset it with options['reset_mask']")
        now = self.batch.step(actions)
        self._record(self._everyone)
        if not (self._same_step and self.batch.ended):
            return now.observation, now.reward, now.terminated, now.truncated, _info(now, self._everyone)
        ended, last = now.terminated | now.truncated, np.full(self.num_envs, None, object)
        for slot in np.flatnonzero(ended):
            last[slot] = now.observation[slot].copy()
        fresh, final = self.batch.reset(None, ended), {"final_obs": last, "final_info": _info(now, ended)}
        self._record(ended)
        info = _info(fresh, self._everyone) | final | {f"_{key}": ended.copy() for key in final}
        return fresh.observation, now.reward, now.terminated, now.truncated, info

    def render(self) -> Any:
        return tuple(viewer.render() for viewer in self._viewers) or None

    def _record(self, mask: Flags) -> None:
        for viewer in self._viewers:
            if mask[viewer.slot]:
                # No more slots can be drawn than fit one shard.
                viewer.record(self.batch.shards[0])


def _info(outputs: Outputs, valid: Flags) -> dict[str, Any]:
    return {
        "time": outputs.time,
        "_time": valid.copy(),
        "state": outputs.state,
        "_state": valid.copy(),
        "error": outputs.error,
        "_error": valid.copy(),
        "cost": outputs.cost,
        "_cost": valid.copy(),
    }
