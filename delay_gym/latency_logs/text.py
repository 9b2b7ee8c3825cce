"""A log's lines, tidied a block at a time."""

import itertools
import re
import unicodedata
from collections.abc import Iterator

from delay_gym.values import InputError

# Byte-order marks of joined files, zero-width spaces and the colour codes of terminals.
_INVISIBLE = re.compile("[\ufeff\u200b]|\x1b\\[[0-9;]{0,20}m")
_BLOCK_CHARACTERS = 2**18
_SAMPLE_LINES = 400
# No probe needs more, and patterns take long on a line without end.
LONGEST_LINE = 4000


class Text:
    def __init__(self, whole: str) -> None:
        if "\0" in whole or whole.startswith("PK\x03\x04"):
            raise InputError("not a text file; export it as CSV")
        self.whole = whole
        filled = ((number, line[:LONGEST_LINE]) for number, line in self.lines() if line.strip())
        self.head = list(itertools.islice(filled, _SAMPLE_LINES))
        tail = [line[:LONGEST_LINE] for line in _tidied(whole[-40_000:]).split("\n")[1:] if line.strip()]
        self.ends = [line for _, line in self.head] + tail[-_SAMPLE_LINES:]

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(itertools.chain.from_iterable(self._blocks()), 1)

    def _blocks(self) -> Iterator[list[str]]:
        start = 0
        while start < len(self.whole):
            end = self.whole.find("\n", start + _BLOCK_CHARACTERS)
            end = len(self.whole) if end < 0 else end
            yield _tidied(self.whole[start:end]).split("\n")
            start = end + 1


def _tidied(block: str) -> str:
    if block.isascii() and "\x1b" not in block:
        return block
    # NFKC turns no-break spaces and full-width digits into plain ones.
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", block)).replace("\u2212", "-")
