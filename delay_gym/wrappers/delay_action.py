"""Delay for any Gymnasium environment."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from delay_gym import values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import Clock, Delay, as_written
from delay_gym.settings.time import periods_spanned
from delay_gym.wrappers.channel import Channel, Piece, action_channel, mean_age
from delay_gym.wrappers.chunks import ChunkChannel, Chunks, Step
from delay_gym.wrappers.draws import DelayDraws
from delay_gym.wrappers.feedback import Feedback, parse_observe_actions
from delay_gym.wrappers.link_delays import LINK_SETTINGS, LinkDelays
from delay_gym.wrappers.servos import warn_of_servos

_STREAM = 1


class DelayAction(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Applies each action `delay` steps after it was given. The newest action to have arrived is held.

    Args:
        env: any environment.
        delay: in steps, or a (low, high) pair that is drawn per action. A `Box` of floats takes fractions: the
            step then gets the time-weighted mean of its actions, which is an approximation. A pair of two
            integers draws whole steps. Other spaces take whole steps only. It may also be a time such as "40ms", or
            a dict with `low` and `high` or with `values` and `probabilities`, and with `per`: "step" or "episode".
        lag: the time constant of a first-order lag behind the delay (`Box` only), in steps or as a time such as
            "40ms". The step gets the lag's mean output.
        observe_actions: flattens the observation and appends the actions that may not show in it yet, newest first,
            and then the lag's state if there is a lag. A number says how many actions.
        neutral_action: what is held until the first action arrives, or a function from the first observation to
            that. By default the action nearest to 0.
        measurement_delay: of the observations, written as `delay`. The policy gets the newest that has arrived, and
            until then the first, so a fraction of a step counts as a whole one. The reward is not delayed.
        link: further delay and loss, as a dict of our own environments' settings, in seconds: `system_delay`,
            `computation_delay`, `computation_jitter`, `jitter`, `loss`, `latency_trace`. It adds to `delay`. An action
            that cannot be mixed waits for the next whole step.
        sample_period: the seconds of one step, for delays in seconds. By default the environment's `dt`.
        chunk: as in our own environments: an action holds `length` of the environment's, and a `step` takes `every`
            of its steps and sums their rewards. `info` then also gains `stale_steps` and `steps_taken`.

    `info` gains `applied_action`, and the ages in steps `action_age` and `observation_age`.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        delay: Any = 1,
        lag: float | str = 0.0,
        observe_actions: bool | int = False,
        neutral_action: Any = None,
        *,
        measurement_delay: Any = 0,
        link: Mapping[str, Any] | None = None,
        sample_period: float | str | None = None,
        chunk: Any = None,
    ) -> None:
        space = env.action_space
        stated_period = None if sample_period is None else values.seconds("sample_period", sample_period, positive=True)
        period = stated_period or step_seconds(env)
        own = Delay.of("delay", delay, period, in_seconds=False)
        late = Delay.of("measurement_delay", measurement_delay, period, in_seconds=False)
        self._lag = Clock(period, reads_steps=True, gives_steps=True).time("lag", lag)
        observed = parse_observe_actions(observe_actions)
        self._blends = can_be_mixed(space)
        if not self._blends and (self._lag or not own.has_whole_ends):
            name, value = ("lag", lag) if self._lag else ("delay", delay)
            raise values.refuse(
                name, value, f"{'0' if self._lag else 'whole steps'} for {space}, whose actions cannot be mixed"
            )
        self._delays = DelayDraws(own if self._blends else dataclasses.replace(own, whole_steps=True), _STREAM)
        given = values.known_keys("link setting", link or {}, LINK_SETTINGS)
        timing = parse_chunk("chunk", chunk)
        self._link = LinkDelays(given, period, own.high + late.high > 0, timing) if given else None
        every = self._link.every if self._link else timing.periods(0.0, 1.0) if timing else 1
        self._chunks = Chunks(timing, every, space, self._blends) if timing else None
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            delay=as_written(delay),
            lag=self._lag,
            observe_actions=observed,
            neutral_action=as_written(neutral_action) if space.shape is not None else neutral_action,
            measurement_delay=as_written(measurement_delay),
            link=self._link and self._link.stated(),
            sample_period=stated_period,
            chunk=timing and timing.to_dict(),
        )
        gymnasium.Wrapper.__init__(self, env)
        self._neutral = neutral_action if callable(neutral_action) else _neutral(space, neutral_action)
        longest = own.high + (self._link.usual_longest if self._link else 0.0)
        if neutral_action is None and (longest or self._lag):
            warn_of_servos(env, "neutral_action")
        self._feedback = Feedback(env, late, observed, longest, space if self._lag else None, self._chunks)
        if self._chunks:
            self.action_space = self._chunks.space
            self._chunks.warn_if_passed(own.low + (self._link.least if self._link else 0.0))
        self.actions_shown = self._feedback.actions_shown
        if observed is not False:
            self.observation_space = self._feedback.space
        self._output: Any = None if callable(neutral_action) else self._neutral
        self._channel = self._new_channel(self._output)

    def _new_channel(self, neutral: Any) -> Channel:
        return ChunkChannel(neutral, self._chunks.chunk) if self._chunks else action_channel(neutral)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._delays.reset(seed)
        if self._link:
            self._link.reset(seed)
        space = self.env.action_space
        neutral = _neutral(space, self._neutral(observation)) if callable(self._neutral) else self._neutral
        self._output = neutral
        self._channel = self._new_channel(neutral)
        return self._feedback.reset(seed, (observation, neutral), info, neutral, _copied(neutral))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        issued = checked_action(self.action_space, "action", action)
        if self._chunks:
            self._channel.send(self._chunks.entries(issued), self._next_delay())
            return self._chunks.decision(self._advance, issued, self._channel)
        self._channel.send(issued, self._next_delay())
        return self._advance(issued)

    def _advance(self, issued: Any) -> Step:
        pieces = self._channel.step()
        applied = self._applied(pieces)
        self._feedback.plan_reading()
        observation, reward, terminated, truncated, info = self.env.step(_copied(applied))
        reading = observation, self._output
        observation, info = self._feedback.step(reading, info, issued, _copied(applied), mean_age(pieces))
        return observation, reward, terminated, truncated, info

    def _next_delay(self) -> float:
        if self._link is None:
            return self._delays.next()
        delay = self._delays.next() + self._link.next()
        return delay if self._blends or delay == math.inf else periods_spanned(delay, 1.0)

    def _applied(self, pieces: list[Piece]) -> Any:
        first = pieces[0][2]
        if not self._lag and len(pieces) == 1:
            return first
        mean = np.zeros(first.shape)
        for length, _, action in pieces:
            mean += length * action.astype(float)
            if self._lag:
                change = (action.astype(float) - self._output) * -math.expm1(-length / self._lag)
                mean = mean - self._lag * change
                self._output = self._output + change
        return mean.astype(first.dtype)


def can_be_mixed(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def step_seconds(env: gymnasium.Env[Any, Any]) -> float | None:
    """Return the seconds of the environment's step, or None if it does not say."""
    bare = env.unwrapped
    stated = getattr(bare, "tau" if type(bare).__name__ == "CartPoleEnv" else "dt", None)
    return float(stated) if isinstance(stated, float | int | np.floating) and 0 < stated < math.inf else None


