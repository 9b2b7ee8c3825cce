"""A recorded reference: a table of values over time, from a file or from arrays."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from delay_gym import limits, values
from delay_gym.plants.feedforward import Spectrum, sampled_spectrum
from delay_gym.tables import trend
from delay_gym.tables.series import MINUTES_ASSUMED, read_series
from delay_gym.values import Array, InputError, refuse

_MOST_ROWS = 200_000
# A file's times are those of a clock if they begin this late, and later than they last. From 1970, that is plain.
_LATE, _FROM_1970 = 3600.0, 1e8
# An episode of so many periods is rare, and a thousandth of it is not.
_UNLIKELY_PERIODS = 40_000
_FILE_KEYS = ("time_unit", "period")


@dataclass(frozen=True, repr=False)
class Recorded:
    """A reference through the rows of a table, by monotone cubics, which never overshoot between two rows.

    The first value holds before the first row, and the last after the last. Two rows at one time make a jump.
    Between rows that are close for the sample `period`, the derivatives leave out jumps and noise.
    """

    kind: ClassVar[str] = "table"
    times: tuple[float, ...]
    columns: tuple[tuple[float, ...], ...]  # one for each tracked output
    period: float

    def __repr__(self) -> str:
        return f"a table of {len(self.times):,} rows from {self.times[0]:g} s to {self.times[-1]:g} s"

    def to_dict(self) -> dict[str, object]:
        columns = self.columns[0] if len(self.columns) == 1 else {"per_output": self.columns}
        return {"kind": self.kind, "time": self.times, "values": columns}

    @cached_property
    def cubics(self) -> Array:
        """By (output, piece, power), the polynomials in the time since the row before. Piece k ends at row k."""
        from scipy.interpolate import PchipInterpolator

        times, columns = np.array(self.times), np.array(self.columns)
        cubics = np.zeros((len(columns), len(times) + 1, 4))
        cubics[..., 0] = np.hstack([columns[:, :1], columns])
        for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) == 0) + 1):
            if len(rows) > 1:
                cubics[:, rows[1:]] = PchipInterpolator(times[rows], columns[:, rows].T).c[::-1].T
        return cubics

    @cached_property
    def _jumps(self) -> Array:
        return np.array([trend.jumps(np.array(self.times), np.array(each), self.period) for each in self.columns])

    @cached_property
    def derivatives(self) -> Array:
        """By (output, piece, order), the first three derivatives as each of the `cubics` begins."""
        times = np.array(self.times)
        close, is_log = trend.close_pieces(times, self.period)
        derivatives = self.cubics[..., 1:] * [1, 2, 6]
        for between, column, jumps in zip(derivatives[:, 1:-1], np.array(self.columns), self._jumps, strict=True):
            if is_log:
                without_jumps = column - np.cumsum([0.0, *jumps])
                between[close] = trend.trend_derivatives(times, without_jumps, self.period)[:-1][close]
            else:
                between[jumps != 0] = 0
        return derivatives

    def __call__(self, times: Array) -> Array:
        """Return the reference's rows, of shape (4·channels, len(times))."""
        pieces = np.searchsorted(self.times, times, "right")
        t = times - np.array(self.times)[np.maximum(pieces - 1, 0)]
        a, b, c, d = np.moveaxis(self.cubics[:, pieces], -1, 0)
        r1, r2, r3 = np.moveaxis(self.derivatives[:, pieces], -1, 0)
        return np.vstack([a + t * (b + t * (c + t * d)), r1 + t * (r2 + t * r3 / 2), r2 + t * r3, r3])

    def spectrum(self, duration: float) -> Spectrum:
        played = np.searchsorted(self.times, duration)
        spectrum = sampled_spectrum(self, duration, level_of_each=True)
        # No sum of sines rests, whatever its spectrum suggests.
        resting = np.diff(self.times) @ ~np.diff(self.columns).any(axis=0)
        return replace(
            spectrum,
            rough=bool(spectrum.rough or resting > np.ptp(self.times) / 4),
            initial=tuple(self(np.full(1, -1e-9 * self.period))[: len(self.columns), 0].tolist()),
            starts_steady=True,
            jump=float(np.abs(self._jumps[:, :played]).max(initial=0)),
            foresight=self._foresight,
        )

    @cached_property
    def _foresight(self) -> float:
        """The seconds within which no term of r's Taylor series comes to more than half the table's range."""
        times = np.array(self.times)
        rows = self(np.append(times, times[1:] - np.diff(times) / 2)).reshape(4, len(self.columns), -1)
        ranges = np.ptp(self.columns, axis=1)
        terms = np.abs(rows[1:]).max(axis=2) / np.where(ranges > 0, ranges / 2, np.inf) / [[1], [2], [6]]
        pace = float((terms ** (1 / np.arange(1, 4)[:, None])).max())
        return 1 / pace if pace else np.inf


