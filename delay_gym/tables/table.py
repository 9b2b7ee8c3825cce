"""A table of any format and subject: its rows, and how a user names its columns and their values."""

import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field

from delay_gym import values
from delay_gym.tables import cells
from delay_gym.tables.vocabulary import ADDRESS, words

# (line number, cells)
Row = tuple[int, list[str]]


@dataclass
class Table:
    """A file as a table. `rows` reads the file anew, so that a long one is never held as cells."""

    format: str
    header: list[str]
    rows: Callable[[], Iterator[Row]]
    warnings: dict[str, str] = field(default_factory=dict)  # by the key that settles each
    separator: str = ""
    derived: int = 0  # how many of the last columns were made from the rest of each line

    def find(self, key: str, column: object, width: int) -> int:
        """Return the index of the column that the user's `key` gives by name or by index."""

        def spelt(name: str) -> tuple[list[str], list[str]]:
            return words(name[:200]), re.findall(r"\d+", name[:200])

        if isinstance(column, str):
            forms: list[Callable[[str], object]] = [str, spelt]
            for form, names in itertools.product(forms, (self.header, list(map(without_unit, self.header)))):
                if len(found := [index for index, name in enumerate(names) if form(name) == form(column)]) == 1:
                    return found[0]
            if not (index := re.fullmatch(r"(?:column )?(\d+)", column)):
                hint = values.suggestion(column, self.header)
                raise values.refuse(key, column, f"one of {self.header}{hint}; or give an index from 0")
            column = index[1]
        return values.whole(key, column, 0, width - 1)

    def decimal_mark(self, rows: Iterable[Row], places: list[int], doubted: str = ";") -> str:
        """Return the decimal mark of the columns at `places`.

        Where the separator is one of the `doubted`, a point may group thousands, as German spreadsheets write them.
        """
        columns: dict[int, dict[str, int]] = {place: {} for place in places}  # a line for each cell
        beside = set()
        for count, (number, row) in enumerate(rows):
            for place, seen in columns.items():
                is_new = place < len(row) and seen.setdefault(row[place], number) == number
                if is_new and (mark := cells.shown_mark(row[place])):
                    return mark
            if count < 300 and self.separator in ("\t", ";"):
                beside |= {cells.shown_mark(cell) for cell in row if not ADDRESS.match(cell)}
        numbers = {cell: line for seen in columns.values() for cell, line in seen.items() if not cell.isdecimal()}
        commas, points = ([cell for cell in numbers if mark in cell and cells.is_value(cell)] for mark in ",.")
        if bool(commas) == bool(points):
            return "."
        if len(shown := list(filter(None, beside))) == 1:
            return shown[0]
        doubt = next(f"line {numbers[cell]}: in {cell!r} the" for cell in commas or points)
        if commas:
            raise values.InputError(f"{doubt} comma may mark decimals or thousands: write a point or none")
        if self.separator and self.separator in doubted:
            if any(map(_passes_a_thousand, columns.values())):
                return ","
            self.warnings["unit"] = f"{doubt} point is read as a decimal mark; if it groups thousands, remove it"
        return "."


def _passes_a_thousand(column: Collection[str]) -> bool:
    """Return whether hundreds without a point stand among smaller numbers with one, as 980 and 995 do beside 1.020."""
    pointed = max((abs(cells.number(cell)) for cell in column if "." in cell), default=1000)
    return sum(max(pointed, 100) < int(cell) < 1000 for cell in column if cell.isdecimal() and len(cell) == 3) > 1


def without_unit(name: str) -> str:
    return re.sub(r"(?<=\S)\s?[(\[][^(\[]*[)\]]$", "", name)


def matcher(wanted: Iterable[str], column: Iterable[str] = ()) -> Callable[[str], bool]:
    """Return a test of whether a cell is one of these, as text in any case or as a number.

    A number that the `column` holds just as it is written is a name: 1.1 is then not 1.10.
    """
    texts = {each.lower() for each in wanted}
    numeric = {text for text in texts if cells.exact(text) is not None}
    numbers = set(map(cells.exact, numeric.difference(map(str.lower, column) if numeric else ())))
    return functools.lru_cache(256)(lambda cell: cell.lower() in texts or cells.exact(cell) in numbers)
