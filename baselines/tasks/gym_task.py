"""Somebody else's environment with delays: the settings that it takes, and the wrapper that applies them."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from gymnasium.envs.registration import load_env_creator

from baselines.storage.fingerprints import Digest, digest
from baselines.storage.origins import version_of
from baselines.tasks.copies import seeded
from baselines.tasks.gym_source import Env, GymSource, random_actions
from baselines.tasks.recorders import ReturnRecorder, Totals
from baselines.tasks.task import Task
from delay_gym import InputError, limits, values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import Delay, as_written, lack_of_period, steps_in
from delay_gym.settings.traces import LatencyTrace, parse_trace
from delay_gym.wrappers import DelayAction, DelayMujoco
from delay_gym.wrappers.link_delays import LINK_SETTINGS
from delay_gym.wrappers.parts import in_each_part
from delay_gym.wrappers.stated import pair_in

DELAYS = (*LINK_SETTINGS, "measurement_delay")
# A longer time between decisions makes the actions older too, so a sweep over it counts as one over a delay.
EVERY = "chunk.every"
# Those that our own environments do not have.
WRAPPERS_OWN = ("neutral_action", "observe_actions", "observe_ages", "delay_reward")
GYM_SETTINGS = (*DELAYS, "actuator_rate", "sample_period", "duration", "chunk", *WRAPPERS_OWN)


class GymTask(Task):
    """Any Gymnasium environment, behind the wrapper that delays it.

    Times are seconds, or text such as "2 steps". There is no delay but what `given` states.
    """

    setting_names = GYM_SETTINGS
    policy_settings = ("observe_actions", "observe_ages")
    plays_slowly = True
    curve_measure = "return"

    def __init__(self, source: GymSource, settings: Mapping[str, Any] | None = None) -> None:
        self.world = self.source = source
        if "reveal" in (settings or {}):
            raise InputError("reveal is for training: a policy that is scored must not see the undelayed observation")
        known = values.known_keys(f"{source.name} setting", settings or {}, GYM_SETTINGS)
        self.given = {name: _read(name, value) for name, value in known.items() if value is not None}
        if source.is_mujoco and self.period != source.period:
            raise values.refuse("sample_period", self.period, f"left out: a step takes {source.period} s")
        self._steps = self._duration()
        if source.is_delayed and (name := next(iter(self._for_wrapper()), None)):
            raise InputError(f"env has a delay wrapper already, and {name} would add another: pass env without it")

    @property
    def env_id(self) -> str:
        return self.source.name

    @property
    def period(self) -> float | None:
        if "sample_period" not in self.given:
            return self.source.period
        return values.seconds("sample_period", self.given["sample_period"], positive=True)

    @property
    def step_limit(self) -> int | None:
        return self._steps or self.source.step_limit

    @property
    def is_portable(self) -> bool:
        return self.source.spec is not None

    @property
    def record(self) -> dict[str, object]:
        # A settings file holds our own environments' settings in a table, and these beside it.
        settings = {name: value for name, value in self.given.items() if name not in WRAPPERS_OWN}
        own = {name: value for name, value in self.given.items() if name in WRAPPERS_OWN}
        return {"env": self.env_id, "settings": settings, "neutral_action": None, "observe_actions": None, **own}

    def digest(self) -> Digest:
        source = self.source
        # An environment that is given as an object may hold anything.
        if (spec := source.spec) is None or not source.repeats:
            return Digest("unknown", certain=False)
        makers = [spec.entry_point, *(each.entry_point for each in spec.additional_wrappers)]
        code = [load_env_creator(each) if isinstance(each, str) else each for each in makers]
        physics = version_of("mujoco") if source.is_mujoco else None
        return digest([spec, code, physics, source.trial, self.given.get("neutral_action")])

    def without(self, *names: str) -> "GymTask":
        return self.changed(**dict.fromkeys(names))

    @property
    def latency_log(self) -> LatencyTrace | None:
        return self.given.get("latency_trace")

    @property
    def in_effect(self) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if not (name in DELAYS and _is_zero(value))}

    @property
    def is_delayed(self) -> bool:
        return not self.in_effect.keys().isdisjoint(DELAYS)

    def warnings(self) -> list[str]:
        unrepeatable = (
            f"{self.env_id} plays the same seed and actions differently each time, so its returns cannot be "
            "repeated, and policies do not meet the same episodes"
        )
        return super().warnings() + [unrepeatable] * (not self.source.repeats)

    @contextlib.contextmanager
    def recorder(self, record: bool = False) -> Iterator[ReturnRecorder]:
        with self.opened() as env:
            is_limited = bool(self.source.step_limit or "duration" in self.given)
            yield ReturnRecorder(env, "chunk" in self.given, is_limited, record)

    def random_returns(self, seeds: Sequence[int]) -> Totals:
        """Play a policy that samples the action space."""

        def play(seed: int) -> Totals:
            actions = random_actions(recorder, seed)
            with seeded(seed):
                return recorder.play(recorder, lambda _: actions.sample(), seed)

        with self.recorder() as recorder:
            return Totals.joined(list(map(play, seeds)))

    def checked(self) -> Self:
        """Make the environment once, and settle what is observed, so that it stays the same without the delay."""
        with warnings.catch_warnings(action="ignore"), self.opened() as env:
            settled: dict[str, object] = {}
            if self.given.get("observe_actions") is True:
                settled["observe_actions"] = env.get_wrapper_attr("actions_shown")
            if self.given.get("observe_ages") is True:
                settled["observe_ages"] = [part.name for part in env.get_wrapper_attr("layout").aged]
            return self.changed(**settled)

    @contextlib.contextmanager
    def opened(self, reveal: bool = False) -> Iterator[Env]:
        """Yield the environment behind its delay wrapper. A learner may ask it to `reveal` the present observation."""
        with self.source.opened(self._steps) as env:
            yield self._delayed(env, reveal)

    def made(self, reveal: bool = False, render_mode: str | None = None) -> Env:
        """Return a new environment like the one that `opened` yields, for the caller to keep."""
        return self._delayed(self.source.made(self._steps, render_mode), reveal)

    def _delayed(self, env: Env, reveal: bool) -> Env:
        if not (given := self._for_wrapper() | ({"reveal": True} if reveal else {})):
            return env
        return DelayMujoco(env, **given) if self.source.is_exact else self._in_delay_action(env, given)

    def _for_wrapper(self) -> dict[str, Any]:
        given = {name: value for name, value in self.in_effect.items() if name not in ("sample_period", "duration")}
        drawn = given.keys() & {"system_delay", "measurement_delay"}
        return given | {name: in_each_part(name, given[name], _per_episode) for name in drawn}

    def _in_delay_action(self, env: Env, given: dict[str, Any]) -> Env:
        lag = 0.0
        if "actuator_rate" in given:
            rate = values.number("actuator_rate", given["actuator_rate"], positive=True, high=float("inf"))
            if self.period is None:
                raise lack_of_period("actuator_rate", rate)
            lag = 1 / (rate * self.period)

        def in_steps(name: str, delay: object) -> object:
            return Delay.of(name, delay, self.period, in_seconds=True).in_steps()

        return DelayAction(
            env,
            delay=0,
            lag=lag,
            measurement_delay=in_each_part("measurement_delay", given.get("measurement_delay", 0), in_steps),
            link={name: given[name] for name in LINK_SETTINGS if name in given},
            sample_period=self.period,
            **{name: given[name] for name in (*WRAPPERS_OWN, "chunk", "reveal") if name in given},
        )

    def _duration(self) -> int | None:
        if (duration := self.given.get("duration")) is None:
            return None
        steps = steps_in("duration", duration, limits.EPISODE_STEPS)
        if steps is None:
            seconds = values.seconds("duration", duration, positive=True)
            if self.period is None:
                raise lack_of_period("duration", duration)
            steps = seconds / self.period
        if not 1 <= round(steps) <= limits.EPISODE_STEPS:
            raise values.refuse("duration", duration, f"1 to {limits.EPISODE_STEPS:,} steps")
        return round(steps)


def _read(name: str, value: object) -> Any:
    if name == "chunk" and (chunk := parse_chunk(name, value)):
        return chunk.to_dict()
    return parse_trace(value) if name == "latency_trace" else as_written(value)


def _per_episode(name: str, delay: object) -> object:
    """Spell out that a pair is drawn per episode: in a task it is, whichever wrapper applies it."""
    return delay if (ends := pair_in(delay)) is None else {"low": ends[0], "high": ends[1], "per": "episode"}


def _is_zero(value: object) -> bool:
    return (type(value) in (int, float) and value == 0) or steps_in("a delay", value) == 0
