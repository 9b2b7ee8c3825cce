"""Times and delays as users write them, for our environments and the wrappers: in seconds or steps, fixed or drawn."""

import itertools
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from delay_gym import limits, values
from delay_gym.settings.time import ON_TIME, periods_spanned, split_periods
from delay_gym.values import Drawn, InputError

_IN_STEPS = re.compile(r"\s*([-+.\deE]+)\s*steps?\s*")
KEYS = ("low", "high", "values", "probabilities", "per", "unit")
# Published tables are rounded.
_SUM_TOLERANCE = 1e-3


def steps_in(name: str, value: object, most: int = limits.DELAY_PERIODS) -> float | None:
    """Return the 5 of "5 steps", or None if `value` is not such a text."""
    if not (isinstance(value, str) and (match := _IN_STEPS.fullmatch(value))):
        return None
    try:
        return values.number(name, match[1], low=0, high=most)
    except InputError:
        raise values.refuse(name, value, f"from 0 to {most:,} steps") from None


def mentions_steps(value: object) -> bool:
    """Return whether any part of a setting, as it was written, counts in steps."""
    if isinstance(value, Mapping):
        return any(map(mentions_steps, value.values()))
    if values.is_sequence(value):
        return any(map(mentions_steps, value))
    return isinstance(value, str) and (value == "steps" or bool(_IN_STEPS.fullmatch(value)))


def states_a_draw(value: object) -> bool:
    """Return whether `value` is written as a pair, a range or a table."""
    if isinstance(value, Mapping):
        return "kind" not in value and not value.keys().isdisjoint(("range", "low", "values", "probabilities"))
    return values.is_sequence(value)


def lack_of_period(name: str, value: object) -> InputError:
    return InputError(
        f"{name}={value!r} needs the length of a step, which the environment does not state: give sample_period. "
        'A single delay can instead be written in steps, as in "2 steps"'
    )


