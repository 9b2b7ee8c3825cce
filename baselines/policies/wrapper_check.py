"""Finds out, by trying them, whether wrappers are part of a policy or change its task.

A wrapper that is part of a policy passes on each observation and each action at once, draws nothing, and leaves the
plant alone. It may remember, rescale and add what it likes.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import flatten

from baselines.policies.wrapper_copies import is_ours, rebuilt
from baselines.tasks import seeds
from baselines.tasks.copies import seeded
from baselines.tasks.environments import is_vec_normalize
from baselines.tasks.recorders import Step, bare_env
from delay_gym import InputError, Settings
from delay_gym.env import DelayEnv
from delay_gym.settings.layout import observation_layout
from delay_gym.values import Array
from delay_gym.wrappers import DelayAction

_LONGEST = 200
# The steps at which an action or an observation is altered, to see when that shows.
_ALTERED_AT = range(6)
_LOOK_AHEAD = 24
_OTHER_ACTIONS = 16
_NUDGE = 0.01


class _Tape(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Hands out the observations that it is given, and notes the actions.

    Its true episode gets small actions of its own instead, which are safe for any plant.
    """

    def __init__(self, bare: DelayEnv, seed: int, observations: Array) -> None:
        super().__init__(bare)
        self._seed = seed
        nominal = bare.settings.nominal_model
        self._idle = nominal.action(nominal.trim)[:, 0]
        self._observations = observations
        self.sent: list[Array] = []
        self.states: list[Array] = []
        self.resets: list[object] = []
        self.true_observations: list[Array] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.resets.append(options or None)
        observation, info = self.env.reset(seed=self._seed)
        self.true_observations.append(observation)
        self._latest: Step | None = None
        # Wrappers draw from it. The episode that has begun does not.
        self.env.np_random = np.random.default_rng(seed)
        return self._observations[0].copy(), info

    def step(self, action: Any) -> Step:
        if self._latest is None or not (self._latest[2] or self._latest[3]):
            self._latest = self.env.step(self._idle + _NUDGE * np.sin(self._seed % 2 + len(self.sent)))
        observation, reward, _, _, info = copy.deepcopy(self._latest)
        self.true_observations.append(observation)
        self.sent.append(np.array(action, float))
        self.states.append(info["state"].copy())
        return self._observations[len(self.sent) % len(self._observations)].copy(), reward, False, False, info


@dataclass(frozen=True)
class _Trial:
    seen: Array  # by the policy, from the reset on
    sent: Array
    states: Array
    is_in_step: bool  # one reset, one step for each step, and no early end


class WrapperCheck:
    """Trials of wrappers. Each finding says what they do, to follow their name in a sentence."""

    def __init__(self, settings: Settings, layers: Sequence[Any]) -> None:
        self._layers = layers
        self._settings = settings
        self._steps = min(settings.decisions - 1, _LONGEST)
        self._is_known = all(is_vec_normalize(each) or is_ours(each) for each in layers)

    def on_episodes(self) -> str | None:
        """Return what they do to the true trajectory, beyond choosing the actions."""
        if self._is_known:
            return None
        # Within a step it only blends two actions, as a policy's own filter might.
        if any(isinstance(each, DelayAction) for each in self._layers):
            return "delays actions"
        usual = self._usual
        if not usual.is_in_step:
            return "takes other steps than the policy does, or sets an episode's start or end"
        if not _same(usual.states, self._unwrapped[1]):
            return "moves the plant itself"
        if not _same(usual.sent, self._trial(self._actions, noise=1).sent):
            return "draws random numbers"
        for step in _ALTERED_AT[: self._steps]:
            others = (self._trial([*self._actions[:step], other]) for other in self._sampled(_OTHER_ACTIONS, 1))
            if all(_same(each.sent[step], usual.sent[step]) for each in others):
                return "delays or drops actions"
        return None

    def on_observations(self) -> str | None:
        """Return what they do to the observations, given that `on_episodes` has found nothing."""
        if self._is_known:
            return None
        if not _same(self._usual.seen, self._trial(self._actions, noise=1).seen):
            return "draws random numbers"
        for step in _ALTERED_AT[1 : self._steps]:
            shows = [self._shows(step, part) for part in observation_layout(self._settings).values()]
            is_late = any(each.any() and not each[0] for each in shows)
            if is_late or not (any(each[0] for each in shows) or self.sees_truth()):
                return "delays or drops observations"
        return None

    def sees_truth(self) -> bool:
        """Return whether the policy gets anything from the episode but its observations, such as `info["state"]`."""
        if self._is_known:
            return False
        other = self._trial(self._actions, episode=1)
        return not (_same(other.seen, self._usual.seen) and _same(other.sent, self._usual.sent))

    def _shows(self, step: int, part: slice) -> Any:
        """Return, from this step on, whether the policy sees that this part of the observation was another."""
        altered = self._unwrapped[0].copy()
        altered[step, part] = -altered[step, part] - np.copysign(1, altered[step, part])
        seen = self._trial(self._actions[: step + _LOOK_AHEAD], altered).seen
        return np.array([not _same(*pair) for pair in zip(seen[step:], self._usual.seen[step:], strict=False)])

    @functools.cached_property
    def _bare(self) -> DelayEnv:
        return bare_env(self._settings)

    @functools.cached_property
    def _unwrapped(self) -> tuple[Array, Array]:
        """The observations and the states of the true episode."""
        tape = _Tape(self._bare, seeds.VALIDATION, np.zeros((1, 1)))
        tape.reset()
        for _ in range(self._steps):
            tape.step(0)
        return np.array(tape.true_observations), np.array(tape.states)

    @functools.cached_property
    def _actions(self) -> list[Any]:
        return self._sampled(self._steps, 0)

    @functools.cached_property
    def _usual(self) -> _Trial:
        return self._trial(self._actions)

    def _sampled(self, count: int, seed: int) -> list[Any]:
        space = copy.deepcopy(rebuilt(self._layers, self._bare).action_space)
        space.seed(seed)
        return [space.sample() for _ in range(count)]

    def _trial(self, actions: list[Any], observations: Array | None = None, episode: int = 0, noise: int = 0) -> _Trial:
        tape = _Tape(
            self._bare, seeds.VALIDATION + episode, self._unwrapped[0] if observations is None else observations
        )
        env = rebuilt(self._layers, tape, noise)
        with seeded(noise):
            seen = [_numbers(env, env.reset(seed=noise)[0])]
            for action in actions:
                observation, _, terminated, truncated, _ = env.step(action)
                seen.append(_numbers(env, observation))
                if terminated or truncated or len(tape.sent) != len(seen) - 1:
                    break
        is_in_step = tape.resets == [None] and len(tape.sent) == len(seen) - 1 == len(actions)
        return _Trial(np.array(seen), np.array(tape.sent), np.array(tape.states), is_in_step)


def _numbers(env: gymnasium.Env[Any, Any], observation: Any) -> Array:
    is_array = isinstance(observation, np.ndarray)
    return np.array(observation if is_array else flatten(env.observation_space, observation), float)


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def refuse_other_task(settings: Settings, layers: Sequence[Any], advice: str) -> None:
    """Refuse wrappers that change the task, and name the innermost of them."""

    def finding(some: Sequence[Any]) -> str | None:
        check = WrapperCheck(settings, some)
        return check.on_episodes() or check.on_observations()

    if finding(layers):
        for index in reversed(range(len(layers))):
            if does := finding(layers[index:]):
                raise InputError(f"the wrapper {type(layers[index]).__name__} {does}, {advice}")
