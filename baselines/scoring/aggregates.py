"""The interquartile mean, the probability of improvement and the performance profile, as rliable defines them.

A run is one training seed in one task, and its score is the mean over its episodes. A policy that is not trained has
one run in each task. Intervals are a percentile bootstrap, which draws each task's runs again, and the episodes too.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.scoring.standings import Ranking
from baselines.scoring.statistics import TAIL, TIE, Estimate
from delay_gym.values import Array

_RESAMPLES = 2000
_THRESHOLDS = 201


@dataclass(frozen=True)
class Aggregates:
    """Statistics over all tasks. An interval's ends are NaN if all resamples agree, since they then tell nothing."""

    # By label, with the axes task, run and episode. All share their episodes' seeds.
    scores: Mapping[str, Array]
    tasks: Sequence[Ranking[Any]] = ()
    # The labels of the policies, and the tasks, that had to be left out.
    incomplete: Sequence[str] = ()
    unscaled: Sequence[Ranking[Any]] = ()

    @classmethod
    def of(cls, rankings: Sequence[Ranking[Any]]) -> "Aggregates":
        """Take each ranking as a task. A policy is left out unless it has all its runs, equally many, in each."""
        scaled = [(each, type(each.standings[0]).normalised(each.standings)) for each in rankings]
        tables = [found for _, found in scaled if found]
        rows = [row for each in rankings for row in each.standings]
        failed = {row.label for row in rows if not row.entry.is_complete}
        scores, incomplete = {}, []
        for label in dict.fromkeys(row.label for row in rows) if tables else ():
            own = [each[label] for each in tables if label in each]
            if label in failed or len(own) < len(tables) or len({each.shape for each in own}) > 1:
                incomplete.append(label)
            else:
                scores[label] = np.array(own)
        unscaled = [each for each, found in scaled if not found]
        return cls(scores, [each for each, found in scaled if found], incomplete, unscaled)

    def runs(self, label: str) -> Array:
        """Return the scores with a row for each task and a column for each run."""
        return self.scores[label].mean(axis=2)

    @cached_property
    def _resampled(self) -> dict[str, Array]:
        """By label, the `runs` of each resample."""
        episodes = next(iter(self.scores.values())).shape[2]
        generator = np.random.default_rng(0)
        chunk = max(1, min(_RESAMPLES, 2_000_000 // episodes))
        parts: dict[str, list[Array]] = {label: [] for label in self.scores}
        for _ in range(0, _RESAMPLES, chunk):
            # All policies and tasks get the same episodes, as they did when they were played.
            picked = generator.integers(episodes, size=(chunk, episodes)) + episodes * np.arange(chunk)[:, None]
            counts = np.bincount(picked.ravel(), minlength=picked.size).reshape(picked.shape).astype(float)
            for label, scores in self.scores.items():
                parts[label].append(np.tensordot(counts, scores, (1, 2)) / episodes)
        means = {label: np.concatenate(each) for label, each in parts.items()}
        # A policy's draws follow from its label, so that its interval does not depend on who else takes part.
        return {
            label: np.take_along_axis(each, _generator(label).integers(each.shape[2], size=each.shape), axis=2)
            for label, each in means.items()
        }

    @cached_property
    def iqm(self) -> dict[str, Estimate]:
        """By label, the mean of the middle half of all its runs, with the best first."""
        found = {label: _estimate(_iqm(self.runs(label)), _iqm(self._resampled[label])) for label in self.scores}
        return dict(sorted(found.items(), key=lambda pair: -pair[1].value))

    @cached_property
    def improvement(self) -> dict[tuple[str, str], Estimate]:
        """By two labels, the probability that a run of the first beats one of the second in a task drawn at random."""
        found = {}
        for first, second in itertools.combinations(self.iqm, 2):
            resampled = _improvement(self._resampled[first], self._resampled[second])
            found[first, second] = ahead = _estimate(_improvement(self.runs(first), self.runs(second)), resampled)
            found[second, first] = Estimate(1 - ahead.value, 1 - ahead.high, 1 - ahead.low)
        return {pair: found[pair] for pair in itertools.permutations(self.iqm, 2)}

    @cached_property
    def thresholds(self) -> Array:
        """Where the profiles are taken: from 0 to 1, or as far beyond as any run lies."""
        every = np.concatenate([[0, 1], *(self.runs(label).ravel() for label in self.scores)])
        return np.linspace(every.min(), every.max(), _THRESHOLDS)

    def profile_band(self, label: str) -> Array:
        """Return the two ends of the interval of the share of its runs that score above each threshold."""
        return np.quantile(_shares_above(self._resampled[label], self.thresholds), [TAIL, 1 - TAIL], axis=0)


def _generator(label: str) -> np.random.Generator:
    return np.random.default_rng([1, *map(ord, label)])


def _estimate(value: Array, resampled: Array) -> Estimate:
    low, high = np.quantile(resampled, [TAIL, 1 - TAIL]).tolist()
    return Estimate(float(value), *((low, high) if high - low > 1e-12 else (np.nan, np.nan)))


def _iqm(runs: Array) -> Array:
    ordered = np.sort(runs.reshape(*runs.shape[:-2], -1))
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def _improvement(first: Array, second: Array) -> Array:
    """Return Mann and Whitney's U as a share of all pairs of runs, averaged over the tasks. A tie counts half."""
    leads = (first[..., [run]] - second for run in range(first.shape[-1]))
    return np.mean([0.5 + 0.5 * (np.sign(lead) * (np.abs(lead) > TIE)).mean(axis=(-2, -1)) for lead in leads], axis=0)


def _shares_above(runs: Array, thresholds: Array) -> Array:
    passed = np.searchsorted(thresholds, runs.reshape(len(runs), -1))
    size = len(thresholds) + 1
    counts = np.bincount((passed + size * np.arange(len(runs))[:, None]).ravel(), minlength=size * len(runs))
    return 1 - counts.reshape(-1, size).cumsum(axis=1)[:, :-1] / passed.shape[1]
