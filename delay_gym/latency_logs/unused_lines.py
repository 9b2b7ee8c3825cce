"""The lines that no reader used. Any that tells of a failure, a loss or a total must agree with what was read."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from delay_gym.latency_logs import gaps
from delay_gym.latency_logs.log import SETTLE, Keys, LineNumbers, Log
from delay_gym.tables.text import FAILED, LEFT_OUT, USED, Text
from delay_gym.tables.units import ANY_UNIT
from delay_gym.tables.vocabulary import HISTOGRAM, TOTALS, states_failure
from delay_gym.values import InputError

_TIME = re.compile(rf"[=<]? ?\d[\d.,]* ?(?:{ANY_UNIT})\b")
_HOST = re.compile(r"(?i)^\W*(?:host|hostname|target|destination|server)\W+(\w[\w.:-]*)\W*$")


def account_for(text: Text, log: Log, keys: Keys) -> None:
    failures: list[int] = []
    totals: dict[str, list[tuple[str, str]]] = {kind: [] for kind in TOTALS}  # each figure, and where it stands
    hosts: dict[str, str] = {}
    first_reply = log.reply_lines.min() if len(log.reply_lines) else math.inf
    last_reply = log.reply_lines.max(initial=0)
    probes = [line for number, line in text.head if text.uses[number] == USED] if keys.pattern else []
    # A pattern can miss a probe whose time is in another unit.
    shapes = {_shape(_TIME.sub("", line)) for line in probes}
    in_units = set(map(_shape, probes))
    log.unused_lines = text.uses.count(LEFT_OUT) - len(text.remarks)
    unmatched = None
    for number, line in text.unused():
        log.unused_lines += 1
        if number < last_reply and (host := _HOST.match(line)) and (number > first_reply or not hosts):
            hosts.setdefault(host[1], _quote(number, line))
        if keys.unused == "ignored":
            continue
        if re.match(r"(?i)\W*histogram\b", line):
            raise InputError(f"by {_quote(number, line)} {HISTOGRAM}")
        title = number < first_reply and (log.format in ("table", "JSON") or line.startswith("#"))
        stated = {kind: found for kind, form in TOTALS.items() if (found := form.search(line.replace("_", " ")))}
        for kind, found in stated.items():
            totals[kind].append((found[found.lastindex or 0].replace(",", "."), _quote(number, line)))
        if text.uses[number] == FAILED or (not stated and not title and states_failure(line)):
            failures.append(number)
        elif probes and _TIME.search(line) and _shape(_TIME.sub("", line)) in shapes and _shape(line) not in in_units:
            unmatched = unmatched or _quote(number, line)
    if unmatched:
        log.warnings.append(f"{unmatched} is like the probes; widen 'pattern' to match it, or give 'unused': 'ignored'")
    if len(hosts) > 1 and keys.where is None:
        log.warnings.append(
            f"{[*hosts.values()][1]} names another host; split the file, or give 'where': {{}} for one link"
        )
    if failures:
        _check_failures(text, log, np.array(failures), keys)
    _check_totals(log, totals, keys)


def _quote(number: int, line: str) -> str:
    return f"line {number}, {line[:100]!r},"


def _shape(line: str) -> str:
    return re.sub(r"[\d.,\s]+", "", line)


def _insert_losses(log: Log, places: NDArray[np.intp]) -> None:
    log.delays = np.insert(log.delays, places, np.inf)
    log.stamps = None if log.stamps is None else np.insert(log.stamps, places, np.nan)


def _check_failures(text: Text, log: Log, lines: LineNumbers, keys: Keys) -> None:
    """Count or warn of the failures that no loss explains.

    Between two replies, each loss explains one line that tells of a failure.
    """
    replies = np.append(np.flatnonzero(np.isfinite(log.delays)), len(log.delays))
    stretches = np.searchsorted(np.sort(log.reply_lines), lines)
    if len(replies) > 1 and log.reply_lines[0] > log.reply_lines[-1]:
        stretches = len(log.reply_lines) - stretches
    losses = np.diff(replies, prepend=-1) - 1
    unexplained = []
    for row, stretch in enumerate(stretches):
        if losses[stretch] and text.uses[lines[row]] != FAILED:
            losses[stretch] -= 1
        else:
            unexplained.append(row)
    if keys.unused == "lost":
        _insert_losses(log, replies[stretches[unexplained]])
        log.unused_lines -= len(unexplained)
    elif unexplained:
        quote = next(_quote(number, line) for number, line in text.unused() if number == lines[unexplained[0]])
        log.warnings.append(f"{quote} tells of a failure not counted as a loss ({len(unexplained):,} in all); {SETTLE}")


def _check_totals(log: Log, totals: dict[str, list[tuple[str, str]]], keys: Keys) -> None:
    """Hold the stated totals against what was read.

    Several totals are those of several runs, unless the last is that of the whole.
    """
    pad = keys.unused == "lost"
    for kind, stated in totals.items():
        if not stated:
            continue
        probes, lost = len(log.delays), int(np.isinf(log.delays).sum())
        figures = [float(figure) for figure, _ in stated]
        found = {"sent": probes, "lost": lost, "percent": 100 * lost / max(probes, 1)}[kind]
        total = sum(figures) / (len(figures) if kind == "percent" else 1)
        rounding = 10.0 ** -len(stated[-1][0].partition(".")[2])
        if total - found >= rounding and abs(figures[-1] - found) >= rounding:
            if pad and (kind != "percent" or total < 100):
                missing = round(probes * (total - found) / (100 - total) if kind == "percent" else total - found)
                gaps.check_size(probes + missing, probes)
                _insert_losses(log, np.full(missing, probes))
            else:
                quote = stated[figures.index(max(figures))][1]
                settle = "give 'unused': 'ignored'" if keys.unused else f"{SETTLE} ('lost' adds the rest at the end)"
                log.warnings.append(
                    f"{quote} counts more than the {probes:,} probes and {lost:,} losses read; {settle}"
                )
                return
        # The first total settles how many probes there are. The others can only confirm it.
        pad = False
