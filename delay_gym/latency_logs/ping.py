"""The output of ping on Linux, macOS and Windows, in any language. Lines are known by their shape, not their words."""

import math
import re

import numpy as np

from delay_gym.latency_logs.hosts import lines_of_one_host
from delay_gym.latency_logs.log import SETTLE, Keys, Log
from delay_gym.latency_logs.runs import Runs, mismatch, unstamped
from delay_gym.tables.cells import scaled
from delay_gym.tables.text import FAILED, UNUSED, USED, Text
from delay_gym.tables.units import UNITS
from delay_gym.tables.vocabulary import WINDOWS_LOSS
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
    lines = [unstamped(line[:300])[1] for line in text.ends]
    numbered = any(_SEQUENCE.search(line) or (_HEADING.match(line) and not line.endswith(":")) for line in lines)
    return _read_numbered(text, keys) if numbered else _read_windows(text, keys)


def _seconds(match: re.Match[str]) -> float:
    """Return a matched time in seconds. Windows writes "<1ms", which counts as half of that."""
    return scaled(match[2].replace(",", "."), UNITS.get(match[3].lower(), UNITS["ms"])) / (2 if match[1] == "<" else 1)


def _read_numbered(text: Text, keys: Keys) -> Log:
    runs = Runs()
    interval = None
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
            text.uses[number] = FAILED
        else:
            text.uses[number] = UNUSED
            if within_run is not None:
                within_run.append(number)
    return runs.log("ping", interval or 1.0)


def _read_windows(text: Text, keys: Keys) -> Log:
    """Read the ping of Windows. Each line between the heading and the totals is a probe."""
    runs = Runs()
    unknown: list[tuple[int, str]] = []
    probing = True
    english = False
    for number, stamp, whole in lines_of_one_host(text, keys):
        line = whole[:300]
        text.uses[number] = USED
        times = list(_TIME.finditer(line))
        if len(times) == 1 and _WINDOWS_REPLY.search(line):
            delay = _seconds(times[0])
            english |= line.startswith("Reply from")
        elif _NO_START.match(line):
            text.uses[number] = FAILED
            continue
        elif WINDOWS_LOSS.search(line):
            delay = math.inf
        elif totals := _WINDOWS_TOTALS.search(line):
            # Failures that a router reports count as received.
            sent, received = int(totals[1]), int(totals[2])
            listed, replies = len(runs.delays) - runs.start, int(np.isfinite(runs.delays[runs.start :]).sum())
            if listed != sent or replies > received:
                runs.warnings.append(mismatch(number, sent, received, listed, replies))
            elif not english:
                unknown.clear()
            probing = False
            continue
        elif line.endswith(":") or _WINDOWS_START.match(line):
            # Only the heading of the probes gives their size beside the address.
            if _WINDOWS_START.match(line) or re.search(r"(?<![\d.:])\d{1,5} ?[^\d\s.:][^:]{2,}", line):
                if unknown and runs.delays[runs.start :].tolist() == [math.inf] * len(unknown):
                    del runs.delays[runs.start :], runs.stamps[runs.start :], unknown[:]
                runs.begin(None)
                probing = True
            continue
        elif len(times) > 1 or not probing or _NOT_A_PROBE.match(line) or keys.unused == "ignored":
            text.uses[number] = UNUSED
            continue
        else:
            delay = math.inf
            unknown.append((number, line))
        probing = True
        runs.append(number, delay, stamp)
    if unknown and keys.unused is None:
        problem = f"line {unknown[0][0]}: {unknown[0][1][:100]!r} is neither a reply nor a known failure"
        if english or not runs.reply_lines:
            raise InputError(f"{problem}; {SETTLE}" if runs.reply_lines else problem)
        runs.warnings.append(f"{problem}; it and {len(unknown) - 1} more count as losses. Keep the totals, or {SETTLE}")
    return runs.log("ping", 1.0)
