"""The single environment: a batch of one."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from delay_gym import values
from delay_gym.env_base import OnSimulator
from delay_gym.rendering import RENDER_MODES, make_viewers
from delay_gym.settings import Settings
from delay_gym.settings.layout import spaces
from delay_gym.simulation.simulator import Simulator

Vector = NDArray[np.float32]


class DelayEnv(OnSimulator, gymnasium.Env[Vector, Vector]):
    """A plant that must follow a reference, with commands that arrive late at a lagging actuator.

    The policy samples once per period T. Its command reaches the actuator `computation_delay` + `system_delay` later,
    and is held until the next one arrives. docs/reference/environment.md has the details.

    Action:
        `Box(-1, 1, (inputs,))`, mapped onto the trim ± `max_command`, or onto `command_range`. With a `chunk` its shape
        is (length, inputs), and a step lasts `every` periods, whose rewards and costs add up.
    Observation:
        A flat float32 `Box`. `observation_layout` maps each part's name to its slice.
    Reward:
        1/(1 + c/0.1), or −c with `reward="quadratic"`. The cost c is Σ `error_weights`·error² +
        `command_weight`·(u − trim)², plus what `move_weight` and `output_range` charge.
    Start:
        Near the reference, with the actuator at the trim and nothing in flight. `reset` takes the options `state`, the
        plant's state followed by the actuator's, and `system_delay`, a time within the range that the setting states.
    End:
        Terminated when the tracking error passes `max_error`, and truncated after round(`duration`/T) periods.
    Info:
        The true `time`, `state`, `error` and `cost`. `sensor="outputs"` adds the true `output`. A `chunk` adds
        `stale_time`, the seconds for which the actuator has been without a fresh entry.
    Randomness:
        The seed alone fixes the start, the reference and the link's draws, whatever the actions are. A generator that
        you assign to `np_random` is used from the next reset.
    Arguments:
        `render_mode`, which is "rgb_array" or "human", and the settings that `help(delay_gym.Settings)` lists. They are
        kept in `settings`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._adopt(Simulator(Settings(**settings), 1))
        self.observation_space, self.action_space = spaces(self.settings)  # type: ignore[assignment]
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.settings.period))}
        self._viewers = make_viewers(render_mode, RENDER_MODES, self.settings, 1)
        self._action_shape = self.settings.action_shape
        self._shows_more = self.settings.sensor == "outputs" or self.settings.chunk is not None
        self._has_long_steps = self.settings.every > 1
        # Called after each period of a step but its last.
        self.within_step: Callable[[], None] | None = None
        self._ended = 0
        self._make_views()

    def _make_views(self) -> None:
        # Views, which are copied faster than the arrays could be flattened.
        now = self.simulator.now
        self._views = self.simulator.observation[0], now.state[:, 0], now.error[:, 0]
        self._numbers = tuple(each.item for each in (now.time, now.cost, now.reward, now.terminated, now.truncated))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_views", "_numbers")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._make_views()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        given = values.known_keys("reset option", options, ["state", "system_delay"]) if options else {}
        if seed is None:
            self.simulator.reset(self._assigned_seeds(), **given)
        else:
            self.simulator.reset([seed], **given)
            super().reset(seed=int(seed))
            self._own_generator = self._np_random
        self._ended = 0
        observation, state, error = self._views
        for viewer in self._viewers:
            viewer.record(self.simulator)
        info = {"time": 0.0, "state": state.copy(), "error": error.copy(), "cost": 0.0}
        if self._shows_more:
            info |= self._more_info()
        return observation.copy(), info

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        if self._ended:
            raise ResetNeeded("the episode has ended: call reset() before step()")
        if self._has_long_steps:
            return self._long_step(action)
        ended = self._ended = self.simulator.step(action, self._action_shape)
        observation, state, error = self._views
        time, cost, reward, terminated, truncated = self._numbers
        for viewer in self._viewers:
            viewer.record(self.simulator)
        info = {"time": time(), "state": state.copy(), "error": error.copy(), "cost": cost()}
        if self._shows_more:
            info |= self._more_info()
        if ended:
            return observation.copy(), reward(), terminated(), truncated(), info  # type: ignore[return-value]
        return observation.copy(), reward(), False, False, info

    def _long_step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        observation, state, error = self._views
        time, cost, reward, terminated, truncated = self._numbers
        total_cost = total_reward = 0.0
        for ended in self.simulator.decide(action, self._action_shape):
            total_cost += cost()
            total_reward += reward()
            for viewer in self._viewers:
                viewer.record(self.simulator)
            if ended:
                self._ended = ended
                break
            if self.within_step and self.simulator.phase:
                self.within_step()
        info = {"time": time(), "state": state.copy(), "error": error.copy(), "cost": total_cost} | self._more_info()
        return observation.copy(), total_reward, bool(terminated()), bool(truncated()), info

    def _more_info(self) -> dict[str, Any]:
        info: dict[str, Any] = {"output": self.simulator.outputs()[0]} if self.settings.sensor == "outputs" else {}
        return info | {"stale_time": self.simulator.now.stale_time.item()} if self.settings.chunk else info

    def render(self) -> Any:
        return self._viewers[0].render() if self._viewers else None

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.close()
