"""The `latency_trace` setting: measured delays, replayed one per command or by the clock."""

import hashlib
import math
import os
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from delay_gym import limits, values
from delay_gym.latency_logs import Keys, Log, read_log
from delay_gym.text_files import read_bytes
from delay_gym.values import Array, InputError

_FILE_KEYS = ["path", "column", "unit", "where", "pattern", "lost", "gaps", "blanks", "unused"]
# By content and keys, so that environments that name one file share its arrays.
_IN_USE: "weakref.WeakValueDictionary[object, LatencyTrace]" = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class LatencySummary:
    """What was read from a latency log. It prints as one line. Times are in seconds, after `scale`; None is unknown.

    `format`, `column` and `unit` are the file's. `probes` counts the lost ones too, and `lost` is their share from 0 to
    1. `median`, `percentile_99` and `maximum` are of the probes that came back. `interval` is the time between probes,
    `round_trip` is False for one-way delays, and `warnings` holds what is in doubt about the reading. `unused_lines`
    counts the file's lines that were left out.
    """

    format: str
    column: str | None
    unit: str
    probes: int
    lost: float
    median: float
    percentile_99: float
    maximum: float
    interval: float | None
    round_trip: bool | None
    scale: float
    warnings: tuple[str, ...]
    unused_lines: int

    def __str__(self) -> str:
        source = self.format + (f", column {self.column!r}" if self.column else "")
        way = {True: "round trips", False: "one way", None: "not known to be round trips or one way"}[self.round_trip]
        pace = (
            "at an unknown interval"
            if self.interval is None
            else f"every {self.interval:.{3 if self.interval < 999 else 6}g} s"
        )
        scaled = "" if self.scale == 1 else f", times {self.scale:g}"
        unused = f"; {self.unused_lines:,} of its lines left out" if self.unused_lines else ""
        return (
            f"{source}, in {self.unit}: {self.probes:,} probes {pace}, {100 * self.lost:.3g}% lost; median "
            f"{1000 * self.median:.4g} ms, 99th percentile {1000 * self.percentile_99:.4g} ms, maximum "
            f"{1000 * self.maximum:.4g} ms; {way}{scaled}{unused}"
        )


class LatencyTrace:
    """Delays to replay. `array` holds seconds, inf for a loss. An episode begins at entry `start`, or a drawn one.

    `times` holds when each entry begins and then the end, or nothing if each command takes the next entry.
    """

    def __init__(self, log: Log, scale: float, start: int | None, interval: float | str | None) -> None:
        self.array = log.delays if scale == 1 else scale * log.delays
        self.start = start
        self.times: Array = np.zeros(0)
        self.interval = interval if isinstance(interval, float) else None
        starts = log.starts()
        probe_interval = log.usual_interval if starts is None else float(np.median(np.diff(starts)))
        if interval == "from_log" and starts is not None:
            self.times = starts
        elif interval == "from_log":
            if probe_interval is None:
                raise InputError(
                    "latency_trace.interval='from_log' needs time stamps with a unit, which rise from probe to probe: "
                    "give it in seconds"
                )
            self.interval = probe_interval
            log.warnings.append(f"it has no time stamps, so {probe_interval:g} s is taken as its pace; give 'interval'")
        if self.interval is not None:
            self.times = np.arange(len(self.array) + 1, dtype=float) * self.interval
        arrived = self.array[np.isfinite(self.array)]
        self.mean, self.high = float(arrived.mean()), float(arrived.max())
        median, percentile_99 = np.quantile(arrived, [0.5, 0.99], overwrite_input=True).tolist()
        self.usual_high = max(self.mean, percentile_99)
        lost = 1 - len(arrived) / len(self.array)
        figures = len(self.array), lost, median, percentile_99, self.high, self.interval or probe_interval
        self.summary = LatencySummary(
            log.format, log.column, log.unit, *figures, log.round_trip, scale, tuple(log.warnings), log.unused_lines
        )

    @cached_property
    def delays(self) -> tuple[float, ...]:
        return tuple(self.array.tolist())

    @cached_property
    def digest(self) -> str:
        content = hashlib.sha256(repr((self.start, len(self.times))).encode())
        for part in (self.array, self.times):
            content.update(part.data)
        return content.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LatencyTrace) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<{len(self.array):,} delays, {self.digest}>"

    def __deepcopy__(self, memo: dict[int, object]) -> "LatencyTrace":
        memo[id(self.array)], memo[id(self.times)] = self.array, self.times
        return self

    def to_dict(self) -> dict[str, object]:
        """Return the delays themselves, so that stored settings do not depend on the file."""
        delays = [each if each < math.inf else None for each in self.array.tolist()]
        stored: dict[str, object] = {"delays": delays, "start": self.start}
        if self.interval:
            return stored | {"interval": self.interval}
        return stored | {"times": self.times.tolist()} if len(self.times) else stored

    def replay_warning(self, period: float) -> str | None:
        probed = self.summary.interval
        if len(self.times) or probed is None or abs(probed / period - 1) <= 0.1:
            return None
        return (
            f"the log was probed every {probed:.3g} s, but each command takes the next entry, every {period:g} s, so "
            f"its outages and bursts last {period / probed:.3g} times as long: give 'interval': {probed:.3g} or "
            "'from_log' to replay it in time"
        )


