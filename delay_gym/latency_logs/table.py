"""The delays in a table of any format, with the losses that its other columns tell of."""

import functools
import math
import re
from array import array
from collections.abc import Callable, Iterator
from decimal import Decimal, DecimalException

import numpy as np

from delay_gym.latency_logs import cells, gaps
from delay_gym.latency_logs.columns import Columns
from delay_gym.latency_logs.log import Keys, Log, Row, Table
from delay_gym.latency_logs.vocabulary import EXPONENTS, LOST, ONE_WAY, ROUND_TRIP, words
from delay_gym.values import Array, InputError

_TOTAL = re.compile(r"(?i)(total|sum|mean|average|avg|median|min|max)\b")
_UNIT_NAMES = {0: "s", -3: "ms", -6: "us", -9: "ns"}


def read_table(table: Table, keys: Keys) -> Log:
    columns = Columns(table)
    chosen = columns.delay(keys.column)
    index = chosen if isinstance(chosen, int) else chosen[1]
    name = columns.names[index] if isinstance(chosen, int) else " − ".join(columns.names[end] for end in chosen[::-1])
    stated = columns.unit(index) | ({EXPONENTS[keys.unit]} if keys.unit else set())
    if len(stated) > 1:
        raise InputError(f"the header {name!r}{f' and unit={keys.unit!r}' if keys.unit else ''} give different units")
    exponent = min(stated, default=None)

    def rows() -> Iterator[Row]:
        checked = _probes(table, columns.width, index, name)
        return checked if isinstance(chosen, int) else _with_difference(checked, *chosen)

    def read(mark: str | None) -> tuple[Array, Array | None, Array | None]:
        return _read_columns(rows(), columns, index, cells.delay_reader(name, exponent, mark, keys.lost or ()))

    try:
        delays, numbers, stamps = read(None)
    except cells.CommaError:
        delays, numbers, stamps = read(cells.decimal_mark((number, row[index]) for number, row in rows()))
    units = sorted({cells.unit_of(cell) or _UNIT_NAMES.get(exponent or 0, "") for cell in columns.filled(index)})
    name_words = set(words(name[:200]))
    round_trip = False if name_words & ONE_WAY else True if name_words & ROUND_TRIP else None
    log = Log(delays, table.format, name, ", ".join(units) or _UNIT_NAMES[exponent or 0], round_trip, stamps)
    log.doubts += table.doubts
    _doubt_odd_numbers(log, keys)
    sequence = columns.sequence(index)
    gaps.mend(log, numbers, sequence and columns.names[sequence[0]], bool(sequence and sequence[1]), keys.gaps)
    return log


def _probes(table: Table, width: int, index: int, name: str) -> Iterator[Row]:
    repeated = [re.sub(r" \(\w+\)$", "", each) for each in table.header], table.header
    for number, row in table.rows():
        if len(row) != width:
            if any(row[width:]):
                raise InputError(f"line {number} has {len(row)} fields, not {width}: quote any decimal commas")
            if index >= len(row) and not _TOTAL.match(row[0]):
                raise InputError(f"line {number} ends before the column {name!r}: for a lost probe, write 'lost' there")
            row = (row + [""] * width)[:width]
        if not row[0][:1].isdigit():
            if _TOTAL.match(row[0]):
                raise InputError(f"line {number}: {row[0]!r} is a summary, not a probe: remove it")
            if row in repeated:
                continue
        yield number, row


def _with_difference(rows: Iterator[Row], sent: int, received: int) -> Iterator[Row]:
    for number, row in rows:
        try:
            if row[received].lower() not in LOST | {"0", "-1"}:
                taken = Decimal(row[received]) - Decimal(row[sent])
                if taken < 0:
                    raise InputError(f"line {number}: received before it was sent, so the clocks differ: give 'column'")
                row[received] = str(taken)
            else:
                row[received] = ""
        except DecimalException:
            raise InputError(f"line {number}: {row[sent][:40]!r} or {row[received][:40]!r} is not a time") from None
        yield number, row


def _read_columns(
    rows: Iterator[Row], columns: Columns, index: int, delay_of: Callable[[str], float]
) -> tuple[Array, Array | None, Array | None]:
    """The delays, the sequence numbers and the time stamps."""
    delays, numbers, stamps = array("d"), array("d"), array("d")
    statuses = [(place, functools.lru_cache(256)(failed)) for place, failed in columns.statuses(index)]
    sequence = columns.sequence(index)
    clock = columns.clock(index)
    for number, row in rows:
        try:
            lost = statuses and any(failed(row[place]) for place, failed in statuses)
            delays.append(math.inf if lost else delay_of(row[index]))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        if sequence:
            numbers.append(float(cell) if (cell := row[sequence[0]]).isdecimal() else math.nan)
        if clock:
            stamps.append(clock[1](row[clock[0]]))
    return np.frombuffer(delays), np.frombuffer(numbers) if sequence else None, np.frombuffer(stamps) if clock else None


def _doubt_odd_numbers(log: Log, keys: Keys) -> None:
    arrived = log.delays[np.isfinite(log.delays)]
    if not len(arrived):
        return
    if keys.column is None and np.median(arrived) > cells.DAY:
        raise InputError(f"{log.column!r} holds time stamps, not delays: give the delays' column as 'column'")
    if keys.column is None and len(arrived) >= 8 and (arrived[1:] > arrived[:-1]).all():
        log.doubts.append(f"{log.column!r} only ever rises, like a clock; give 'column' if it does hold the delays")
    if keys.lost is not None:
        return
    if 0 < (zeros := int((arrived == 0).sum())) < len(arrived) and arrived[arrived > 0].min() > 2e-3:
        log.doubts.append(f"{zeros} probes took no time at all; give 'lost': [0] if they were lost, or 'lost': []")
    longest = float(arrived.max())
    others = arrived[arrived < longest]
    round_number = re.fullmatch(r"[1-9]0*|9{3,}|65535", f"{longest:.9f}".replace(".", "").strip("0") or "0")
    if round_number and longest >= 0.999 and 0 < len(others) <= len(arrived) - 2 and longest > 5 * others.max():
        log.doubts.append(f"several probes took exactly {longest:g} s; list a time-out in 'lost', or give 'lost': []")
