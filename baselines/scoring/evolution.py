"""Differential evolution that plays most of its generations on a few episodes, which stand in for all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution, nnls

from baselines.scoring.demands import UNSTABLE
from delay_gym.values import Array

_GENERATIONS = 40
# The spread of the logarithmic costs at which a search ends, and that at which a draft does.
_CONVERGED = 3e-4
_DRAFT = 2e-2
# The share of the episodes that stand in at first, and their least number.
_SHARE = 8
_FEWEST = 6

# How episodes become a number: their mean cost, its geometric mean, or the mean of minus their returns.
Mean = Literal["arithmetic", "geometric", "signed"]


def log_means(costs: Array, mean: Mean, weights: Array | None = None) -> Array:
    """Return the logarithm of each row's mean. `weights` replace the factor 1/n of each episode."""
    terms = np.log(costs + 1e-300) if mean == "geometric" else costs
    means = terms.mean(axis=1) if weights is None else terms @ weights
    if mean != "geometric":
        # The first is like a logarithm, but for either sign.
        means = np.arcsinh(means) if mean == "signed" else np.log(means + 1e-300)
    return np.where(np.isfinite(means), means, UNSTABLE)


def stand_ins(costs: Array, mean: Mean, most: int) -> tuple[list[int], Array | None]:
    """Return at most so many episodes, with weights by which they give each candidate its mean over all episodes.

    A linear loop's cost is quadratic in what an episode draws, so there a handful is exact.
    """
    costs = costs[(np.isfinite(costs) & (costs > 0)).all(axis=1)]
    if len(costs) < _FEWEST:
        return list(range(costs.shape[1])), None
    terms = np.log(costs) if mean == "geometric" else costs / costs.mean(axis=1, keepdims=True)
    # Only the differences between candidates decide, so their common level counts for little.
    level = np.ones(costs.shape[1]) if mean == "geometric" else terms.mean(axis=0)
    terms = np.vstack([terms - terms.mean(axis=0), 1e-2 * level])
    wanted = missing = terms.mean(axis=1)
    chosen: list[int] = []
    for _ in range(most):
        chosen.append(int(np.argmax(missing @ terms / np.linalg.norm(terms, axis=0))))
        weights = nnls(terms[:, chosen], wanted, maxiter=100 * most)[0]
        missing = wanted - terms[:, chosen] @ weights
        if np.abs(missing).max() < _CONVERGED / 100:
            break
    return [each for each, weight in zip(chosen, weights, strict=True) if weight], weights[weights > 0]


@dataclass
class Evolution:
    """One search. A candidate is a row of coordinates within `bounds`."""

    # The costs of candidates by candidate and episode, for the episodes with these seeds.
    costs: Callable[[Array, Sequence[int]], Array]
    # What a candidate's logarithmic cost is raised by. It may be inf if it exceeds the second argument.
    penalty: Callable[[Array, float], float]
    mean: Mean
    bounds: list[tuple[float, float]]
    seeds: Sequence[int]

    def __post_init__(self) -> None:
        self._generator = np.random.default_rng(0)

    def scattered(self, centre: Array, deviation: float, count: int) -> Array:
        """Return a first population, of which the centre is a member."""
        population = centre + self._generator.normal(0, deviation, (count, len(centre)))
        population[0] = centre
        return population

    def plain_best(self, population: Array, draft: bool = False) -> Array:
        """Return the best candidate, playing every generation on all episodes, or in a draft on every fourth."""
        seeds, spread = (self.seeds[::4], 1e-2) if draft else (self.seeds, _CONVERGED)
        return self._evolve(population, seeds, None, lambda values: values.std() <= spread, _GENERATIONS)[0]

    def best(self, population: Array, draft: bool = False) -> Array:
        """Return the best candidate. Unless it is a draft, all episodes have the last word."""
        few = self.seeds[: max(len(self.seeds) // _SHARE, _FEWEST)]
        drafted = self._evolve(population, few, None, lambda values: _spread(values) <= _DRAFT, _GENERATIONS // 2)
        if draft:
            return drafted[0]
        half = len(population) // 2
        chosen, weights = stand_ins(self.costs(drafted[:half], self.seeds), self.mean, len(few) + _FEWEST)
        few = [self.seeds[each] for each in chosen]
        leaders = self._evolve(drafted, few, weights, _has_converged, _GENERATIONS)[:half]
        costs = self.costs(leaders, self.seeds)
        values = log_means(costs, self.mean)
        best = leaders[np.argmin(values + [self.penalty(each, np.inf) for each in leaders])]
        if np.ptp(values - log_means(costs[:, chosen], self.mean, weights)) <= max(2 * _CONVERGED, _spread(values)):
            return best
        # The stand-ins rank otherwise than all episodes, and have led the population to the wrong place.
        return self._evolve(np.vstack([best, drafted[:-1]]), self.seeds, None, _has_converged, _GENERATIONS // 2)[0]

    def _evolve(
        self,
        population: Array,
        seeds: Sequence[int],
        weights: Array | None,
        has_ended: Callable[[Array], bool],
        generations: int,
    ) -> Array:
        """Return the last generation, best first."""
        parents = np.full(len(population), np.inf)

        def objective(columns: Array) -> Array:
            values = log_means(self.costs(columns.T, seeds), self.mean, weights)
            # A trial that is worse than its parent is dropped, by however much.
            return values + [self.penalty(*each) for each in zip(columns.T, parents - values, strict=True)]

        def after_generation(intermediate_result: OptimizeResult) -> bool:
            parents[:] = intermediate_result.population_energies
            return has_ended(parents)

        found = differential_evolution(
            objective,
            self.bounds,
            init=population,
            maxiter=generations,
            tol=0,
            recombination=0.9,
            mutation=(0.4, 0.9),
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=after_generation,
            rng=self._generator,
        )
        return found.population[np.argsort(found.population_energies, kind="stable")]


def _spread(values: Array) -> float:
    """Return the range of the better half, which does not wait for stragglers."""
    return float(np.median(values) - values.min())


def _has_converged(values: Array) -> bool:
    return _spread(values) <= _CONVERGED
