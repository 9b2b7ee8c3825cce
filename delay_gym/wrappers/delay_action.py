"""Delay for any Gymnasium environment."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from delay_gym import values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import Clock, as_written
from delay_gym.wrappers.actions import can_be_mixed, checked_action, checked_neutral, copied, mean_action
from delay_gym.wrappers.channel import mean_age
from delay_gym.wrappers.chunks import AT_RESET, Chunks, Step
from delay_gym.wrappers.feedback import Feedback
from delay_gym.wrappers.layout import Layout
from delay_gym.wrappers.link_delays import LINK_SETTINGS, Link
from delay_gym.wrappers.parts import parse_parts
from delay_gym.wrappers.reset_options import reset_inner
from delay_gym.wrappers.servos import warn_of_servos
from delay_gym.wrappers.stated import ActionDraws, StatedDelays, read_delay


class _Unstated(int):
    """A default that can be told from the same number when it is given."""


UNSTATED_DELAY = _Unstated(1)


class DelayAction(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """A wrapper that delays the actions and observations of any Gymnasium environment.

    Each action is applied `delay` steps after it was given, and the newest action to have arrived is held. The wrapper
    cannot cut another environment's step. So under a fractional delay or a lag, a step gets the time-weighted mean of
    its actions, which is an approximation: for a MuJoCo task, use `DelayMujoco`. A control cost is charged on the
    action that is applied.

    docs/reference/wrappers.md has what the wrappers share: the keys of `info`, the options of `reset`, and chunks.

    Args:
        env: the environment to delay.
        delay: the actions' delay, 1 step by default. A bare number is steps. It may also be a time such as `"40ms"`,
            or a random delay such as `{"low": 1, "high": 3}` (docs/reference/delays.md). A fraction of a step needs
            an action space that is a `Box` of floats.
        lag: the time constant of a first-order lag after the delay, in steps or as a time. It needs a `Box` of floats.
        observe_actions: True flattens the observation and appends the actions whose effect may not show in it yet,
            newest first. They cover the action delay plus the measurement delay. A number appends that many actions,
            whatever the delay. If there is a lag, its output follows them.
        neutral_action: the action that is held until the first one arrives, or a function from the first observation
            to that action. By default it is the action nearest to 0.
        measurement_delay: the observations' delay, written like `delay`. The policy gets the newest observation that
            has arrived, or else that of the reset, so a fraction of a step counts as a whole one. For an independent
            delay on each key of a `Dict` or each slice of a vector, write `{"per_part": {"0:8": 1, "8:17": 3}}`. A
            part that is not listed has no delay.
        link: further delay and loss, which add to `delay`. It is a dict of `system_delay`, `computation_delay`,
            `computation_jitter`, `jitter`, `loss` and `latency_trace`, with times in seconds
            (docs/reference/links.md). Unless actions are a `Box` of floats, one that arrives within a step waits for
            the next step.
        sample_period: the length of one step in seconds, which times in seconds need. By default it is the
            environment's `dt`, or CartPole's `tau`.
        chunk: makes each action a plan, such as `{"length": 8, "every": 4}`. An action then holds `length` of the
            environment's actions, and one `step` takes `every` of its steps and sums their rewards.
        observe_ages: True flattens the observation and appends its age in steps, or each part's age, and last the
            `action_age` at the time of that observation. These come after the actions. A list such as
            `["0:8", "8:17"]` appends those parts' ages whatever is delayed, and `":"` stands for the oldest part.
        reveal: whether to put the present observation into `info["undelayed_observation"]`, for a critic or a teacher.
        delay_reward: whether a step's reward waits until the observation is as new as that step's end. Otherwise the
            reward tells of the present. The last step pays the rest, so the return is unchanged, provided that any
            `TimeLimit` lies inside this wrapper.

    Attributes:
        actions_shown: the number of actions that are appended to the observation.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym.wrappers import DelayAction
        >>> env = DelayAction(gym.make("Pendulum-v1"), delay=1.5, observe_actions=True)
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape  # Pendulum's three numbers, and two actions
        (5,)
        >>> [env.step([2.0])[4]["applied_action"].item() for _ in range(3)]
        [0.0, 1.0, 2.0]
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        delay: Any = UNSTATED_DELAY,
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
        space = env.action_space
        stated_period = None if sample_period is None else values.seconds("sample_period", sample_period, positive=True)
        period = stated_period or step_seconds(env)
        self.stated = stated = _stated(env, period, delay, lag, measurement_delay, link, chunk)
        self.layout = Layout(stated, space, space if stated.lag else None, observe_actions, observe_ages)
        self._feedback = Feedback(stated, self.layout, reveal, delay_reward)
        self._chunks = stated.chunks
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            delay=int(delay) if delay is UNSTATED_DELAY else as_written(delay),
            lag=stated.lag,
            observe_actions=self.layout.observe_actions,
            neutral_action=as_written(neutral_action) if space.shape is not None else neutral_action,
            measurement_delay=as_written(measurement_delay),
            link=stated.link and stated.link.stated(),
            sample_period=stated_period,
            chunk=self._chunks and self._chunks.chunk.to_dict(),
            observe_ages=as_written(observe_ages),
            reveal=self._feedback.reveal,
            delay_reward=self._feedback.delay_reward,
        )
        gymnasium.Wrapper.__init__(self, env)
        self._neutral = neutral_action if callable(neutral_action) else checked_neutral(space, neutral_action)
        if delay is UNSTATED_DELAY and (stated.link or any(stated.measurement.values())):
            warnings.warn(
                f"DelayAction delays the actions by its default of 1 step, on top of "
                f"{'link' if stated.link else 'measurement_delay'}: give delay=0, or delay=1 if you mean that",
                stacklevel=2,
            )
        if neutral_action is None and (stated.usual_longest or stated.lag):
            warn_of_servos(env, "neutral_action")
        if self._chunks:
            self.action_space = self._chunks.space
            self._chunks.warn_if_passed(stated.delay.low + (stated.link.least if stated.link else 0.0))
        self.actions_shown = self.layout.actions_shown
        if self.layout.appends:
            self.observation_space = self.layout.space
        self._draws = ActionDraws(stated)
        self._output: Any = None if callable(neutral_action) else self._neutral
        self._channel = stated.channel(self._output)

    def neutral_for(self, observation: Any) -> Any:
        """Return the action that is held at the start of an episode with this first observation."""
        if callable(self._neutral):
            return checked_neutral(self.env.action_space, self._neutral(observation))
        return self._neutral

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info, chosen = reset_inner(self.env, self.stated, seed, options)
        self._draws.reset(seed, chosen)
        self._output = neutral = self.neutral_for(observation)
        self._channel = self.stated.channel(neutral)
        self._feedback.reset(seed, chosen, (observation, neutral, 0.0), neutral)
        info = info | (AT_RESET if self._chunks else {}) | self._feedback.info(copied(neutral))
        return self._feedback.observation(), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        issued = checked_action(self.action_space, "action", action)
        self._channel.send(issued, self._draws.next())
        return self._chunks.decision(self._advance, issued, self._channel) if self._chunks else self._advance(issued)

    def _advance(self, issued: Any) -> Step:
        feedback = self._feedback
        pieces = self._channel.step()
        applied, self._output = mean_action(pieces, self.stated.lag, self._output)
        feedback.plan_readings()
        observation, reward, terminated, truncated, info = self.env.step(copied(applied))
        feedback.step((observation, self._output, mean_age(pieces)), issued)
        reward = feedback.reward(reward, terminated or truncated)
        return feedback.observation(), reward, terminated, truncated, info | feedback.info(copied(applied))


