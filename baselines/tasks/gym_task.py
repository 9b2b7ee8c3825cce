"""Somebody else's environment with delays: the settings that it takes, and the wrapper that applies them."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from baselines.tasks.gym_source import Env, GymSource
from delay_gym import InputError, limits, values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import Delay, as_written, lack_of_period, steps_in
from delay_gym.settings.traces import LatencyTrace, parse_trace
from delay_gym.wrappers import DelayAction, DelayMujoco
from delay_gym.wrappers.link_delays import LINK_SETTINGS

DELAYS = (*LINK_SETTINGS, "measurement_delay")
# A longer time between decisions makes the actions older too, so a sweep over it counts as one over a delay.
EVERY = "chunk.every"
# Those that our own environments do not have.
WRAPPERS_OWN = ("neutral_action", "observe_actions")
GYM_SETTINGS = (*DELAYS, "actuator_rate", "sample_period", "duration", "chunk", *WRAPPERS_OWN)


class GymTask:
    """Times are seconds, or text such as "2 steps". There is no delay but what `given` states."""

    def __init__(self, source: GymSource, settings: Mapping[str, Any]) -> None:
        self.source = source
        known = values.known_keys(f"{source.name} setting", settings, GYM_SETTINGS)
        self.given = {name: _read(name, value) for name, value in known.items() if value is not None}
        self.period = source.period
        if "sample_period" in self.given:
            self.period = values.seconds("sample_period", self.given["sample_period"], positive=True)
            if source.is_mujoco and self.period != source.period:
                raise values.refuse("sample_period", self.period, f"left out: a step takes {source.period} s")
        self._steps = self._duration()
        if source.is_delayed and (name := next(iter(self._for_wrapper()), None)):
            raise InputError(f"env has a delay wrapper already, and {name} would add another: pass env without it")

    def changed(self, **changes: object) -> "GymTask":
        return GymTask(self.source, self.given | changes)

    def without(self, *names: str) -> "GymTask":
        return self.changed(**dict.fromkeys(names))

    @property
    def log(self) -> LatencyTrace | None:
        return self.given.get("latency_trace")

    @property
    def in_effect(self) -> dict[str, Any]:
        """`given` without the delays of 0, so that equal tasks look equal."""
        return {name: value for name, value in self.given.items() if not (name in DELAYS and _is_zero(value))}

    @property
    def is_delayed(self) -> bool:
        return not self.in_effect.keys().isdisjoint(DELAYS)

    def doubts(self) -> list[str]:
        doubts = []
        if self.log and self.period and (doubt := self.log.replay_doubt(self.period)):
            doubts.append(f"latency_trace: {doubt}")
        if not self.source.repeats:
            doubts.append(
                f"{self.source.name} plays the same seed and actions differently each time, so its returns cannot be "
                "repeated, and policies do not meet the same episodes"
            )
        return doubts

    def checked(self) -> "GymTask":
        """Finds a bad setting before any long work, and turns observe_actions=True into its number."""
        with warnings.catch_warnings(action="ignore"), self.opened() as env:
            is_open = self.given.get("observe_actions") is True
            return self.changed(observe_actions=env.get_wrapper_attr("actions_shown")) if is_open else self

    @contextlib.contextmanager
    def opened(self) -> Iterator[Env]:
        with self.source.opened(self._steps) as env:
            given = self._for_wrapper()
            if not given:
                yield env
            else:
                yield DelayMujoco(env, **given) if self.source.is_exact else self._in_delay_action(env, given)

    def _for_wrapper(self) -> dict[str, Any]:
        return {name: value for name, value in self.in_effect.items() if name not in ("sample_period", "duration")}

    def _in_delay_action(self, env: Env, given: dict[str, Any]) -> Env:
        lag = 0.0
        if "actuator_rate" in given:
            rate = values.number("actuator_rate", given["actuator_rate"], positive=True, high=float("inf"))
            if self.period is None:
                raise lack_of_period("actuator_rate", rate)
            lag = 1 / (rate * self.period)
        late = Delay.of("measurement_delay", given.get("measurement_delay", 0), self.period, in_seconds=True)
        return DelayAction(
            env,
            delay=0,
            lag=lag,
            measurement_delay=late.in_steps(),
            link={name: given[name] for name in LINK_SETTINGS if name in given},
            sample_period=self.period,
            **{name: given[name] for name in (*WRAPPERS_OWN, "chunk") if name in given},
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


def _is_zero(value: object) -> bool:
    return (type(value) in (int, float) and value == 0) or steps_in("a delay", value) == 0
