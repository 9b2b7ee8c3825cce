"""Controllers, yardsticks, learners and users' policies with chunks."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV
from scipy.optimize import lsq_linear
from stable_baselines3 import PPO

import baselines
from baselines.learning.recipe import Recipe
from baselines.learning.training import train
from baselines.tasks.plant_task import PlantTask
from baselines.yardsticks.yardstick import yardstick

SLOW = {"computation_delay": 0.4, "chunk": {"length": 16, "every": 4}}
PLANNERS = ["lqr", "lqg", "mpc", "markov", "predictive", "exact_predictive"]


def least_costs(evaluation):
    settings = evaluation.settings
    return yardstick(PlantTask(settings), settings.period, evaluation.seed.tolist()).costs


def plain_cost(act, seed=1_000_000, **settings):
    env = gym.make(ENV, **settings)
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        observation, _, terminated, truncated, info = env.step(act(observation))
        total += 0.1 * info["cost"]
        ended = terminated or truncated
    return total


def test_thinking_for_four_periods_costs_mpc_no_more_than_the_same_delay_on_the_link():
    slow = baselines.evaluate("mpc", episodes=20, **SLOW)
    quick = baselines.evaluate("mpc", episodes=20, computation_delay=0, system_delay=0.6)
    assert slow.cost.mean() == pytest.approx(quick.cost.mean(), rel=0.03)


def test_chunks_bridge_the_outages_of_a_wireless_link():
    link = {"scenario": "wireless", "episodes": 60, "split": "validation"}
    plain, chunked = (baselines.evaluate("markov", chunk=chunk, **link) for chunk in (None, 16))
    least = least_costs(plain)
    assert np.mean(least / chunked.cost) > np.mean(least / plain.cost) + 0.09
    assert not chunked.diverged.any()


@pytest.mark.parametrize("starts", ["observation", "arrival"])
@pytest.mark.parametrize("name", PLANNERS)
def test_a_plan_beats_a_held_command_and_not_the_yardstick(name, starts):
    task = {"computation_delay": 0.43, "chunk": {"length": 16, "every": 5, "starts": starts}, "episodes": 4}
    planned, held = (baselines.evaluate(name, options={"plan": plan}, **task) for plan in (True, False))
    assert (planned.repeats, held.repeats) == (False, True)
    assert np.all(planned.cost >= least_costs(planned) * (1 - 1e-9))
    assert planned.cost.mean() < held.cost.mean()


@pytest.mark.parametrize("starts", ["observation", "arrival"])
def test_the_yardstick_is_least_squares_over_all_entries(starts):
    task = {"computation_delay": 0.13, "chunk": {"length": 4, "every": 2, "starts": starts}, "duration": 1.6}
    task |= {"jitter": 0.1, "loss": 0.2, "command_weight": 0, "max_error": None}
    env = gym.make(ENV, **task)
    # A step of one period shows the errors only at its end, so the cost's terms are read from the simulator.
    simulator = env.unwrapped.simulator

    def errors(entries):
        env.reset(seed=1_000_000)
        rows = [
            simulator.now.error[:, 0] * np.sqrt([0.1, 0.01])
            for chunk in entries.reshape(8, 4, 1)
            for _ in simulator.decide(chunk, chunk.shape)
        ]
        return np.ravel(rows)

    free = errors(np.zeros(32))
    effects = np.column_stack([errors(unit) - free for unit in np.eye(32)])
    best = 2 * lsq_linear(effects, -free, (-1, 1), method="bvls").cost
    assert least_costs(baselines.evaluate("lqr", episodes=1, **task))[0] == pytest.approx(best, rel=1e-6)


def feedback(observation):
    return np.clip(-0.05 * observation[..., :1] - 0.1 * observation[..., 1:2], -1, 1)


def fading(observation):
    return feedback(observation)[..., None, :] * np.linspace(1, 0, 16)[:, None]


@pytest.mark.parametrize("policy", [fading, lambda observation: fading(np.ravel(observation))[None]])
def test_a_users_chunk_is_scored_as_a_plain_loop_does(policy):
    played = baselines.evaluate(policy, episodes=3, max_error=None, **SLOW)
    assert played.cost[0] == pytest.approx(plain_cost(fading, max_error=None, **SLOW), rel=1e-6)
    assert not played.repeats


def test_one_action_is_repeated_and_marked():
    played = baselines.evaluate(feedback, episodes=3, max_error=None, **SLOW)
    repeated = plain_cost(lambda observation: np.tile(feedback(observation), (16, 1)), max_error=None, **SLOW)
    assert played.cost[0] == pytest.approx(repeated, rel=1e-6)
    assert "mine†" in str(baselines.compare({"mine": feedback, "lqr": "lqr"}, episodes=2, **SLOW))


def test_a_larger_policy_decides_less_often_and_the_actuator_keeps_its_period():
    task = {"computation_delay": {"operation_time": 2e-6}, "chunk": {"length": 32, "every": "asap"}, "episodes": 2}
    small, large = (baselines.evaluate(name, **task) for name in ("baseline", "mpc"))
    assert small.settings.period == large.settings.period == 0.1
    assert small.settings.every == 1
    assert large.settings.every == np.ceil(large.computation_delay / 0.1) > 1


@pytest.mark.parametrize("learner", ["ppo", "sac"])
def test_learners_train_on_chunks(learner, tmp_path):
    Recipe.of(learner, PlantTask(settings=SLOW), 0, {"timesteps": 64}).write(tmp_path)
    train(tmp_path)
    agent = baselines.load_agent(tmp_path)
    played = baselines.evaluate(agent, episodes=1, max_error=None, **SLOW)
    by_hand = plain_cost(lambda observation: agent.predict(observation)[0], max_error=None, **SLOW)
    assert played.cost[0] == pytest.approx(by_hand, rel=1e-4)


def test_a_frame_shows_the_plan_ahead_of_the_present():
    def frame(last_entries):
        env = gym.make(ENV, render_mode="rgb_array", **SLOW)
        env.reset(seed=0)
        env.step(np.vstack([np.zeros((8, 1)), np.full((8, 1), last_entries)]))
        return env.render()

    assert (frame(0.0) != frame(0.5)).any()


def test_a_planner_undoes_the_blend():
    task = {"max_command": 500, "computation_delay": 0.03, "episodes": 2}
    plain = baselines.evaluate("lqr", chunk={"length": 10, "every": 4}, **task)
    with pytest.warns(UserWarning, match="may oscillate"):
        blended = baselines.evaluate("lqr", chunk={"length": 10, "every": 4, "blend": 0.7}, **task)
    np.testing.assert_allclose(blended.cost, plain.cost, rtol=1e-4)


def test_a_model_of_single_actions_fills_a_chunk_in_a_batch_too():
    model = PPO("MlpPolicy", gym.make(ENV, observation="measured"), seed=0)
    quick, plain = (baselines.evaluate(model, chunk=4, episodes=2, one_by_one=each) for each in (False, True))
    np.testing.assert_allclose(quick.cost, plain.cost, rtol=1e-5)
