"""Columns of numbers over time, from a file."""

import contextlib
import itertools
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym import limits
from delay_gym.tables import cells, delimited, structured
from delay_gym.tables.table import Table
from delay_gym.tables.text import Text
from delay_gym.tables.vocabulary import CLOCK, EXPONENTS, words
from delay_gym.text_files import decode, read_bytes
from delay_gym.values import Array, InputError

_MOST_ROWS = 2_000_000
_LONG_UNITS = {60.0: "min mins minute minutes", 3600.0: "h hr hrs hour hours", cells.DAY: "d day days"}
_SECONDS = {name: 10.0**power for name, power in EXPONENTS.items()}
_SECONDS |= {name: seconds for seconds, names in _LONG_UNITS.items() for name in names.split()}
_SECONDS |= {"millis": 1e-3, "micros": 1e-6}
# The day numbers of our times, in spreadsheets and in MATLAB, and the most days that are likely between two rows.
_DAY_NUMBERS = ((30_000, 60_000), (724_000, 754_000))
_DAYS_APART = 0.05
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# (line number, cell)
Column = list[tuple[int, str]]


@dataclass(frozen=True)
class Series:
    """Columns at `times`, which are seconds as the file counts them, and never go back. An empty cell is NaN.

    `columns`, and the `names` that they have in the file, are under the keys by which they were asked for.
    """

    times: Array
    columns: dict[str, Array]
    names: dict[str, str]


def read_series(
    path: str | os.PathLike[str], asked: Mapping[str, object], time: object = None, period: float | None = None
) -> Series:
    """Read the columns that are `asked` for, each by its name or index under the key that errors call it by.

    `time` names the time's column, which is otherwise found by its header. With `period`, the seconds between two
    rows, none is needed.
    """
    content = read_bytes(path, limits.LOG_BYTES)
    last = list(asked.values())[-1]
    try:
        text = Text(decode(content, "the file", re.compile("[°µ]")))
        table = structured.as_table(text, last) or delimited.as_table(text)
        table.header = table.header or _commented_header(text, table.separator, last)
        return _of_table(table, asked, time, period, _empty_rows(text, table.separator) if period else [])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _commented_header(text: Text, separator: str, name: object) -> list[str]:
    """Return a header that stands in a comment, as NumPy and MATLAB write it. It must hold `name`."""
    comments = [line.lstrip("#% ") for _, line in text.head if line.startswith(("#", "%"))]
    rows = [[name.strip() for name in line.split(separator or None)] for line in comments]
    return next((row for row in reversed(rows) if name in row), [])


def _empty_rows(text: Text, separator: str) -> list[int]:
    """Return the lines that a table leaves out because all their cells are empty. Each still takes a period."""
    return [number for number, line in text.lines() if separator and set(line) - {" "} == {separator}]


