"""The lines that no reader used. Any that tells of a failure, a loss or a total must agree with what was read."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delay_gym.latency_logs import gaps
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.latency_logs.runs import unstamped
from delay_gym.latency_logs.text import LEFT_OUT, USED, Text
from delay_gym.latency_logs.vocabulary import ANY_UNIT, HISTOGRAM, TOTALS, states_failure
from delay_gym.values import InputError

SETTLE = "give 'unused': 'lost' or 'ignored'"
_TIME = re.compile(rf"[=<]? ?\d[\d.,]* ?(?:{ANY_UNIT})\b")


class _Total(NamedTuple):
    figure: str
    quote: str


def account_for(text: Text, log: Log, keys: Keys) -> None:
    failures: list[int] = []
    stamps: dict[int, float] = {}
    totals: dict[str, list[_Total]] = {kind: [] for kind in TOTALS}
    first_reply = log.reply_lines[0] if len(log.reply_lines) else math.inf
    probes = [line for number, line in text.head if text.uses[number] == USED] if keys.pattern else []
    # A pattern can miss a probe whose time is in another unit.
    shapes = {_shape(_TIME.sub("", line)) for line in probes}
    in_units = set(map(_shape, probes))
    log.unused_lines = text.uses.count(LEFT_OUT) - len(text.remarks)
    missed = None
    for number, line in text.unused():
        stamp, rest = unstamped(line.strip("-=*# "))
        if not rest and not math.isnan(stamp):
            stamps[number] = stamp
            continue
        log.unused_lines += 1
        if keys.unused == "ignored":
            continue
        if re.match(r"(?i)\W*histogram\b", line):
            raise InputError(f"by {_quote(number, line)} {HISTOGRAM}")
        title = number < first_reply and (log.format in ("table", "JSON") or line.startswith("#"))
        stated = {kind: found for kind, form in TOTALS.items() if (found := form.search(line.replace("_", " ")))}
        for kind, found in stated.items():
            totals[kind].append(_Total((found[1] or found[2]).replace(",", "."), _quote(number, line)))
        if not stated and not title and states_failure(line):
            failures.append(number)
        elif probes and _TIME.search(line) and _shape(_TIME.sub("", line)) in shapes and _shape(line) not in in_units:
            missed = missed or _quote(number, line)
    if missed:
        log.doubts.append(
            f"{missed} is like the probes, but does not match; widen 'pattern', or give 'unused': 'ignored'"
        )
    _take_stamps(log, stamps)
    _check_failures(text, log, failures, keys)
    _check_totals(log, totals, keys)


def insert_losses(log: Log, lines: Sequence[float]) -> None:
    """A loss for each of these lines, before the next reply."""
    replies = np.append(np.flatnonzero(np.isfinite(log.delays)), len(log.delays))
    places = replies[np.searchsorted(log.reply_lines, lines)]
    log.delays = np.insert(log.delays, places, np.inf)
    log.stamps = None if log.stamps is None else np.insert(log.stamps, places, np.nan)


def _quote(number: int, line: str) -> str:
    return f"line {number}, {line[:100]!r},"


def _shape(line: str) -> str:
    return re.sub(r"[\d.,\s]+", "", line)


def _take_stamps(log: Log, stamps: dict[int, float]) -> None:
    """Time stamps on lines of their own count if each reply has one."""
    if len(stamps) < 2 or log.starts() is not None:
        return
    above = np.searchsorted(list(stamps), log.reply_lines)
    if (np.diff(above) > 0).all():
        log.stamps = np.full(len(log.delays), np.nan)
        log.stamps[np.isfinite(log.delays)] = gaps.past_midnight(np.array([np.nan, *stamps.values()]))[above]


def _check_failures(text: Text, log: Log, failures: list[int], keys: Keys) -> None:
    """Between two replies, each loss explains one line that tells of a failure."""
    if not failures:
        return
    losses = np.diff(np.flatnonzero(np.isfinite(log.delays)), prepend=-1, append=len(log.delays)) - 1
    stretches = itertools.groupby(failures, log.reply_lines.searchsorted)
    unexplained = [number for stretch, numbers in stretches for number in list(numbers)[losses[stretch] :]]
    if keys.unused == "lost":
        insert_losses(log, unexplained)
        log.unused_lines -= len(unexplained)
    elif unexplained:
        quote = next(_quote(number, line) for number, line in text.unused() if number == unexplained[0])
        log.doubts.append(
            f"{quote} tells of a failure that is not counted as a loss ({len(unexplained):,} in all); {SETTLE}"
        )


def _check_totals(log: Log, totals: dict[str, list[_Total]], keys: Keys) -> None:
    """Several totals are those of several runs, unless the last is that of the whole."""
    pad = keys.unused == "lost"
    for kind, stated in totals.items():
        if not stated:
            continue
        probes, lost = len(log.delays), int(np.isinf(log.delays).sum())
        figures = [float(total.figure) for total in stated]
        found = {"sent": probes, "lost": lost, "percent": 100 * lost / max(probes, 1)}[kind]
        total = sum(figures) / (len(figures) if kind == "percent" else 1)
        rounding = 10.0 ** -len(stated[-1].figure.partition(".")[2])
        if total - found >= rounding and abs(figures[-1] - found) >= rounding:
            if pad and (kind != "percent" or total < 100):
                missing = round(probes * (total - found) / (100 - total) if kind == "percent" else total - found)
                gaps.check_size(probes + missing, probes)
                insert_losses(log, [math.inf] * missing)
            else:
                quote = stated[figures.index(max(figures))].quote
                settle = "give 'unused': 'ignored'" if keys.unused else f"{SETTLE} ('lost' adds the rest at the end)"
                log.doubts.append(f"{quote} counts more than the {probes:,} probes and {lost:,} losses read; {settle}")
                return
        # The first total settles how many probes there are. The others can only confirm it.
        pad = False
