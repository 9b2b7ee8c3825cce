"""The columns beside the delay. Any that tells of a failure, or that parts the rows into several links, is said."""

import itertools
import operator
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delay_gym.latency_logs.hosts import differ, several
from delay_gym.latency_logs.log import SETTLE, Keys, LineNumbers, Log
from delay_gym.tables import cells
from delay_gym.tables import vocabulary as known
from delay_gym.values import Array, InputError

_MOST_GROUPS = 255
_MOST_NUMBERED = 8


class Column:
    """Every cell of one column, as the place of its text among the `labels`."""

    def __init__(self, index: int, name: str, sample: list[str]) -> None:
        self.name = name
        self.words = set(known.words(name[:200]))
        self.numeric = all(cells.is_value(cell.rstrip("% ")) or cells.is_stamp(cell) for cell in sample)
        self.counts_losses = self.numeric and bool(self.words & known.LOSSES) and not self.words & known.OTHER_LOSSES
        self.is_status = bool(self.words & (known.STATUS | known.CODE)) and self.words <= known.STATUS_NAME
        self.is_measurement = self.numeric and len(set(sample)) > 50 and not self.counts_losses
        self.labels: dict[str, int] = defaultdict(itertools.count().__next__)
        self.codes = array("i")
        self._cell_of = operator.itemgetter(index)

    def add(self, rows: list[list[str]]) -> None:
        column = list(map(self._cell_of, rows))
        # Text that differs in every row, such as an id, is worth keeping only where it tells of a failure.
        free_text = len(self.labels) >= _MOST_GROUPS and not (self.counts_losses or self.is_status)
        if free_text and not known.states_failure("\n".join(column)):
            column = [""] * len(column)
        self.codes.extend(map(self.labels.__getitem__, column))

    def by_row(self, meaning: Callable[[str], object]) -> NDArray[Any]:
        return np.array(list(map(meaning, self.labels)))[np.asarray(self.codes)]

    def failed(self, cell: str) -> bool:
        if self.is_status and re.fullmatch(r"-?\d{1,12}", cell):
            return int(cell) != 0 if self.words & known.EXIT else cell == "000" or not 0 <= int(cell) < 400
        return self._states_failure(cell)

    def names_a_group(self, cell: str) -> bool:
        return cell.lower() not in known.LOST and not self._states_failure(cell)

    def _states_failure(self, cell: str) -> bool:
        return known.states_failure(cell) and not (cell.lower() == "down" and self.words & {"direction", "dir"})


def warnings_about(
    columns: list[Column], log: Log, lines: LineNumbers, blank: NDArray[np.bool_], sequence: Array | None, keys: Keys
) -> Iterator[str]:
    """Yield warnings about the columns beside the delay.

    `log` holds an entry per row, read from these `lines`. `sequence` is the probes' own numbering.
    """
    numbered = sequence is not None and np.diff(sequence).all()
    if keys.blanks is None and blank.any() and not numbered and (rows := _no_probes(columns, log, blank)).any():
        yield (
            f"{blank.sum():,} rows have no delay, such as line {lines[rows.argmax()]}, and count as lost; give "
            "'blanks': 'ignored' if they are no probes, as a capture's requests are not, or 'lost'; or 'where' to "
            "keep one kind of row"
        )
        return
    for column in columns:
        warning = None
        if keys.unused != "ignored":
            counts = column.counts_losses
            warning = _uncounted_losses(column, log, lines, sequence) if counts else _failures(column, log, lines, keys)
        if warning := warning or (None if keys.where == {} else _groups(column, log)):
            yield warning


