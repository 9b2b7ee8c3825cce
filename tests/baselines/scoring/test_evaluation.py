import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, ENV, closed_loop, make

from baselines import evaluate, make_policy, optimal_cost, tune
from baselines.controllers import find_controller
from baselines.controllers.design import Design
from baselines.scoring import families
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask
from delay_gym import ComputationModel, InputError


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return np.full((len(observation), 1), self.action)


def test_scores_are_those_of_a_plain_loop():
    scores, env = evaluate("truncated", episodes=3, seed=11, scenario="wireless"), make(scenario="wireless")
    for index, seed in enumerate(scores.seed):
        infos = closed_loop(env, make_policy("truncated", env), seed)[1:]
        assert scores.cost[index] == pytest.approx(0.1 * sum(info["cost"] for info in infos))
        assert scores.returns[index] == pytest.approx(sum(info["reward"] for info in infos))
        assert scores.rmse[index] == pytest.approx(np.sqrt(np.mean([info["error"][0] ** 2 for info in infos[100:]])))


@pytest.mark.parametrize(
    ("policy", "arguments", "delay"),
    [
        ("baseline", {}, 0.025),
        ("predictive", {}, 0.085),
        ("predictive", {"options": {"order": 2, "steps": 2}}, 0.045),
        ("predictive", {"computation_delay": 0.01}, 0.01),
        ("predictive", {"env": make()}, 0.085),
        ("predictive", {"env": make(computation_delay=0.025)}, 0.025),
        ("predictive", {"computation_delay": ComputationModel(1, 2, control_time=0.002)}, 0.012),
        ("lqr", {"computation_delay": ComputationModel(1, 2, control_time=0.002)}, 0.002),
        (Constant(0), {}, 0.025),
    ],
)
def test_each_policy_pays_its_own_computation(policy, arguments, delay):
    assert evaluate(policy, episodes=1, duration=0.2, **arguments).computation_delay == pytest.approx(delay)


def test_a_controller_object_scores_as_its_name_unless_made_for_another_world():
    env, by_name = make(), evaluate("predictive", episodes=3).cost
    np.testing.assert_array_equal(evaluate(make_policy("predictive", env), env, episodes=3).cost, by_name)
    misled = evaluate(make_policy("lqr", make(gain=2)), episodes=3).cost
    np.testing.assert_allclose(misled, evaluate("lqr", episodes=3, nominal={"gain": 2}).cost)


def test_divergence_is_counted_and_never_cheap():
    fleeing, unstable = evaluate(Constant(1), episodes=20), evaluate("baseline", episodes=20, system_delay=0.56)
    assert fleeing.diverged.all() and 0 < unstable.diverged.sum() < 20
    survivors = ~unstable.diverged
    assert min(fleeing.cost.min(), unstable.cost[~survivors].min()) > unstable.cost[survivors].max()
    assert fleeing.rmse.min() > 5


def test_an_unstable_loop_without_a_limit_stays_finite():
    scores = evaluate("truncated", episodes=2, system_delay=1, max_error=None, max_command=1e12, duration=300)
    assert np.isfinite([scores.cost, scores.rmse, scores.returns]).all() and scores.diverged.all()


def test_refusals():
    class TooMany:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return -observation, None

    with pytest.raises(InputError, match=r"must return an action of shape \(1,\)"):
        evaluate(TooMany(), episodes=14)
    with pytest.raises(InputError, match="TimeLimit"):
        evaluate("lqr", make(max_episode_steps=5))
    with pytest.raises(InputError, match="did you mean 'DelayedPendulum-v0'"):
        evaluate("lqr", "DelayedPendulm-v0")


@pytest.mark.parametrize(("name", "most"), [("lqr", 1.02), ("exact_predictive", 1.01), ("predictive", 1.04)])
def test_good_controllers_come_close_to_the_optimum(name, most):
    vector = gym.make_vec(ENV, 30)
    vector.reset(seed=seeds.REPORTING)
    optimum, cost = (
        optimal_cost(vector),
        evaluate(name, episodes=30, options={} if name == "lqr" else tune(name, episodes=8)).cost,
    )
    assert (cost >= optimum * (1 - 1e-7)).all() and cost.mean() < most * optimum.mean()


def test_tuning_keeps_fixed_options_repeats_and_uses_no_reported_seed(monkeypatch):
    used, score = set(), families.costs_of
    monkeypatch.setattr(
        families, "costs_of", lambda policy, settings, seeds: (used.update(seeds), score(policy, settings, seeds))[1]
    )
    first, second = (tune("observer", options={"k2": 3}, episodes=4, duration=5) for _ in range(2))
    assert first == second and first["k2"] == 3 and set(first) == {"k1", "k2", "gamma"}
    with pytest.raises(InputError, match="seed"):
        evaluate("pd", seed=min(used))


def test_tuning_a_nonlinear_plant_ends_at_the_best_gains_for_all_its_episodes():
    env, short, played = "DelayedPendulum-v0", {"duration": 3}, range(seeds.TUNING, seeds.TUNING + 4)
    found = tune("predictive", env, options={"order": 2}, episodes=len(played), **short)

    def cost(options):
        settings = PlantTask(env, short).settings_for(Design.of("predictive", options), observation="measured")
        return families.costs_of(find_controller("predictive")(settings, options), settings, played).mean()

    nearby = [cost(found | {gain: found[gain] * factor}) for gain in ("k1", "k2", "gamma") for factor in (0.9, 1.1)]
    assert cost(found) < 1.0005 * min(nearby)


@pytest.mark.parametrize("env_id", BUILT_IN)
def test_an_agent_is_charged_the_delay_of_the_default_environment(env_id):
    trained_under = gym.make(env_id).unwrapped.settings
    assert PlantTask(env_id).settings().to_dict() == trained_under.to_dict()
    assert evaluate("predictive", env_id, episodes=1, duration=0.2).computation_delay > trained_under.computation_time


def test_no_overshoot_is_not_printed_with_a_minus_sign():
    overshoot = evaluate("lqr", episodes=4, reference="step", duration=4).overshoot
    assert (overshoot == 0).any() and not np.signbit(overshoot).any()
