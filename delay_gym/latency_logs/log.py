"""What every reader is told, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from delay_gym.values import Array

LineNumbers = NDArray[np.intc]
SETTLE = "give 'unused': 'lost' or 'ignored'"


@dataclass(frozen=True)
class Keys:
    """What the user has said about the file."""

    column: object = None
    unit: str | None = None
    lost: tuple[float, ...] | None = None  # numbers that stand for a loss
    gaps: str | None = None  # "lost" or "ignored", as are the next two
    blanks: str | None = None
    unused: str | None = None
    where: Mapping[object, tuple[str, ...]] | None = None  # by column, the values of the rows to keep
    lost_where: Mapping[object, tuple[str, ...]] | None = None  # and those of lost probes
    pattern: str | None = None


@dataclass
class Log:
    delays: Array  # seconds, inf for a lost probe
    format: str
    column: str | None
    unit: str
    round_trip: bool | None
    stamps: Array | None = None  # when each probe was sent; NaN where the log does not say
    usual_interval: float | None = None  # where there are no stamps
    warnings: list[str] = field(default_factory=list)
    exact_starts: Array | None = None
    reply_lines: LineNumbers = field(default_factory=lambda: np.zeros(0, np.intc))  # of each finite delay
    unused_lines: int = 0

    def starts(self) -> Array | None:
        """Return when each probe was sent, from 0, and then the end of the last.

        None unless the stamps only go forward.
        """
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
        paces = np.diff(stamps) / np.diff(index)
        interval = float(np.median(paces))
        if later.mean() < 0.5 and np.diff(stamps).min() > 1.5:
            # Rounded by a spreadsheet. They show a pace only if whole steps agree on it, and the first is not whole.
            agreeing = np.abs(paces[1:] - interval) < 0.2 * interval
            if len(agreeing) < 2 or agreeing.mean() < 0.7:
                return None
        count = len(self.delays)
        index, stamps = np.append(index, count), np.append(stamps, stamps[-1] + interval * (count - index[-1]))
        if index[0]:
            index, stamps = np.append(0, index), np.append(stamps[0] - interval * index[0], stamps)
        return np.interp(np.arange(count + 1), index, stamps - stamps[0])
