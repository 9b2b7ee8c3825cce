"""The delays in a table of any format, with the losses that its other columns tell of."""

import dataclasses
import functools
import itertools
import math
import re
from array import array
from collections.abc import Iterator

import numpy as np

from delay_gym.latency_logs import gaps, unused_columns
from delay_gym.latency_logs.columns import Columns
from delay_gym.latency_logs.log import SETTLE, Keys, Log
from delay_gym.latency_logs.unused_columns import Column
from delay_gym.tables import cells
from delay_gym.tables.table import Row, Table, matcher
from delay_gym.tables.text import LEFT_OUT, USED, Text
from delay_gym.tables.units import CLOCK_UNITS, UNITS
from delay_gym.tables.vocabulary import HISTOGRAM, LOST, ONE_WAY, ROUND_TRIP, states_failure, words
from delay_gym.values import SECONDS_PER_UNIT, Array, InputError

_BATCH_ROWS = 250
_TOTAL = re.compile(r"(?i)(total|sum|mean|average|avg|median|min|max)\b")


def read_table(table: Table, text: Text, keys: Keys) -> Log:
    # The entries of a JSON document are not its lines.
    uses = bytearray(len(text.whole) + 2) if table.format == "JSON" else text.uses
    reader = _Reader(_selected(table, keys, uses) if keys.where else table, keys, uses)
    # Between commas only a quoted cell can hold one, which spares a long log of whole numbers a second pass.
    is_plain = table.separator == "," and '"' not in text.whole
    return reader.read("." if is_plain else table.decimal_mark(reader.rows(), [reader.index]))


def _selected(table: Table, keys: Keys, uses: bytearray) -> Table:
    columns = Columns(table)
    tests = []
    for key, wanted in (keys.where or {}).items():
        index = table.find("where", key, columns.width)
        tests.append((index, matcher(wanted, (row[index] for _, row in table.rows() if index < len(row)))))

    def rows() -> Iterator[Row]:
        found = False
        for number, row in table.rows():
            # A line that is too short to tell is judged with the probes.
            if all(index >= len(row) or test(row[index]) for index, test in tests):
                found = True
                yield number, row
            elif not all(cells.is_loss(row[index]) for index, _ in tests if index < len(row)):
                # A row that does not say whose it is may be a loss, so it stays among the unused lines.
                uses[number] = LEFT_OUT
        if not found:
            seen = {columns.names[index]: list(dict.fromkeys(columns.filled(index)))[:8] for index, _ in tests}
            raise InputError(f"no row has the values asked for: give 'where' with some of {seen}")

    return dataclasses.replace(table, rows=rows)


