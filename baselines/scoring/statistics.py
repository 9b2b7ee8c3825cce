"""Means over training seeds and episodes, with intervals."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from delay_gym.values import Array

RESAMPLES = 4000
TAIL = 0.025
# Training seeds are skewed, and Student's t assumes that they are not, so its tails are taken this much thinner.
_SEED_TAIL_SHARE = 0.6


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    def within(self, least: float, most: float = math.inf) -> "Estimate":
        return Estimate(self.value, max(self.low, least), min(self.high, most))


def interval(table: Array, relative_to: Array | None = None, tails: tuple[float, float] = (TAIL, TAIL)) -> Estimate:
    """The mean of a (training seeds, episodes) table, over that of `relative_to`, a number per episode.

    Episodes are many, and get a percentile bootstrap. Seeds are few, and get Student's t. The two add in quadrature.
    """
    generator, episodes = np.random.default_rng(0), table.shape[1]
    divisor, by_episode = np.ones(episodes) if relative_to is None else relative_to, table.mean(axis=0)
    means, chunk = [], max(1, min(RESAMPLES, 2_000_000 // episodes))
    for _ in range(0, RESAMPLES, chunk):
        picked = generator.integers(episodes, size=(chunk, episodes))
        totals, shares = by_episode[picked].sum(axis=1), divisor[picked].sum(axis=1)
        means.append(totals[shares > 0] / shares[shares > 0])
    low, high = np.quantile(np.concatenate(means), [tails[0], 1 - tails[1]]).tolist()
    return _with_seeds(table.mean(axis=1) / divisor.mean(), low, high, tails)


def share_interval(flags: Array) -> Estimate:
    """With Wilson's interval over episodes, which is not empty when none or all are flagged."""
    share, spread = float(flags.mean()), ndtri(1 - TAIL) ** 2 / flags.shape[1]
    centre, half = (
        (share + spread / 2) / (1 + spread),
        math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread),
    )
    return _with_seeds(flags.mean(axis=1), centre - half, centre + half, (TAIL, TAIL)).within(0.0, 1.0)


def _with_seeds(by_seed: Array, low: float, high: float, tails: tuple[float, float]) -> Estimate:
    mean, count = float(by_seed.mean()), len(by_seed)
    error = float(by_seed.std(ddof=1)) / math.sqrt(count) if count > 1 else 0.0
    below, above = (error and error * float(stdtrit(count - 1, 1 - _SEED_TAIL_SHARE * tail)) for tail in tails)
    return Estimate(
        mean, mean - math.hypot(max(mean - low, 0.0), below), mean + math.hypot(max(high - mean, 0.0), above)
    )
