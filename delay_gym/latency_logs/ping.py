"""The output of ping on Linux, macOS and Windows, in any language. Lines are known by their shape, not their words."""

import math
import re
from array import array

import numpy as np

from delay_gym.latency_logs import gaps
from delay_gym.latency_logs.cells import scaled
from delay_gym.latency_logs.hosts import lines_of_one_host
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.latency_logs.runs import Runs, mismatch, refuse_table_keys, unstamped
from delay_gym.latency_logs.text import UNUSED, USED, Text
from delay_gym.latency_logs.unused_lines import SETTLE, insert_losses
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
# A ping that could not start.
_NO_START = re.compile(r"(?i)(?:ping6?|connect): (?!warn|send)|Ping request could not find host")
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
    return _read_numbered(text, keys) if numbered else _read_windows(text, keys)


def _seconds(match: re.Match[str]) -> float:
    """Windows writes "<1ms", which counts as half of that."""
    return scaled(match[2].replace(",", "."), EXPONENTS.get(match[3].lower(), -3)) / (2 if match[1] == "<" else 1)


def _read_numbered(text: Text, keys: Keys) -> Log:
    runs = Runs()
    interval = None
    unstarted: list[int] = []
    within_run: list[int] | None = None  # the other lines since the heading
    for number, stamp, whole in lines_of_one_host(text, keys):
        line = whole[:300].removeprefix("^C")
        text.uses[number] = USED
        if found := _SEQUENCE.search(line):
            time = _TIME.search(line, found.end())
            if time is None and _REPLY.search(line) and not re.search(r"(?i)unreach|exceed|redirect", line):
                raise InputError(f"line {number}: a reply without a time in ms: {line[:100]!r}")
            damaged = "BAD CHECKSUM" in line
            repeat = "!)" in line or line.startswith("DUP!")
            runs.add(number, int(found[1]), _seconds(time) if time and not damaged else math.inf, stamp, repeat)
        elif _HEADING.search(line):
            # Linux counts from 1; macOS and BusyBox, whose heading differs, from 0.
            runs.begin(0 if re.search(r"\): \d+ data bytes|PING6\(|HPING", line) else 1)
            within_run = []
        elif totals := _TOTALS.match(line):
            runs.close(number, sent := int(totals[1]), int(totals[2]))
            if sent > 1 and (took := re.search(r"%\D*(\d{1,12}) ?[^\d\s]+$", line)) and int(took[1]):
                interval = float(f"{int(took[1]) / 1000 / (sent - 1):.2g}")
            for counted in within_run or ():
                text.uses[counted] = USED
            within_run = None
        elif asked := re.search(rf"\bping6? .*-i ?{_NUMBER}", line):
            interval = float(asked[1].replace(",", "."))
        elif within_run is None and _NO_START.match(line):
            unstarted.append(number)
        else:
            text.uses[number] = UNUSED
            if within_run is not None:
                within_run.append(number)
    # A loop around single probes keeps its own pace, and a ping that did not start is one of its probes.
    looped = runs.longest == 1
    log = runs.log("ping", None if looped else interval or 1.0)
    if keys.unused == "lost" or (looped and keys.unused is None):
        insert_losses(log, unstarted)
    elif unstarted and keys.unused is None:
        log.doubts.append(f"in line {unstarted[0]} ping did not start, which is not counted as a loss; {SETTLE}")
    return log


def _read_windows(text: Text, keys: Keys) -> Log:
    """Each line between the heading and the totals is a probe."""
    delays, stamps = array("d"), array("d")
    reply_lines = array("i")
    doubts = []
    unknown: list[tuple[int, str]] = []
    start = longest = 0
    probing = True
    english = False
    for number, stamp, whole in lines_of_one_host(text, keys):
        line = whole[:300]
        text.uses[number] = USED
        times = list(_TIME.finditer(line))
        if len(times) == 1 and _WINDOWS_REPLY.search(line):
            delay = _seconds(times[0])
            english |= line.startswith("Reply from")
            reply_lines.append(number)
        elif _NO_START.match(line):
            delay = math.inf
            start = len(delays)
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
        elif len(times) > 1 or not probing or _NOT_A_PROBE.match(line) or keys.unused == "ignored":
            text.uses[number] = UNUSED
            continue
        else:
            delay = math.inf
            unknown.append((number, line))
        probing = True
        delays.append(delay)
        stamps.append(stamp)
        longest = max(longest, len(delays) - start)
    if unknown and keys.unused is None:
        problem = f"line {unknown[0][0]}: {unknown[0][1][:100]!r} is neither a reply nor a known failure"
        if english or not reply_lines:
            raise InputError(f"{problem}; {SETTLE}" if reply_lines else problem)
        doubts.append(f"{problem}; it and {len(unknown) - 1} more count as losses. Keep ping's totals, or {SETTLE}")
    log = Log(np.array(delays), "ping", None, "ms", True, gaps.past_midnight(np.array(stamps)), doubts=doubts[:5])
    log.usual_interval = 1.0 if longest > 1 else None
    log.reply_lines = np.array(reply_lines)
    return log
