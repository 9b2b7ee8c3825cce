"""Progress, on standard error: a bar on a terminal, and a whole line now and then in a log or a pipe."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 15.0


class Progress(Protocol):
    n: int

    def update(self, count: int = 1) -> object: ...


@dataclass
class _Lines:
    what: str
    total: int | None
    unit: str
    shown: bool
    n: int = 0
    began: float = field(default_factory=time.monotonic)
    last_line: float = 0.0  # seconds after it began

    def update(self, count: int = 1) -> None:
        self.n += count
        seconds = time.monotonic() - self.began
        if self.shown and seconds - self.last_line >= _SECONDS_BETWEEN_LINES:
            self.last_line = seconds
            total = f" of {self.total:,}" if self.total else ""
            print(f"{self.what}: {self.n:,}{total} {self.unit} after {seconds:.0f} s", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    what: str, total: int | None = None, unit: str = "it", shown: bool = True, keep: bool = False
) -> Iterator[Progress]:
    if not (shown and sys.stderr.isatty()):
        yield _Lines(what, total, unit, shown)
        return
    large = (total or 0) > 9999
    with tqdm(desc=what, total=total, unit=f" {unit}", unit_scale=large, leave=keep, dynamic_ncols=True) as bar:
        yield bar
