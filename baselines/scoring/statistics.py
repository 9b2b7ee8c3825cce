"""Means over training seeds and episodes, with intervals."""

import math
from dataclasses import astuple, dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from delay_gym.values import Array

RESAMPLES = 4000
TAIL = 0.025
# Scores that are closer than this are equal but for rounding, such as that of stored costs.
TIE = 1e-6
# Training seeds are skewed, and Student's t assumes that they are not, so its tails are taken this much thinner.
_SEED_TAIL_SHARE = 0.6


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    def within(self, least: float, most: float = math.inf) -> "Estimate":
        return Estimate(self.value, max(self.low, least), min(self.high, most))


def columns(name: str, estimate: Estimate | None) -> dict[str, float | None]:
    """Return the value and the ends of its interval, as a CSV file names them."""
    numbers = astuple(estimate) if estimate else (None, None, None)
    return dict(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))


def interval(table: Array, relative_to: Array | None = None, tails: tuple[float, float] = (TAIL, TAIL)) -> Estimate:
    """Return the mean of a (training seeds, episodes) table, over that of `relative_to`, a number per episode.

    Episodes are many, and get a percentile bootstrap. Seeds are few, and get Student's t. The two add in quadrature.
    """
    generator = np.random.default_rng(0)
    episodes = table.shape[1]
    by_episode = table.mean(axis=0)
    divisor = np.ones(episodes) if relative_to is None else relative_to
    chunk = max(1, min(RESAMPLES, 2_000_000 // episodes))
    means = []
    for _ in range(0, RESAMPLES, chunk):
        picked = generator.integers(episodes, size=(chunk, episodes))
        numerators, denominators = by_episode[picked].sum(axis=1), divisor[picked].sum(axis=1)
        means.append(numerators[denominators > 0] / denominators[denominators > 0])
    low, high = np.quantile(np.concatenate(means), [tails[0], 1 - tails[1]]).tolist()
    return _with_seeds(table.mean(axis=1) / divisor.mean(), low, high, tails)


def share_interval(flags: Array) -> Estimate:
    """Return the share that is flagged, with Wilson's interval, which is not empty when none or all are."""
    share = float(flags.mean())
    spread = ndtri(1 - TAIL) ** 2 / flags.shape[1]
    centre = (share + spread / 2) / (1 + spread)
    half = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return _with_seeds(flags.mean(axis=1), centre - half, centre + half, (TAIL, TAIL)).within(0.0, 1.0)


def _with_seeds(by_seed: Array, low: float, high: float, tails: tuple[float, float]) -> Estimate:
    mean = float(by_seed.mean())
    count = len(by_seed)
    error = float(by_seed.std(ddof=1)) / math.sqrt(count) if count > 1 else 0.0
    below, above = (error and error * float(stdtrit(count - 1, 1 - _SEED_TAIL_SHARE * tail)) for tail in tails)
    below, above = math.hypot(max(mean - low, 0.0), below), math.hypot(max(high - mean, 0.0), above)
    return Estimate(mean, mean - below, mean + above)
