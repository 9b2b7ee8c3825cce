"""The search that lets a few episodes stand in for all, against closed forms and against playing all."""

import numpy as np
import pytest

from baselines import evaluate, tune
from baselines.scoring.demands import UNSTABLE
from baselines.scoring.evolution import Evolution, log_means, stand_ins

TARGETS = np.random.default_rng(1).normal(size=(96, 2))


def distances(rows, seeds):
    """Each episode wants the gains at a target of its own, so the best gains are the targets' mean."""
    return 0.1 + ((rows[:, None] - TARGETS[list(seeds)]) ** 2).sum(axis=2)


def searched(costs, penalty=lambda row, most: 0.0, way=Evolution.best):
    evolution = Evolution(costs, penalty, "arithmetic", [(-7, 7)] * 2, range(len(TARGETS)))
    return way(evolution, evolution.scattered(np.full(2, 2.0), 1.2, 24))


def test_a_few_episodes_give_the_mean_of_a_quadratic_cost_for_unseen_candidates():
    seen, unseen = np.random.default_rng(0).normal(size=(2, 12, 2))
    chosen, weights = stand_ins(distances(seen, range(96)), "arithmetic", 12)
    assert len(chosen) <= 6
    expected = log_means(distances(unseen, range(96)), "arithmetic")
    assert log_means(distances(unseen, chosen), "arithmetic", weights) == pytest.approx(expected, abs=1e-5)


def test_candidates_that_all_fail_choose_no_episodes_over_others():
    assert stand_ins(np.full((12, 20), np.nan), "geometric", 6) == (list(range(20)), None)


def test_finds_the_optimum_of_all_episodes_from_a_quarter_of_the_work():
    work = []

    def counted(rows, seeds):
        work[-1] += len(rows) * len(seeds)
        return distances(rows, seeds)

    for way in (Evolution.best, Evolution.plain_best):
        work.append(0)
        assert searched(counted, way=way) == pytest.approx(TARGETS.mean(axis=0), abs=0.02)
    assert work[0] < work[1] / 4


def test_plays_all_episodes_where_a_few_mislead():
    played = []

    def kinked(rows, seeds):
        played.append(len(seeds))
        return np.abs(rows[:, None] - TARGETS[list(seeds)]).sum(axis=2)

    found, least = kinked(np.array([searched(kinked), np.median(TARGETS, axis=0)]), range(96)).mean(axis=1)
    assert found == pytest.approx(least, rel=3e-4) and played.count(96) > 4


@pytest.mark.parametrize("way", [Evolution.best, Evolution.plain_best])
def test_a_penalty_that_gives_up_early_changes_nothing(way):
    def exact(row, most):
        return UNSTABLE * (2 - row[0]) * (row[0] < 1)

    found = searched(distances, exact, way)
    assert found == pytest.approx([1, TARGETS[:, 1].mean()], abs=0.05) and found[0] >= 1
    assert (
        searched(distances, lambda row, most: np.inf if exact(row, 0) > most else exact(row, 0), way) == found
    ).all()


def test_tuning_reaches_beyond_the_usual_gains_where_the_defaults_are_far_gentler():
    tank = {"plant": {"num": [2], "den": [120, 1]}, "system_delay": 30, "sample_period": 3, "duration": 300}
    tank |= {"env": "DelayedPlant-v2", "computation_delay": 0, "actuator_rate": "inf", "command_range": (0, 100)}
    tank |= {"reference": {"kind": "step", "amplitude": 50, "start": 10}}
    # A search about the defaults alone ends on a plateau, where the filter ignores its readings.
    bold = {"effort": 0.002, "force_noise": 100, "command_noise": 0.1, "drift": 30}
    tuned, known = (evaluate("lqg", options=each, **tank).cost.mean() for each in (tune("lqg", **tank), bold))
    assert tuned < 1.003 * known


def test_tuned_gains_are_as_good_as_if_every_candidate_played_every_episode():
    task = {"system_delay": 0.2, "duration": 5}
    quick, plain = (
        evaluate("pd", options=tune("pd", episodes=count, **task), **task).cost.mean() for count in (None, 48)
    )
    assert quick == pytest.approx(plain, rel=3e-3)


def test_on_a_lossy_link_the_gains_are_those_of_playing_every_episode():
    # A few episodes once led to gains that cost 13% more here.
    bursts = {"loss": {"share": 0.2, "length": 6}}
    assert tune("pd", **bursts) == tune("pd", episodes=192, **bursts)
