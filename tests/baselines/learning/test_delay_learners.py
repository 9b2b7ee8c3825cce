import numpy as np
import pytest
import torch
from helpers import BUILT_IN, EVERYTHING, TEXTBOOK, make, states

import baselines
from baselines.learning.agent import new_trainee
from baselines.learning.hindsight import play_with_hindsight
from baselines.learning.recipe import Recipe
from baselines.learning.training import train
from baselines.policies import calling
from baselines.policies.adapters import Adapter
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings

TINY = {"timesteps": 600, "n_envs": 4, "gradient_steps": 2, "batch_size": 4, "net_arch": [8]}


def begin(folder, agent, task, **options):
    Recipe.of(agent, task, 0, options).write(folder)
    return folder


def test_the_state_at_an_arrival_is_that_of_a_finely_sampled_run():
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (12, 1, 1)).astype(np.float32)
    given, sent = {"system_delay": 0.23, "computation_delay": 0, "gain": (0.5, 1.5)}, iter(actions)
    played = play_with_hindsight(lambda *_: (next(sent), None), Adapter(Settings(**given)), Settings(**given), [5], 8)
    fine = states(make(sample_period=0.01, **given), np.repeat(actions[:, 0], 10, axis=0), seed=5)
    np.testing.assert_allclose(played.arrivals.state[..., 0].T, fine[23::10][:9], atol=1e-12)


@pytest.mark.parametrize("agent", ["dida", "bpql-history", "apg"])
def test_a_run_resumes_to_the_same_weights_and_opens_without_unpickling(tmp_path, agent, monkeypatch):
    def interrupt(timesteps):
        if timesteps > 350:
            raise KeyboardInterrupt

    task = PlantTask(settings={"duration": 1, **EVERYTHING})
    tiny = {key: value for key, value in TINY.items() if agent != "apg" or key not in ("gradient_steps", "batch_size")}
    whole, broken = (begin(tmp_path / name, agent, task, **tiny) for name in "ab")
    train(whole)
    with pytest.raises(KeyboardInterrupt):
        train(broken, interrupt)
    train(broken)
    load = torch.load
    monkeypatch.setattr(
        torch, "load", lambda *given, weights_only: load(*given, weights_only=weights_only or pytest.fail())
    )
    torch.testing.assert_close(
        *(baselines.load_agent(folder).model.state_dict() for folder in (whole, broken)), rtol=0, atol=0
    )


@pytest.mark.parametrize(("agent", "timesteps", "most"), [("dida", 60_000, 1.1), ("bpql", 30_000, 2.0)])
def test_they_learn_under_a_long_delay(tmp_path, agent, timesteps, most):
    task = PlantTask(settings={"system_delay": 0.87})
    train(begin(tmp_path, agent, task, timesteps=timesteps, n_envs=32))
    assert (
        baselines.evaluate(baselines.load_agent(tmp_path), task).cost.mean()
        < most * baselines.evaluate("lqr", task).cost.mean()
    )


@pytest.mark.parametrize(
    "world",
    [
        {"env": BUILT_IN[2], "duration": 0.5},
        {"env": "DelayedPlant-v1", "plant": TEXTBOOK["distillation"][0], "command_range": (-1, 3), "duration": 1},
    ],
)
def test_they_join_a_comparison_on_any_plant_and_are_marked(world):
    options = {"dida": TINY | {"teacher_options": {"gamma": 15}}, "bpql": TINY}
    result = baselines.compare(["dida", "bpql", "lqr"], episodes=2, options=options, **world)
    assert {row["policy"]: row["privileged"] for row in result.summary} == {"dida": True, "bpql": True, "lqr": False}
    assert "dida*" in str(result) and "privileged information" in str(result)


@pytest.mark.parametrize("agent", ["ppo-history", "sac", "td3", "dida", "bpql"])
def test_an_agent_trains_under_the_delay_that_its_network_costs(agent):
    recipe = Recipe.of(agent, PlantTask(settings={"computation_delay": {"operation_time": 4e-6}}), 0, {})
    settings, trainee = recipe.settings_in(recipe.task), new_trainee(recipe, for_training=False)
    features = np.zeros((1, trainee.adapter.size), np.float32)
    counted = calling.counted_operations(trainee.model, lambda: trainee.act(features, None, None, True))
    assert settings.computation_time == pytest.approx(0.025 + 4e-6 * counted)


def test_a_network_that_does_not_fit_is_refused_with_the_size_that_would():
    task = PlantTask(settings={"computation_delay": {"operation_time": 1e-4}})
    with pytest.raises(InputError, match=r"at most 750 would.*net_arch=\[20, 20\] would fit"):
        Recipe.of("ppo", task, 0, {})
    assert Recipe.of("ppo", task, 0, {"net_arch": [20, 20]}).settings_in(task).computation_time <= 0.1
    slow = PlantTask(task, {"sample_period": "asap", "system_delay": 0})
    assert Recipe.of("ppo", slow, 0, {}).settings_in(slow).period == pytest.approx(
        0.025 + 1e-4 * (12 * 32 + 32 * 32 + 32)
    )


@pytest.mark.usefixtures("brief_tuning")
def test_the_trade_off_is_drawn(cli, tmp_path):
    line = (
        "tradeoff --widths 4,64 --operation-times 5us --timesteps 100 --episodes 2 --duration 0.6 --jobs 1 "
        "--out o --json"
    )
    rows = cli(line)[1]["rows"]
    assert [row["policy"] for row in rows] == ["dida", "dida", "tuned-predictive", "tuned-mpc", "adaptive"]
    assert [row["privileged"] for row in rows] == [True, True, False, False, False]
    assert all(row["computation_delay"] == pytest.approx(0.025 + 5e-6 * row["operations"], rel=0.02) for row in rows)
    assert rows[0]["sample_period"] == 0.1 < rows[1]["sample_period"] and (tmp_path / "o/tradeoff.png").exists()


LIMITS = {"rate_limit": 8, "deadband": 0.1, "move_weight": 0.1, "output_range": (None, 0.1), "preview_horizon": 0.5}


def test_the_cost_in_hindsight_is_the_environments_under_limits():
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (12, 1, 1)).astype(np.float32)
    given, sent = LIMITS | {"system_delay": 0, "computation_delay": 0}, iter(actions)
    played = play_with_hindsight(lambda *_: (next(sent), None), Adapter(Settings(**given)), Settings(**given), [5], 8)
    env = make(**given)
    env.reset(seed=5)
    np.testing.assert_allclose(played.cost[:, 0], [env.step(action[0])[4]["cost"] for action in actions[:8]])


@pytest.mark.parametrize("agent", ["dida", "bpql", "apg"])
def test_the_learners_train_under_limits(tmp_path, agent):
    task = PlantTask(settings=LIMITS | {"duration": 1, "reference": "step", "measurement_resolution": 0.01})
    tiny = {key: value for key, value in TINY.items() if agent != "apg" or key not in ("gradient_steps", "batch_size")}
    train(begin(tmp_path, agent, task, **tiny))
    found = baselines.evaluate(baselines.load_agent(tmp_path), episodes=2, **task.given)
    assert np.isfinite(found.cost).all() and (found.travel > 0).all()
