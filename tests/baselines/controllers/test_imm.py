"""The interacting multiple-model controller, against the simulator's truth and the exact optimum."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, V2

import baselines
from baselines.yardsticks.optimum import optimal_costs


def scores(name, episodes=30, **settings):
    played = baselines.evaluate(name, episodes=episodes, split="validation", **settings)
    return optimal_costs(played.settings, played.seed.tolist()) / played.cost


@pytest.mark.parametrize("settings", [{}, {"system_delay": 0.33, "measurement_delay": 0.14, "max_command": 100}])
def test_with_nothing_to_identify_it_is_near_the_optimum(settings):
    assert scores("imm", 8, **settings).mean() > 0.98


def test_it_holds_a_set_point_against_a_load_on_a_plant_with_two_inputs():
    plant = {"num": [[[2], [0.5]], [[-0.4], [1]]], "den": [[[3, 1], [1, 1]], [[2, 1], [1, 1]]]}
    task = {"reference": {"kind": "step", "initial": 1, "final": 2}, "disturbance": {"bias": 0.2}, "duration": 30}
    played = baselines.evaluate("imm", V2, plant=plant, gain=(0.7, 1.3), actuator_rate=(3, 8), episodes=3, **task)
    assert played.rmse.max() < 0.02


def test_it_finds_the_gain_the_lag_and_the_force():
    env = gym.make(ENV, scenario="uncertain", system_delay=0.23)
    policy = baselines.make_policy("imm", env)
    observation, state = env.reset(seed=4)[0], None
    for _ in range(150):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
    mean = state[0][0, -policy.memory_rows + 1 :]
    truth = env.unwrapped.simulator.now
    force, gain, theta = mean[3:6]
    lag = np.interp(theta, [-1, 1], [1 / 7.5, 1 / 2.5])
    assert (force, gain, lag) == pytest.approx((truth.force.item(), truth.gain.item(), 1 / truth.rate.item()), abs=0.03)


@pytest.mark.parametrize("scenario", ["field", "handover"])
def test_it_beats_the_controllers_that_know_only_the_link_or_only_the_draws(scenario):
    ours, *others = (scores(name, scenario=scenario).mean() for name in ("imm", "markov", "adaptive"))
    assert ours > max(others) + 0.08


def test_it_holds_an_episode_in_which_a_weak_actuator_saturates():
    episode = {"scenario": "uncertain", "seed": 2_000_471, "episodes": 1}
    held = baselines.evaluate("imm", **episode)
    assert held.cost[0] < 1.1 * optimal_costs(held.settings, [2_000_471])[0]
