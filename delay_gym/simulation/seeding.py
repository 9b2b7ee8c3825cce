"""Lets episodes follow a generator that the user has put in `env.np_random`."""

import numpy as np


def assigned_seeds(
    current: np.random.Generator | None, from_seed: np.random.Generator | None, slots: int
) -> list[int] | None:
    """None while the generator is the one that a seed made: then the seed alone counts, whoever draws from it."""
    if current is None or current is from_seed:
        return None
    return current.integers(2**63, size=slots).tolist()
