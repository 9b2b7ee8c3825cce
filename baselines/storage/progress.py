"""Progress, on standard error: a bar on a terminal, and a whole line now and then in a log or a pipe."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 15.0


class Progress(Protocol):
    n: int

    def update(self, count: int = 1) -> object: ...


class _Lines:
    def __init__(self, what: str, total: int | None, unit: str, shown: bool) -> None:
        self._what, self._total, self._unit, self._shown, self.n = what, total, unit, shown, 0
        self._began = self._said = time.monotonic()

    def update(self, count: int = 1) -> None:
        self.n, now = self.n + count, time.monotonic()
        if self._shown and now - self._said >= _SECONDS_BETWEEN_LINES:
            self._said, total = now, f" of {self._total:,}" if self._total else ""
            print(
                f"{self._what}: {self.n:,}{total} {self._unit} after {now - self._began:.0f} s",
                file=sys.stderr,
                flush=True,
            )


@contextmanager
def progress_bar(
    what: str, total: int | None = None, unit: str = "it", shown: bool = True, keep: bool = False
) -> Iterator[Progress]:
    if not (shown and sys.stderr.isatty()):
        yield _Lines(what, total, unit, shown)
        return
    with tqdm(
        desc=what, total=total, unit=f" {unit}", unit_scale=(total or 0) > 9999, leave=keep, dynamic_ncols=True
    ) as bar:
        yield bar