def _no_probes(columns: list[Column], log: Log, blank: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the rows without a delay that alternate with the replies, or are of a kind that never has one."""
    replies = np.isfinite(log.delays)
    alternate = max((blank[:-1] & replies[1:]).sum(), (blank[1:] & replies[:-1]).sum())
    if alternate >= max(3, 0.8 * replies.sum()) or known.CAPTURE.match(log.column or ""):
        return blank
    foreign = np.zeros_like(blank)
    for column in columns:
        if (
            column.words & (known.KIND | known.MESSAGE)
            and (named := column.by_row(column.names_a_group))[replies].any()
        ):
            foreign |= named & ~np.isin(column.codes, np.asarray(column.codes)[~blank])
    return foreign


def _failures(column: Column, log: Log, lines: LineNumbers, keys: Keys) -> str | None:
    # One look at all the labels is far quicker than one at each.
    if len(column.labels) < 2 or not (column.is_status or known.states_failure("\n".join(column.labels))):
        return None
    rows = np.flatnonzero(column.by_row(column.failed) & np.isfinite(log.delays))
    if keys.unused == "lost":
        log.delays[rows] = np.inf
    elif len(rows):
        cell = list(column.labels)[column.codes[rows[0]]]
        return (
            f"line {lines[rows[0]]} has {cell[:100]!r} under {column.name!r}, but its number is read as a delay "
            f"({len(rows):,} in all); {SETTLE}"
        )
    return None


def _uncounted_losses(column: Column, log: Log, lines: LineNumbers, sequence: Array | None) -> str | None:
    """Return a warning if a running count or share of losses rises where no loss was read."""
    amounts = np.nan_to_num(column.by_row(lambda cell: cells.number(cell.rstrip("% "))))
    lost = np.isinf(log.delays)
    explained = lost | np.append(False, lost[:-1] if sequence is None else lost[:-1] | (np.diff(sequence) > 1))
    whole = 100 if "%" in column.name or column.words & {"pct", "percent"} else max(1, amounts.max())
    steps = np.diff(amounts, prepend=0)
    telling = ((steps > 0) & ~explained) | ((amounts == whole) & ~lost & (steps < 0).any())
    if telling.any():
        row = np.where(telling, amounts, 0).argmax()
        return (
            f"line {lines[row]} has {amounts[row]:g} under {column.name!r}, which is not counted as a loss; give "
            f"'lost': {{{column.name!r}: {whole:g}}} if that value marks a lost probe, or 'unused': 'ignored'"
        )
    return None


def _groups(column: Column, log: Log) -> str | None:
    """Return a warning if the column parts the rows into groups that may be several links, whatever its name."""
    host_name = bool(column.words & known.HOST) and column.words <= known.HOST_NAME
    if (len(column.labels) >= _MOST_GROUPS and not host_name) or column.counts_losses:
        return None
    labels = {label: code for label, code in column.labels.items() if column.names_a_group(label)}
    if len(labels) < 2:
        return None
    codes = np.asarray(column.codes)
    in_time = codes if log.stamps is None else codes[np.argsort(cells.past_midnight(log.stamps.copy()), kind="stable")]
    changes = in_time[1:] != in_time[:-1]
    mixed = changes.mean() > 0.3
    cycle = len(column.labels)
    in_turn = mixed and len(codes) >= 3 * cycle and (in_time[cycle:] == in_time[:-cycle]).mean() > 0.8
    # A numeric target is more often a set point.
    is_listed = in_turn or not column.numeric or (mixed and "target" not in column.words)
    hosts = (host_name and is_listed) or all(map(known.ADDRESS.fullmatch, labels))
    named = hosts or bool(mixed and column.words & known.KIND)
    # A measurement comes back to its values, where a number that is a name mostly has one stretch of rows.
    is_id = "id" in column.words or (changes.sum() < cycle <= _MOST_NUMBERED and all(map(str.isdecimal, labels)))
    are_names = (is_id or not column.numeric) and (mixed or not column.words & known.CLOCK)
    if not (named or in_turn or column.is_status or are_names):
        return None
    # Small groups differ by chance. Hosts are asked about all the same, even if most have a single row.
    fewest = 1 if hosts and 2 * len(labels) > len(codes) else 2 if in_turn or named else 3
    groups = {label: delays for label, code in labels.items() if len(delays := log.delays[codes == code]) >= fewest}
    # A flag whose rows are all lost has been understood.
    flag = {label.lower() for label in labels} <= known.TRUE | known.FALSE
    if not (hosts and in_turn) and not differ(list(groups.values()), losses=named or bool(in_turn and not flag)):
        return None
    if not (in_turn or hosts or column.is_status or (named and len(labels) <= 4)):
        from scipy.stats import kruskal

        if kruskal(*groups.values()).pvalue > 1e-3:
            return None
    if hosts and mixed:
        raise InputError(several(column.name, groups))
    return f"{several(column.name, groups)}. If a value marks a failure, give 'lost': {{{column.name!r}: that value}}"
