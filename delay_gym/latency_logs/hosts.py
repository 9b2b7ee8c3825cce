"""Several links in one log: whether their delays differ, and the lines of ping that belong to one host."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from delay_gym.latency_logs.log import Keys
from delay_gym.latency_logs.runs import stamped_lines
from delay_gym.tables import cells
from delay_gym.tables.text import LEFT_OUT, Text
from delay_gym.tables.vocabulary import ADDRESS
from delay_gym.values import Array, InputError

_TARGET = re.compile(
    r"H?PING6?(?:\(.*--> | )([^\s(:]+(?::+[\da-f]+)*)|(?:Pinging |.*?(?=\S+ \[[\da-f.:%]+\].*:$))(\S+)"
)
_TOTALS_OF = re.compile(r"--- (\S+) ")
_REPLY = re.compile(r" (?:from|von|de|от) (\S*[^\s:]):?(?: [(\[](\S+)[)\]])?[ :,].*[=<]([\d.]+) ?(?:ms|мс)")


def differ(groups: Sequence[Array], losses: bool) -> bool:
    """Return whether one group is plainly slower than another or, if `losses` count, loses far more."""
    shares = [np.isinf(delays).mean() for delays in groups]
    if losses and len(groups) > 1 and np.ptp(shares) > 0.5:
        return True
    arrived = [delays[np.isfinite(delays)] for delays in groups]
    quartiles = [np.quantile(delays, [0.25, 0.5, 0.75]) for delays in arrived if len(delays)]
    return any(slow[0] > fast[2] and slow[1] > 1.3 * fast[1] for slow in quartiles for fast in quartiles)


def several(column: str, groups: Mapping[str, Array]) -> str:
    def described(label: str) -> str:
        delays = groups[label][np.isfinite(groups[label])]
        return f"{label[:100]!r} ({f'median {1000 * np.median(delays):.3g} ms' if len(delays) else 'no delay'})"

    fullest = max(groups, key=lambda label: np.isfinite(groups[label]).sum())
    return (
        f"{column!r} parts the probes into {len(groups)} groups, {', '.join(map(described, list(groups)[:8]))}: give "
        f"'where': {{{column!r}: {fullest!r}}} for one of them, or 'where': {{}} if they are one link"
    )


def wanted_hosts(keys: Keys) -> tuple[str, ...]:
    """Return the hosts that the keys ask for, and refuse the keys that ping and fping do not take."""
    if keys.unit not in (None, "ms") or keys.lost or keys.lost_where or keys.gaps == "ignored":
        raise InputError("ping writes ms and states its losses: leave out 'unit', 'lost' and 'gaps'")
    if set(keys.where or ()) - {"host"}:
        raise InputError("the only column of ping and fping is the host: give 'where': {'host': its name}")
    return (keys.where or {}).get("host") or (() if keys.column is None else (str(keys.column),))


def lines_of_one_host(text: Text, keys: Keys) -> Iterator[tuple[int, float, str]]:
    """Yield the lines of one host. A line belongs to the target that it comes from, or else to the latest heading."""
    wanted = set(wanted_hosts(keys))
    targets: dict[str, str] = {}  # by each name and address
    samples: dict[str, list[float]] = defaultdict(list)
    current = ""
    for number, stamp, line in stamped_lines(text):
        host = ""
        if reply := _REPLY.search(line, 0, 300):
            sender = reply[2] or reply[1]
            host = targets.get(sender, current) if targets else sender
            if wanted:
                host = next((name for name in (reply[1], sender) if name in wanted), host)
            current = current if targets else host
            if len(samples[host]) < 1000:
                samples[host].append(cells.number(reply[3]) / 1000)
        elif names := _heading_names(line[:300]):
            current = next((name for name in names if name in wanted), names[0])
            current = next((targets[name] for name in names if name in targets), current)
            targets |= dict.fromkeys(names, current)
            samples.setdefault(current, [])
        elif title := _TOTALS_OF.match(line):
            current = targets.get(title[1], current)
        elif wanted and line.startswith(("ping: ", "connect: ")):
            # It may be any host's, so it stays among the unused lines.
            continue
        host = host or current
        # Without 'where', the first target stands in until all are known.
        if not host or keys.where == {} or host in (wanted or {next(iter(targets.values()), host)}):
            yield number, stamp, line
        else:
            text.uses[number] = LEFT_OUT
    if wanted and wanted.isdisjoint(samples):
        raise InputError(f"no probe went to {sorted(wanted)}: give 'where' with one of {list(samples)[:20]}, or no key")
    groups = {host: np.array(delays or [math.inf]) for host, delays in list(samples.items())[:1000]}
    # Without headings, one name may have answered from several addresses.
    regular = [delays for delays in groups.values() if len(delays) >= 3]
    if keys.where is None and not wanted and (len(set(targets.values())) > 1 or differ(regular, losses=False)):
        raise InputError(several("host", groups))


def _heading_names(line: str) -> list[str]:
    """Return the target's name and address. In most languages of Windows, a heading is known by its colon."""
    if target := _TARGET.match(line):
        return [target[1] or target[2], *ADDRESS.findall(line, target.end())[:1]]
    return ADDRESS.findall(line)[:1] if line.endswith(":") else []
