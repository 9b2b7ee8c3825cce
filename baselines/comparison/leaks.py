"""Notices a training that plays the episodes on which it will be reported."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

from delay_gym.simulation.simulator import Simulator


@contextlib.contextmanager
def played_of(episodes: range) -> Iterator[set[int]]:
    """Collects those that any environment of this process begins meanwhile."""
    played: set[int] = set()
    reset = Simulator.reset

    def noting(simulator: Simulator, seeds: Sequence[int | None] | None = None, *more: Any, **named: Any) -> int:
        ended = reset(simulator, seeds, *more, **named)
        played.update(
            int(seed) for seed in (() if seeds is None else seeds) if seed is not None and int(seed) in episodes
        )
        return ended

    with mock.patch.object(Simulator, "reset", noting):
        yield played
