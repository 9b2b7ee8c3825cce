"""The single environment: a batch of one."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from delay_gym import values
from delay_gym.observation import observation_layout, spaces
from delay_gym.rendering import RENDER_MODES, make_viewers
from delay_gym.settings import Settings
from delay_gym.simulator import Simulator

Vector = NDArray[np.float32]


class DelayEnv(gymnasium.Env[Vector, Vector]):
    """Follow a reference with commands that arrive late at a lagging actuator.

    The controller samples at t_i = i·T. Its command reaches the actuator at t_i + Δc + Δs and is held until
    the next one arrives: ẋ = f(x, b·η, t), η̇ = λ·(u_held − η).

    Action: `Box(-1, 1, (m,))`. The command is u = trim + `max_command`·clip(action, −1, 1).
    Observation: a flat float32 `Box`; `observation_layout` maps each part's name to its slice.
    Reward: 1/(1 + c/0.1), or −c, with c = Σ `error_weights`·error² + `command_weight`·|u − trim|².
    Start: near the reference, the actuator at trim, nothing in flight; or `options={"state": [*x, *eta]}`.
    End: terminated when the tracking error passes `max_error`; truncated after round(`duration`/T) steps.
    Info: `time`, `state` and `error`, all true values; after a step also `cost`.
    Arguments: `render_mode` and the settings of docs/environment.md, kept in `settings`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self.settings = Settings(**settings)
        self.observation_layout = observation_layout(self.settings)
        self.observation_space, self.action_space = spaces(self.settings)
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.settings.period))}
        self._simulator = Simulator(self.settings, 1)
        self._viewers = make_viewers(render_mode, RENDER_MODES, self.settings, 1)
        self._action_shape = (self.settings.plant.inputs,)
        self._ended = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        start = values.known_keys("reset option", options, ["state"]).get("state") if options else None
        self._simulator.reset(None if seed is None else [seed], state=start)
        super().reset(seed=None if seed is None else int(seed))
        self._ended = 0
        observation, state, error = self._simulator.first_slot
        for viewer in self._viewers:
            viewer.record(self._simulator)
        return observation.copy(), {"time": 0.0, "state": state.copy(), "error": error.copy()}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        if self._ended:
            raise ResetNeeded("the episode has ended: call reset() before step()")
        self._ended = self._simulator.step(action, self._action_shape)
        w, (observation, state, error) = self._simulator.world, self._simulator.first_slot
        for viewer in self._viewers:
            viewer.record(self._simulator)
        info = {"time": w.time.item(), "state": state.copy(), "error": error.copy(), "cost": w.cost.item()}
        return observation.copy(), w.reward.item(), w.terminated.item(), w.truncated.item(), info

    def render(self) -> Any:
        return self._viewers[0].render() if self._viewers else None

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.close()
