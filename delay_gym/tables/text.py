"""A log's lines, tidied a block at a time, and which of them were used."""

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
# What became of a line. One that the user's keys leave out needs no further look. One that FAILED is unused,
# and its reader is sure that no loss stands for it.
UNUSED, USED, LEFT_OUT, FAILED = range(4)


class Text:
    def __init__(self, whole: str) -> None:
        if "\0" in whole or whole.startswith("PK\x03\x04"):
            raise InputError("not a text file; export it as CSV")
        self.whole = whole
        self.uses = bytearray(whole.count("\n") + 2)  # by line number
        self.remarks: list[str] = []  # what a JSON document holds beside its probes
        filled = ((number, line[:LONGEST_LINE]) for number, line in self.lines() if line.strip())
        self.head = list(itertools.islice(filled, _SAMPLE_LINES))
        tail = [line[:LONGEST_LINE] for line in tidied(whole[-40_000:]).split("\n")[1:] if line.strip()]
        self.ends = [line for _, line in self.head] + tail[-_SAMPLE_LINES:]

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(itertools.chain.from_iterable(self._blocks()), 1)

    def unused(self) -> Iterator[tuple[int, str]]:
        yield from ((1, remark[:LONGEST_LINE]) for remark in self.remarks)
        unused = self.uses[1:].translate(bytes(use in (UNUSED, FAILED) for use in range(256)))
        for number, line in itertools.compress(self.lines(), unused):
            if line := line[:LONGEST_LINE].strip():
                yield number, line

    def _blocks(self) -> Iterator[list[str]]:
        start = 0
        while start < len(self.whole):
            end = self.whole.find("\n", start + _BLOCK_CHARACTERS)
            end = len(self.whole) if end < 0 else end
            yield tidied(self.whole[start:end]).split("\n")
            start = end + 1


def tidied(block: str) -> str:
    if block.isascii() and "\x1b" not in block:
        return block
    # NFKC turns no-break spaces and full-width digits into plain ones.
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", block)).replace("\u2212", "-")
