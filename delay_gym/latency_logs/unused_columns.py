"""The columns beside the delay. Any that tells of a failure, or that parts the rows into several links, is said."""

import itertools
import operator
import re
from array import array

import numpy as np

from delay_gym.latency_logs import cells
from delay_gym.latency_logs import vocabulary as known
from delay_gym.latency_logs.columns import Columns
from delay_gym.latency_logs.hosts import differ, several
from delay_gym.latency_logs.log import Keys, LineNumbers, Log
from delay_gym.latency_logs.unused_lines import SETTLE
from delay_gym.values import Array, InputError

# A column with more values than this does not name groups. Their codes fit in a byte.
_MOST_LABELS = 255
_FEWEST_IRREGULAR = 10
# The fields of a packet capture.
_CAPTURE = re.compile(r"(frame|_ws|tcp|icmp|icmpv6|dns|http)\.[a-z]")


class _Column:
    """What one column holds in the whole file, in a byte or so a row."""

    def __init__(self, index: int, name: str, sample: list[str]) -> None:
        self.index = index
        self.name = name
        self.words = set(known.words(name[:200]))
        self.numeric = all(cells.is_value(cell.rstrip("% ")) or cells.is_stamp(cell) for cell in sample)
        self.counts_losses = self.numeric and bool(self.words & known.LOSSES) and not self.words & known.OTHER_LOSSES
        self.is_status = bool(self.words & (known.STATUS | known.CODE)) and self.words <= known.STATUS_NAME
        self.is_measurement = self.numeric and len(set(sample)) > 50 and not self.counts_losses
        self.labels: dict[str, int] = {}
        self.codes = bytearray()
        self.amounts = array("d")
        self.failures: dict[int, str] = {}  # by row

    def add(self, column: tuple[str, ...]) -> None:
        distinct = dict.fromkeys(column)
        if self.is_status or known.states_failure("\n".join(distinct)):
            failed = set(filter(self._failed, distinct))
            self.failures |= {row: cell for row, cell in enumerate(column, len(self.codes)) if cell in failed}
        for cell in distinct if len(self.labels) < _MOST_LABELS else ():
            self.labels.setdefault(cell, min(len(self.labels), _MOST_LABELS))
        self.codes.extend(map(self.labels.get, column, itertools.repeat(_MOST_LABELS)))
        if self.counts_losses:
            self.amounts.extend(cells.number(cell.rstrip("% ")) for cell in column)

    def _failed(self, cell: str) -> bool:
        if self.is_status and re.fullmatch(r"-?\d{1,12}", cell):
            return int(cell) != 0 if self.words & known.EXIT else cell == "000" or not 0 <= int(cell) < 400
        return known.states_failure(cell)


class UnusedColumns:
    def __init__(self, columns: Columns, delay: int, used: set[int]) -> None:
        self._delay = delay
        self._is_capture = any(map(_CAPTURE.match, columns.names))
        others = (_Column(index, name, columns.filled(index)) for index, name in enumerate(columns.names))
        self._columns = [column for column in others if column.index not in used and not column.is_measurement]
        self._blank = bytearray()

    def add(self, rows: list[list[str]]) -> None:
        if rows:
            by_column = list(zip(*rows, strict=True))
            self._blank.extend(map(operator.not_, by_column[self._delay]))
            for column in self._columns:
                column.add(by_column[column.index])

    def judge(self, log: Log, lines: LineNumbers, sequence: Array | None, keys: Keys) -> None:
        """`log` holds an entry per row, read from these `lines`. `sequence` is the probes' own numbering."""
        blank = np.frombuffer(self._blank, bool)
        numbered = sequence is not None and np.diff(sequence).all()
        if keys.blanks is None and blank.any() and not numbered:
            replies = np.isfinite(log.delays)
            alternate = max((blank[:-1] & replies[1:]).sum(), (blank[1:] & replies[:-1]).sum())
            if self._is_capture or alternate >= max(3, 0.8 * replies.sum()):
                log.doubts.append(
                    f"{blank.sum():,} rows have no delay, such as line {lines[blank.argmax()]}, and count as lost; "
                    "give 'blanks': 'ignored' if they are no probes, as a capture's requests are not, or 'lost'"
                )
                return
        for column in self._columns:
            doubt = None if keys.unused == "ignored" else _failure(column, log, lines, sequence, keys)
            if doubt := doubt or (None if keys.where == {} else _groups(column, log)):
                log.doubts.append(doubt)


