"""Lets an agent learn a correction on top of a controller."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from baselines.controllers.base import State
from baselines.scoring import foreign
from baselines.scoring.adapters import AdaptedPolicy, Residual
from baselines.scoring.environments import settings_of
from baselines.scoring.players import make_policy
from baselines.scoring.task import Task
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import spaces


class ResidualWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Sends clip(the controller's action + `scale`·the agent's action).

    The observation gains the controller's action as its last entries. The controller's memory holds the
    commands really sent, so its predictions stay right.

    Args:
        env: one of our environments, with its own observations and actions.
        controller: its name, as for `make_policy`. options: its gains and other options.
        scale: the largest correction, in units of the action, which spans −1 to 1. Above 0, and at most 2.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        controller: str = "lqr",
        options: Mapping[str, Any] | None = None,
        scale: float = 0.3,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, controller=controller, options=options, scale=scale)
        gymnasium.Wrapper.__init__(self, env)
        self._adapter = Residual(settings_of(env), 0, make_policy(controller, env, **(options or {})), scale)
        self.observation_space = self._adapter.space
        self._memory: State | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._observe(observation, None), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._memory is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if np.shape(action) != self.action_space.shape or not np.isfinite(action).all():
            raise values.refuse("action", action, f"an array of finite numbers with shape {self.action_space.shape}")
        sent, memory = self._adapter.act(np.asarray(action)[None], self._memory)
        observation, reward, terminated, truncated, info = self.env.step(sent[0])
        return self._observe(observation, memory), reward, terminated, truncated, info

    def policy(self, model: Any) -> AdaptedPolicy:
        """`model`, trained on this wrapper, as a policy for the plain environment and for `evaluate`."""
        return _ResidualPolicy(model, self._adapter, settings_of(self.env))

    def _observe(self, observation: Any, memory: State | None) -> Any:
        features, self._memory = self._adapter.observe(observation[None], memory, None)
        return features[0]


class _ResidualPolicy(AdaptedPolicy):
    def __init__(self, model: Any, adapter: Residual, trained_under: Settings) -> None:
        action_space = spaces(trained_under)[1]
        network = foreign.adopt(model, action_space.shape)
        acting = foreign.for_action_space(network, getattr(model, "action_space", None), action_space)
        super().__init__(acting.predict, adapter)
        self._trained_under = trained_under
        self._model = model

    @property
    def operations(self) -> int:
        features = np.zeros((1, self._adapter.size), np.float32)
        counted = foreign.counted_operations(self._model, lambda: self._network(features, None, None, True))
        return self._adapter.operations + (getattr(self._model, "operations", counted) or 0)

    def settings_in(self, task: Task) -> Settings:
        """It pays what its controller was told."""
        nominal = self._trained_under.nominal_model
        scheme = None if nominal.computation is None else vars(nominal.computation)
        settings = task.charged(lambda _: self.operations, scheme, observation=self._trained_under.observation)
        if settings.period != nominal.period:
            made_for = f"sample_period={nominal.period:g}"
            raise InputError(f"the residual policy was made for {made_for}, not {settings.period:g}")
        return settings
