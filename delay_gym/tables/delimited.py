"""Columns separated by commas, semicolons, tabs, bars or spaces, as spreadsheets and people save them."""

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from delay_gym.tables import cells
from delay_gym.tables.table import Row, Table, without_unit
from delay_gym.tables.text import LONGEST_LINE, USED, Text
from delay_gym.tables.units import ANY_UNIT, CLOCK_UNITS, UNITS, units_in
from delay_gym.tables.vocabulary import CLOCK, HOST, SEQUENCE, names_a_delay, words
from delay_gym.values import InputError

Lines = Iterable[tuple[int, str]]
Splitter = Callable[[Lines], Iterator[Row]]
Heading = tuple[list[str], int]
# A spreadsheet's error is a cell, also at the start of a line.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NAME\?|[A-Z/0]{3,5}!)|%(?![,;])|//)+")
_LABEL = re.compile(r"(?i)^\s*(columns|fields)\s*:")
_SKIPPED = re.compile(rf"{_COMMENT.pattern}|\s*sep=.\s*$|```|[\s|+:]*[-=]{{3}}[-=\s|+:]*$|\s*$")
# A cell between spaces takes along a unit, something in brackets, and the time after a date.
_TOKEN = re.compile(
    rf"""(?:"[^"]*"|timed out|\S+)(?:(?<=\d) \d\d:\d\d:\S+(?: [AP]M)?| (?:{ANY_UNIT})(?!\S)| [(\[][^\s)\]]*[)\]])?"""
)


def as_table(text: Text, asked: Sequence[object] = (), blank_lines: bool = False) -> Table:
    """Read delimited text as a table with the `asked` columns. With `blank_lines`, those of one column are rows."""
    kept = [(number, line) for number, line in text.head if not _SKIPPED.match(line)]
    comments = [(number, line[found.end() :]) for number, line in text.head if (found := _COMMENT.match(line))]
    numeric = [line for _, line in kept[-200:] if re.search(r"\d", line)]
    separator = next((mark for mark in "\t;|" if 2 * sum(mark in line for line in numeric) > len(numeric)), ",")
    find_header = functools.partial(_find_header, kept, comments, asked)
    if separator == "," and (table := _spaced(text, kept, find_header, numeric)):
        return table
    header, first = find_header(_by(separator))
    may_be_one = separator == "," and len(header) <= 1 and len(asked) <= 1 and {*map(str, asked)} != {"1"}
    if may_be_one and any(re.fullmatch(r"\s*\d+,\d+\s*\D*", line) for line in numeric):
        if not header:
            raise InputError(f"line {first}: a comma may be a decimal mark or a separator: add a header")
        # One column with decimal commas.
        header, first = find_header(_by(separator := ";"))
    elif len(header) == 1 and not names_a_delay(header[0]) and all(separator in line for line in numeric[-3:]):
        # A title.
        header = []
    blank_lines &= len(header) == 1 or not any(separator in line for line in numeric)
    table = Table("table", header, lambda: _by(separator)(_data_lines(text, first, blank_lines)), separator=separator)
    _mark_header(text, header, first)
    numbers = [number for number, _ in text.head if number >= first]
    blanks = sum(later - earlier > 1 for earlier, later in itertools.pairwise(numbers))
    if len(header) == 1 and 0 < blanks < len(numbers) - 1:
        table.warnings["blanks"] = "blank lines between the probes are skipped; give 'blanks': 'lost' or 'ignored'"
    return table


def _mark_header(text: Text, header: list[str], first: int) -> None:
    for number, line in text.head:
        if number < first and header and all(without_unit(name) in line for name in header):
            text.uses[number] = USED


def _data_lines(text: Text, first: int, blank_lines: bool = False) -> Lines:
    lines: Lines = itertools.islice(text.lines(), first - 1, None)
    if blank_lines:
        # An empty cell in quotes is a row. What follows the last line's end is none.
        lines = ((number, line if line.strip() else '""') for number, line in lines)
        lines = itertools.islice(lines, text.whole.count("\n", 0, -1) + 2 - first)
    # A logger that is started again writes its header and its units again.
    above = [(number, line) for number, line in text.head if number < first and not _SKIPPED.match(line)]
    heading = {" ".join(line.split()): number for number, line in above[-2:]}
    for number, line in lines:
        if not line[:1].isdigit() and (earlier := heading.get(" ".join(line.split()))):
            text.uses[number] = text.uses[earlier]
        elif line[:1].isdigit() or not _SKIPPED.match(line[:LONGEST_LINE]):
            yield number, line


