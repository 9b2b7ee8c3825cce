import numpy as np
import pytest
from scipy import stats

from baselines.comparison.statistics import interval


def test_one_run_gives_scipys_bootstrap():
    costs = np.random.default_rng(0).lognormal(size=80)
    expected = stats.bootstrap([costs], np.mean, method="percentile", rng=1).confidence_interval
    assert interval(costs[None]) == pytest.approx((costs.mean(), *expected), rel=0.02)


def test_training_seeds_and_episodes_are_both_resampled():
    draw = np.random.default_rng(0).normal
    costs = draw(size=(8, 1)) + draw(scale=3, size=50)
    expected = stats.bootstrap(
        [np.arange(8), np.arange(50)],
        lambda runs, episodes: costs[runs][:, episodes].mean(),
        method="percentile",
        rng=1,
    )
    assert interval(costs)[1:] == pytest.approx(expected.confidence_interval, abs=0.06)


def test_a_ratio_is_paired():
    optimum = np.random.default_rng(0).lognormal(size=30)
    assert interval(1.5 * optimum[None], optimum) == pytest.approx((1.5, 1.5, 1.5))
