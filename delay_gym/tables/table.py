"""A table of any format and subject: its rows, and how a user names its columns and their values."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from delay_gym import values
from delay_gym.tables import cells
from delay_gym.tables.vocabulary import words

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
            for names in (self.header, map(without_unit, self.header)):
                found = [index for index, name in enumerate(names) if spelt(name) == spelt(column)]
                if len(found) == 1:
                    return found[0]
            if column in self.header and self.header.count(column) == 1:
                return self.header.index(column)
            if not (index := re.fullmatch(r"(?:column )?(\d+)", column)):
                hint = values.suggestion(column, self.header)
                raise values.refuse(key, column, f"one of {self.header}{hint}; or give an index from 0")
            column = index[1]
        return values.whole(key, column, 0, width - 1)


def without_unit(name: str) -> str:
    return re.sub(r" \(\w+\)$", "", name)


def matcher(wanted: Iterable[str]) -> Callable[[str], bool]:
    """Return a test of whether a cell is one of these, as text in any case or as a number."""
    texts = {each.lower() for each in wanted}
    numbers = set(map(cells.exact, texts)) - {None}
    return functools.lru_cache(256)(lambda cell: cell.lower() in texts or cells.exact(cell) in numbers)