def _by(separator: str) -> Splitter:
    def split(lines: Lines) -> Iterator[Row]:
        lines = iter(lines)
        for number, line in lines:
            if '"' in line:
                remaining = itertools.chain([line + "\n"], (later + "\n" for _, later in lines))
                reader = csv.reader(remaining, delimiter=separator, skipinitialspace=True)
                try:
                    row = [cell.strip() for cell in next(reader)]
                except csv.Error as error:
                    raise InputError(f"line {number}: {error}") from error
                if (reader.line_num > 1 and any(cell.count("\n") > 20 for cell in row)) or _holds_rows(row, separator):
                    raise InputError(f"line {number}: a quote is not closed")
            else:
                row = line.split(separator)
                if " " in line or "\t" in line:
                    row = [cell.strip() for cell in row]
            # A row of empty cells is a spacer, but one quoted empty cell is how a loss is written in a single column.
            if row[0] or any(row) or (len(row) == 1 and '"' in line):
                yield number, row

    return split


def _holds_rows(row: list[str], separator: str) -> bool:
    return any(re.search(rf"\n\d[^\n]*{re.escape(separator)}\d", cell[:LONGEST_LINE]) for cell in row)


def _tokens(line: str) -> list[str]:
    return [token.strip('"') for token in _TOKEN.findall(line[:LONGEST_LINE])]


