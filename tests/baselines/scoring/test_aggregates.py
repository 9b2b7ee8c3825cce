"""The statistics over tasks and runs, against SciPy and against values from rliable 1.2.0."""

import numpy as np
import pytest
from scipy import stats

from baselines.reporting.aggregate_view import AggregateView
from baselines.scoring.aggregates import Aggregates
from baselines.scoring.by_return import ByReturn, WithoutDelay
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Ranking

RUN, TASK = np.ogrid[:5, :6]
X = np.round((1 + np.sin(3 * RUN + 5 * TASK + RUN * TASK)) / 2, 1)
Y = np.round(0.4 * (1 + np.cos(2 * RUN + 7 * TASK * TASK)), 1)[:3]


def assert_like(found, value, low, high):
    assert found.value == pytest.approx(value) and (found.low, found.high) == pytest.approx((low, high), abs=0.02)


def test_with_one_episode_all_is_as_in_rliable():
    found = Aggregates({"x": X.T[..., None], "y": Y.T[..., None]})
    assert_like(found.iqm["x"], 0.63125, 0.46875, 0.76875)
    assert_like(found.iqm["y"], 0.4, 0.19, 0.59)
    assert_like(found.improvement["x", "y"], 0.67777778, 0.5111, 0.8389)
    assert_like(found.improvement["y", "x"], 0.32222222, 0.1611, 0.4889)
    band = found.profile_band("x")[:, np.searchsorted(found.thresholds, [0.25, 0.55, 0.85])]
    np.testing.assert_allclose(band, [[0.6333, 0.4, 0.1667], [0.9, 0.7333, 0.4333]], atol=0.034)


@pytest.mark.parametrize("seed", range(6))
def test_the_estimates_are_scipys(seed):
    draw = np.random.default_rng(seed)
    tasks = draw.integers(1, 9)
    x, y = (draw.integers(3, size=(tasks, draw.integers(1, 6), 4)) / 2 for _ in "xy")
    found = Aggregates({"x": x, "y": y})
    assert found.iqm["x"].value == pytest.approx(stats.trim_mean(x.mean(axis=2), 0.25, axis=None))
    wins = stats.mannwhitneyu(x.mean(axis=2), y.mean(axis=2), axis=1, method="exact").statistic
    assert found.improvement["x", "y"].value == pytest.approx(wins.mean() / (x.shape[1] * y.shape[1]))
    assert found.iqm["y"].value == Aggregates({"y": y}).iqm["y"].value


def test_a_single_run_gets_its_interval_from_the_episodes_or_none():
    episodes = np.random.default_rng(0).uniform(size=100)
    scores = {"noisy": episodes, "worse": episodes - 0.01, "constant": np.full(100, 0.3)}
    found = Aggregates({label: each[None, None] for label, each in scores.items()})
    assert_like(found.iqm["noisy"], episodes.mean(), *stats.bootstrap([episodes], np.mean, rng=0).confidence_interval)
    view = AggregateView(found, {}, "score")
    assert view.aggregates[-1]["iqm"] == pytest.approx(0.3) and view.aggregates[-1]["iqm_low"] is None
    # The episodes are paired, so a small lead in each of them is certain.
    assert list(view.improvements[0].values()) == ["noisy", "worse", 1.0, None, None]


def ranking(random, **returns):
    def entry(label, delayed, undelayed):
        results = [Result(per_episode={"returns": np.full(2, delayed)})]
        reference = WithoutDelay(np.full((1, 2), undelayed), np.full(2, random), True)
        return Entry(label, "object", False, [None], results, reference)

    return Ranking({"random": random}, ByReturn.of_all([entry(label, *each) for label, each in returns.items()]))


def test_returns_share_one_scale_and_what_cannot_be_aggregated_is_named():
    found = Aggregates.of(
        [
            ranking(-100, good=(0, 100), poor=(-50, -50), absent=(0, 0)),
            ranking(10, good=(19, 20), poor=(11, 11)),
            ranking(30, good=(19, 20), poor=(11, 11)),
        ]
    )
    np.testing.assert_allclose([found.runs(each)[:, 0] for each in ("good", "poor")], [[0.5, 0.9], [0.25, 0.1]])
    policies, tasks = AggregateView(found, {}, "normalised return").left_out
    assert policies.endswith(": absent.") and tasks.endswith(": random = 30.")
