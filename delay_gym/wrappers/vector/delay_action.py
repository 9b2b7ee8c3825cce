"""Delay for any Gymnasium vector environment."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, create_empty_array

from delay_gym import values
from delay_gym.values import InputError
from delay_gym.wrappers import delay_action as single
from delay_gym.wrappers.actions import checked_action, mean_action
from delay_gym.wrappers.batches import as_column, holds_arrays, put_row, row_of, where
from delay_gym.wrappers.channel import BatchChannel, mean_age
from delay_gym.wrappers.feedback import Feedback
from delay_gym.wrappers.reset_options import reset_inner
from delay_gym.wrappers.servos import model_of
from delay_gym.wrappers.stated import ActionDraws


class DelayAction(VectorWrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper that delays every environment of a vector, in array operations.

    Under each autoreset mode, it equals a `delay_gym.wrappers.DelayAction` on each environment, seed for seed. That
    wrapper's docstring explains the arguments in full. The options of `reset` apply to the episodes that the call
    starts: all of them, or those of `reset_mask`.

    Args:
        env: a Gymnasium `VectorEnv`. Its spaces must consist of arrays, so not `Text` or `Graph`.
        delay: the actions' delay, 1 step by default. A bare number is steps.
        lag: the time constant of a first-order lag after the delay, in steps or as a time such as `"40ms"`.
        observe_actions: whether to append the actions in flight to the observation, or how many.
        neutral_action: the action of one environment until the first one arrives. By default it is that nearest to 0.
        measurement_delay: the observations' delay, written like `delay`.
        link: further delay and loss, as a dict of link settings with times in seconds.
        sample_period: the length of one step in seconds. By default it is the environments' `dt`.
        chunk: must be left out, since all environments step together. For chunks, wrap each environment.
        observe_ages: whether to append the ages of the observation and the action, in steps.
        reveal: whether to put the present observations into `info["undelayed_observation"]`.
        delay_reward: whether each reward travels with its observation.

    Attributes:
        actions_shown: the number of actions that are appended to each observation.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym.wrappers import vector
        >>> envs = vector.DelayAction(gym.make_vec("CartPole-v1", 4096), delay=2, observe_actions=True)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape  # CartPole's four numbers, and two one-hot actions
        (4096, 8)
    """

    def __init__(
        self,
        env: VectorEnv,
        delay: Any = single.UNSTATED_DELAY,
        lag: float | str = 0.0,
        observe_actions: bool | int = False,
        neutral_action: Any = None,
        *,
        measurement_delay: Any = 0,
        link: Mapping[str, Any] | None = None,
        sample_period: float | str | None = None,
        chunk: Any = None,
        observe_ages: Any = False,
        reveal: bool = False,
        delay_reward: bool = False,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise values.refuse("env", env, "a Gymnasium VectorEnv: a single one takes delay_gym.wrappers.DelayAction")
        otherwise = "put delay_gym.wrappers.DelayAction on each environment, as make_vec's wrappers= does"
        if chunk is not None:
            raise values.refuse("chunk", chunk, f"left out, since all environments step together: {otherwise}")
        for space in (env.single_observation_space, env.single_action_space):
            if not holds_arrays(space):
                raise InputError(f"a batch of {space} is not made of arrays: {otherwise}")
        # It reads the arguments, and is never stepped.
        self._twin = twin = single.DelayAction(
            _OneOf(env),
            delay,
            lag,
            observe_actions,
            neutral_action,
            measurement_delay=measurement_delay,
            link=link,
            sample_period=sample_period,
            observe_ages=observe_ages,
            reveal=reveal,
            delay_reward=delay_reward,
        )
        gymnasium.utils.RecordConstructorArgs.__init__(self, **twin._saved_kwargs)
        VectorWrapper.__init__(self, env)
        self.stated = twin.stated
        self.layout = twin.layout
        self.actions_shown = twin.actions_shown
        count = env.num_envs
        if self.layout.appends:
            self.single_observation_space = self.layout.space
            self.observation_space = batch_space(self.layout.space, count)
        # Gymnasium's vectors of one class of environment share their metadata, so the attribute is surer.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._mode = AutoresetMode(mode)
        self._draws = ActionDraws(self.stated, count)
        self._channel = BatchChannel(count)
        self._feedback = Feedback(self.stated, self.layout, reveal, delay_reward, count)
        self._neutral_follows = callable(neutral_action)
        self._neutral: Any = create_empty_array(env.single_action_space, count)
        if not self._neutral_follows:
            put_row(self._neutral, slice(None), twin.neutral_for(None))
        self._everyone = np.ones(count, bool)
        self._ended: Any = None
        self._applied: Any = None
        self._output: Any = None
        self._action_age: Any = None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        rows = (options or {}).get("reset_mask", self._everyone)
        if self._ended is None and not np.all(rows):
            raise ResetNeeded("reset all environments once before using reset_mask")
        observation, info, chosen = reset_inner(self.env, self.stated, seed, options)
        self._restart(rows, observation, seed, chosen)
        self._ended = ~rows if self._ended is None else self._ended & ~rows
        return self._feedback.observation(), info | self._info(rows)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._ended is None:
            raise ResetNeeded("call reset() before step()")
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded("autoreset is disabled and an episode has ended: reset it with options['reset_mask']")
        issued = checked_action(self.action_space, "actions", actions)
        restarting = self._ended
        self._apply(issued, ~restarting)
        self._feedback.plan_readings(~restarting)
        observation, reward, terminated, truncated, info = self.env.step(copy.deepcopy(self._applied))
        ended = np.logical_or(terminated, truncated)
        has_finals = self._mode is AutoresetMode.SAME_STEP and ended.any()
        last = _with_finals(observation, info, ended) if has_finals else observation
        self._feedback.step((last, self._output, self._action_age), issued)
        reward = self._feedback.reward(reward, ended)
        if has_finals:
            info = info | self._finals(info, ended)
            restarting, ended = ended, np.zeros_like(ended)
        if restarting.any():
            self._restart(restarting, observation, None, {})
        self._ended = ended
        return self._feedback.observation(), reward, terminated, truncated, info | self._info(self._everyone)

    def _apply(self, issued: Any, rows: Any) -> None:
        """Send the actions of these rows, and work out what acts in this step."""
        self._channel.send(issued, self._draws.next(rows))
        pieces = self._channel.step()
        self._action_age = mean_age(pieces)
        if self.stated.mixes:
            shaped = [(as_column(share, action), age, action) for share, age, action in pieces]
            self._applied, self._output = mean_action(shaped, self.stated.lag, self._output)
        else:
            self._applied = self._channel.held

    def _restart(self, rows: Any, observation: Any, seed: Any, chosen: Mapping[Any, float]) -> None:
        if self._neutral_follows:
            self._neutral = copy.deepcopy(self._neutral)
            for index in np.flatnonzero(rows).tolist():
                put_row(self._neutral, index, self._twin.neutral_for(row_of(observation, index)))
        neutral = self._neutral
        self._draws.reset(seed, chosen, rows)
        self._channel.restart(neutral, rows)
        self._applied = where(rows, neutral, self._applied)
        self._output = where(rows, neutral, self._output) if self.stated.lag else 0.0
        self._action_age = where(rows, np.zeros(len(rows)), self._action_age)
        self._feedback.reset(seed, chosen, (observation, self._output, self._action_age), neutral, rows)

    def _finals(self, info: dict[str, Any], ended: Any) -> dict[str, Any]:
        seen = self._feedback.observation()
        finals = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended).tolist():
            finals[index] = row_of(seen, index)
        return {"final_obs": finals, "final_info": info.get("final_info", {}) | self._info(ended)}

    def _info(self, rows: Any) -> dict[str, Any]:
        return _masked(self._feedback.info(self._applied), rows)