def _spaced(text: Text, kept: Lines, find_header: Callable[[Splitter], Heading], numeric: list[str]) -> Table | None:
    counts = sorted(len(_tokens(line)) for line in numeric if any(map(cells.is_value, _tokens(line))))
    if not counts or (width := counts[len(counts) * 2 // 3]) < 2 or '","' in numeric[-1]:
        return None

    def by_gaps(lines: Lines) -> Iterator[Row]:
        for number, line in lines:
            ways = _tokens(line), re.split(r"\s{2,}", line.strip()), line.split()
            yield number, next((way for way in ways if len(way) == width), ways[0])

    header, first = find_header(by_gaps)
    if len(header) == width + 1:
        # The date and the time are one cell, but may have a name each.
        dated = [index for index, name in enumerate(header[:-1]) if "date" in words(name)]
        header = [name for index, name in enumerate(header) if [index] != dated]
    commas = 2 * sum("," in line for line in numeric) > len(numeric)
    if any("," in name for name in header) or (commas and len(header) != width) or len(header) == 1:
        return None
    if len(header) > width:
        raise InputError(f"the header {header} has {len(header)} names, but the rows have {width} cells between spaces")
    _mark_header(text, header, first)
    spans = _aligned_spans([line for number, line in kept if number >= first], width)

    def rows() -> Iterator[Row]:
        for number, line in _data_lines(text, first):
            row = line.split()
            if len(row) != width or '"' in line or row[-1] in UNITS:
                row = _tokens(line)
            if len(row) < width and spans:
                row = [line[start:end].strip() for start, end in spans]
            elif len(row) < (len(header) or width) and not table.warnings:
                table.warnings["unused"] = (
                    f"line {number} has too few cells; give 'unused': 'ignored' if the missing ones are the last"
                )
            yield number, row

    table = Table("table", header, rows)
    return table


def _aligned_spans(lines: list[str], width: int) -> list[tuple[int, int | None]]:
    """Return where each column lies, if blank strips run down between them. Then an empty cell can be placed."""
    if not any("  " in line for line in lines):
        return []
    used = "".join(" " if set(column) <= {" "} else "x" for column in itertools.zip_longest(*lines, fillvalue=" "))
    full = next((line for line in lines if len(_tokens(line)) == width), "")
    ends = [match.end() + len(used[match.end() :].split(" ")[0]) for match in _TOKEN.finditer(full)]
    return list(itertools.pairwise([0, *ends[:-1], None])) if len(set(ends)) == width else []  # type: ignore[list-item]


def _is_data(row: list[str]) -> bool:
    numeric = any(cells.is_value(cell) or cells.is_stamp(cell) for cell in row)
    return numeric or all(map(cells.is_loss, row))


def _is_units(row: list[str]) -> bool:
    like = any(cell.lower() in CLOCK_UNITS or re.fullmatch(r"[(\[].*[)\]]|%|°\w", cell) for cell in row)
    return like and not any(names_a_delay(cell) or cell in CLOCK for cell in row) and not _is_data(row)


def _is_no_units(header: list[str], rows: list[Row]) -> bool:
    """Return whether the first row is dashes that stand for no unit. A lost probe would have its number or its time."""
    first, second = rows[0][1], rows[:2][-1][1]
    named = any((CLOCK | SEQUENCE | HOST).intersection(words(name)) for name in header if not names_a_delay(name))
    lacks = any(later and not cell for cell, later in zip(first, second, strict=False))
    return len(first) == len(header) > 1 and not "".join(first).strip("-") and (named or lacks)


def _below_other_data(rows: list[Row]) -> list[Row]:
    """Return the rows from the heading of the main block, if a block of another shape stands above it."""
    shapes = [(sum(map(bool, row)), cells.is_stamp(row[0])) if _is_data(row) else None for _, row in rows]
    counts = Counter(filter(None, reversed(shapes)))
    if not counts:
        return rows
    heading = shapes.index(max(counts, key=lambda shape: (shape[1] and counts[shape] > 1, counts[shape])))
    while heading and shapes[heading - 1] is None:
        heading -= 1
    headed = any(any(row[1:]) and not _is_data(row) and any(map(names_a_delay, row)) for _, row in rows[:heading])
    return rows if headed or shapes[heading] or cells.is_loss(" ".join(rows[heading][1]).strip()) else rows[heading:]


def _find_header(kept: Lines, comments: Lines, asked: Sequence[object], split: Splitter) -> Heading:
    """Return the header, which is the last line before the numbers, and the number of the first line below it."""
    rows = _below_other_data(list(split(kept)))
    start = next((index for index, (_, row) in enumerate(rows) if _is_data(row)), None)
    if start is None:
        last = f"; line {rows[-1][0]} is {', '.join(rows[-1][1])[:100]!r}" if rows else ""
        raise InputError(f"no line holds a number{last}")
    # Rows of losses hold no number.
    numeric = [index for index, cell in enumerate(rows[start][1]) if cells.is_value(cell)]
    while start and numeric and len(row := rows[start - 1][1]) == len(rows[start][1]):
        title = cells.is_text(row[0]) and not cells.is_text(rows[start][1][0])
        if title or not all(cells.is_loss(row[index]) for index in numeric) or any(map(names_a_delay, row)):
            break
        start -= 1
    # Notes above the table may hold numbers too; a header that names a delay settles where it starts.
    named = [index for index, (_, row) in enumerate(rows[:50]) if not _is_data(row) and any(map(names_a_delay, row))]
    widest = max((sum(map(bool, rows[index][1])) for index in named), default=0)
    named = [index for index in named if sum(map(bool, rows[index][1])) == widest]
    above = [index for index in named if index < start]
    if widest > 1 and (above or widest > sum(map(bool, rows[start - 1][1])) or start == 0):
        start = (above[-1] if above else named[0]) + 1
    elif start > 1 and _is_units(units := rows[start - 1][1]) and len(units) == len(names := rows[start - 2][1]):
        # A spreadsheet pads a title to the table's width, and columns may be named like units.
        start -= names.count("") <= units.count("") and not any(each in units for each in asked)
    header = rows[start - 1][1] if start else _commented_header(comments, rows[0], asked, split)
    if start < len(rows) and header and (_is_units(units := rows[start][1]) or _is_no_units(header, rows[start:])):
        if len(units) != len(header):
            raise InputError(f"line {rows[start][0]}: the units do not match the columns: remove them, and give 'unit'")
        header = list(map(_with_unit, header, units))
        start += 1
    while header and not header[-1]:
        header = header[:-1]
    if start == len(rows):
        raise InputError(f"no line follows the header in line {rows[-1][0]}")
    return header, rows[start][0]


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({bare})" if (bare := unit.strip("()[]- ")) else name


def _commented_header(comments: Lines, first: Row, asked: Sequence[object], split: Splitter) -> list[str]:
    above = [(number, _LABEL.sub("", line)) for number, line in comments if number < first[0] and '"' not in line]
    rows = [(row, line in above[-3:]) for line in above for _, row in split([line]) if len(row) == len(first[1])]
    for index, (row, is_near) in reversed(list(enumerate(rows))):
        if is_near and index and _is_units(row) and not any(each in row for each in asked):
            return list(map(_with_unit, rows[index - 1][0], row))
        # A sentence that mentions a delay is no header.
        short = all(len(words(name)) <= 5 and not re.search(r"(?<![\w-])\d", without_unit(name)) for name in row)
        telling = any(names_a_delay(name) or units_in(name, not CLOCK.isdisjoint(words(name))) for name in row)
        if (is_near and short and telling) or any(name in asked or without_unit(name) in asked for name in row):
            return row
    return []
