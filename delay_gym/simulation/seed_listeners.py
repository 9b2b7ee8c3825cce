"""Lets other code learn which seeds the simulators of this process are reset with."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

Listener = Callable[[Sequence[int]], object]
_listeners: list[Listener] = []


@contextlib.contextmanager
def listening_for_seeds(listener: Listener) -> Iterator[None]:
    """Call `listener` with the seeds of every reset in this block, whichever simulator or thread makes it."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_seeds(seeds: Sequence[int]) -> None:
    for listener in tuple(_listeners):
        listener(seeds)
