"""The native vector environment."""

import numbers
import warnings
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from delay_gym import limits, values
from delay_gym.compiling.records import Flags
from delay_gym.rendering import make_viewers
from delay_gym.settings import Settings
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.simulation.seeding import assigned_seeds
from delay_gym.simulation.simulator import Simulator
from delay_gym.simulation.transposing import by_slot


class DelayVectorEnv(VectorEnv[Any, Any, Any]):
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
        self._simulator = Simulator(
            Settings(**settings), num_envs, step_limit=step_limit, restart_finished=self._next_step
        )
        self.num_envs = self._simulator.slots
        for doubt in self.settings.doubts():
            warnings.warn(doubt, stacklevel=2)
        self.observation_layout = observation_layout(self.settings)
        self.single_observation_space, self.single_action_space = spaces(self.settings)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        fps = max(1, round(1 / self.settings.period))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode, "render_fps": fps}
        self._viewers = make_viewers(render_mode, self.metadata["render_modes"], self.settings, self.num_envs)
        self._action_shape = (self.num_envs, self.settings.plant.inputs)
        self._everyone = np.ones(self.num_envs, bool)
        # Freeing a large block teaches glibc to keep the memory of a step's results, instead of faulting it in anew.
        np.empty(min(300 * self.num_envs, 31 * 2**20), np.uint8)
        self._ended = 0
        self._own_generator: np.random.Generator | None = None

    @property
    def settings(self) -> Settings:
        return self._simulator.settings

    @settings.setter
    def settings(self, value: object) -> None:
        raise values.InputError("settings cannot be assigned: they are immutable, so make a new environment")

    @property
    def simulator(self) -> Simulator:
        """Serves `baselines`."""
        return self._simulator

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
        self._ended = self._simulator.reset(seeds, mask, given.get("state"))
        if isinstance(seed, numbers.Integral):
            super().reset(seed=int(seed))
        if seed is not None:
            self._own_generator = self._np_random
        self._record(mask)
        return self._simulator.observations(), self._info(mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._ended and not self._next_step:
            raise ResetNeeded("autoreset is disabled and an episode has ended: reset it with options['reset_mask']")
        self._ended = self._simulator.step(actions, self._action_shape)
        w = self._simulator.now
        if self._viewers:
            self._record(self._everyone)
        reward, terminated, truncated = w.reward.copy(), w.terminated.copy(), w.truncated.copy()
        info = self._restart(terminated | truncated) if self._same_step and self._ended else self._info(self._everyone)
        return self._simulator.observations(), reward, terminated, truncated, info

    def render(self) -> Any:
        return tuple(viewer.render() for viewer in self._viewers) or None

    def _restart(self, ended: Flags) -> dict[str, Any]:
        w = self._simulator.now
        final_info, final_observation = self._info(ended), np.full(self.num_envs, None, object)
        for slot in np.flatnonzero(ended):
            final_observation[slot] = w.observation[:, slot].copy()
        self._ended = self._simulator.reset(mask=ended)
        self._record(ended)
        final = {"final_obs": final_observation, "final_info": final_info}
        return self._info(self._everyone) | final | {f"_{key}": ended.copy() for key in final}

    def _info(self, valid: Flags) -> dict[str, Any]:
        w = self._simulator.now
        return {
            "time": w.time.copy(),
            "_time": valid.copy(),
            "state": by_slot(w.state),
            "_state": valid.copy(),
            "error": by_slot(w.error),
            "_error": valid.copy(),
            "cost": w.cost.copy(),
            "_cost": valid.copy(),
        }

    def _record(self, mask: Flags) -> None:
        for viewer in self._viewers:
            if mask[viewer.slot]:
                viewer.record(self._simulator)
