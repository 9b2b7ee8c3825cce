"""What every reader is told, and what it returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from delay_gym.values import Array

# (line number, cells)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Keys:
    """What the user has said about the file."""

    column: object = None
    unit: str | None = None
    lost: tuple[float, ...] | None = None  # numbers that stand for a loss
    gaps: str | None = None  # "lost" or "ignored"


@dataclass
class Table:
    """`rows` reads the file anew, so that a long one is never held as cells."""

    format: str
    header: list[str]
    rows: Callable[[], Iterator[Row]]
    doubts: list[str] = field(default_factory=list)


@dataclass
class Log:
    delays: Array  # seconds, inf for a lost probe
    format: str
    column: str | None
    unit: str
    round_trip: bool | None
    stamps: Array | None = None  # when each probe was sent; NaN where the log does not say
    usual_interval: float | None = None  # where there are no stamps
    doubts: list[str] = field(default_factory=list)
    exact_starts: Array | None = None

    def starts(self) -> Array | None:
        """When each probe was sent, from 0, and then the end of the last. None unless the stamps only go forward."""
        if self.exact_starts is not None:
            return self.exact_starts
        if self.stamps is None or len(index := np.flatnonzero(np.isfinite(self.stamps))) < 2:
            return None
        stamps = self.stamps[index]
        if (np.diff(stamps, prepend=-np.inf) < 0).mean() > 0.2 or stamps[-1] <= stamps[0]:
            return None
        # Probes that share a coarse stamp, or lack one, are spread evenly.
        later = np.concatenate([[True], stamps[1:] > np.maximum.accumulate(stamps)[:-1]])
        index, stamps = index[later], stamps[later]
        interval = float(np.median(np.diff(stamps) / np.diff(index)))
        count = len(self.delays)
        index, stamps = np.append(index, count), np.append(stamps, stamps[-1] + interval * (count - index[-1]))
        if index[0]:
            index, stamps = np.append(0, index), np.append(stamps[0] - interval * index[0], stamps)
        return np.interp(np.arange(count + 1), index, stamps - stamps[0])
