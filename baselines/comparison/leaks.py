"""Notices a training that plays the episodes on which it will be reported."""

import contextlib
from collections.abc import Iterator

from delay_gym.simulation.seed_listeners import listening_for_seeds


@contextlib.contextmanager
def played_of(episodes: range) -> Iterator[set[int]]:
    """Yield a set that collects those of `episodes` which any environment of this process begins in the block."""
    played: set[int] = set()
    with listening_for_seeds(lambda seeds: played.update(seed for seed in map(int, seeds) if seed in episodes)):
        yield played
