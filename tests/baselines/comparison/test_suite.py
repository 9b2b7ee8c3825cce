import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA

import baselines
from baselines.comparison import suite_tasks
from baselines.scoring.yardstick import yardstick


def frozen(name):
    """Every setting, and two episodes' yardsticks, which depend on the plant, the link and the cost."""
    task = suite_tasks.TASKS[name].task
    return {
        "settings": task.settings().to_dict(),
        "yardstick": yardstick(task, task.settings().period, suite_tasks.EPISODES[:2]).costs.tolist(),
    }


def test_the_released_suite_has_not_changed():
    released = json.loads((DATA / "suite_1.json").read_text())
    assert (suite_tasks.VERSION, suite_tasks.EPISODES, list(suite_tasks.TASKS)) == (
        1,
        range(1_000_000, 1_000_300),
        list(released),
    )
    for name, before in released.items():
        now = frozen(name)
        assert before["settings"].items() <= now["settings"].items() and now["yardstick"] == pytest.approx(
            before["yardstick"], rel=1e-4
        )


def train(env_id, settings, seed):
    print("training")
    policy = baselines.make_policy("lqr", gym.make(env_id, **settings), effort=1 + seed)
    return type("Agent", (), {"predict": staticmethod(policy.predict), "num_timesteps": 1000})()


def test_a_users_function_is_scored_and_resumed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(suite_tasks, "QUICK_EPISODES", suite_tasks.EPISODES[:3])
    result = baselines.run_suite(train, quick=True, seeds=2, jobs=1, out=tmp_path)
    mean, *tasks = (row for row in result.summary if row["policy"] == "train")
    assert (
        capsys.readouterr().out.count("training") == 14
        and [row["task"] for row in tasks] == list(suite_tasks.TASKS)
        and mean["training_steps"] == 7000
    )
    assert result.score_low < result.score == pytest.approx(np.mean([row["score"] for row in tasks])) == mean["score"]
    assert mean["score"] < mean["best_controller_score"] <= 1 and not result.citable and "NOT CITABLE" in result.verdict
    again = baselines.run_suite(train, quick=True, seeds=2, jobs=1, out=tmp_path)
    assert not capsys.readouterr().out and again.summary == result.summary and (tmp_path / "suite.png").exists()


def test_a_policy_that_fails_a_task_has_no_score(cli, monkeypatch):
    monkeypatch.setattr(suite_tasks, "EPISODES", suite_tasks.EPISODES[:2])
    monkeypatch.setattr(suite_tasks, "TASKS", {name: suite_tasks.TASKS[name] for name in ("nominal", "pendulum")})
    code, result, _ = cli("suite exact_predictive --jobs 1 --json")
    assert (code, result["score"], result["citable"]) == (1, None, False) and "needs a linear plant" in result[
        "failures"
    ][0]
    assert cli("suite predictive --jobs 1 --json")[1]["citable"]
