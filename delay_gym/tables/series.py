"""Columns of numbers over time, from a file."""

import contextlib
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym import limits, values
from delay_gym.tables import cells, delimited, structured
from delay_gym.tables.table import Row, Table
from delay_gym.tables.text import Text
from delay_gym.tables.units import CLOCK_UNITS, UNITS, epoch_unit, units_in
from delay_gym.tables.vocabulary import CLOCK, words
from delay_gym.text_files import decode, read_bytes
from delay_gym.values import Array, InputError

_MOST_ROWS = 2_000_000
# The day numbers of our times, in spreadsheets and in MATLAB, and the most days that are likely between two rows.
_DAY_NUMBERS = ((30_000, 60_000), (724_000, 754_000))
_DAYS_APART = 0.05
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_SETTLE = "state the unit, as in 'time (ms)' or 'time (10 ms)', or give time_unit="
MINUTES_ASSUMED = "was read as minutes:seconds; time_unit='h' makes it hours:minutes."
# (line number, cell)
Column = list[tuple[int, str]]


@dataclass(frozen=True)
class Series:
    """Columns at `times`, which are seconds as the file counts them, and never go back. An empty cell is NaN.

    `columns`, and the `names` that they have in the file, are under the keys by which they were asked for. `others`
    are further columns of numbers, by name. `assumed` is a sentence on the time's unit, if the file left that open.
    """

    times: Array
    columns: dict[str, Array]
    names: dict[str, str]
    others: dict[str, Array]
    assumed: str


def read_series(
    path: str | os.PathLike[str],
    asked: Mapping[str, object],
    time: object = None,
    period: float | None = None,
    *,
    time_unit: object = None,
    most_others: int = 0,
    warn: Callable[[str], object] = warnings.warn,
) -> Series:
    """Read the columns that are `asked` for, each by its name or index under the key that errors call it by.

    `time` names the time's column, which is otherwise found by its header. With `period`, the seconds between two
    rows, none is needed.
    """
    content = read_bytes(path, limits.LOG_BYTES)
    try:
        text = Text(decode(content, "the file", re.compile("[°µ]")))
        named = [each for each in (*asked.values(), time) if each is not None]
        table = structured.as_table(text, list(asked.values())[-1]) or delimited.as_table(text, named)
        wanted = dict(asked) | ({} if period else {"time": _clock(table) if time is None else time})
        rows, header = _rows(table)
        places = {key: table.find(key, column, len(header)) for key, column in wanted.items()}
        if len(set(places.values())) < len(places):
            raise InputError(f"{', '.join(f'{key}={wanted[key]!r}' for key in wanted)} must be different columns")
        mark = table.decimal_mark(rows, list(places.values()), "\t;")
        numbers = {at: _numbers(header[at], _column(rows, at), mark) for at in map(places.__getitem__, asked)}
        for at in [at for at in range(len(header)) if at not in places.values()][:most_others]:
            with contextlib.suppress(InputError):
                numbers[at] = _numbers(header[at], _column(rows, at), mark)
        if period:
            # A row of empty cells is left out of the table, but takes a period too.
            empty = [number for number, line in text.lines() if set(line) - {" "} == {table.separator}]
            times, assumed = period * (np.arange(len(rows)) + np.searchsorted(empty, [each[0] for each in rows])), ""
        else:
            times, assumed = _seconds(header[places["time"]], _column(rows, places["time"]), mark, time_unit, warn)
        order = slice(None, None, -1 if times[-1] < times[0] and (np.diff(times) <= 0).all() else 1)
        if len(back := np.flatnonzero(np.diff(times[order]) < 0)):
            number, cell = _column(rows, places["time"])[back[0] + 1]
            raise InputError(f"line {number}: the time goes back, to {cell!r}; keep one run, in the order of time")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "unit" in table.warnings:
        warn(f"{path}: {table.warnings['unit']}")
    columns = {key: numbers.pop(places[key])[order] for key in asked}
    others = {header[at]: column[order] for at, column in numbers.items()}
    return Series(times[order], columns, {key: header[at] for key, at in places.items()}, others, assumed)


def _rows(table: Table) -> tuple[list[Row], list[str]]:
    """Return the table's rows, and a name for each column."""
    rows = list(itertools.islice(table.rows(), _MOST_ROWS + 1))
    if not 0 < len(rows) <= _MOST_ROWS:
        raise InputError(f"it has more than the limit of {_MOST_ROWS:,} rows" if rows else "no line holds a number")
    header = table.header or [f"column {at}" for at in range(max(len(row) for _, row in rows))]
    if long := next((number for number, row in rows if any(row[len(header) :])), None):
        raise InputError(f"line {long} has more cells than the header {header}")
    # A logger that was stopped may have cut its last line anywhere, even within a number.
    return rows[:-1] if len(rows) > 1 and len(rows[-1][1]) < len(rows[-2][1]) else rows, header


def _column(rows: list[Row], at: int) -> Column:
    return [(number, row[at] if at < len(row) else "") for number, row in rows]


