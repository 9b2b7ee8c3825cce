"""Probes that a log leaves out: gaps in its sequence numbers, and in its time stamps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from delay_gym import limits
from delay_gym.latency_logs.log import LineNumbers, Log
from delay_gym.tables.cells import past_midnight
from delay_gym.values import Array, InputError

WRAP = 2**16
_SETTLE = "give 'gaps': 'lost' or 'ignored'"


class Numbering(NamedTuple):
    column: str
    numbers: Array
    sure: bool  # that it numbers the probes


def check_size(probes: float, listed: int) -> None:
    if probes > min(limits.LOG_PROBES, 1_000_000 + 1000 * listed):
        raise InputError(
            f"{listed:,} lines stand for {probes:,.0f} probes: the sequence numbers or the totals are damaged; in a "
            "table, give 'gaps': 'ignored'"
        )


def _newest_first(stamps: Array) -> bool:
    """Return whether the stamps go back in time throughout, and too often for chance."""
    steps = np.diff(past_midnight(stamps[np.isfinite(stamps)][::-1]))
    return bool((steps >= 0).all() and (steps > 0).sum() >= 4)


def mend(log: Log, lines: LineNumbers, numbering: Numbering | None, gaps: str | None) -> None:
    """Put a table's rows, read from these `lines`, in the order of sending, and a loss where a probe is missing."""
    name, numbers, sure = numbering or (None, None, False)
    rows = np.arange(len(lines))
    if numbers is not None and sure and gaps == "lost" and (numbers != numbers[:1]).any():
        rows = rows[np.diff(numbers, prepend=-1) != 0]
    if log.stamps is not None and not sure and _newest_first(log.stamps):
        # A counter that is not the probes' own may be the rows'.
        rows, numbers = rows[::-1], None
    log.delays = log.delays[rows]
    log.stamps = None if log.stamps is None else past_midnight(log.stamps[rows])
    log.reply_lines = lines[rows][np.isfinite(log.delays)]
    if gaps != "ignored" and len(rows) > 1:
        _fill(log, None if numbers is None else numbers[rows], name, sure, gaps)


def _fill(log: Log, numbers: Array | None, name: str | None, sure: bool, gaps: str | None) -> None:
    if numbers is not None and (np.diff(numbers) == 1).all() and sure:
        return
    places = None if numbers is None else _places(numbers)
    if places is not None and (missing := int(places.max()) + 1 - len(places)) + sure:
        stride = int(np.gcd.reduce(places))
        if gaps is None and not sure and len(places) > 2 and places.max() == stride * (len(places) - 1):
            # Every n-th of something else, such as a capture's frames.
            return _fill(log, None, None, False, gaps)
        if gaps == "lost" or (sure and (stride == 1 or len(places) < 6)):
            return _spread(log, places)
        log.warnings.append(f"{name!r} skips {missing:,} numbers, which are not counted as losses; {_SETTLE}")
    elif numbers is not None and places is None and sure:
        log.warnings.append(
            f"{name!r} repeats or lacks numbers, so rows are taken as they come; give 'gaps': 'ignored', or 'lost' to "
            "keep the first of the replies to a probe that follow each other"
        )
    elif (starts := log.starts()) is not None and len(starts) > 4:
        _mend_by_time(log, np.diff(starts[:-1]), gaps)


def _places(numbers: Array) -> NDArray[np.int64] | None:
    """Return each probe's place from 0, through wrapping and several runs, or None if some come twice."""
    if not (numbers < 2**53).all():
        return None
    steps = np.diff(numbers.astype(np.int64))
    for size in (2**8, WRAP, 2**32):
        if 0.9 * size < numbers.max() < size:
            steps[steps < -size // 2] += size
            # One from before the wrap that came late.
            steps[1:][(steps[1:] > size // 2) & (np.diff(numbers)[:-1] < 0)] -= size
    for attempt in range(2):
        places = np.concatenate([[0], np.cumsum(steps)])
        places -= places.min()
        if (steps > 0).all() or len(np.unique(places)) == len(places):
            return places
        # A run that begins again.
        restarts = (steps < 0) & (numbers[1:] <= 1) & (attempt == 0)
        steps[restarts] = 1
    return None


def _mend_by_time(log: Log, pauses: Array, gaps: str | None) -> None:
    usual = float(np.median(pauses))
    # Only a log with a steady beat shows what is missing. A prober may also wait out a slow or lost probe.
    if usual <= 0 or np.quantile(np.abs(pauses - usual), 0.7) > 0.2 * usual:
        return
    waited = ~np.isfinite(log.delays[:-1]) | ~np.isfinite(log.delays[1:]) | (log.delays[:-1] > pauses / 2)
    beats = np.where((pauses > 1.75 * usual) & ~waited, np.rint(pauses / usual), 1.0)
    if beats.max() > 1 and gaps == "lost":
        check_size(beats.sum(), len(log.delays))
        _spread(log, np.concatenate([[0], np.cumsum(beats)]).astype(np.int64))
    elif beats.max() > 1:
        log.warnings.append(
            f"the time stamps pause for up to {pauses[beats > 1].max():.3g} s, where about {int((beats - 1).sum()):,} "
            f"probes are missing and are not counted as losses; {_SETTLE}"
        )


def _spread(log: Log, places: NDArray[np.int64]) -> None:
    check_size(count := int(places.max()) + 1, len(places))

    def with_gaps(listed: Array, missing: float) -> Array:
        whole = np.full(count, missing)
        whole[places] = listed
        return whole

    log.delays = with_gaps(log.delays, np.inf)
    log.stamps = None if log.stamps is None else with_gaps(log.stamps, np.nan)
