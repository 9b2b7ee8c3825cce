import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA

import baselines
from baselines.comparison.base import Job
from baselines.comparison.learner import UsersLearner
from baselines.comparison.snapshot import TaskSnapshot
from baselines.suite import frozen
from baselines.yardsticks.yardstick import yardstick


def recorded(suite, name):
    """Every setting, and two episodes' yardsticks, which depend on the plant, the link and the cost."""
    task = suite.tasks[name].task
    return {
        "settings": json.loads(json.dumps(task.settings().to_dict())),
        "yardstick": yardstick(task, task.settings().period, suite.episodes()[:2]).costs.tolist(),
    }


@pytest.mark.parametrize(("version", "first_seed"), [(1, 1_000_000), (2, 3_000_000)])
def test_a_released_suite_has_not_changed(version, first_seed):
    released = json.loads((DATA / f"suite_{version}.json").read_text())
    suite = frozen.SUITES[f"v{version}"]
    assert (suite.version, suite.episodes()) == (version, range(first_seed, first_seed + 300))
    assert list(suite.tasks) == list(released)
    for name, before in released.items():
        now = recorded(suite, name)
        assert before["settings"].items() <= now["settings"].items()
        assert now["yardstick"] == pytest.approx(before["yardstick"], rel=1e-4)


def test_the_swing_up_is_scored_against_its_stored_costs(tmp_path, monkeypatch):
    swing_up = frozen.V2.tasks["swing-up"]
    only = replace(frozen.V2, tasks={"swing-up": replace(swing_up, opponent="lqr", options={})})
    monkeypatch.setitem(frozen.SUITES, "v2", only)
    monkeypatch.setattr(frozen, "QUICK_EPISODES", 4)
    with pytest.warns(UserWarning, match="linearisation"):
        assert baselines.run_suite("lqg", suite="v2", quick=True, recompute=True, jobs=1, out=tmp_path).version == 2
    used = np.genfromtxt(tmp_path / "results.csv", delimiter=",", names=True)["yardstick_cost"][:4]
    np.testing.assert_allclose(used[:3], [6.4516645, 13.555799, 19.806137])


def train(env_id, settings, seed):
    print("training")
    policy = baselines.make_policy("lqr", gym.make(env_id, **settings), effort=1 + seed)
    return type("Agent", (), {"predict": staticmethod(policy.predict), "num_timesteps": 1000})()


def test_a_users_function_is_scored_and_resumed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(frozen, "QUICK_EPISODES", 3)
    result = baselines.run_suite(train, quick=True, seeds=2, jobs=1, out=tmp_path)
    mean, *tasks = (row for row in result.summary if row["policy"] == "train")
    assert (
        capsys.readouterr().out.count("training") == 14
        and [row["task"] for row in tasks] == list(frozen.V1.tasks)
        and mean["training_steps"] == 7000
    )
    assert result.score_low < result.score == pytest.approx(np.mean([row["score"] for row in tasks])) == mean["score"]
    assert mean["score"] < mean["best_controller_score"] <= 1 and not result.citable and "NOT CITABLE" in result.verdict
    again = baselines.run_suite(train, quick=True, seeds=2, jobs=1, out=tmp_path)
    assert not capsys.readouterr().out and again.summary == result.summary and (tmp_path / "suite.png").exists()


def test_a_policy_that_fails_a_task_has_no_score(cli, monkeypatch):
    monkeypatch.setattr(frozen, "EPISODES", 2)
    two = {name: frozen.V1.tasks[name] for name in ("nominal", "pendulum")}
    monkeypatch.setitem(frozen.SUITES, "v1", replace(frozen.V1, tasks=two))
    code, result, _ = cli("suite exact_predictive --jobs 1 --json")
    assert (code, result["score"], result["citable"]) == (1, None, False) and "needs a linear plant" in result[
        "failures"
    ][0]
    assert cli("suite predictive --jobs 1 --json")[1]["citable"]


@pytest.mark.parametrize("version", frozen.SUITES)
def test_what_train_is_given_makes_the_task(version, tmp_path):
    for name, each in frozen.SUITES[version].tasks.items():
        made = []

        def record(env_id, settings, seed, made=made, name=name):
            assert (env_id, settings) == baselines.suite_tasks(version)[name]
            made.append(gym.make(env_id, **settings).unwrapped.settings)
            return lambda observation: np.zeros(made[0].action_shape)

        UsersLearner("mine", "record", given=record).prepare(
            Job(TaskSnapshot.of(each.task), 0, tmp_path, episodes=range(2))
        )
        assert made[0].to_dict() == each.task.settings().to_dict()


def test_an_opponent_plays_with_its_options(monkeypatch):
    task = frozen.SuiteTask("DelayedDoubleIntegrator-v0", {"duration": 3}, "lqr", {"effort": 500})
    monkeypatch.setitem(frozen.SUITES, "v2", replace(frozen.V2, tasks={"short": task}))
    opponent = baselines.run_suite("pd", suite="v2", quick=True, jobs=1).summary[-1]
    alone = baselines.evaluate("lqr", duration=3, options={"effort": 500}, seed=3_000_000, episodes=20)
    assert opponent["cost"] == pytest.approx(alone.cost.mean())
