"""One column of delays in a CSV file, as spreadsheets and people save it."""

import csv
import math
import re
from decimal import Decimal
from typing import Any

from delay_gym import limits, values
from delay_gym.values import SECONDS_PER_UNIT, InputError

Rows = list[tuple[int, list[str]]]

_DELAY_WORDS = {
    "latency",
    "latencies",
    "delay",
    "delays",
    "rtt",
    "ping",
    "lag",
    "roundtrip",
    "owd",
    "latenz",
    "latence",
}
_UNITS = {name: name for name in SECONDS_PER_UNIT} | {
    word + plural: unit
    for unit, words in {
        "s": "sec second",
        "ms": "msec millisecond milli",
        "us": "usec microsecond micro",
        "ns": "nsec nanosecond",
    }.items()
    for word in words.split()
    for plural in ("", "s")
}
_LOST = {
    "",
    "lost",
    "loss",
    "timeout",
    "timed out",
    "dropped",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "inf",
    "-",
    "*",
}
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d]*)")
_TOTAL = re.compile(r"(?i)(total|sum|mean|average|avg|median|min|max)\b")


def read_table(lines: list[str], column: Any, unit: str | None) -> list[float]:
    header, rows = _split(lines)
    index = _choose_column(header, rows, column)
    name = header[index] if header else f"column {index}"
    stated = {_UNITS[word] for word in _words(name) if word in _UNITS}
    if len({SECONDS_PER_UNIT[each] for each in {*stated, *([unit] if unit else [])}}) > 1:
        raise InputError(f"the header {name!r}{f' and unit={unit!r}' if unit else ''} give different units")
    width, cells = len(header or rows[0][1]), []
    for number, row in rows:
        if any(row[width:]):
            raise InputError(
                f"line {number} has {len(row)} fields, not {width}: quote decimal commas, or separate with semicolons"
            )
        if _TOTAL.match(row[0]):
            raise InputError(f"line {number}: {row[0]!r} is a summary, not a probe: remove it")
        if index >= len(row):
            raise InputError(f"line {number} ends before the column {name!r}: for a lost probe, leave its field empty")
        if row[:width] != header[:width]:
            cells.append((number, row[index]))
    mark = _decimal_mark(cells)
    return [_seconds(number, cell, mark, unit or next(iter(stated), None), name) for number, cell in cells]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_value(cell: str) -> bool:
    match = _NUMBER.fullmatch(cell)
    return match is not None and (not match[2] or match[2].lower() in _UNITS)


def _fields(lines: list[tuple[int, str]], separator: str) -> Rows:
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(lines[reader.line_num - 1][0], [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {lines[reader.line_num - 1][0]}: {error}") from error
    return [(number, row) for number, row in rows if any(row)]


def _split(lines: list[str]) -> tuple[list[str], Rows]:
    """The header, which is the last line before the numbers, and the rows below it."""
    kept = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip() and not re.match(r"\s*(#(?!N/A)|sep=.\s*$)", line)
    ]
    numeric = [line for _, line in kept[-200:] if re.search(r"\d", line)]
    separator = next((mark for mark in "\t;|" if 2 * sum(mark in line for line in numeric) > len(numeric)), ",")
    header, rows = _under_header(_fields(kept, separator))
    if separator == "," and len(header) <= 1 and any(re.fullmatch(r"\s*\d+,\d+\s*\D*", line) for line in numeric):
        if not header:
            raise InputError(
                f"line {rows[0][0]}: without a header, a comma may be a decimal mark or a separator: add a header"
            )
        # One column with decimal commas.
        header, rows = _under_header(_fields(kept, ";"))
    return header, rows


def _under_header(rows: Rows) -> tuple[list[str], Rows]:
    def is_data(row: list[str]) -> bool:
        return any(map(_is_value, row)) or all(cell.lower() in _LOST for cell in row)

    start = next((index for index, (_, row) in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise InputError(
            "no line holds a number" + (f"; line {rows[-1][0]} is {', '.join(rows[-1][1])[:100]!r}" if rows else "")
        )
    # Notes above the table may hold numbers too; a header that names a delay settles where it starts.
    named = [
        index
        for index, (_, row) in enumerate(rows[:50])
        if not is_data(row) and any(_DELAY_WORDS & set(_words(cell)) for cell in row)
    ]
    widest = max((sum(map(bool, rows[index][1])) for index in named), default=0)
    named = [index for index in named if sum(map(bool, rows[index][1])) == widest]
    above = [index for index in named if index < start]
    if widest > 1 and (above or widest > sum(map(bool, rows[start - 1][1])) or start == 0):
        start = (above[-1] if above else named[0]) + 1
    header = rows[start - 1][1] if start else []
    while header and not header[-1]:
        header = header[:-1]
    if start == len(rows):
        raise InputError(f"no line follows the header in line {rows[-1][0]}")
    return header, rows[start:]


def _choose_column(header: list[str], rows: Rows, column: Any) -> int:
    width = len(header) or max(index + 1 for _, row in rows[:50] for index, cell in enumerate(row) if cell)
    if isinstance(column, str):
        found = [
            index
            for index, name in enumerate(header)
            if _words(name) == _words(column) and re.findall(r"\d+", name) == re.findall(r"\d+", column)
        ]
        if len(found) != 1:
            raise values.refuse(
                "column", column, f"exactly one of {header}{values.suggestion(column, header)}, or an index from 0"
            )
        return found[0]
    if column is not None:
        return values.whole("column", column, 0, width - 1)
    found = [0] if width == 1 else [index for index, name in enumerate(header) if _DELAY_WORDS & set(_words(name))]
    if len(found) != 1:
        raise InputError(
            f"cannot tell which of the columns {header or list(range(width))} holds the delays: give its name "
            "or index as 'column'"
        )
    return found[0]


def _decimal_mark(cells: list[tuple[int, str]]) -> str:
    """A comma before exactly three digits may also group thousands, so some other cell must settle it."""
    numbers = [(number, match[1].strip()) for number, cell in cells if (match := _NUMBER.fullmatch(cell))]
    commas = [(number, text) for number, text in numbers if "," in text]
    if any(not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text) for _, text in commas):
        return ","
    if commas and not any("." in text for _, text in numbers):
        raise InputError(
            f"line {commas[0][0]}: in {commas[0][1]!r} the comma may mark decimals or thousands: write a "
            "point, or no mark"
        )
    return "."


def _seconds(number: int, cell: str, mark: str, unit: str | None, name: str) -> float:
    if cell.lower() in _LOST:
        return math.inf
    match, group = _NUMBER.fullmatch(cell), "[,' ]" if mark == "." else "[.' ]"
    form = rf"\+?(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d+)?"
    if match is None or not _is_value(cell) or not re.fullmatch(form, match[1].strip()):
        raise InputError(
            f"line {number}: {cell[:100]!r} is not a delay: write a number of 0 or more with {mark!r} as its "
            "decimal mark, or 'lost'"
        )
    unit = _UNITS[match[2].lower()] if match[2] else unit
    if unit is None:
        raise InputError(
            f"line {number}: {cell!r} under {name!r} has no unit: name it in the header, as in latency_ms, "
            "or give 'unit'"
        )
    seconds = float(Decimal(re.sub(group, "", match[1].strip()).replace(",", ".")) * SECONDS_PER_UNIT[unit])
    if seconds > limits.MAGNITUDE:
        raise InputError(f"line {number}: {cell[:100]!r} is more than the limit of {limits.MAGNITUDE:g} s")
    return seconds
