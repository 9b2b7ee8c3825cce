"""Lets an agent learn a correction on top of a controller."""

import itertools
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from baselines.controllers.base import Controller, State
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.policies import calling
from baselines.policies.adapters import AdaptedPolicy, Residual
from baselines.policies.inspection import HoldsPolicy, Profile, profile_of
from baselines.tasks.environments import is_vec_normalize, settings_of
from delay_gym import InputError, Settings, values


class ResidualWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """A wrapper in which an agent learns a correction to a controller.

    It sends the controller's action plus `scale` times the agent's, clipped to the limits, and appends the controller's
    action to the observation. The controller remembers the commands that were really sent, so its predictions stay
    right.

    When the agent is scored under other settings, the controller still assumes those of the training, such as the
    delay. The agent then also pays its controller's computation delay, so train with that delay. For `predictive` with
    its default options, that is `computation_delay={"order": 4, "steps": 3}`.

    Args:
        env: one of our environments, with its own observations and actions.
        controller: the controller to correct, as `make_policy` takes it.
        options: the controller's gains and other options. None keeps its defaults.
        scale: the largest correction, above 0 and at most 2. It is in units of the action, which spans −1 to 1.

    Methods:
        policy(model): Return a model that was trained in this wrapper as a policy for the plain environment.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> import baselines
        >>> env = gym.make("delay_gym:DelayedDoubleIntegrator-v0", system_delay=0.3)
        >>> residual = baselines.ResidualWrapper(env, "lqg", options={"effort": 2}, scale=0.3)
        >>> model = PPO("MlpPolicy", residual, n_steps=64, seed=0).learn(64)
        >>> baselines.evaluate(residual.policy(model), env, episodes=2).diverged.tolist()
        [False, False]
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        controller: Any = "lqr",
        options: Mapping[str, Any] | None = None,
        scale: float = 0.3,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, controller=controller, options=options, scale=scale)
        gymnasium.Wrapper.__init__(self, env)
        self._settings = settings_of(env)
        self._controller = Design.of(controller, options).build(self._settings)
        self._scale = scale
        self._adapter = Residual(self._settings, 0, self._controller, scale)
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
        """Return a model that was trained on this wrapper as a policy for the plain environment."""
        return _ResidualPolicy(model, self)

    # The members below serve the scoring, which charges a Δc that may differ from that of the training.

    @property
    def scheme(self) -> Options | None:
        return self._controller.full_options if self._controller.has_scheme else None

    def adapter_for(self, settings: Settings) -> Residual:
        if settings.period != self._settings.period:
            made_for = f"sample_period={self._settings.period:g}"
            raise InputError(f"the residual policy was made for {made_for}, not {settings.period:g}")
        return Residual(settings, 0, self._controller_for(settings), self._scale)

    def remade_around(self, env: gymnasium.Env[Any, Any]) -> "ResidualWrapper":
        twin = ResidualWrapper(env, Design.of(self._controller).changed({}), None, self._scale)
        twin._adapter = self.adapter_for(twin._settings)
        return twin

    def _controller_for(self, settings: Settings) -> Controller:
        """Return the controller with what it was told about the task, and with the Δc that it now pays."""
        paid = {"computation_delay": settings.computation_delay, "observation": settings.observation}
        return type(self._controller)(Settings(**self._settings.given() | paid), self._controller.full_options)

    def _observe(self, observation: Any, memory: State | None) -> Any:
        features, self._memory = self._adapter.observe(observation[None], memory, None)
        return features[0]


class _ResidualPolicy(AdaptedPolicy, HoldsPolicy):
    def __init__(self, model: Any, wrapper: ResidualWrapper) -> None:
        own = profile_of(model)
        outer = itertools.takewhile(lambda each: not isinstance(each, ResidualWrapper), own.wrappers)
        self._profile = Profile(
            own.policy, [*outer, wrapper], True, under_wrappers=wrapper._settings, detached_model=own.detached_model
        )
        normaliser = next(filter(is_vec_normalize, own.wrappers), None)
        box = calling.box_to_map(own.action_space, wrapper.action_space)  # type: ignore[arg-type]
        self._shape = wrapper._settings.action_shape
        self._call = calling.Call(own.policy, wrapper._settings.plant.inputs, normaliser, box)
        is_function = not (hasattr(own.policy, "predict") or calling.is_torch_module(own.policy))
        super().__init__(self._by_rows if is_function else self._call.predict, wrapper._adapter)

    def profile(self) -> Profile:
        return self._profile

    def _by_rows(self, features: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]:
        """Call a function row by row, since one that is written for one observation might mix the rows of a batch."""
        played = []
        for row, memory in zip(features, state or [None] * len(features), strict=True):
            try:
                played.append(self._call.predict(row, memory))
            except (IndexError, ValueError):
                played.append(self._call.predict(row[None], memory))
        return np.array([np.reshape(action, self._shape) for action, _ in played]), [memory for _, memory in played]
