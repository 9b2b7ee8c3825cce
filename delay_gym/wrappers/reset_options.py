"""The options of a wrapper's `reset`: the delays that it takes for one episode, and those that it passes on."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from delay_gym import values
from delay_gym.settings.delays import Clock, Delay
from delay_gym.values import InputError
from delay_gym.wrappers.link_delays import LINK_SETTINGS
from delay_gym.wrappers.parts import parse_parts
from delay_gym.wrappers.stated import StatedDelays

_SETTINGS = (*LINK_SETTINGS, "delay", "measurement_delay", "actuator_rate", "lag", "link", "chunk")
_ROUNDING = 1e-9


def reset_inner(
    env: Any, stated: StatedDelays, seed: Any, options: Any
) -> tuple[Any, dict[str, Any], dict[Any, float]]:
    """Reset the environment under a wrapper. Return its observation and info, and the delays chosen for the episode.

    These are in steps, under "delay", "system_delay" and each `Part` of the observation.
    """
    if not (isinstance(options, Mapping) and options):
        observation, info = env.reset(seed=seed, options=options)
        return observation, info, {}
    names = ["system_delay", "measurement_delay", *["delay"] * (not stated.cuts)]
    chosen = _chosen(stated, {name: options[name] for name in names if name in options})
    others = _Watched({name: value for name, value in options.items() if name not in names})
    observation, info = env.reset(seed=seed, options=others if others else None)
    for name in others.unread:
        if name == "reset_mask":
            raise InputError("the environment ignores options['reset_mask'], and has reset every episode")
        message = f"neither the delay wrapper nor the environment takes the reset option {name!r}"
        message += f"{values.suggestion(name, names)}; the wrapper takes {', '.join(names)}"
        if name in _SETTINGS or "delay" in str(name) or values.suggestion(name, names):
            raise InputError(message)
        warnings.warn(message, stacklevel=3)
    return observation, info, chosen


def _chosen(stated: StatedDelays, options: dict[str, Any]) -> dict[Any, float]:
    in_seconds = Clock(stated.period, gives_steps=True)
    usual = dataclasses.replace(in_seconds, reads_steps=not stated.cuts)
    chosen: dict[Any, float] = {}
    for key, value in options.items():
        name = f"options[{key!r}]"
        if key == "measurement_delay":
            for part, each in parse_parts(name, value, stated.observation_space, lambda _, each: each).items():
                own = next((own for own in stated.measurement if own.index == part.index), None)
                if own is None:
                    listed = [each.name for each in stated.measurement]
                    raise values.refuse(name, value, f"for the parts that measurement_delay states: {listed}")
                delay = stated.measurement[own]
                chosen[own] = _within(name, each, usual, delay, is_whole=stated.cuts and not delay.has_fractions)
        elif key == "system_delay" and stated.link and (stated.cuts or stated.link.system):
            chosen[key] = _within(name, value, in_seconds, stated.link.system, is_whole=False)
        elif "delay" in chosen:
            raise InputError("options 'delay' and 'system_delay' both set DelayAction's delay: give one")
        else:
            chosen["delay"] = _within(name, value, usual, stated.delay, is_whole=not stated.mixes)
            if key == "system_delay":
                _warn_if_seconds(value, stated)
    return chosen


def _within(name: str, value: object, clock: Clock, stated: Delay, is_whole: bool) -> float:
    steps = clock.time(name, value)
    if not stated.low - _ROUNDING <= steps <= stated.high + _ROUNDING:
        allowed = f"within the range that the wrapper was given, {stated.low:g} to {stated.high:g} steps"
        raise values.refuse(name, value, f"{allowed}, but it makes {steps:g}")
    if is_whole and not steps.is_integer():
        raise values.refuse(name, value, "whole steps, as the wrapper's own are")
    return min(max(steps, stated.low), stated.high)


def _warn_if_seconds(value: object, stated: StatedDelays) -> None:
    if isinstance(value, float) and 0 < value <= stated.delay.high * (stated.period or 0):
        warnings.warn(
            "options['system_delay'] sets DelayAction's delay, so a bare number is steps: write a unit, as in "
            '"0.1s" or "0.1 steps"',
            stacklevel=5,
        )


class _Watched(dict[Any, Any]):
    """Options that note which of them nobody has looked at. Going through them, or copying them, looks at all."""

    def __init__(self, options: dict[Any, Any]) -> None:
        super().__init__(options)
        self.unread = list(options)

    def _read(self, key: object) -> Any:
        self.unread = [each for each in self.unread if each != key]
        return key

    def _read_all(self) -> Any:
        self.unread = []
        return super()

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._read(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._read(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(self._read(key), default)

    def pop(self, key: Any, *default: Any) -> Any:
        return super().pop(self._read(key), *default)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys())

    def keys(self) -> Any:
        return self._read_all().keys()

    def items(self) -> Any:
        return self._read_all().items()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)
