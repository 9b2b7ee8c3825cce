"""The `chunk` setting: a policy answers with a plan of several commands, and may take several periods to do so."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym import limits, values
from delay_gym.settings.time import periods_spanned

STARTS = ("observation", "arrival")
# Two arrivals that are whole periods apart stay so, whatever rounding makes of them.
SAME_PHASE = 1e-7


@dataclass(frozen=True)
class Chunk:
    length: int
    every: int | str = 1  # the periods from one decision to the next, or "asap"
    starts: str = "observation"
    blend: float = 0.0

    def to_dict(self) -> dict[str, object]:
        return dataclasses.asdict(self)

    @property
    def from_arrival(self) -> bool:
        return self.starts == "arrival"

    def periods(self, computation_time: float, period: float) -> int:
        """Return the number of periods from one decision to the next."""
        return max(periods_spanned(computation_time, period), 1) if isinstance(self.every, str) else self.every


KEYS = [field.name for field in dataclasses.fields(Chunk)]


def playing(length: int, played: float, now: float, period: float) -> tuple[float, float]:
    """Return a chunk's entry at `now`, and when the next takes over. It has `played` periods as this one begins."""
    whole = np.floor(played)
    change = (whole + 1 - played) * period
    entry = whole + (now >= change)
    last = length - 1.0
    return min(max(entry, 0.0), last), change if (now < change) & (entry < last) else period


def parse_chunk(name: str, value: object) -> Chunk | None:
    if value is None or isinstance(value, Chunk):
        return value
    if isinstance(value, numbers.Real):
        value = {"length": value}
    if not isinstance(value, Mapping) or "length" not in values.known_keys(f"{name} key", value, KEYS):
        raise values.refuse(name, value, "a length, or a dict with length and any of every, starts and blend")
    given = dataclasses.asdict(Chunk(**value))
    every = given["every"]
    if isinstance(every, str) and every != "asap":
        raise values.refuse(f"{name}.every", every, "a whole number of periods, or 'asap'")
    blend = values.number(f"{name}.blend", given["blend"], low=0)
    if blend >= 1:
        raise values.refuse(f"{name}.blend", blend, "at least 0 and below 1")
    return Chunk(
        length=values.whole(f"{name}.length", given["length"], 1, limits.CHUNK_PERIODS),
        every=every if isinstance(every, str) else values.whole(f"{name}.every", every, 1, limits.CHUNK_PERIODS),
        starts=values.choice(f"{name}.starts", given["starts"], STARTS),
        blend=blend,
    )