def describe_latency_log(latency_trace: Any) -> LatencySummary:
    r"""Read a latency log as an environment would, and return a summary of what was read.

    A doubtful reading gives a warning, and a file that cannot be read raises `InputError`. Both name the key that
    settles the doubt. docs/reference/files.md describes the formats.

    Args:
        latency_trace: what the setting of that name takes: a file's path, a list of seconds with None for a loss, or a
            dict with these keys.

            - `path`: the file, which is a table, JSON, key=value lines, or the output of ping or fping.
            - `delays`: the list, in place of `path`. The key `times` may then list the second at which each entry
              begins, followed by the one at which the last ends.
            - `interval`: the seconds between probes, or "from_log" for the log's own time stamps. The log then plays
              in time. Without it, each command takes the next entry.
            - `scale`: multiplies every delay. Use 0.5 to make round trips one way.
            - `start`: the entry at which every episode starts. By default it is drawn.
            - `column`: the name of the delays' column, or its index from 0. It is needed unless exactly one header
              names a latency, delay, rtt or the like.
            - `unit`: "s", "ms", "us" or "ns". It is needed unless the file states it.
            - `where`: keeps the rows with these values, as in `{"host": "192.0.2.1"}`. A list keeps several values,
              and `{}` says that all rows are one link. The output of ping and fping has the column `host`. A number
              matches in other spellings only if no row has it as written, so 1.1 does not also select 1.10.
            - `pattern`: a regular expression that picks the delay from each line of any other log.
            - `lost`: the number or numbers that stand for a loss, such as 9999, or the values of other columns that
              do, as in `{"http_code": [0, 503]}`.
            - `blanks`: what a row without a delay means. It is "lost" by default, or "ignored" if such a row is no
              probe, like a request in a packet capture.
            - `unused`: "lost" or "ignored", for other lines and cells that report a failure or hold no delay. If the
              log's totals count more probes than were read, "lost" adds the missing ones at the end.
            - `gaps`: "lost" or "ignored", for skipped sequence numbers and pauses in the time stamps.

    Returns:
        A summary that prints as one line. Its times are in seconds, after `scale`, and None means unknown.

        - `format`, `column`, `unit`: how the file was read.
        - `probes`, `lost`: the number of all probes, and the share of them that was lost, from 0 to 1.
        - `median`, `percentile_99`, `maximum`: the delays of the probes that came back.
        - `interval`, `scale`: the time between probes, and the factor on every delay.
        - `round_trip`: True for round trips, and False for one-way delays.
        - `warnings`, `unused_lines`: what is in doubt, and how many of the file's lines were left out.

    Example:
        >>> from delay_gym import describe_latency_log
        >>> with open("link.csv", "w") as file:
        ...     print("rtt_ms", 40, "lost", 60, 120, sep="\n", file=file)
        >>> summary = describe_latency_log({"path": "link.csv", "scale": 0.5})
        >>> summary.probes, summary.lost, round(summary.median, 6)
        (4, 0.25, 0.03)
    """
    return parse_trace(latency_trace).summary


