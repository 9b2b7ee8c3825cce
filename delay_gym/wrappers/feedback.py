"""What a wrapper hands back to the policy: a late observation, the latest actions, and the ages in `info`."""

import copy
import math
from collections import deque
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from delay_gym import limits, values
from delay_gym.settings.delays import Delay
from delay_gym.settings.time import periods_spanned, split_periods
from delay_gym.values import InputError
from delay_gym.wrappers.channel import Channel
from delay_gym.wrappers.chunks import Chunks
from delay_gym.wrappers.draws import DelayDraws

_STREAM = 2


def parse_observe_actions(value: object) -> bool | int:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    try:
        return values.whole("observe_actions", value, 0, limits.DELAY_PERIODS)
    except InputError:
        raise values.refuse("observe_actions", value, "true, false, or how many actions to show") from None


class Feedback:
    """The way back to the policy.

    A reading is the environment's observation and the output of the lag, which lies in `output_space` if any.

    One is taken in each step, and sent to the policy. If it `reads_within_steps`, it is taken so that it arrives just
    as a step ends. Otherwise it is taken at the step's end, and waits for the first such end after its arrival.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        delay: Delay,
        observe_actions: bool | int,
        longest_action_delay: float,
        output_space: spaces.Space[Any] | None,
        chunks: Chunks | None,
        reads_within_steps: bool = False,
    ) -> None:
        self._is_late = delay.high > 0
        self._draws = DelayDraws(delay, _STREAM)
        self._reads_within_steps = reads_within_steps
        self._appends = observe_actions is not False
        self._own_space = self.space = env.observation_space
        self._chunks = chunks
        self._action_space = chunks.space if chunks else env.action_space
        self._output_space = output_space
        # While a slow reading is under way, the one before it grows older by whole steps.
        is_exact = reads_within_steps and (delay.is_fixed or delay.per_episode)
        needed = periods_spanned(longest_action_delay + (delay.high if is_exact else math.ceil(delay.high)), 1.0)
        if chunks:
            needed = max(math.ceil(needed / chunks.every), int(chunks.chunk.blend > 0))
        self.actions_shown = needed if observe_actions is True else int(observe_actions)
        if self._appends:
            self.space = self._widened()
        self._channel = Channel(None, 0.0)
        self._latest: deque[Any] = deque(maxlen=self.actions_shown)
        self._whole_steps = 0
        self._early = 0.0

    def _widened(self) -> spaces.Box:
        outputs = [] if self._output_space is None else [self._output_space]
        flat = spaces.flatten_space(
            spaces.Tuple([self._own_space, *[self._action_space] * self.actions_shown, *outputs])
        )
        if not isinstance(flat, spaces.Box):
            raise values.refuse("observe_actions", True, f"false for {self._own_space}, which cannot be flattened")
        dtype: Any = np.float64 if self._own_space.dtype == np.float64 else np.float32
        return spaces.Box(flat.low.astype(dtype), flat.high.astype(dtype), dtype=dtype)

    def reset(
        self, seed: int | None, reading: tuple[Any, Any], info: dict[str, Any], neutral: Any, applied: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Return the first observation and info. `neutral` stands for the actions before the first."""
        if self._is_late:
            self._draws.reset(seed)
            # Its clock stands at the end of the first step.
            self._channel = Channel(copy.deepcopy(reading), -1.0)
        if self._chunks:
            neutral = self._chunks.filled(neutral)
            info = info | {"stale_steps": 0.0, "steps_taken": 0}
        if self._appends:
            self._latest.extend([_flat(self._action_space, neutral)] * self.actions_shown)
        return self._observation(*reading), _with_ages(info, applied, 0.0, 0.0)

    def plan_reading(self) -> float:
        """Return how long before the coming step's end, as a share of that step, its reading is to be taken."""
        if self._is_late:
            self._whole_steps, self._early = split_periods(self._draws.next(), 1.0)
            if self._early and not self._reads_within_steps:
                self._whole_steps += 1
                self._early = 0.0
        return self._early

    def step(
        self, reading: tuple[Any, Any], info: dict[str, Any], issued: Any, applied: Any, action_age: float
    ) -> tuple[Any, dict[str, Any]]:
        age = 0.0
        if self._is_late:
            # An environment may write its observations into one array, and a policy into the one that it is given.
            self._channel.send(copy.deepcopy(reading), self._whole_steps, self._early)
            _, age, held = self._channel.step()[-1]
            reading = copy.deepcopy(held)
        if self._appends and issued is not None:
            self._latest.appendleft(_flat(self._action_space, issued))
        return self._observation(*reading), _with_ages(info, applied, action_age, age)

    def _observation(self, observation: Any, output: Any) -> Any:
        if not self._appends:
            return observation
        outputs = [] if self._output_space is None else [_flat(self._output_space, output)]
        own = np.ravel(observation) if type(self._own_space) is spaces.Box else _flat(self._own_space, observation)
        return np.concatenate([own, *self._latest, *outputs]).astype(self.space.dtype, copy=False)


def _flat(space: spaces.Space[Any], value: Any) -> Any:
    if isinstance(space, spaces.Box):
        return np.minimum(np.maximum(np.ravel(value), space.low.ravel()), space.high.ravel())
    return spaces.flatten(space, value)


def _with_ages(info: dict[str, Any], applied: Any, action_age: float, observation_age: float) -> dict[str, Any]:
    return {**info, "applied_action": applied, "action_age": action_age, "observation_age": observation_age}
