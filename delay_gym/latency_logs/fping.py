"""The output of fping, a line per probe (-c, -l) or all probes of a host on one line (-C)."""

import math
import re

from delay_gym.latency_logs.hosts import wanted_hosts
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.latency_logs.runs import Runs, stamped_lines, unstamped
from delay_gym.tables.cells import scaled
from delay_gym.tables.text import LEFT_OUT, USED, Text
from delay_gym.tables.units import UNITS
from delay_gym.values import InputError

_PROBE = re.compile(r"(\S+) +: (duplicate for )?\[(\d{1,9})\], (?:\d+ bytes, (\d{1,9}(?:\.\d+)?) ms|timed out)")
_TOTALS = re.compile(r"(\S+) +: xmt/rcv/%(?:loss|return) = (\d{1,9})/(\d{1,9})/")
_LIST = re.compile(r"([\w:-]+(?:[.:][\w:-]*)*) +:((?: (?:\d{1,9}(?:\.\d+)?|-))+)$")


def _first_words(line: str) -> str:
    return line[:300].rsplit(" ", len(line) > 300)[0]


def is_fping(text: Text) -> bool:
    lines = [_first_words(unstamped(line)[1]) for _, line in text.head]
    return any(map(_PROBE.match, lines)) or (bool(lines) and all(_LIST.match(line) and "." in line for line in lines))


def read_fping(text: Text, keys: Keys) -> Log:
    wanted = wanted_hosts(keys)
    runs = Runs(first=0)
    listed = False
    hosts: dict[str, None] = {}
    for number, stamp, line in stamped_lines(text):
        if not (match := _PROBE.match(line) or _TOTALS.match(line) or _LIST.match(_first_words(line))):
            # What a router reports is also listed, as a time-out.
            text.uses[number] = line.startswith("ICMP ") * USED
            continue
        hosts[match[1]] = None
        if match[1] != next(iter(wanted or hosts)):
            text.uses[number] = LEFT_OUT
            continue
        text.uses[number] = USED
        if match.re is _PROBE:
            listed, delay = True, scaled(match[4], UNITS["ms"]) if match[4] else math.inf
            runs.add(number, int(match[3]), delay, stamp, bool(match[2]))
            continue
        if match.re is _TOTALS:
            runs.close(number, int(match[2]), int(match[3]))
        else:
            _add_list(runs, number, line, listed)
        listed = False
        runs.begin(0)
    if len(wanted or hosts) > 1 or not hosts.keys() >= set(wanted):
        first = next(iter(hosts), "")
        raise InputError(
            f"fping probed {', '.join(list(hosts)[:20])}: give one as 'column', or 'where': {{'host': {first!r}}}"
        )
    return runs.log("fping", 1.0)


def _add_list(runs: Runs, number: int, line: str, listed: bool) -> None:
    entries = line.partition(" : ")[2].split()
    if not all(re.fullmatch(r"\d{1,9}(\.\d+)?|-", entry) for entry in entries):
        raise InputError(f"line {number}: expected times in ms, and - for a loss")
    for sequence, entry in enumerate([] if listed else entries):
        runs.add(number, sequence, math.inf if entry == "-" else scaled(entry, UNITS["ms"]), math.nan)
    runs.close(number, len(entries), len(entries) - entries.count("-"))