def _masked(info: dict[str, Any], rows: Any) -> dict[str, Any]:
    """Return a copy of the values in these rows, each beside its mask, as Gymnasium's vectors give them."""
    masked: dict[str, Any] = {}
    for key, value in info.items():
        if isinstance(value, dict):
            masked[key] = _masked(value, rows)
        elif isinstance(value, tuple):
            masked[key] = copy.deepcopy(value)
        else:
            each = np.array(value) if np.ndim(value) else np.full(len(rows), value)
            masked[key] = where(rows, each, each.dtype.type())
        masked[f"_{key}"] = rows.copy()
    return masked


def _with_finals(observation: Any, info: dict[str, Any], ended: Any) -> Any:
    """Return the observations before the episodes that have ended were reset."""
    if "final_obs" not in info:
        raise InputError("the environment resets in the same step, but its info lacks 'final_obs'")
    last = copy.deepcopy(observation)
    for index in np.flatnonzero(ended).tolist():
        put_row(last, index, info["final_obs"][index])
    return last


class _OneOf(gymnasium.Env[Any, Any]):
    """What a wrapper needs to know of one environment of the vector."""

    def __init__(self, vector: VectorEnv) -> None:
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        bare: Any = vector.unwrapped
        with contextlib.ExitStack() as stack:
            envs = bare.envs if isinstance(bare, SyncVectorEnv) else [bare]
            if isinstance(bare, AsyncVectorEnv):
                # Asking the workers for an attribute that they lack would end them.
                envs = [stack.enter_context(bare.env_fns[0]())]
            periods = set(map(single.step_seconds, envs))
            self.dt = periods.pop() if len(periods) == 1 else None
            self.model = model_of(envs[0])
