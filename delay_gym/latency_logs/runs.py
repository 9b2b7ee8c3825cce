"""What ping and fping share: stamped lines, numbered probes, and the totals that close a run."""

import math
import re
from array import array
from collections.abc import Iterator

import numpy as np

from delay_gym.latency_logs import gaps
from delay_gym.latency_logs.log import Log
from delay_gym.tables import cells
from delay_gym.tables.text import Text
from delay_gym.values import InputError

_STAMP = re.compile(
    r"\[?(?:(\d{9,10}[.,]\d+|\d{10})|((?:[^\W\d]{2,9}[.,]? +){0,2}(?:[\d/.-]{1,10}[T ,_]+(?:[^\W\d]{3,9} \d{4} )?)?"
    r"\d{1,2}:\d\d:\d\d(?:[.,]\d{1,9})?(?: ?[AP]M)?)(?:Z|[+-]\d\d:?\d\d| [A-Z+\d]{2,5}(?= \d{4}))?(?: \d{4})?)"
    r"(?:[\]:|,]|(?!\S))[\s:|>-]*"
)
# A reply is seldom overtaken by more probes than this.
_MOST_OVERTAKEN = 1000
_LATEST_DUPLICATE = 5
_TRUST = "remove the totals if the lines are right"


def unstamped(line: str) -> tuple[float, str]:
    line = line.strip()
    if line.startswith("64 ") or not (match := _STAMP.match(line, 0, 80)):
        return math.nan, line
    return float(match[1].replace(",", ".")) if match[1] else cells.clock_time(match[2]), line[match.end() :]


def stamped_lines(text: Text) -> Iterator[tuple[int, float, str]]:
    for number, whole in text.lines():
        stamp, line = unstamped(whole)
        if line:
            yield number, stamp, line


class Runs:
    """The probes of one or several runs. A gap in the sequence numbers is a loss."""

    def __init__(self, first: int | None = None) -> None:
        self.delays, self.stamps = array("d"), array("d")
        self.warnings: list[str] = []
        self.reply_lines = array("i")
        self.longest = 0  # the most probes in a run
        self._listed = 0
        self.begin(first)

    def begin(self, first: int | None) -> None:
        """Begin a run. `first` is the number that the run counts from, if its heading tells."""
        self.start = len(self.delays)
        self._first = self._origin = first
        self._latest: int | None = None

    def add(self, number: int, sequence: int, delay: float, stamp: float, repeat: bool = False) -> None:
        unwrapped = sequence
        # Under one heading, a recent number that comes again is a second reply, whether or not ping marks it.
        repeat |= self._first is not None and 0 <= (self._latest or 0) - sequence <= _LATEST_DUPLICATE
        if self._latest is not None:
            ahead = (sequence - self._latest) % gaps.WRAP if sequence < gaps.WRAP else sequence - self._latest
            overtaken = ahead > gaps.WRAP - _MOST_OVERTAKEN
            begun_again = sequence <= 1 and ahead > _MOST_OVERTAKEN
            unwrapped = self._latest + ahead - gaps.WRAP * (sequence < gaps.WRAP and (overtaken or begun_again))
        if self._origin is None:
            self._origin = sequence
        if unwrapped < self._origin:
            self._pad(self._origin - unwrapped, at=self.start)
            self._origin = unwrapped
        self._latest = unwrapped
        self._listed += 1
        place = self.start + unwrapped - self._origin
        sent_at = stamp - delay if delay < math.inf else math.nan
        if place >= len(self.delays):
            self._pad(place - len(self.delays), at=len(self.delays))
            self.append(number, delay, sent_at)
        elif self.delays[place] == math.inf:
            self.delays[place], self.stamps[place] = delay, sent_at
            if delay < math.inf:
                self.reply_lines.append(number)
        elif delay == math.inf or repeat:
            return
        elif sequence > 1:
            raise InputError(
                f"line {number}: sequence number {sequence} comes twice; keep each run's heading, or if there are "
                "several hosts give 'where': {'host': one of them}"
            )
        else:
            self.begin(None)
            self.add(number, sequence, delay, stamp)

    def append(self, number: int, delay: float, stamp: float) -> None:
        """Append the next probe of a run that numbers none."""
        self.delays.append(delay)
        self.stamps.append(stamp)
        self.longest = max(self.longest, len(self.delays) - self.start)
        if delay < math.inf:
            self.reply_lines.append(number)

    def close(self, number: int, sent: int, received: int) -> None:
        """End a run with its totals, which tell of the losses at both ends."""
        replies = int(np.isfinite(self.delays[self.start :]).sum())
        if replies < received:
            raise InputError(
                f"line {number} counts {received} replies, but the run lists {replies}: lines are missing, as with "
                "ping -q; remove the totals to count those as lost"
            )
        self.longest = max(self.longest, sent)
        listed = len(self.delays) - self.start
        if self._first is None and self._origin is not None and listed < sent:
            self._pad(min(max(self._origin - 1, 0), sent - listed), at=self.start)
        elif listed == sent + 1 and self._first == 0 and self.delays[self.start] == math.inf:
            # It counted from 1 after all.
            del self.delays[self.start], self.stamps[self.start]
        self._pad(sent - (len(self.delays) - self.start), at=len(self.delays))
        if (listed := len(self.delays) - self.start) != sent or replies != received:
            self.warnings.append(mismatch(number, sent, received, listed, replies))
        self.begin(None)

    def _pad(self, count: int, at: int) -> None:
        if count > 0:
            gaps.check_size(len(self.delays) + count, self._listed)
            self.delays[at:at], self.stamps[at:at] = array("d", [math.inf]) * count, array("d", [math.nan]) * count

    def log(self, form: str, interval: float) -> Log:
        """Return all runs as one log.

        A loop around single probes keeps a pace of its own, not the tool's `interval`.
        """
        stamps = cells.past_midnight(np.array(self.stamps))
        usual = None if self.longest == 1 else interval
        lines = np.array(self.reply_lines)
        return Log(np.array(self.delays), form, None, "ms", True, stamps, usual, self.warnings[:5], reply_lines=lines)


def mismatch(number: int, sent: int, received: int, listed: int, replies: int) -> str:
    return f"line {number} counts {received} replies to {sent} probes, but the run has {replies} to {listed}; {_TRUST}"
