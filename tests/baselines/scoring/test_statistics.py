from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

from baselines.scoring.standings import paired_lead
from baselines.scoring.statistics import interval, share_interval


def test_one_run_gives_scipys_bootstrap():
    costs = np.random.default_rng(0).lognormal(size=80)
    expected = stats.bootstrap([costs], np.mean, method="percentile", rng=1).confidence_interval
    assert astuple(interval(costs[None])) == pytest.approx((costs.mean(), *expected), rel=0.02)


SPREADS = {
    "normal": lambda draw, size: draw.normal(size=size),
    "uniform": lambda draw, size: draw.uniform(-1, 1, size),
    "skewed": lambda draw, size: draw.exponential(size=size) - 1,
}


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("spread", SPREADS)
def test_intervals_cover_the_truth_with_few_seeds(seeds, spread, monkeypatch):
    monkeypatch.setattr("baselines.scoring.statistics.RESAMPLES", 300)
    draw, covered = np.random.default_rng(0), []
    for _ in range(1000):
        by_episode = draw.lognormal(0, 0.5, 30) - np.exp(0.125)
        found = interval(SPREADS[spread](draw, (seeds, 1)) + by_episode + draw.normal(0, 0.3, (seeds, 30)))
        covered.append(found.low <= 0 <= found.high)
    assert 0.9 <= np.mean(covered) < 0.998


def test_the_best_of_many_equal_agents_seldom_wins(monkeypatch):
    monkeypatch.setattr("baselines.scoring.statistics.RESAMPLES", 1000)
    draw, wins = np.random.default_rng(0), []
    for _ in range(300):
        agents = draw.normal(0, 0.05, (10, 5, 1)) + draw.normal(0, 0.02, (10, 5, 30))
        best = agents[agents.mean(axis=(1, 2)).argmax()]
        wins.append([paired_lead(best, np.zeros((1, 30)), count).low > 0 for count in (1, 10)])
    plain, corrected = np.mean(wins, axis=0)
    assert corrected <= 0.025 < plain


@pytest.mark.parametrize("flagged", [0, 1, 17, 40])
def test_a_share_has_wilsons_interval(flagged):
    expected = stats.binomtest(flagged, 40).proportion_ci(method="wilson")
    assert astuple(share_interval(1.0 * (np.arange(40) < flagged)[None]))[1:] == pytest.approx(expected, abs=1e-9)


def test_a_ratio_is_paired():
    optimum = np.random.default_rng(0).lognormal(size=30)
    assert astuple(interval(1.5 * optimum[None], optimum)) == pytest.approx((1.5, 1.5, 1.5))
