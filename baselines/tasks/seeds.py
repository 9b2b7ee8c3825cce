"""Disjoint ranges of episode seeds, so that nothing is reported on an episode that it was fitted to."""

REPORTING = 1_000_000
# Reported seeds stay below this.
RESERVED = 2**40
TUNING = RESERVED
VALIDATION = 2 * RESERVED
TUNING_EPISODES = range(TUNING, VALIDATION)
VALIDATION_EPISODES = range(VALIDATION, VALIDATION + 32)
MOST_TRAINING_SEED = 2**31 - 1


def training(seed: int) -> int:
    """Return the first environment's seed. Runs with different training seeds share no episode."""
    return 3 * RESERVED + seed * 2**28