class _Reader:
    def __init__(self, table: Table, keys: Keys, uses: bytearray) -> None:
        self._table = table
        self._keys = keys
        self._uses = uses
        self._columns = columns = Columns(table)
        chosen = columns.delay(0 if keys.pattern and keys.column is None else keys.column)
        self.index = chosen if isinstance(chosen, int) else chosen[1]
        self._sent = None if isinstance(chosen, int) else chosen[0]
        self._name = columns.names[self.index] + ("" if self._sent is None else f" − {columns.names[self._sent]}")
        if keys.unused != "ignored" and columns.are_bins(self.index):
            raise InputError(f"by the header {table.header}, {HISTOGRAM}")
        if 0 < len(table.header) < columns.width:
            self._check_unnamed_cells()
        if len(stated := columns.unit(self.index)) > 1:
            raise InputError(f"the header {self._name!r} states several units: correct it, so that it states one")
        self._unit = UNITS[keys.unit] if keys.unit else min(stated, default=None)
        if stated - {self._unit}:
            both = f"the header {self._name!r} and unit={keys.unit!r}"
            raise InputError(f"{both} give different units: correct it, or leave out 'unit'")
        self._own_units = columns.of_units(self._unit) if self._unit and keys.unused != "ignored" else None

    def read(self, decimal_mark: str) -> Log:
        columns = self._columns
        keys = self._keys
        index = self.index
        delay_of = cells.delay_reader(self._name, self._unit, decimal_mark, keys.lost or ())
        place, sure = columns.sequence(index) or (None, False)
        clock = columns.clock(index)
        marks = [(self._find("lost", key), matcher(wanted)) for key, wanted in (keys.lost_where or {}).items()]
        statuses = marks + [(each, functools.lru_cache(256)(failed)) for each, failed in columns.statuses(index)]
        used = {index, place, *(each[0] for each in (clock, *marks) if each)}
        used |= {self._find("where", key) for key in keys.where or ()}
        others = [
            Column(each, name, columns.filled(each)) for each, name in enumerate(columns.names) if each not in used
        ]
        others = [column for column in others if not column.is_measurement]
        delays, numbers, stamps, lines, blank = array("d"), array("d"), array("d"), array("i"), array("b")
        rows = self.rows()
        while batch := list(itertools.islice(rows, _BATCH_ROWS)):
            probes = []
            for number, row in batch:
                try:
                    lost = statuses and any(failed(row[each]) for each, failed in statuses)
                    delays.append(math.inf if lost else delay_of(row[index]))
                except cells.NoDelayError as error:
                    if not self._counts_as_lost(f"line {number}: {error}"):
                        continue
                    delays.append(math.inf)
                except InputError as error:
                    raise InputError(f"line {number}: {error}") from None
                probes.append(row)
                lines.append(number)
            blank.extend([not row[index] for row in probes])
            for column in others:
                column.add(probes)
            if place is not None:
                numbers.extend([float(cell) if (cell := row[place]).isdecimal() else math.nan for row in probes])
            if clock:
                stamps.extend([clock[1](row[clock[0]]) for row in probes])
        np.frombuffer(self._uses, np.uint8)[lines] = USED
        log = self._log(np.asarray(delays), np.asarray(stamps) if clock else None)
        sequence = None if place is None else gaps.Numbering(columns.names[place], np.asarray(numbers), sure)
        own_numbers = np.asarray(numbers) if sure else None
        log.warnings += unused_columns.warnings_about(
            others, log, np.asarray(lines), np.frombuffer(blank, bool), own_numbers, keys
        )
        _warn_of_odd_numbers(log, keys)
        if LEFT_OUT in self._uses and keys.gaps is None and sequence:
            # The rows that were left out may hold the missing numbers.
            sequence = sequence._replace(sure=False) if sure else None
        gaps.mend(log, np.asarray(lines), sequence, keys.gaps)
        if clock and clock[1] is cells.number:
            # Without a unit they have shown the order and the pauses, but give no interval.
            log.stamps = None
        return log

    def rows(self) -> Iterator[Row]:
        """Yield the rows that may be probes, each with a cell for every column."""
        width = self._columns.width
        index = self.index
        skip_blanks = self._keys.blanks == "ignored"
        for number, row in self._table.rows():
            wordy = not row[0][:1].isdigit()
            if len(row) != width or (wordy and _TOTAL.match(row[0])):
                problem = self._misfit(f"line {number}", row)
                # Lines of words are left to the account of the unused ones.
                if problem and (not self._counts_as_lost(problem) or wordy):
                    continue
                row = (row + [""] * width)[:width]
                row[index] = "lost" if problem else row[index]
            if skip_blanks and not row[index]:
                self._uses[number] = LEFT_OUT
                continue
            if self._own_units is not None:
                self._check_unit(number, row[index], row[self._own_units])
            if self._sent is not None:
                row[index] = _difference(number, row[self._sent], row[index])
            yield number, row

    def _check_unit(self, number: int, cell: str, own: str) -> None:
        if CLOCK_UNITS.get(own.lower(), self._unit) != self._unit and cells.number(cell) > 0:
            raise InputError(
                f"line {number} gives {cell!r} the unit {own!r}, but {self._name!r} is read in another: write each "
                f"unit in its number's cell, as in '{cell} {own}'; or give 'unused': 'ignored' if it is not the delay's"
            )

    def _find(self, key: str, column: object) -> int:
        return self._table.find(key, column, self._columns.width)

    def _counts_as_lost(self, problem: str) -> bool:
        if self._keys.unused is None:
            raise InputError(f"{problem}. For all such lines, {SETTLE}") from None
        return self._keys.unused == "lost"

    def _misfit(self, line: str, row: list[str]) -> str | None:
        width = self._columns.width
        if _TOTAL.match(row[0]):
            return f"{line}: {row[0]!r} is a summary, not a probe"
        if self.index >= len(row):
            return f"{line} ends before the column {self._name!r}: {' '.join(row)[:100]!r}"
        if any(row[width:]) and (split := self._split_cell(row, range(self.index + 1))):
            return f"{line} has {len(row)} fields, not {width}, and {split!r} may be one cell that lacks its quotes"
        if any(row[width:]) and states_failure(extra := " ".join(row[width:])):
            return f"{line} has {extra[:100]!r} beyond the header"
        return None

    def _split_cell(self, row: list[str], places: range) -> str | None:
        """Return two cells that may be one, cut at a decimal comma, between thousands or between words."""
        commas = self._table.separator == ","
        digits = r"\d{1,3},\d{3}(\.\d+)?" if any(re.fullmatch(r"-?\d+\.\d+", cell) for cell in row) else r"-?\d+,\d+"
        for first, second in itertools.pairwise(row[places.start : places.stop + 1]):
            if all(map(cells.is_text, (first, second))) or (commas and re.fullmatch(digits, f"{first},{second}")):
                return f"{first}{self._table.separator or ' '}{second}"[:100]
        return None

    def _check_unnamed_cells(self) -> None:
        """Refuse cells that the header does not name, unless nothing speaks against their being the last of a row."""
        columns = self._columns
        index = self.index
        problem = f"the header has {len(self._table.header)} names, but the rows have {columns.width} cells"
        if all(splits := [self._split_cell(row, range(index, index + 1)) for row in columns.sample]):
            raise InputError(f"{problem}, and {splits[0]!r} may be one number: quote it, or name every column")
        by_index = not isinstance(self._keys.column, str | None)
        if not by_index and (columns.are_shifted(index) or self._split_cell(columns.sample[0], range(index))):
            raise InputError(f"{problem}, such as {columns.sample[0][:20]}: give the delays' index from 0 as 'column'")

    def _log(self, delays: Array, stamps: Array | None) -> Log:
        size = self._unit or 1
        unit = next((name for name, each in SECONDS_PER_UNIT.items() if each == size), f"{float(1000 * size):g} ms")
        units = sorted({cells.unit_of(cell) or unit for cell in self._columns.filled(self.index)})
        name_words = set(words(self._name[:200]))
        round_trip = False if name_words & ONE_WAY else True if name_words & ROUND_TRIP else None
        warnings = [warning for key, warning in self._table.warnings.items() if getattr(self._keys, key) is None]
        return Log(
            delays, self._table.format, self._name, ", ".join(units) or unit, round_trip, stamps, warnings=warnings
        )


