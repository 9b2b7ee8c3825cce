"""Reads the delays in a table or in the output of ping."""

import os
import re
import unicodedata
from typing import Any

from delay_gym.latency_logs import ping, table
from delay_gym.text_files import read_text
from delay_gym.values import InputError

# Byte-order marks of joined files, zero-width spaces and the colour codes of terminals.
_INVISIBLE = re.compile("[\ufeff\u200b]|\x1b\\[[0-9;]*m")


def read_delays(path: str | os.PathLike[str], column: Any, unit: str | None) -> list[float]:
    """Seconds per probe, with inf for a lost one."""
    # Only digits and unit names matter, and those are the same in every legacy code page.
    text = read_text(path, legacy_encoding="cp1252")
    # NFKC turns no-break spaces and full-width digits into plain ones.
    lines = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).split("\n")
    try:
        if any("\0" in line for line in lines) or lines[0].startswith("PK\x03\x04"):
            raise InputError("not a text file; export it as CSV")
        if not ping.is_ping(lines):
            return table.read_table(lines, column, unit)
        if column is not None or unit not in (None, "ms"):
            raise InputError("the output of ping has no columns and is in ms: leave out column and unit")
        return ping.read_ping(lines)
    except InputError as error:
        raise InputError(f"latency_trace: {path}: {error}") from None
