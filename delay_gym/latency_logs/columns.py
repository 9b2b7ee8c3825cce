"""Which of a table's columns hold the delay, the sequence number, the time and the status."""

import itertools
import re
from collections.abc import Callable
from decimal import Decimal

from delay_gym.tables import cells
from delay_gym.tables import vocabulary as known
from delay_gym.tables.table import Table
from delay_gym.tables.units import UNITS, units_in
from delay_gym.tables.vocabulary import words
from delay_gym.values import InputError

# As in 235959, which jumps at each minute.
_PACKED_TIME = re.compile(r"(\d{8})?\d\d[0-5]\d[0-5]\d(\.\d*)?|\d{12}|\d{8}")


class Columns:
    def __init__(self, table: Table) -> None:
        self._table = table
        self.sample = [row for _, row in itertools.islice(table.rows(), 300)]
        if not self.sample:
            raise InputError("no line holds a number")
        widths = [max((index + 1 for index, cell in enumerate(row) if cell), default=1) for row in self.sample]
        # Cells beyond the header are columns without a name, if every row has them.
        self.width = max(len(table.header), min(widths)) if table.header else max(widths[:50])
        self.names = table.header + [f"column {index}" for index in range(len(table.header), self.width)]
        self._words = [set(words(name[:200])) for name in table.header]
        self._words += [set()] * (self.width - len(table.header))

    def filled(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if index < len(row) and row[index].lower() not in known.LOST]

    def delay(self, column: object) -> int | tuple[int, int]:
        """Return the delay's column, or the pair of columns with when a probe was sent and when it was received."""
        if column is not None:
            return self._table.find("column", column, self.width)
        mentioned = self._with(known.DELAY)
        found = [index for index in mentioned if not self._words[index] & known.NOT_A_DELAY]
        if len(found) > 1 or self.width > 1:
            found = [index for index in found if self._may_be_delays(index, rivals=len(found) > 1)]
        if self.width - self._table.derived == 1:
            if self._words[0] & (known.NOT_A_DELAY - known.COUNTER):
                self._table.warnings["column"] = (
                    f"{self.names[0]!r} is read as the delay; give 'column' if that is meant"
                )
            return 0
        if not mentioned and self._table.format != "table":
            # As in "seq=1 time=20ms".
            found = [index for index in self._with(known.CLOCK) if any(map(cells.unit_of, self.filled(index)))]
        if len(found) == 1:
            if self._words[found[0]] & known.AVERAGE:
                self._table.warnings["column"] = (
                    f"{self.names[found[0]]!r} hides each probe's delay; give 'column' to use it"
                )
            return found[0]
        ends = [[index for index in self._with(each) if self.unit(index)] for each in (known.SENT, known.RECEIVED)]
        if not found and list(map(len, ends)) == [1, 1] and self.unit(ends[0][0]) == self.unit(ends[1][0]):
            return ends[0][0], ends[1][0]
        numeric = [index for index in range(self.width) if any(map(cells.is_value, self.filled(index)))]
        numeric = [index for index in numeric if not all(map(known.ADDRESS.match, self.filled(index)))]
        if not numeric:
            raise InputError("no column holds numbers alone")
        choices = [self.names[index] if index < len(self._table.header) else index for index in numeric]
        raise InputError(f"cannot tell which of the columns {choices} holds the delays: give one as 'column'")

    def unit(self, index: int, clock: bool = False) -> set[Decimal]:
        return units_in(self.names[index][:200], clock)

    def of_units(self, unit: Decimal) -> int | None:
        """Return the column that gives each row's unit. It is named so, or holds only units, with this among them."""
        for index, name in enumerate(self._words):
            sizes = {UNITS.get(cell.lower()) for cell in self.filled(index)}
            if (name & known.UNIT and name <= known.UNIT | known.DELAY) or (unit in sizes and None not in sizes):
                return index
        return None

    def sequence(self, besides: int) -> tuple[int, bool] | None:
        """Return the column of sequence numbers, and whether its name makes sure that it numbers the probes."""
        for names, sure in ((known.SEQUENCE, True), (known.COUNTER, False)):
            for index in self._with(names):
                plain = self._words[index] <= known.SEQUENCE | known.COUNTER | {"icmp", "ping", "pkt"}
                if index != besides and plain and (filled := self.filled(index)) and all(map(str.isdecimal, filled)):
                    return index, sure
        return None

    def clock(self, besides: int) -> tuple[int, Callable[[str], float]] | None:
        """Return the column of time stamps and its reader. One without a unit comes last, read by `cells.number`."""
        bare = None
        for index in dict.fromkeys([*self._with(known.SENT), *self._with(known.CLOCK), *range(self.width)]):
            filled = self.filled(index)
            named = self._words[index] & (known.SENT | known.CLOCK)
            likely = index != besides and filled and (named or cells.is_stamp(filled[0]))
            unit = min(self.unit(index, clock=bool(named) and self.rises(index)), default=None)
            if likely and (reader := cells.stamp_reader(unit, filled[0])):
                return index, reader
            if likely and named and self._words[index] <= known.CLOCK and not _PACKED_TIME.fullmatch(filled[0]):
                bare = bare or (index, cells.number)
        return bare

    def statuses(self, besides: int) -> list[tuple[int, Callable[[str], bool]]]:
        """Return the columns that say of a probe that it failed, each with its test."""
        found: list[tuple[int, Callable[[str], bool]]] = []
        for index, name in enumerate(self._words):
            filled = {cell.lower() for cell in self.filled(index)}
            meaning = name - {"is", "was", "packet", "ping", "probe"}
            boolean = filled <= known.TRUE | known.FALSE
            if index == besides or not meaning:
                continue
            if meaning <= known.BAD_FLAG and (boolean or not any(map(cells.is_value, filled))):
                found.append((index, _is_true_or_failure))
            elif meaning <= known.GOOD_FLAG and boolean:
                found.append((index, _is_false_or_failure))
            elif meaning & known.STATUS:
                found.append((index, _is_false_or_failure if filled and filled <= {"true", "false"} else _is_failure))
        return found

    def are_bins(self, delay: int) -> bool:
        """Return whether sorted values stand beside how often each was seen, or beside their rank."""
        for index in self._with(known.BINS):
            counter = self.rises(index) and "count" in self._words[index]
            timed = set(self._with(known.CLOCK | known.SEQUENCE)) - {delay}
            others = set(range(self.width)) - {index} if index == delay else set() if timed else {delay}
            if not counter and len(set(self.filled(index))) > 1 and any(map(self.rises, others)):
                return True
        return False

    def rises(self, index: int, fewest: int = 3) -> bool:
        numbers = list(map(cells.number, self.filled(index)))
        return len(numbers) >= fewest and all(earlier < later for earlier, later in itertools.pairwise(numbers))

    def are_shifted(self, delay: int) -> bool:
        """Return whether the cells that the header lacks may be the first: a row's number or its time."""
        counts = self.rises(0) or cells.is_stamp(self.sample[0][0])
        expected = self._words[0] & (known.CLOCK | known.SENT | known.SEQUENCE | known.COUNTER)
        numbers_probes = self.rises(delay) and (len(self.sample) > 5 or self.filled(delay)[0] in ("0", "1"))
        return (counts and not expected) or numbers_probes

    def _with(self, wanted: frozenset[str]) -> list[int]:
        return [index for index, name in enumerate(self._words) if name & wanted]

    def _may_be_delays(self, index: int, rivals: bool) -> bool:
        """Return False for a column of text or times of day or, beside another candidate, a counter or a clock."""
        filled = self.filled(index)
        if filled and not any(map(cells.is_value, filled)):
            return False
        # A few delays may rise by chance.
        clocklike = len(filled) >= 8 or not self.unit(index) or any(cells.number(cell) > 1e9 for cell in filled[:1])
        return not (rivals and clocklike and self.rises(index, fewest=2))


def _is_failure(cell: str) -> bool:
    return bool(known.FAILURE.search(cell[:100].lower())) and not re.match(r"(?i)no.?(error|loss|fail)", cell)


def _is_true_or_failure(cell: str) -> bool:
    return cell.lower() in known.TRUE or cell.lower().startswith("true") or _is_failure(cell)


def _is_false_or_failure(cell: str) -> bool:
    return cell.lower() in known.FALSE or _is_failure(cell)