def _copied(action: Any) -> Any:
    if isinstance(action, np.ndarray):
        return action.copy()
    return action if isinstance(action, int | np.number) else copy.deepcopy(action)


def _neutral(space: spaces.Space[Any], given: Any) -> Any:
    if isinstance(given, str) and given == "hold" and not isinstance(space, spaces.Text):
        raise values.refuse(
            "neutral_action", given, "an action, or a function of the first observation: only DelayMujoco knows a pose"
        )
    neutral = _nearest_to_zero(space) if given is None else checked_action(space, "neutral_action", given)
    if not space.contains(neutral):
        raise values.refuse("neutral_action", given, f"in {space}")
    return neutral


def checked_action(space: spaces.Space[Any], name: str, action: Any) -> Any:
    """Return a checked copy of the action. What lies beyond a `Box`'s bounds is left to the environment."""
    try:
        if isinstance(space, spaces.Box):
            copied = np.array(action, space.dtype)
            if copied.shape == space.shape and np.isfinite(copied).all():
                return copied
        elif space.contains(
            copied := np.array(action) if space.shape and isinstance(action, list) else _copied(action)
        ):
            return copied
    except (TypeError, ValueError):
        pass
    raise values.refuse(name, action, f"a finite element of {space}")


def _nearest_to_zero(space: spaces.Space[Any]) -> Any:
    if isinstance(space, spaces.Box):
        return np.asarray(np.clip(0, space.low, space.high), space.dtype)
    if isinstance(space, spaces.Discrete):
        return int(np.clip(0, space.start, space.start + space.n - 1))
    if isinstance(space, spaces.MultiDiscrete):
        return np.clip(0, space.start, space.start + space.nvec - 1).astype(space.dtype)
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, space.dtype)
    if isinstance(space, spaces.Tuple):
        return tuple(_nearest_to_zero(part) for part in space)
    if isinstance(space, spaces.Dict):
        return {key: _nearest_to_zero(part) for key, part in space.items()}
    raise values.refuse("neutral_action", None, f"given for {space}, which has no zero")