def _stated(env: Any, period: float | None, delay: Any, lag: Any, late: Any, link: Any, chunk: Any) -> StatedDelays:
    space = env.action_space
    read = functools.partial(read_delay, period=period, in_seconds=False)
    own = read("delay", delay)
    measurement = parse_parts("measurement_delay", late, env.observation_space, read)
    time_constant = Clock(period, reads_steps=True, gives_steps=True).time("lag", lag)
    mixes = can_be_mixed(space)
    if not mixes and (time_constant or not own.has_whole_ends):
        name, value, allowed = ("lag", lag, "0") if time_constant else ("delay", delay, "whole steps")
        raise values.refuse(name, value, f"{allowed} for {space}, whose actions cannot be mixed")
    given = values.known_keys("link setting", link or {}, LINK_SETTINGS)
    timing = parse_chunk("chunk", chunk)
    system = read_delay("system_delay", given.get("system_delay", 0.0), period, in_seconds=True)
    stated_link = Link(given, system, period, bool(own) or any(measurement.values()), timing) if given else None
    every = stated_link.every if stated_link else timing.periods(0.0, 1.0) if timing else 1
    return StatedDelays(
        period=period,
        observation_space=env.observation_space,
        delay=own if mixes else dataclasses.replace(own, whole_steps=True),
        link=stated_link,
        measurement=measurement,
        lag=time_constant,
        chunks=Chunks(timing, every, space, mixes) if timing else None,
        mixes=mixes,
        cuts=False,
    )


def step_seconds(env: Any) -> float | None:
    """Return the seconds of the environment's step, or None if it does not say."""
    bare = env.unwrapped
    stated = getattr(bare, "tau" if type(bare).__name__ in ("CartPoleEnv", "CartPoleVectorEnv") else "dt", None)
    return float(stated) if isinstance(stated, float | int | np.floating) and 0 < stated < math.inf else None
