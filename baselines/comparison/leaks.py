"""Notices which episodes are played while a policy is being made."""

import contextlib
from collections import Counter
from collections.abc import Iterator

from delay_gym.simulation.seed_listeners import listening_for_seeds


@contextlib.contextmanager
def played_of(episodes: range) -> Iterator[Counter[int]]:
    """Yield a count of how often any of our environments in this process begins each of `episodes` in the block."""
    played: Counter[int] = Counter()
    with listening_for_seeds(lambda seeds: played.update(seed for seed in map(int, seeds) if seed in episodes)):
        yield played
