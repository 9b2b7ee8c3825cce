"""Turns what users write into checked values, with errors that name the setting."""

import difflib
import importlib
import math
import numbers
import re
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeGuard, TypeVar

import numpy as np
from numpy.typing import NDArray

from delay_gym import limits

Array = NDArray[np.floating]
# A fixed number, or the (low, high) range of a uniform draw per episode.
Drawn = float | tuple[float, float]
PerChannel = Drawn | Mapping[str, tuple[Drawn, ...]]
T = TypeVar("T")

SECONDS_PER_UNIT = {
    "s": Decimal(1),
    "ms": Decimal("1e-3"),
    "us": Decimal("1e-6"),
    "µs": Decimal("1e-6"),
    "μs": Decimal("1e-6"),
    "ns": Decimal("1e-9"),
}
_TIME_WITH_UNIT = re.compile(
    rf"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{{1,3}})?)\s*({'|'.join(SECONDS_PER_UNIT)})\s*"
)


class InputError(ValueError):
    """A setting, option, action or file that cannot be used.

    It is a `ValueError`. Its message names what was given and says what is allowed. Settings are checked when an
    environment is made, so a bad or misspelt one never reaches an episode.

    Example:
        >>> import gymnasium as gym
        >>> import delay_gym
        >>> try:
        ...     gym.make("DelayedDoubleIntegrator-v0", system_delay=-1)
        ... except delay_gym.InputError as error:
        ...     print(error)
        system_delay=-1 is not allowed: it must be 0 to 1e+12 seconds, or text such as "40ms" or "2 steps"
    """


class FrozenDict(Mapping[str, Any]):
    """A read-only dict that, unlike a mapping proxy, can be hashed, copied and pickled."""

    def __init__(self, *args: Any, **entries: Any) -> None:
        self._entries = dict(*args, **entries)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)


def refuse(name: str, value: object, allowed: str) -> InputError:
    shown = repr(value) if isinstance(value, str) and len(value) < 300 else reprlib.repr(value)
    return InputError(f"{name}={' '.join(shown.split())} is not allowed: it must be {allowed}")


def number(
    name: str,
    value: object,
    *,
    low: float = -limits.MAGNITUDE,
    high: float = limits.MAGNITUDE,
    positive: bool = False,
    time: bool = False,
) -> float:
    """Check a real number in [low, high], also from text such as "1e-3" or, for a time, "200ms"."""
    parsed = math.nan
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    try:
        if time and isinstance(value, str) and (match := _TIME_WITH_UNIT.fullmatch(value)):
            parsed = float(Decimal(match[1]) * SECONDS_PER_UNIT[match[2]])
        elif isinstance(value, np.floating):
            # Through its shortest text, so that float32(0.1) is 0.1 and keeps whole periods whole.
            parsed = float(str(value))
        elif isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            parsed = float(value)
    except (ValueError, OverflowError):
        pass
    if not low <= parsed <= high or (positive and parsed <= 0):
        kind = 'a time in seconds (or text such as "200ms")' if time else "a number"
        allowed = f"{kind} {'above 0 and up' if positive else f'from {low:g}'} to {high:g}"
        if time and isinstance(value, str) and "step" in value:
            allowed += "; this time does not follow from the length of a step, so it cannot be counted in steps"
        raise refuse(name, value, allowed)
    return parsed


def seconds(name: str, value: object, *, positive: bool = False) -> float:
    return number(name, value, low=0, positive=positive, time=True)


def whole(name: str, value: object, low: int, high: int) -> int:
    try:
        parsed = number(name, value, low=low, high=high)
    except InputError:
        parsed = math.nan
    if not parsed.is_integer():
        raise refuse(name, value, f"a whole number from {low:,} to {high:,}")
    return int(parsed)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, value, "true or false")
    return bool(value)


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def drawn(name: str, value: object, **bounds: Any) -> Drawn:
    if not is_sequence(value):
        return number(name, value, **bounds)
    ends = [number(name, end, **bounds) for end in value]
    if len(ends) == 2 and ends[0] == ends[1]:
        return ends[0]
    if len(ends) != 2 or not ends[0] < ends[1] < math.inf:
        raise refuse(name, value, "a number or a finite (low, high) pair with low <= high")
    return ends[0], ends[1]


def per_channel(
    name: str, value: object, key: str, count: int, parse: Callable[..., T], **bounds: Any
) -> T | Mapping[str, tuple[T, ...]]:
    """Check one value for all inputs or outputs, or {key: [one for each]}."""
    if not isinstance(value, Mapping):
        return parse(name, value, **bounds)
    entries = known_keys(f"{name} key", value, [key]).get(key, ())
    if not is_sequence(entries) or len(entries) != count:
        raise refuse(f"{name}.{key}", entries, f"a list of {count}")
    return FrozenDict({key: tuple(parse(name, entry, **bounds) for entry in entries)})


def each_channel(value: PerChannel, count: int) -> tuple[Drawn, ...]:
    return next(iter(value.values())) if isinstance(value, Mapping) else (value,) * count


def largest(value: Drawn) -> float:
    return max(map(abs, low_high(value)))


def low_high(value: Drawn) -> tuple[float, float]:
    return value if isinstance(value, tuple) else (value, value)


def midpoint(value: Drawn) -> float:
    return sum(low_high(value)) / 2


def one_each(name: str, value: object, count: int, **bounds: Any) -> tuple[float, ...]:
    """Check one number for all `count` components, or one for each."""
    if not is_sequence(value):
        return (number(name, value, **bounds),) * count
    if len(value) != count:
        raise refuse(name, value, f"a number or a list of {count}")
    return tuple(number(name, entry, **bounds) for entry in value)


def suggestion(word: object, allowed: Collection[str]) -> str:
    close = difflib.get_close_matches(str(word).lower(), list(allowed), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise refuse(name, value, f"one of {', '.join(allowed)}{suggestion(value, allowed)}")
    return value


def known_keys(what: str, given: object, allowed: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a dict of {what}s ({', '.join(allowed)}), but got {reprlib.repr(given)}")
    for key in given:
        if key not in allowed:
            raise InputError(f"unknown {what} {key!r}{suggestion(key, allowed)}; known: {', '.join(allowed) or 'none'}")
    return dict(given)


def import_object(name: str, path: str) -> Any:
    """Return the object that "module:object" names."""
    module, _, attribute = path.partition(":")
    if not all(part.isidentifier() for part in [*module.split("."), attribute]):
        raise refuse(name, path, 'written as "module:object"')
    try:
        imported = importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{name}={path!r}: cannot import {module!r}: {error}") from error
    if not hasattr(imported, attribute):
        raise InputError(f"{name}={path!r}: {module!r} has no {attribute!r}{suggestion(attribute, dir(imported))}")
    return getattr(imported, attribute)
