"""Exact delay for Gymnasium's MuJoCo environments."""

import math
import os
from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from delay_gym import limits, values
from delay_gym.settings import DECLARATIONS, Settings
from delay_gym.values import Array, InputError

_LINK = [name for name, each in DECLARATIONS.items() if each.of_link]
_OTHER_DEFAULTS = {"system_delay": 0.0, "computation_delay": 0.0, "actuator_rate": math.inf}


class DelayMujoco(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Sends each action over our link, and cuts the physics step at the instant when it arrives.

    Args:
        env: a MuJoCo environment of Gymnasium, wrapped or not.
        system_delay: and the other link settings, in seconds and as in our own environments: `computation_delay`,
            `computation_jitter`, `jitter`, `loss`, `latency_trace`, `actuator_rate`. By default there is no delay
            and no lag. The sample period is the environment's `dt`.
        observe_actions: appends the actions that may be in flight, newest first, and then the actuator's output if
            it lags.

    The control is 0 until the first arrival. The task's control cost is charged on the action that is issued.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], system_delay: Any = 0.0, *, observe_actions: bool = False, **link: Any
    ) -> None:
        from delay_gym.wrappers.cut_physics import CutPhysics

        given = _OTHER_DEFAULTS | values.known_keys("link setting", link, _LINK) | {"system_delay": system_delay}
        self._observed = values.flag("observe_actions", observe_actions)
        layer: Any = env
        while isinstance(layer, gymnasium.Wrapper):
            if isinstance(layer, DelayMujoco):
                raise InputError("the environment is already in a DelayMujoco: give the whole delay to one")
            layer = layer.env
        CutPhysics.check(layer)
        inputs = layer.model.nu
        period = layer.dt
        # A plant of the same inputs that does nothing. Only its link and its actuator's draws are used.
        idle = -np.eye(inputs), np.eye(inputs)
        timing = {"sample_period": period, "duration": period * (limits.EPISODE_STEPS - 1)}
        self.link_settings = Settings(plant=idle, reference="constant", observation="measured", **timing, **given)
        plain = (
            self.link_settings.to_dict()
            if "latency_trace" not in link or _is_listed(link)
            else self.link_settings.compact() | _path_only(link)
        )
        stated = {name: plain[name] for name in ("system_delay", *link)}
        gymnasium.utils.RecordConstructorArgs.__init__(self, observe_actions=self._observed, **stated)  # type: ignore[arg-type]
        gymnasium.Wrapper.__init__(self, env)
        self._physics: CutPhysics = CutPhysics(self.link_settings)
        self._shown = self.link_settings.nominal_model.commands_shown
        self._lagging = any(values.low_high(rate)[0] < math.inf for rate in self.link_settings.rates)
        self._latest: deque[Array] = deque(maxlen=self._shown)
        if self._observed:
            self._widen_observation(layer.action_space)

    def _widen_observation(self, controls: spaces.Box) -> None:
        own, action = self.env.observation_space, self.env.action_space
        if not isinstance(own, spaces.Box) or not isinstance(action, spaces.Box):
            raise values.refuse("observe_actions", True, f"false for {own} and {action}, which are not both a Box")
        parts = [own, *[action] * self._shown, *[controls] * self._lagging]
        low, high = (
            np.concatenate([getattr(part, end).ravel() for part in parts]).astype(own.dtype) for end in ("low", "high")
        )
        self.observation_space = spaces.Box(low, high, dtype=own.dtype)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._physics.reset(seed)
        self._latest.extend([np.zeros(self.action_space.shape or ())] * self._shown)
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._physics.during(
            self.env.unwrapped, lambda: self.env.step(action)
        )
        if self._observed:
            self._latest.appendleft(np.ravel(action).astype(float))
        return self._observe(observation), reward, terminated, truncated, info

    def _observe(self, observation: Any) -> Any:
        if not self._observed:
            return observation
        space = self.observation_space
        assert isinstance(space, spaces.Box)
        added = np.concatenate([[], *map(np.ravel, self._latest), *[self._physics.output] * self._lagging])
        size = np.size(observation)
        return np.concatenate([np.ravel(observation), np.clip(added, space.low[size:], space.high[size:])]).astype(
            space.dtype
        )


def _is_listed(link: Mapping[str, object]) -> bool:
    trace = link["latency_trace"]
    return not (isinstance(trace, str | os.PathLike) or (isinstance(trace, Mapping) and "path" in trace))


def _path_only(link: Mapping[str, Any]) -> dict[str, object]:
    """A spec is copied for every environment, so it names a log's file and does not hold it."""
    trace = link["latency_trace"] if isinstance(link["latency_trace"], Mapping) else {"path": link["latency_trace"]}
    return {"latency_trace": {**trace, "path": os.path.abspath(os.path.expanduser(trace["path"]))}}