def _failure(column: _Column, log: Log, lines: LineNumbers, sequence: Array | None, keys: Keys) -> str | None:
    rows = [row for row in column.failures if log.delays[row] < np.inf] if len(column.labels) > 1 else []
    if keys.unused == "lost":
        log.delays[rows] = np.inf
    elif rows:
        return (
            f"line {lines[rows[0]]} has {column.failures[rows[0]][:100]!r} under {column.name!r}, but its number "
            f"is read as a delay ({len(rows):,} in all); {SETTLE}"
        )
    if not column.counts_losses:
        return None
    # A running count or share rises at a loss that was read, and nowhere else.
    amounts = np.nan_to_num(np.frombuffer(column.amounts))
    lost = np.isinf(log.delays)
    explained = lost | np.append(False, lost[:-1] if sequence is None else lost[:-1] | (np.diff(sequence) > 1))
    whole = 100 if "%" in column.name or column.words & {"pct", "percent"} else max(1, amounts.max())
    rising = np.diff(amounts, prepend=0) > 0
    running = (np.diff(amounts) >= 0).all()
    telling = (rising & ~explained) | ((amounts == whole) & ~lost & (not running))
    if not telling.any():
        return None
    row = int(np.where(telling, amounts, 0).argmax())
    return (
        f"line {lines[row]} has {amounts[row]:g} under {column.name!r}, which is not counted as a loss; give "
        f"'lost': {{{column.name!r}: {whole:g}}} if that value marks a lost probe, or 'unused': 'ignored'"
    )


def _groups(column: _Column, log: Log) -> str | None:
    """Groups that follow each other in time are one link that changes, as at a handover, unless they are hosts."""
    labels = {label: code for label, code in column.labels.items() if label.lower() not in known.LOST}
    labels = {label: code for label, code in labels.items() if not known.states_failure(label)}
    if len(labels) < 2 or len(column.labels) >= _MOST_LABELS or column.counts_losses:
        return None
    codes = np.frombuffer(column.codes, np.uint8)
    in_time = codes if log.stamps is None else codes[np.argsort(log.stamps, kind="stable")]
    mixed = (in_time[1:] != in_time[:-1]).mean() > 0.3
    cycle = len(column.labels)
    in_turn = mixed and len(codes) >= 3 * cycle and (in_time[cycle:] == in_time[:-cycle]).mean() > 0.8
    host_name = bool(column.words & known.HOST) and column.words <= known.HOST_NAME
    hosts = (host_name and (in_turn or not column.numeric)) or all(map(known.ADDRESS.fullmatch, labels))
    named = hosts or bool(mixed and column.words & known.KIND)
    if not (named or in_turn or column.is_status or (mixed and not column.numeric)):
        return None
    # Small groups differ by chance, and the more so the more there are.
    fewest = 2 if in_turn or (named and len(labels) <= 4) else 3 if column.is_status else _FEWEST_IRREGULAR
    groups = {label: delays for label, code in labels.items() if len(delays := log.delays[codes == code]) >= fewest}
    # A flag whose rows are all lost has been understood.
    flag = {label.lower() for label in labels} <= known.TRUE | known.FALSE
    if not (hosts and in_turn) and not differ(list(groups.values()), losses=named or bool(in_turn and not flag)):
        return None
    if fewest == _FEWEST_IRREGULAR and not named:
        from scipy.stats import kruskal

        if kruskal(*groups.values()).pvalue > 1e-4:
            return None
    problem = several(column.name, groups)
    if hosts and mixed:
        raise InputError(problem)
    return f"{problem}. If a value marks a failure, give 'lost': {{{column.name!r}: that value}}"