def _of_table(
    table: Table, asked: Mapping[str, object], time: object, period: float | None, empty_rows: list[int]
) -> Series:
    rows = list(itertools.islice(table.rows(), _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS:
        raise InputError(f"it has more than the limit of {_MOST_ROWS:,} rows")
    width = len(table.header) or max((len(row) for _, row in rows), default=1)
    # Loggers that are started again write their header again, and a row of units may stand below it.
    rows = [(number, row) for number, row in rows if row[:width] != table.header]
    if rows and not re.search(r"\d", "".join(rows[0][1])):
        rows.pop(0)
    if long := next((number for number, row in rows if len(row) > width and any(row[width:])), None):
        raise InputError(f"line {long} has more cells than the header {table.header}")
    wanted = dict(asked) | ({} if period else {"time": _clock(table) if time is None else time})
    places = {key: _find(table, key, column, width) for key, column in wanted.items()}
    if len(set(places.values())) < len(places):
        raise InputError(f"{', '.join(f'{key}={each!r}' for key, each in wanted.items())} must be different columns")
    names = {key: table.header[place] if table.header else f"column {place}" for key, place in places.items()}
    # A logger that was stopped may have cut its last line anywhere, even within a number.
    if len(rows) > 1 and len(rows[-1][1]) < len(rows[-2][1]):
        rows.pop()
    columns = {key: [(number, row[at] if at < len(row) else "") for number, row in rows] for key, at in places.items()}
    every_cell = list(itertools.chain(*columns.values()))
    mark = cells.decimal_mark(every_cell) if any("," in cell for _, cell in every_cell) else "."
    if not rows:
        raise InputError("no line holds a number")
    numbers = {key: _numbers(names[key], columns[key], mark) for key in asked}
    if period:
        times = period * (np.arange(len(rows)) + np.searchsorted(empty_rows, [number for number, _ in rows]))
    else:
        times = _seconds(names["time"], columns["time"], mark)
    if times[-1] < times[0] and (np.diff(times) <= 0).all():
        times, numbers = times[::-1], {key: column[::-1] for key, column in numbers.items()}
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        number, cell = columns["time"][back[0] + 1]
        raise InputError(f"line {number}: the time goes back, to {cell!r}; keep one run, in the order of time")
    return Series(times, numbers, names)


def _find(table: Table, key: str, column: object, width: int) -> int:
    """Return the index of a column. Its name may leave out what the header has in brackets."""
    bare = [re.sub(r"\s*[(\[].*[)\]]$", "", name) for name in table.header]
    for names in (table.header, bare):
        if names.count(column) == 1:  # type: ignore[arg-type]
            return names.index(column)  # type: ignore[arg-type]
    return table.find(key, column, width)


def _clock(table: Table) -> str:
    found = [name for name in table.header if CLOCK.intersection(words(name)[:1]) and not re.search(r"\d", name)]
    # A column T is more often a temperature.
    found = [name for name in found if words(name)[0] != "t" or name.startswith("t")]
    if len(found) != 1:
        raise InputError(f"give time=, the time's column among {table.header}, or period=, the seconds between rows")
    return found[0]


def _numbers(name: str, column: Column, mark: str, units: dict[str, float] | None = None) -> Array:
    """Return a column's numbers, with NaN for an empty cell.

    With `units`, a cell is multiplied by the entry of its own unit, which may be "".
    """
    with contextlib.suppress(ValueError):
        plain = np.array([float(cell) for _, cell in column])
        if mark == "." and np.abs(plain).max(initial=0) < (math.inf if units else limits.MAGNITUDE):
            return plain * (units[""] if units else 1.0)
    number_of = cells.number_reader(mark)

    def read(line: int, cell: str) -> float:
        if units is None and cell.lower() in _SWITCH:
            return _SWITCH[cell.lower()]
        if found := number_of(cell):
            number, unit = float(found[0]), found[1]
        elif units is None and cells.is_loss(cell):
            return math.nan
        else:
            raise InputError(f"line {line}: {cell[:100]!r} under {name!r} is not a number")
        if units is not None:
            return number * units[unit]
        if unit or abs(number) > limits.MAGNITUDE:
            raise InputError(f"line {line}: {cell!r} under {name!r} must be a bare number up to {limits.MAGNITUDE:g}")
        return number

    return np.array([read(*each) for each in column])


def _seconds(name: str, column: Column, mark: str) -> Array:
    if cells.is_stamp(column[0][1]):
        return _clock_times(name, column)
    stated = [_SECONDS[word] for word in words(name) if word in _SECONDS]
    if not stated and re.search(r"[(\[].*[)\]]", name):
        raise InputError(f"the unit of the time {name!r} is not known: it must be s, ms, us, ns, min, h or d")
    times = _numbers(name, column, mark, _SECONDS | {"": stated[-1] if stated else 1.0})
    is_day_number = any(low < times[0] < high for low, high in _DAY_NUMBERS) and np.ptp(times) < _DAYS_APART * len(
        times
    )
    if is_day_number and not stated and not cells.unit_of(column[0][1]):
        raise InputError(
            f"line {column[0][0]}: {column[0][1]!r} may be seconds, or a date as a number of days: name the column "
            f"'{name} (s)' or '{name} (d)'"
        )
    # A count from 1970 shows its unit by its size.
    return times * next((each for each in (1e-3, 1e-6, 1e-9) if not stated and 1e9 <= times[0] * each < 4e9), 1.0)


def _clock_times(name: str, column: Column) -> Array:
    times = np.array([cells.clock_time(cell) for _, cell in column])
    if len(bad := np.flatnonzero(np.isnan(times) | ((times <= cells.DAY) != (times[0] <= cells.DAY)))):
        line, cell = column[bad[0]]
        raise InputError(f"line {line}: {cell[:100]!r} under {name!r} is not a time like the first, {column[0][1]!r}")
    if times[0] > cells.DAY:
        return times
    # Only the time of day was read. Any date beside it must change at midnight, and only then.
    midnights = np.diff(times) < -cells.DAY / 2
    dates = np.array([cells.TIME_OF_DAY.sub("", cell) for _, cell in column])
    if len(bad := np.flatnonzero((dates[1:] != dates[:-1]) & ~midnights)):
        line, cell = column[bad[0] + 1]
        raise InputError(f"line {line}: the date of {cell[:100]!r} cannot be read; write it as 2025-01-31 14:00:00")
    return times + cells.DAY * np.append(0, np.cumsum(midnights))
