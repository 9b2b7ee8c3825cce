"""A wrapper's delay as users write it: in seconds or steps, fixed or drawn, per step or per episode."""

import itertools
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from delay_gym import limits, values
from delay_gym.settings.time import split_periods
from delay_gym.values import Array, InputError

_IN_STEPS = re.compile(r"\s*([-+.\deE]+)\s*steps?\s*")
_KEYS = ("low", "high", "values", "probabilities", "per", "unit")
# NumPy takes about as long for so many draws as for one.
_BLOCK = 64
# Published tables are rounded.
_SUM_TOLERANCE = 1e-3


def steps_in(name: str, value: object, most: int = limits.DELAY_PERIODS) -> float | None:
    """The 5 of "5 steps", and None for all else."""
    if not (isinstance(value, str) and (match := _IN_STEPS.fullmatch(value))):
        return None
    try:
        return values.number(name, match[1], low=0, high=most)
    except InputError:
        raise values.refuse(name, value, f"from 0 to {most:,} steps") from None


def lack_of_period(name: str, value: object) -> InputError:
    return InputError(
        f"{name}={value!r} needs the length of a step, which the environment does not state: give sample_period. "
        'A single delay can instead be written in steps, as in "2 steps"'
    )


def as_written(value: Any) -> Any:
    """Without NumPy's types, for a wrapper's spec."""
    if isinstance(value, Mapping):
        return {key: as_written(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_written(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


@dataclass(frozen=True)
class Delay:
    """In steps. It is drawn from the `table` if there is one, and otherwise uniformly."""

    low: float
    high: float
    whole_steps: bool = False  # whether a uniform draw gives only those
    per_episode: bool = False
    table: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, value: Any, period: float | None, in_seconds: bool) -> "Delay":
        """`in_seconds` is as our environments read it: a bare number is seconds, and a pair is drawn per episode.

        Otherwise a bare number is steps, and a pair is drawn per step.
        """
        if isinstance(value, Mapping) and value.keys() == {"range"}:
            value = value["range"]
        if isinstance(value, Mapping):
            if not value.keys().isdisjoint(("per_input", "per_output")):
                allowed = "one delay for all channels: only delay_gym's own environments have one for each"
                raise values.refuse(name, value, allowed)
            return cls._of_dict(name, values.known_keys(f"{name} key", value, _KEYS), period, in_seconds)
        if not values.is_sequence(value):
            steps = _steps(name, value, period, in_seconds)
            return cls(steps, steps)
        if len(value) != 2:
            raise values.refuse(name, value, "a delay, a (low, high) pair, or a dict with values and probabilities")
        return cls._between(name, value, period, in_seconds, per_episode=in_seconds)

    @classmethod
    def _of_dict(cls, name: str, given: dict[str, Any], period: float | None, in_seconds: bool) -> "Delay":
        per_episode = values.choice(f"{name}.per", given.get("per", "step"), ("step", "episode")) == "episode"
        unit = given.get("unit")
        if unit is not None:
            in_seconds = values.choice(f"{name}.unit", unit, ("steps", "seconds")) == "seconds"
        keys = given.keys() - {"per", "unit"}
        if keys == {"low", "high"}:
            return cls._between(name, (given["low"], given["high"]), period, in_seconds, per_episode)
        if keys != {"values", "probabilities"}:
            raise values.refuse(name, given, "a dict with either low and high, or values and probabilities")
        listed = as_written(given["values"])
        weights = given["probabilities"]
        if not (values.is_sequence(listed) and values.is_sequence(weights) and len(listed) == len(weights)):
            raise values.refuse(name, given, "a dict whose values and probabilities are lists of one length")
        shares = [values.number(f"{name}.probabilities", each, low=0, high=1) for each in weights]
        if abs(sum(shares) - 1) > _SUM_TOLERANCE:
            raise values.refuse(f"{name}.probabilities", weights, f"a list that sums to 1, not to {sum(shares):g}")
        delays = [_steps(f"{name}.values", each, period, in_seconds) for each in listed]
        table = tuple(itertools.compress(delays, shares))
        probabilities = tuple(share / sum(shares) for share in shares if share)
        return cls(min(table), max(table), False, per_episode, table, probabilities)

    @classmethod
    def _between(cls, name: str, ends: Any, period: float | None, in_seconds: bool, per_episode: bool) -> "Delay":
        low, high = (_steps(name, end, period, in_seconds) for end in ends)
        if low > high:
            raise values.refuse(name, ends, "a (low, high) pair with low <= high")

        def counts_steps(end: object) -> bool:
            if steps_in(name, end) is not None:
                return str(end).partition("step")[0].strip().isdigit()
            return isinstance(end, int | np.integer) and not (in_seconds and end)

        return cls(low, high, all(map(counts_steps, ends)), per_episode)

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    @property
    def has_whole_ends(self) -> bool:
        return all(each.is_integer() for each in (self.low, self.high, *self.table))

    @property
    def has_fractions(self) -> bool:
        return not (self.has_whole_ends and (self.is_fixed or self.whole_steps or bool(self.table)))

    def in_steps(self) -> object:
        """What `of` reads as this delay where bare numbers are steps."""
        if self.is_fixed:
            return self.low
        per = "episode" if self.per_episode else "step"
        if self.table:
            return {"values": self.table, "probabilities": self.probabilities, "per": per}
        kind = int if self.whole_steps else float
        return {"low": kind(self.low), "high": kind(self.high), "per": per}


def _steps(name: str, value: object, period: float | None, in_seconds: bool) -> float:
    if (steps := steps_in(name, value)) is not None:
        return steps
    has_unit = isinstance(value, str) and value.rstrip().endswith("s")
    try:
        number = values.number(name, value, low=0, time=True)
    except InputError:
        bare = "seconds" if in_seconds else "steps"
        raise values.refuse(name, value, f'0 or more {bare}, or text such as "40ms" or "2 steps"') from None
    if number and (in_seconds or has_unit):
        if period is None:
            raise lack_of_period(name, value)
        if not has_unit and number.is_integer() and period < 1:
            warnings.warn(
                f'{name}={number:g} is in seconds, which makes {number / period:g} steps: write "{number:g}s" if you '
                f'mean that, or else "{number:g} step{"s" * (number > 1)}"',
                stacklevel=1,
            )
        whole, rest = split_periods(number, period)
        number = number / period if rest else float(whole)
    if number > limits.DELAY_PERIODS:
        raise values.refuse(name, value, f"at most {limits.DELAY_PERIODS:,} steps")
    return number


class DelayDraws:
    """One delay after another. Each `stream` has its own generator, so the environment's draws stay as they are."""

    def __init__(self, delay: Delay, stream: int) -> None:
        self._delay = delay
        self._stream = stream
        self._generator = np.random.default_rng()
        self._ahead: list[float] = []
        self._constant = delay.low if delay.is_fixed else None

    def reset(self, seed: int | None) -> None:
        if self._delay.is_fixed:
            return
        if seed is not None:
            self._generator = np.random.default_rng([seed, self._stream])
            self._ahead = []
        if self._delay.per_episode:
            self._constant = self._drawn(1).item()

    def next(self) -> float:
        if self._constant is not None:
            return self._constant
        if not self._ahead:
            self._ahead = self._drawn(_BLOCK)[::-1].tolist()
        return self._ahead.pop()

    def _drawn(self, count: int) -> Array:
        delay = self._delay
        if delay.table:
            return self._generator.choice(delay.table, count, p=delay.probabilities)
        if delay.whole_steps:
            return self._generator.integers(int(delay.low), int(delay.high) + 1, count).astype(float)
        return self._generator.uniform(delay.low, delay.high, count)
