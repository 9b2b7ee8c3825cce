"""The parts of an observation, each with a measurement delay of its own."""

import copy
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gymnasium import spaces

from delay_gym import values
from delay_gym.values import InputError

# The name of the whole observation.
WHOLE = ":"
_SLICE = re.compile(r"\s*(-?\d+)?\s*(?:(:)\s*(-?\d+)?\s*)?")


@dataclass(frozen=True)
class Part:
    name: Any  # as the user wrote it
    index: Any  # a key of a dict, the range of a vector's entries, or None for the whole

    @staticmethod
    def of(setting: str, name: Any, space: spaces.Space[Any]) -> "Part":
        if name == WHOLE:
            return Part(name, None)
        if isinstance(space, spaces.Dict):
            values.known_keys(f"{setting} key", {name: None}, list(space.keys()))
            return Part(name, name)
        if len(space.shape or ()) != 1:
            raise InputError(f"{setting} needs an observation that is a Dict or a vector, not {space}")
        (size,) = space.shape or ()
        if (match := _SLICE.fullmatch(str(name))) and any(match.groups()):
            start, stop = (None if each is None else int(each) for each in (match[1], match[3]))
            entries = range(size)[start:stop] if match[2] else range(size)[start:][:1]
            if entries and all(-size <= each <= size for each in (start or 0, stop or 0)):
                return Part(name, entries)
        allowed = f'a slice such as "0:{size}" or an index, within the observation\'s {size} entries'
        raise values.refuse(f"{setting} key", name, allowed)

    def overlaps(self, other: "Part") -> bool:
        if self.index is None or other.index is None:
            return True
        if isinstance(self.index, range):
            return max(self.index.start, other.index.start) < min(self.index.stop, other.index.stop)
        return bool(self.index == other.index)


def per_part(name: str, value: object) -> dict[Any, Any] | None:
    """Return what is written for each part, or None if the value is for the whole observation."""
    if not (isinstance(value, Mapping) and "per_part" in value):
        return None
    listed = values.known_keys(f"{name} key", value, ["per_part"])["per_part"]
    if not (isinstance(listed, Mapping) and listed):
        raise values.refuse(f"{name}.per_part", listed, 'a dict of delays, by key or by slice such as "0:8"')
    return dict(listed)


def in_each_part(name: str, value: object, change: Callable[[str, Any], Any]) -> Any:
    """Return the setting with `change(name, delay)` in place of each delay that it holds."""
    if (listed := per_part(name, value)) is None:
        return change(name, value)
    return {"per_part": {key: change(f"{name}.per_part[{key!r}]", each) for key, each in listed.items()}}


def parse_parts(name: str, value: object, space: spaces.Space[Any], read: Callable[[str, Any], Any]) -> dict[Part, Any]:
    """Return each part that the setting names, with what `read(name, delay)` makes of its delay."""
    if per_part(name, value) is None:
        return {Part(WHOLE, None): read(name, value)}
    found: dict[Part, Any] = {}
    for key, delay in in_each_part(name, value, read)["per_part"].items():
        part = Part.of(f"{name}.per_part", key, space)
        if other := next((each for each in found if each.overlaps(part)), None):
            raise InputError(f"{name}.per_part: {other.name!r} and {key!r} overlap, but an entry has one delay")
        found[part] = delay
    return found


def merged(present: Any, late: Iterable[tuple[Part, Any]]) -> Any:
    """Return a copy of the present observation in which each part is taken from the observation beside it."""
    seen = None
    for part, observation in late:
        if part.index is None:
            return copy.deepcopy(observation)
        seen = copy.deepcopy(present) if seen is None else seen
        at = (..., slice(part.index.start, part.index.stop)) if isinstance(part.index, range) else part.index
        seen[at] = copy.deepcopy(observation[at])
    return seen