def parse_trace(value: Any) -> LatencyTrace:
    if isinstance(value, LatencyTrace):
        return value
    if isinstance(value, str | os.PathLike):
        value = {"path": value}
    elif values.is_sequence(value):
        value = {"delays": value}
    if not isinstance(value, Mapping) or ("path" in value) == ("delays" in value):
        raise values.refuse("latency_trace", value, "a file's path, or a dict with either 'path' or 'delays'")
    source = _FILE_KEYS if "path" in value else ["delays", "times"]
    given = values.known_keys("latency_trace key", value, [*source, "scale", "start", "interval"])
    if "delays" in given:
        return _trace_of(_listed(given["delays"], given.get("times")), given)
    if not isinstance(path := given["path"], str | os.PathLike):
        raise values.refuse("latency_trace.path", path, "a file's path")
    content = read_bytes(path, limits.LOG_BYTES)
    key = hashlib.sha256(content).digest(), repr(sorted(given.items()))
    if (trace := _IN_USE.get(key)) is None:
        log = read_log(content, path, _keys(given))
        del content
        trace = _IN_USE[key] = _trace_of(log, given)
    for warning in trace.summary.warnings:
        warnings.warn(f"latency_trace: {path}: {warning}", stacklevel=2)
    return trace


def _keys(given: Mapping[str, Any]) -> Keys:
    def choice(key: str, *allowed: str) -> str | None:
        return values.choice(f"latency_trace.{key}", given[key], allowed) if given.get(key) else None

    lost = given.get("lost")
    lost_where = _by_column("latency_trace.lost", lost) if isinstance(lost, Mapping) else None
    numbers = None if lost is None or lost_where is not None else _as_list(lost)
    if not isinstance(pattern := given.get("pattern"), str | None):
        raise values.refuse("latency_trace.pattern", pattern, "a regular expression, as text")
    return Keys(
        column=given.get("column"),
        unit=choice("unit", "s", "ms", "us", "ns"),
        lost=None if numbers is None else tuple(values.number("latency_trace.lost", each) for each in numbers),
        gaps=choice("gaps", "lost", "ignored"),
        blanks=choice("blanks", "lost", "ignored"),
        unused=choice("unused", "lost", "ignored"),
        where=None if given.get("where") is None else _by_column("latency_trace.where", given["where"]),
        lost_where=lost_where,
        pattern=pattern,
    )


def _as_list(value: Any) -> Any:
    return value if values.is_sequence(value) else [value]


def _by_column(name: str, given: object) -> dict[object, tuple[str, ...]]:
    if isinstance(given, Mapping):
        lists = {column: _as_list(wanted) for column, wanted in given.items()}
        if all(len(each) and all(map(np.isscalar, each)) for each in lists.values()):
            return {column: tuple(map(str, each)) for column, each in lists.items()}
    raise values.refuse(name, given, "a dict from a column to a value or a list of values, such as {'host': 'a'}")


def _seconds(name: str, listed: Any, lost: float) -> Array:
    if not values.is_sequence(listed):
        raise values.refuse(name, listed, "a list of seconds, with None for a loss")
    floats = isinstance(listed, np.ndarray) and listed.dtype == np.float64 and listed.ndim == 1
    if floats and ((((array := np.array(listed)) >= 0) & (array <= limits.MAGNITUDE)) | (array == lost)).all():
        return array

    def checked(each: Any) -> float:
        plain = type(each) is float and 0 <= each <= limits.MAGNITUDE
        return each if plain else lost if each is None else values.seconds(name, each)

    return np.array([checked(each) for each in listed])


def _listed(delays: object, times: object) -> Log:
    log = Log(_seconds("latency_trace.delays", delays, math.inf), "a list", None, "s", None)
    if times is not None:
        log.exact_starts = starts = _seconds("latency_trace.times", times, math.nan)
        if len(starts) != len(log.delays) + 1 or starts[0] != 0 or not (np.diff(starts) >= 0).all() or not starts[-1]:
            raise values.refuse("latency_trace.times", times, "when each entry begins, rising from 0, and then the end")
    return log


def _trace_of(log: Log, given: Mapping[str, Any]) -> LatencyTrace:
    if not np.isfinite(log.delays).any():
        advice = ": if the file has some, give another 'column', 'where' or 'pattern'" if "path" in given else ""
        source = given.get("path", "the list")
        raise InputError(f"latency_trace: {source} holds no delay of a probe that came back{advice}")
    scale = values.number("latency_trace.scale", given.get("scale", 1), positive=True)
    if (start := given.get("start")) is not None:
        start = values.whole("latency_trace.start", start, 0, len(log.delays) - 1)
    interval = given.get("interval", None if log.exact_starts is None else "from_log")
    if interval is not None and interval != "from_log":
        try:
            interval = values.seconds("latency_trace.interval", interval, positive=True)
        except InputError as error:
            raise InputError(f'{error}, or "from_log"') from None
    return LatencyTrace(log, scale, start, interval)
