"""The output of ping on Linux, macOS and Windows, in any language. Lines are known by their shape, not their words."""

import math
import re
from array import array

import numpy as np

from delay_gym.latency_logs import gaps
from delay_gym.latency_logs.cells import scaled
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.latency_logs.runs import Runs, mismatch, refuse_table_keys, stamped_lines, unstamped
from delay_gym.latency_logs.text import Text
from delay_gym.latency_logs.vocabulary import EXPONENTS, WINDOWS_LOSS
from delay_gym.values import InputError

_NUMBER = r"(\d{1,9}(?:[.,]\d{0,9})?)"
_SEQUENCE = re.compile(r"(?<![a-z])(?:icmp_[^\W\d]{3,9}|seq)[= ](\d{1,9})")
# The round trip is the number with a unit. In every language, that is ms unless it is a unit that we know.
_TIME = re.compile(rf"[^\s=<] ?([=<]) ?{_NUMBER} ?([^\s\d=<>,.;:()\[\]]{{1,8}})(?![^\s,.;)])(?! ?[=<])")
_REPLY = re.compile(r"(?i)(ttl|hlim)=\d|bytes from")
_HEADING = re.compile(r"PING6?[ (]\S.*(?:\d\(\d+\)|[ (]\d+[ =])")
_TOTALS = re.compile(r"\D{0,30}(\d{1,9}) ?[^\d/%=]{2,50}(\d{1,9}) ?[^\d%=]{2,}.*%")
_WINDOWS_REPLY = re.compile(r"TTL ?= ?\d+|:[\da-f%]*(?: [^\d\s]+)? ?: ?\D{1,12}[=<] ?\d+(?:[.,]\d+)? ?\D{1,4}$")
_WINDOWS_START = re.compile(r"Pinging |Ping wird ausgef|Envoi d.une requ|Haciendo ping")
# "Packets: Sent = 4, Received = 3, Lost = 1 (25% loss)"
_WINDOWS_TOTALS = re.compile(r"= ?(\d{1,9})[^\d=]{1,40}= ?(\d{1,9})[^\d=]{1,40}= ?\d+\s*(?:\(|$)")
_NOT_A_PROBE = re.compile(r"\^C|Control-|Ctrl|#|(PS )?[A-Z]:\\|\(.{0,30}%|.{0,30}%.{0,20}\)[,.、]?$")


def is_ping(text: Text) -> bool:
    def speaks(line: str) -> bool:
        numbered = _SEQUENCE.search(line) and re.search(r"(?i)icmp_|(?:ttl|hlim)=\d+ |^\d+ \S+ \S+ \S+:", line)
        replied = _TIME.search(line) and (numbered or _WINDOWS_REPLY.search(line))
        return bool(replied or _HEADING.match(line) or _WINDOWS_START.match(line))

    return any(speaks(unstamped(line[:300])[1]) for line in text.ends if not line.lstrip().startswith(("#", "{")))


def read_ping(text: Text, keys: Keys) -> Log:
    refuse_table_keys(keys, keys.column)
    lines = [unstamped(line[:300])[1] for line in text.ends]
    numbered = any(_SEQUENCE.search(line) or (_HEADING.match(line) and not line.endswith(":")) for line in lines)
    return _read_numbered(text) if numbered else _read_windows(text)


def _seconds(match: re.Match[str]) -> float:
    """Windows writes "<1ms", which counts as half of that."""
    return scaled(match[2].replace(",", "."), EXPONENTS.get(match[3].lower(), -3)) / (2 if match[1] == "<" else 1)


def _read_numbered(text: Text) -> Log:
    runs = Runs()
    interval = None
    for number, stamp, whole in stamped_lines(text):
        line = whole[:300].removeprefix("^C")
        if found := _SEQUENCE.search(line):
            time = _TIME.search(line, found.end())
            if time is None and _REPLY.search(line) and not re.search(r"(?i)unreach|exceed|redirect", line):
                raise InputError(f"line {number}: a reply without a time in ms: {line[:100]!r}")
            damaged = "BAD CHECKSUM" in line
            runs.add(number, int(found[1]), _seconds(time) if time and not damaged else math.inf, stamp, "!)" in line)
        elif _HEADING.search(line):
            # Linux counts from 1; macOS and BusyBox, whose heading differs, from 0.
            runs.begin(0 if re.search(r"\): \d+ data bytes|PING6\(", line) else 1)
        elif totals := _TOTALS.match(line):
            runs.close(number, sent := int(totals[1]), int(totals[2]))
            if sent > 1 and (took := re.search(r"%\D*(\d{1,12}) ?[^\d\s]+$", line)) and int(took[1]):
                interval = float(f"{int(took[1]) / 1000 / (sent - 1):.2g}")
        elif asked := re.search(rf"\bping6? .*-i ?{_NUMBER}", line):
            interval = float(asked[1].replace(",", "."))
    return runs.log("ping", interval)


def _read_windows(text: Text) -> Log:
    """Each line between the heading and the totals is a probe."""
    delays, stamps = array("d"), array("d")
    doubts = []
    unknown: list[tuple[int, str]] = []
    start = 0
    probing = True
    english = False
    for number, stamp, whole in stamped_lines(text):
        line = whole[:300]
        times = list(_TIME.finditer(line))
        if len(times) == 1 and _WINDOWS_REPLY.search(line):
            delay = _seconds(times[0])
            english |= line.startswith("Reply from")
        elif WINDOWS_LOSS.search(line):
            delay = math.inf
        elif totals := _WINDOWS_TOTALS.search(line):
            # Failures that a router reports count as received.
            sent, received = int(totals[1]), int(totals[2])
            listed, replies = len(delays) - start, int(np.isfinite(delays[start:]).sum())
            if listed != sent or replies > received:
                doubts.append(mismatch(number, sent, received, listed, replies))
            elif not english:
                unknown.clear()
            probing = False
            continue
        elif line.endswith(":") or _WINDOWS_START.match(line):
            # Only the heading of the probes gives their size beside the address.
            if _WINDOWS_START.match(line) or re.search(r"(?<![\d.:])\d{1,5} ?[^\d\s.:][^:]{2,}", line):
                if unknown and not np.isfinite(delays[start:]).any() and len(delays) - start == len(unknown):
                    del delays[start:], stamps[start:], unknown[:]
                start = len(delays)
                probing = True
            continue
        elif len(times) > 1 or not probing or _NOT_A_PROBE.match(line):
            continue
        else:
            delay = math.inf
            unknown.append((number, line))
        probing = True
        delays.append(delay)
        stamps.append(stamp)
    if unknown:
        problem = f"line {unknown[0][0]}: {unknown[0][1][:100]!r} is neither a reply nor a known failure"
        if english:
            raise InputError(f"{problem}; write 'Request timed out.' for a loss")
        doubts.append(f"{problem}; it and {len(unknown) - 1} more count as losses. Keep ping's totals to confirm that")
    return Log(np.array(delays), "ping", None, "ms", True, gaps.past_midnight(np.array(stamps)), 1.0, doubts[:5])