def _clock(table: Table) -> str:
    found = [name for name in table.header if CLOCK.intersection(words(name)[:1])]
    # A column T is more often a temperature, and so is t1.
    found = [name for name in found if words(name)[0] != "t" or re.match(r"t(?![ _]?\d)", name)]
    found = [name for name in found if not re.search(r"\d", name)] or found
    if len(found) != 1:
        which = f"among {table.header}" if table.header else "as an index from 0, since there is no header"
        raise InputError(f"give time=, the time's column {which}, or period=, the seconds between rows")
    return found[0]


def _numbers(name: str, column: Column, mark: str, unit: float | None = None) -> Array:
    """Return a column's numbers, with NaN for an empty cell. A time's are in `unit`, unless a cell has its own."""
    with contextlib.suppress(ValueError):
        plain = np.array([float(cell) for _, cell in column])
        if mark == "." and np.abs(plain).max(initial=0) < (math.inf if unit else limits.MAGNITUDE):
            return plain * (unit or 1.0)
    number_of = cells.number_reader(mark)

    def read(line: int, cell: str) -> float:
        if not unit and (cell.lower() in _SWITCH or cells.is_loss(cell)):
            return _SWITCH.get(cell.lower(), math.nan)
        if not (found := number_of(cell)):
            raise InputError(f"line {line}: {cell[:100]!r} under {name!r} is not a number")
        if not unit and (found[1] or abs(float(found[0])) > limits.MAGNITUDE):
            raise InputError(f"line {line}: {cell!r} under {name!r} must be a bare number up to {limits.MAGNITUDE:g}")
        return float(found[0]) * float(UNITS.get(found[1], unit or 1))

    return np.array([read(*each) for each in column])


def _seconds(name: str, column: Column, mark: str, given: object, warn: Callable[[str], object]) -> tuple[Array, str]:
    """Return the times in seconds, and a sentence on what had to be assumed."""
    line, first = column[0]
    stated = units_in(re.sub(r"(?i)of[ _]?day", "", name), clock=True)
    if given is not None:
        if len(unit := units_in(f"({given} s)" if cells.exact(str(given)) else f"({given})", clock=True)) != 1:
            raise values.refuse("time_unit", given, "s, ms, us, ns, min, h or d, or a multiple such as '10 ms'")
        if len(stated) == 1 and stated != unit:
            raise InputError(f"the header {name!r} and time_unit={given!r} differ: correct it, or leave out time_unit")
        stated = unit
    if re.fullmatch(r"\d+:\d\d", first):
        hours = 3600 in stated or "hh" in words(name) or (given is not None and 60 in stated)
        times = _clock_times(name, [(number, cell + (":00" if hours else ".0")) for number, cell in column])
        sure = hours or stated or "ss" in words(name)
        return times, "" if sure else f"{name!r} {MINUTES_ASSUMED}"
    if ":" in first:
        return _clock_times(name, column), ""
    # What follows the word for time may be a unit that we do not know.
    unknown = [] if stated else list(itertools.takewhile(lambda word: word not in CLOCK, reversed(words(name))))
    if len(stated) > 1 or (not stated and (CLOCK_UNITS.keys() & unknown or re.search(r"[(\[].*[)\]]", name))):
        raise InputError(f"the unit of the time {name!r} is not clear: {_SETTLE}")
    times = _numbers(name, column, mark, float(min(stated, default=1)))
    if stated or cells.unit_of(first):
        return times, ""
    if epoch := epoch_unit(times[0]):
        return times * epoch, ""
    if any(low < times[0] < high for low, high in _DAY_NUMBERS) and np.ptp(times) < _DAYS_APART * len(times):
        raise InputError(
            f"line {line}: {first!r} may be seconds, or a date as a number of days: name the column "
            f"'{name} (s)' or '{name} (d)'"
        )
    if (unknown or re.search(r"\d", name)) and not re.fullmatch(r"column \d+", name):
        warn(f"The time {name!r} is read as seconds, but its name may hold another unit: {_SETTLE}.")
    return times, f"{name!r} states no unit, so seconds were assumed; time_unit= sets another."


def _clock_times(name: str, column: Column) -> Array:
    times = np.array([cells.clock_time(cell) for _, cell in column])
    if len(bad := np.flatnonzero(np.isnan(times) | ((times <= cells.DAY) != (times[0] <= cells.DAY)))):
        line, cell = column[bad[0]]
        raise InputError(f"line {line}: {cell[:100]!r} under {name!r} is not a time like the first, {column[0][1]!r}")
    if times[0] > cells.DAY:
        return times
    # Only the time of day was read. Any date beside it must change at midnight, and only then.
    dates = np.array([re.sub(r"\d+:[\d:.,]+(\s?[AP]M)?", "", cell) for _, cell in column])
    if len(bad := np.flatnonzero((dates[1:] != dates[:-1]) & (np.diff(times) >= -cells.DAY / 2))):
        line, cell = column[bad[0] + 1]
        raise InputError(f"line {line}: the date of {cell[:100]!r} cannot be read; write it as 2025-01-31 14:00:00")
    return cells.past_midnight(times)
