"""The output of ping on Linux, macOS and Windows."""

import math
import re
from decimal import Decimal

from delay_gym.values import InputError

# In any language, the round trip follows "=" or "<".
_TIME = re.compile(r"[^\s=<]\s?([=<])\s?(\d+(?:[.,]\d+)?)\s?(?:ms|мс)(?![a-z])", re.IGNORECASE)
_SEQUENCE = re.compile(r"\b(?:icmp_seq|icmp_req|seq)[= ](\d+)")
_SENT = re.compile(r"(\d+) packets transmitted")
_WINDOWS_REPLY = re.compile(r"TTL=\d+|(?:Reply from|Antwort von|ponse de|Respuesta desde) \S+ ?:", re.IGNORECASE)
_WINDOWS_START = re.compile(r"\b(?:Pinging|Ping wird ausgef|Envoi d.une requ|Haciendo ping)")
# "Packets: Sent = 4, Received = 3, Lost = 1 (25% loss)"
_WINDOWS_TOTALS = re.compile(r"= ?\d+\D+= ?\d+\D+= ?\d+\s*(?:\(|$)")
_WINDOWS_LOSS = re.compile(
    r"timed out|unreachable|general failure|expired in transit|berschreitung|nicht erreichbar|allgemeiner fehler"
    r"|attente de la demande|impossible de joindre|tiempo de espera agotado|inaccesible",
    re.IGNORECASE,
)
_WRAP = 2**16


def is_ping(lines: list[str]) -> bool:
    def speaks(line: str) -> bool:
        timed = _TIME.search(line) and (_SEQUENCE.search(line) or _WINDOWS_REPLY.search(line))
        return bool(timed or re.match(r"\s*PING6?[ (]\S.*\bbytes\b", line) or _WINDOWS_START.match(line.strip()))

    return any(map(speaks, lines))


def read_ping(lines: list[str]) -> list[float]:
    numbered = any(_SEQUENCE.search(line) for line in lines)
    return _read_numbered(lines) if numbered else _read_windows(lines)


def _seconds(match: re.Match[str]) -> float:
    """Windows writes "<1ms", which counts as half of that."""
    return float(Decimal(match[2].replace(",", ".")) / (2000 if match[1] == "<" else 1000))


def _read_numbered(lines: list[str]) -> list[float]:
    """A gap in the sequence numbers is a loss. A file may hold several runs, each under its own heading."""
    delays: list[float] = []
    probes: dict[int, float] = {}
    first: int | None = None
    latest = 0

    def finish_run(sent: int = 0) -> None:
        if probes:
            start = min(probes) if first is None else min(first, *probes)
            end = max(max(probes) + 1, start + sent)
            if end - start > 100 * len(probes) + _WRAP:
                raise InputError(
                    f"{len(probes)} lines stand for {end - start:,} probes: the sequence numbers are damaged"
                )
            delays.extend(probes.get(sequence, math.inf) for sequence in range(start, end))
        probes.clear()

    for number, line in enumerate(lines, 1):
        if re.search(r"\bPING6?[ (]", line):
            finish_run()
            # Linux counts from 1; macOS and BusyBox, whose heading differs, from 0.
            first, latest = (0 if re.search(r"\): \d+ data bytes|PING6\(", line) else 1), 0
        elif sent := _SENT.search(line):
            finish_run(0 if first is None else int(sent[1]))
            first, latest = None, 0
        elif found := _SEQUENCE.search(line):
            latest = int(found[1]) + (_WRAP * round((latest - int(found[1])) / _WRAP) if probes else 0)
            time, known = _TIME.search(line), probes.setdefault(latest, math.inf)
            if time is None and "bytes from" in line and not re.search(r"(?i)unreach|exceed|redirect", line):
                raise InputError(f"line {number}: a reply without a time in ms: {line.strip()[:100]!r}")
            if time is not None and known == math.inf:
                probes[latest] = _seconds(time)
            elif time is not None and "DUP" not in line:
                raise InputError(f"line {number}: sequence number {found[1]} comes twice; keep each run's PING heading")
    finish_run()
    return delays


def _read_windows(lines: list[str]) -> list[float]:
    """Each line between the heading and the totals is a probe."""
    delays: list[float] = []
    unknown: list[tuple[int, str]] = []
    replying = False
    for number, line in enumerate(lines, 1):
        text, times = line.strip(), list(_TIME.finditer(line))
        if not text or text in ("^C", "Control-C") or text.startswith("#"):
            continue
        if len(times) == 1 and _WINDOWS_REPLY.search(text):
            delays.append(_seconds(times[0]))
        elif _WINDOWS_LOSS.search(text):
            delays.append(math.inf)
        else:
            if text.endswith(":") or _WINDOWS_TOTALS.search(text) or len(times) > 1:
                # A heading opens the probes; the heading of the totals is closed again by the totals.
                replying = text.endswith(":")
            elif replying:
                unknown.append((number, text))
            continue
        replying = True
    if unknown:
        number, text = unknown[0]
        raise InputError(
            f"line {number}: {text[:100]!r} is neither a reply nor a known failure; write 'Request timed "
            "out.' for a loss"
        )
    return delays
