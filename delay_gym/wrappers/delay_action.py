"""Action delay for any Gymnasium environment."""

import copy
import math
from collections import deque
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from delay_gym import limits, values
from delay_gym.settings.time import split_periods


class DelayAction(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Applies each action `delay` steps after it was given. The newest action to have arrived is held.

    Args:
        env: any environment.
        delay: in steps, or a (low, high) pair that is drawn per action. A `Box` of floats takes fractions: the
            step then gets the time-weighted mean of its actions, which is an approximation. A pair of two
            integers draws whole steps. Other spaces take whole steps only.
        lag: the time constant, in steps, of a first-order lag behind the delay (`Box` only). The step gets the
            lag's mean output.
        observe_actions: flattens the observation and appends the latest ceil(high) actions, newest first, and
            then the lag's state if there is a lag.
        neutral_action: what is held until the first action arrives. By default the action nearest to 0.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        delay: Any = 1,
        lag: float = 0.0,
        observe_actions: bool = False,
        neutral_action: Any = None,
    ) -> None:
        space = env.action_space
        self._ends = values.low_high(values.drawn("delay", delay, low=0, high=limits.DELAY_PERIODS))
        self._lag = values.number("lag", lag, low=0)
        self._observed = values.flag("observe_actions", observe_actions)
        self._blends = isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)
        if not self._blends and (self._lag or not all(end.is_integer() for end in self._ends)):
            name, value = ("lag", lag) if self._lag else ("delay", delay)
            raise values.refuse(
                name, value, f"{'0' if self._lag else 'whole steps'} for {space}, whose actions cannot be mixed"
            )
        self._whole_steps = not self._blends or np.asarray(delay).dtype.kind in "iu"
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            delay=np.asarray(delay).tolist(),
            lag=self._lag,
            observe_actions=self._observed,
            neutral_action=neutral_action.tolist()
            if isinstance(neutral_action, np.ndarray | np.generic)
            else neutral_action,
        )
        gymnasium.Wrapper.__init__(self, env)
        self._neutral = (
            _nearest_to_zero(space) if neutral_action is None else _checked(space, "neutral_action", neutral_action)
        )
        if not space.contains(self._neutral):
            raise values.refuse("neutral_action", neutral_action, f"in {space}")
        self._shown = math.ceil(self._ends[1])
        if self._observed:
            parts = spaces.Tuple([env.observation_space, *[space] * (self._shown + bool(self._lag))])
            flat = spaces.flatten_space(parts)
            if not isinstance(flat, spaces.Box):
                raise values.refuse(
                    "observe_actions", True, f"false for {env.observation_space}, which cannot be flattened"
                )
            dtype: Any = np.float64 if env.observation_space.dtype == np.float64 else np.float32
            self._parts = parts
            self.observation_space = spaces.Box(flat.low.astype(dtype), flat.high.astype(dtype), dtype=dtype)
        self._generator = np.random.default_rng()
        self._empty()

    def _empty(self) -> None:
        self._step = 0
        self._held = self._neutral
        self._output = self._neutral
        # (whole step, share of that step, action), sorted by both issue and arrival.
        self._in_flight: deque[tuple[int, float, Any]] = deque()
        self._latest = deque([self._neutral] * self._shown, maxlen=self._shown)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            # A stream of its own, so that the environment draws what it would without the wrapper.
            self._generator = np.random.default_rng([seed, 1])
        self._empty()
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._send(_checked(self.action_space, "action", action))
        observation, reward, terminated, truncated, info = self.env.step(copy.deepcopy(self._applied()))
        self._step += 1
        return self._observe(observation), reward, terminated, truncated, info

    def _send(self, action: Any) -> None:
        low, high = self._ends
        delay = (
            self._generator.integers(int(low), int(high) + 1)
            if self._whole_steps
            else self._generator.uniform(low, high)
        )
        steps, share = split_periods(float(delay), 1.0)
        while self._in_flight and self._in_flight[-1][:2] >= (self._step + steps, share):
            self._in_flight.pop()
        self._in_flight.append((self._step + steps, share, action))
        self._latest.appendleft(action)

    def _applied(self) -> Any:
        pieces = []
        start = 0.0
        while self._in_flight and self._in_flight[0][0] == self._step:
            _, share, action = self._in_flight.popleft()
            pieces.append((share - start, self._held))
            start = share
            self._held = action
        if not self._lag and start == 0:
            return self._held
        mean = np.zeros(self._neutral.shape)
        for length, action in [*pieces, (1 - start, self._held)]:
            mean += length * action.astype(float)
            if self._lag:
                change = (action.astype(float) - self._output) * -math.expm1(-length / self._lag)
                mean = mean - self._lag * change
                self._output = self._output + change
        return mean.astype(self._neutral.dtype)

    def _observe(self, observation: Any) -> Any:
        if not self._observed:
            return observation
        space = self.action_space
        actions = [*self._latest, *([self._output] if self._lag else [])]
        if isinstance(space, spaces.Box):
            actions = [np.clip(action, space.low, space.high) for action in actions]
        return np.asarray(spaces.flatten(self._parts, (observation, *actions)), self.observation_space.dtype)


def _checked(space: spaces.Space[Any], name: str, action: Any) -> Any:
    """A copy. What lies beyond a `Box`'s bounds is left to the environment, as without the wrapper."""
    try:
        if isinstance(space, spaces.Box):
            copied = np.array(action, space.dtype)
            if copied.shape == space.shape and np.isfinite(copied).all():
                return copied
        elif space.contains(
            copied := np.array(action) if space.shape and isinstance(action, list) else copy.deepcopy(action)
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