def parse_recorded(given: Mapping[str, Any], channels: int, period: float) -> Recorded:
    given = values.known_keys("reference key", given, ["path", "values", "time", *_FILE_KEYS])
    if given.get("values") is None or (given.get("path") is None and given.get("time") is None):
        raise InputError(
            "reference.kind='table' needs a 'path' with the name or index of each tracked output's column as "
            "'values', or else the arrays 'time' and 'values'"
        )
    listed = given["values"]
    if is_by_output := isinstance(listed, Mapping):
        listed = values.known_keys("reference.values key", listed, ["per_output"]).get("per_output", ())
    if given.get("path") is None:
        if key := next((key for key in _FILE_KEYS if given.get(key) is not None), None):
            raise refuse(f"reference.{key}", given[key], "left out without a 'path': the array 'time' is in seconds")
        times, columns = _of_arrays(given["time"], listed, channels, is_by_output)
    else:
        times, columns = _of_file(given, listed, channels, period)
    if len(times) > _MOST_ROWS:
        raise InputError(f"reference: the table has {len(times):,} rows, and the limit is {_MOST_ROWS:,}: thin it out")
    known = ~np.isnan(columns)
    if known.sum(axis=1).min() < 2:
        raise InputError("reference: the table needs at least two rows with a value for each tracked output")
    # An output without a value in a row that another needs lies on the curve through its own rows.
    for column, own in zip(columns, known, strict=True):
        if not own.all():
            column[~own] = Recorded(tuple(times[own]), (tuple(column[own]),), period)(times[~own])[0]
    used = known.any(axis=0)
    return Recorded(tuple(times[used].tolist()), tuple(map(tuple, columns[:, used].tolist())), period)


def _of_file(given: Mapping[str, Any], listed: object, channels: int, period: float) -> tuple[Array, Array]:
    path, time, unit, apart = (given.get(key) for key in ("path", "time", *_FILE_KEYS))
    if apart is not None:
        if time is not None or unit is not None:
            raise refuse("reference.period", apart, "left out beside 'time' or 'time_unit'")
        apart = values.seconds("reference.period", apart, positive=True)
    if not isinstance(path, str | os.PathLike):
        raise refuse("reference.path", path, "the name of a file")
    names = list(listed) if values.is_sequence(listed) else [listed]
    if len(names) != channels:
        raise refuse("reference.values", listed, f"{channels} column(s) of {path}: one for each tracked output")
    keys = ["values"] if channels == 1 else [f"values[{k}]" for k in range(channels)]
    try:
        series = read_series(path, dict(zip(keys, names, strict=True)), time, apart, time_unit=unit)
    except InputError as error:
        raise InputError(f"reference: {error}") from None
    times = series.times
    if series.assumed.endswith(MINUTES_ASSUMED):
        warnings.warn(f"reference: {path}: {series.assumed} If minutes are right, give time_unit='s'.", stacklevel=2)
    elif series.assumed and _may_be_milliseconds(times, period):
        warnings.warn(
            f"reference: {path}: {series.assumed} The table then lasts {np.ptp(times):g} s: give time_unit='ms' if "
            "those are milliseconds, or else time_unit='s'.",
            stacklevel=2,
        )
    if times[0] >= max(_LATE, np.ptp(times)):
        if times[0] < _FROM_1970:
            warnings.warn(f"reference: {path} begins at {times[0]:g} s, which is taken as the start", stacklevel=2)
        times = times - times[0]
    return times, np.array([series.columns[key] for key in keys])


def _may_be_milliseconds(times: Array, period: float) -> bool:
    steps = np.diff(times)
    # Long schedules in seconds go by minutes.
    is_round = steps.sum() >= 2000 and not (steps % 500).any() and (steps % 60).any()
    return bool(is_round or (steps.sum() >= _UNLIKELY_PERIODS * period and np.median(steps[steps > 0]) >= 50 * period))


def _of_arrays(time: object, listed: object, channels: int, is_by_output: bool) -> tuple[Array, Array]:
    times, columns = _numbers("reference.time", time), _numbers("reference.values", listed)
    if times.ndim != 1 or not (np.diff(times, prepend=-np.inf) >= 0).all():
        raise refuse("reference.time", time, "a list of seconds that never go back")
    # A square table has a row for each time, as a file has.
    if columns.shape == (len(times), channels) and not is_by_output:
        columns = columns.T
    if np.atleast_2d(columns).shape != (channels, len(times)):
        each = "numbers" if channels == 1 else f"rows of {channels} numbers"
        raise refuse("reference.values", listed, f"{len(times)} {each}: one for each time")
    return times, np.atleast_2d(columns)


def _numbers(name: str, listed: object) -> Array:
    try:
        # NumPy would count dates and durations in their own unit.
        if np.asarray(listed).dtype.kind not in "mMc":
            numbers = np.array(listed, float)
            if numbers.ndim and not (np.abs(numbers) > limits.MAGNITUDE).any():
                return numbers
    except (TypeError, ValueError):
        pass
    raise refuse(name, listed, f"an array of numbers up to {limits.MAGNITUDE:g}, or a column of the file 'path'")