def as_written(value: Any) -> Any:
    """Return a copy of `value` in plain dicts, lists and numbers, without NumPy's types."""
    if isinstance(value, Mapping):
        return {key: as_written(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_written(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


@dataclass(frozen=True)
class Delay:
    """A delay that is drawn from the `table` if there is one, and otherwise uniformly from `low` to `high`.

    Its unit is that of the `Clock` that read it: steps in the wrappers, and seconds in `Settings`.
    """

    low: float
    high: float
    whole_steps: bool = False  # whether a uniform draw gives only those; in seconds, they are listed as a table
    per_episode: bool = False
    table: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()  # the probabilities as stated, whose sum may be a little off

    @staticmethod
    def of(name: str, value: Any, period: float | None, in_seconds: bool) -> "Delay":
        """Read a wrapper's delay, and return it in steps.

        With `in_seconds`, a bare number is seconds and a pair is drawn per episode, as in our environments.
        Otherwise a bare number is steps, and a pair is drawn per step.
        """
        if isinstance(value, Mapping) and not value.keys().isdisjoint(("per_input", "per_output")):
            allowed = "one delay for all channels: only delay_gym's own environments have one for each"
            raise values.refuse(name, value, allowed)
        return Clock(period, reads_steps=not in_seconds, gives_steps=True).delay(name, value, in_seconds)

    def __bool__(self) -> bool:
        return self.high > 0

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    @property
    def has_whole_ends(self) -> bool:
        return all(each.is_integer() for each in (self.low, self.high, *self.table))

    @property
    def has_fractions(self) -> bool:
        return not (self.has_whole_ends and (self.is_fixed or self.whole_steps or bool(self.table)))

    @property
    def probabilities(self) -> values.Array:
        return np.divide(self.weights, sum(self.weights))

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.table) if self.table else (self.low + self.high) / 2

    @property
    def usual_high(self) -> float:
        return self.high

    def mean_age(self, period: float) -> float:
        """Return the mean age of the newest reading at a sample, if one is sent `low` before each with this delay."""
        waits = period * np.arange(min(periods_spanned(self.high - self.low, period), limits.DELAY_PERIODS))
        if self.table:
            missing = (np.subtract(self.table, self.low) > waits[:, None] + ON_TIME * period) @ self.probabilities
        else:
            missing = 1 - waits / (self.high - self.low)
        return self.low + period * float(np.cumprod(missing).sum())

    def shifted(self, by: float) -> "Delay":
        return replace(self, low=self.low + by, high=self.high + by, table=tuple(each + by for each in self.table))

    def to_dict(self) -> dict[str, object]:
        per = "episode" if self.per_episode else "step"
        if self.table:
            return {"values": self.table, "probabilities": self.weights, "per": per}
        kind = int if self.whole_steps else float
        return {"low": kind(self.low), "high": kind(self.high), "per": per}

    def in_steps(self) -> object:
        """Return a wrapper's delay as `DelayAction` takes it."""
        return self.low if self.is_fixed else self.to_dict()


@dataclass(frozen=True)
class Clock:
    """A reader of times such as 0.2, "200ms" and "2 steps", and of the delays that are made of them."""

    period: float | str | None  # the seconds of a step, "asap", or None if the environment does not say
    reads_steps: bool = False  # whether a bare number is steps, and not seconds
    gives_steps: bool = False  # whether the results are

    def time(self, name: str, value: object, low: float = 0.0, positive: bool = False) -> float:
        """Read one time that is never drawn. `low` and `positive` bound it."""
        if states_a_draw(value):
            raise values.refuse(name, value, "one time, since it is never drawn")
        steps = steps_in(name, value, limits.EPISODE_STEPS)
        if steps is not None:
            time = self._from_steps(name, value, steps)
        else:
            try:
                number = values.number(name, value, low=0, time=True)
            except InputError:
                bare = "steps" if self.reads_steps else "seconds"
                allowed = f'0 to {limits.MAGNITUDE:g} {bare}, or text such as "40ms" or "2 steps"'
                raise values.refuse(name, value, allowed) from None
            has_unit = isinstance(value, str) and value.rstrip().endswith("s")
            is_steps = self.reads_steps and not has_unit
            time = self._from_steps(name, value, number) if is_steps else self._from_seconds(name, value, number)
        if time < low or (positive and not time):
            raise values.refuse(name, value, f"at least {low:g} s" if low else "above 0")
        return time

    def drawn(self, name: str, value: object, low: float = 0.0) -> Drawn:
        """Read a time, or a (low, high) pair from which each episode draws any time."""
        if values.is_sequence(value):
            return values.drawn(name, [self.time(name, end, low) for end in value])
        return self.time(name, value, low)

    def delay(self, name: str, value: Any, pair_per_episode: bool) -> Delay:
        """Read a time, a pair, or a dict with a range or a table."""
        if isinstance(value, Mapping) and value.keys() == {"range"}:
            value = value["range"]
        if isinstance(value, Mapping):
            if "kind" in value:
                raise values.refuse(name, value, "a time, a pair, a range or a table: only jitter has a kind")
            return self._of_dict(name, values.known_keys(f"{name} key", value, KEYS))
        if not values.is_sequence(value):
            time = self._delay_time(name, value)
            return Delay(time, time)
        if len(value) != 2:
            raise values.refuse(name, value, "a delay, a (low, high) pair, or a dict with values and probabilities")
        return self._between(name, value, pair_per_episode)

    def _of_dict(self, name: str, given: dict[str, Any]) -> Delay:
        per_episode = values.choice(f"{name}.per", given.get("per", "step"), ("step", "episode")) == "episode"
        clock = self
        if (unit := given.get("unit")) is not None:
            clock = replace(self, reads_steps=values.choice(f"{name}.unit", unit, ("steps", "seconds")) == "steps")
        keys = given.keys() - {"per", "unit"}
        if keys == {"low", "high"}:
            return clock._between(name, (given["low"], given["high"]), per_episode)
        if keys != {"values", "probabilities"}:
            raise values.refuse(name, given, "a dict with either low and high, or values and probabilities")
        listed = as_written(given["values"])
        weights = given["probabilities"]
        if not (values.is_sequence(listed) and values.is_sequence(weights) and len(listed) == len(weights)):
            raise values.refuse(name, given, "a dict whose values and probabilities are lists of one length")
        shares = [values.number(f"{name}.probabilities", each, low=0, high=1) for each in weights]
        if abs(sum(shares) - 1) > _SUM_TOLERANCE:
            raise values.refuse(f"{name}.probabilities", weights, f"a list that sums to 1, not to {sum(shares):g}")
        table = tuple(itertools.compress([clock._delay_time(f"{name}.values", each) for each in listed], shares))
        return Delay(min(table), max(table), False, per_episode, table, tuple(filter(None, shares)))

    def _between(self, name: str, ends: Any, per_episode: bool) -> Delay:
        low, high = (self._delay_time(name, end) for end in ends)
        if low > high:
            raise values.refuse(name, ends, "a (low, high) pair with low <= high")
        first, last = (self._whole_steps(name, end) for end in ends)
        if first is None or last is None:
            return Delay(low, high, False, per_episode)
        if self.gives_steps:
            return Delay(low, high, True, per_episode)
        table = tuple(self._from_steps(name, ends, float(steps)) for steps in range(first, last + 1))
        return Delay(low, high, False, per_episode, table, (1 / len(table),) * len(table))

    def _whole_steps(self, name: str, value: object) -> int | None:
        """Return the steps of a time that is written as a whole number of them, such as "2 steps" but not 2.0."""
        if (steps := steps_in(name, value)) is not None:
            return int(steps) if str(value).partition("step")[0].strip().isdigit() else None
        if isinstance(value, int | np.integer) and (self.reads_steps or not value):
            return values.whole(name, value, 0, limits.DELAY_PERIODS)
        return None

    def _delay_time(self, name: str, value: object) -> float:
        time = self.time(name, value)
        if self.gives_steps and time > limits.DELAY_PERIODS:
            raise values.refuse(name, value, f"at most {limits.DELAY_PERIODS:,} steps")
        return time

    def _from_steps(self, name: str, value: object, steps: float) -> float:
        return steps if self.gives_steps or not steps else steps * self._step_length(name, value)

    def _from_seconds(self, name: str, value: object, seconds: float) -> float:
        if not (self.gives_steps and seconds):
            return seconds
        period = self._step_length(name, value)
        if seconds.is_integer() and period < 1 and not str(value).rstrip().endswith("s"):
            warnings.warn(
                f'{name}={seconds:g} is in seconds, which makes {seconds / period:g} steps: write "{seconds:g}s" if '
                f'you mean that, or else "{seconds:g} step{"s" * (seconds > 1)}"',
                stacklevel=1,
            )
        whole, rest = split_periods(seconds, period)
        return seconds / period if rest else float(whole)

    def _step_length(self, name: str, value: object) -> float:
        if self.period is None:
            raise lack_of_period(name, value)
        if isinstance(self.period, str):
            reason = "with sample_period='asap' a step lasts as long as a policy computes, so each would get its own"
            raise values.refuse(name, value, f"in seconds: {reason}")
        return self.period