def _difference(number: int, sent: str, received: str) -> str:
    if received.lower() in LOST or received in ("0", "-1"):
        return "lost"
    start, end = cells.exact(sent), cells.exact(received)
    if start is None or end is None or max(start.adjusted(), end.adjusted()) > 30:
        raise InputError(f"line {number}: {sent[:40]!r} or {received[:40]!r} is not a time")
    if "E+" in str(end) and end.adjusted() > 6:
        raise InputError(f"line {number}: a spreadsheet has rounded {received!r}: save it in full, or give 'column'")
    if end < start:
        raise InputError(f"line {number}: received before it was sent, so the clocks differ: give 'column'")
    return str(end - start)


def _warn_of_odd_numbers(log: Log, keys: Keys) -> None:
    arrived = log.delays[np.isfinite(log.delays)]
    if not len(arrived):
        return
    if keys.column is None and np.median(arrived) > cells.DAY:
        raise InputError(f"{log.column!r} holds time stamps, not delays: give the delays' column as 'column'")
    if keys.column is None and not keys.pattern and len(arrived) >= 8 and (arrived[1:] > arrived[:-1]).all():
        log.warnings.append(f"{log.column!r} only ever rises, like a clock; give 'column' if it does hold the delays")
    if keys.lost is not None:
        return
    if 0 < (zeros := int((arrived == 0).sum())) < len(arrived) and arrived[arrived > 0].min() > 2e-3:
        log.warnings.append(f"{zeros} probes took no time at all; give 'lost': [0] if they were lost, or 'lost': []")
    longest = float(arrived.max())
    others = arrived[arrived < longest]
    round_number = re.fullmatch(r"[1-9]0*|9{3,}|65535", f"{longest:.9f}".replace(".", "").strip("0") or "0")
    if round_number and longest >= 0.999 and 0 < len(others) <= len(arrived) - 2 and longest > 5 * others.max():
        log.warnings.append(f"several probes took exactly {longest:g} s; list a time-out in 'lost', or give 'lost': []")
