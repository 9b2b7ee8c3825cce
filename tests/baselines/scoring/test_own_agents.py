"""Agents from elsewhere score what a loop written by hand gives, or are refused."""

import warnings
from collections import OrderedDict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from gymnasium import wrappers
from helpers import ENV, make
from sb3_contrib import ARS, TQC, CrossQ, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import baselines
from baselines import evaluate, load_agent
from baselines.learning.networks import one_thread
from baselines.tasks.seeds import REPORTING
from delay_gym import InputError
from delay_gym.wrappers import DelayAction

SHORT = {"duration": 2, "max_error": None}


@pytest.fixture(autouse=True)
def single_thread():
    with one_thread():
        yield


def trained(env, algorithm=PPO, policy="MlpPolicy"):
    """A few steps, and then weights large enough for every input to matter."""
    own = {"n_steps": 32, "batch_size": 32, "n_epochs": 1} if algorithm in (PPO, RecurrentPPO) else {"buffer_size": 200}
    model = algorithm(policy, env, seed=0, **own).learn(64)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.add_(0.05 * torch.randn_like(weights))
    return model


def by_hand(model, env, episodes=3, seen=lambda observation: observation):
    costs = np.zeros(episodes)
    for index in range(episodes):
        if hasattr(env, "env_method"):
            env.seed(REPORTING + index)
        observation, state, over = (
            env.reset() if hasattr(env, "env_method") else env.reset(seed=REPORTING + index)[0],
            None,
            False,
        )
        while not over:
            action, state = model.predict(seen(observation), state, deterministic=True)
            observation, _, *flags, info = env.step(action)
            costs[index], over = (
                costs[index] + 0.1 * (info[0] if isinstance(info, list) else info)["cost"],
                np.any(flags),
            )
    return costs


def same(scores, expected):
    np.testing.assert_allclose(scores.cost, expected, rtol=1e-4)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_are_used_or_missed(algorithm, cli):
    env = VecNormalize(DummyVecEnv([lambda: make(**SHORT)]))
    model = trained(env, algorithm)
    model.save("model.zip"), env.save("stats.pkl")
    expected = by_hand(model, make(**SHORT), seen=env.normalize_obs)
    for policy, world in (
        (model, ENV),
        (load_agent("model.zip", statistics="stats.pkl"), ENV),
        (algorithm.load("model.zip"), env),
    ):
        same(evaluate(policy, world, episodes=3, observation="augmented", **SHORT), expected)
    row = cli("evaluate model.zip --option statistics=stats.pkl --episodes 3 --duration 2 --max-error none --json")[1][
        "summary"
    ][0]
    assert row["cost"] == pytest.approx(expected.mean(), rel=1e-4) and env.training
    with pytest.raises(InputError, match="statistics"):
        evaluate(algorithm.load("model.zip"), observation="augmented")


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("reference", ["sine", "chirp", "constant"])
def test_a_model_that_needs_no_statistics_is_not_doubted(algorithm, reference, tmp_path):
    trained(make(reference=reference, **SHORT), algorithm).save(tmp_path / "model.zip")
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert evaluate(load_agent(tmp_path / "model.zip"), episodes=1, reference=reference, **SHORT).cost > 0


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"frame_stack": 3},
        {"env_wrapper": [{"gymnasium.wrappers.RescaleAction": {"min_action": 0, "max_action": 1}}]},
    ],
)
def test_an_rl_zoo_folder_is_taken_as_it_is(more, cli):
    given, name = SHORT | {"system_delay": 0.15, "observation": "predicted"}, "DelayedDoubleIntegrator-v0"
    normaliser = VecNormalize(
        DummyVecEnv([lambda: wrappers.RescaleAction(make(**given), 0, 1) if "env_wrapper" in more else make(**given)])
    )
    env = VecFrameStack(normaliser, 3) if "frame_stack" in more else normaliser
    model = trained(env)
    Path("zoo", name).mkdir(parents=True)
    model.save(f"zoo/{name}.zip"), normaliser.save(f"zoo/{name}/vecnormalize.pkl")
    Path("zoo", name, "config.yml").write_text(yaml.dump(OrderedDict(normalize=True, **more)))
    Path("zoo", name, "args.yml").write_text(yaml.dump(OrderedDict(algo="ppo", env=name, env_kwargs=given)))
    normaliser.training = False
    for source in ("zoo", f"zoo/{name}.zip"):
        result = cli(f"evaluate {source} --episodes 3 --json")[1]
        assert (
            result["summary"][0]["cost"] == pytest.approx(by_hand(model, env).mean(), rel=1e-4)
            and not result["warnings"]
        )


def test_the_kind_of_observation_is_recognised_or_doubted(cli):
    env = make(observation="predicted", system_delay=0.15, **SHORT)
    model = trained(env)
    model.save("model.zip")
    same(evaluate(model, episodes=3, system_delay=0.15, **SHORT), expected := by_hand(model, env))
    with pytest.warns(UserWarning, match="fit 'augmented' and 'predicted'; 'augmented' is assumed"):
        evaluate(PPO.load("model.zip"), episodes=1, system_delay=0.15)
    with pytest.warns(UserWarning, match="'predicted' is assumed"):
        assert evaluate(PPO.load("model.zip"), episodes=1).settings.observation == "predicted"
    result = baselines.compare(
        {"mine": "model.zip"}, episodes=3, options={"mine": {"observation": "predicted"}}, system_delay=0.15, **SHORT
    )
    assert result.summary[0]["cost"] == pytest.approx(expected.mean(), rel=1e-4) and not result.warnings


class Three(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(3)

    def action(self, action):
        return np.array([0.2 * (action - 1)], np.float32)


@pytest.mark.parametrize(
    ("wrap", "algorithm", "alone"),
    [
        (lambda env: wrappers.RescaleAction(env, 0, 1), PPO, None),
        (Three, DQN, "Discrete"),
        (lambda env: wrappers.FrameStackObservation(env, 3), PPO, "frame stack"),
        (lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 4), PPO, "frame stack"),
        (wrappers.NormalizeObservation, PPO, ""),
        (lambda env: DummyVecEnv([lambda: DelayAction(env, 2)]), PPO, ""),
    ],
)
def test_an_agent_is_scored_behind_its_wrappers(wrap, algorithm, alone, tmp_path):
    env = wrap(make(**SHORT))
    trained(env, algorithm).save(tmp_path / "model.zip")
    model = algorithm.load(tmp_path / "model.zip")
    scores = evaluate(model, env, episodes=3)
    env.update_running_mean = False
    same(scores, expected := by_hand(model, env))
    if alone:
        with pytest.raises(InputError, match=alone):
            evaluate(model)
    elif alone is None:
        with pytest.warns(UserWarning, match="RescaleAction"):
            same(evaluate(model, episodes=3, **SHORT), expected)


def test_what_would_be_ignored_is_refused():
    delayed, other = DummyVecEnv([lambda: DelayAction(make(), 2)]), DummyVecEnv([make, lambda: make(gain=2)])
    remote = SubprocVecEnv([lambda: DelayAction(gym.make(ENV, plant="pendulum"), 2)], "spawn")
    cut = gym.make_vec(ENV, 2, max_episode_steps=20)
    for env, message in (
        (delayed, "DelayAction"),
        (remote, "DelayAction"),
        (other, "environment 1 differs.*gain"),
        (cut, "duration=2"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate("lqr", env)
    assert remote.reset().shape[0] == 1
    remote.close()
    with pytest.raises(InputError, match="DelayAction"):
        baselines.compare({"mine": lambda seen: seen[:1]}, delayed)
    for env in (DelayAction(make(), 2), make(max_episode_steps=20), cut):
        env.reset(seed=0)
        with pytest.raises(InputError, match=r"DelayAction|max_episode_steps"):
            baselines.optimal_cost(env)
    same(
        evaluate("lqr", gym.make_vec(ENV, 2, "sync", max_episode_steps=500), episodes=2),
        evaluate("lqr", episodes=2).cost,
    )


def test_a_recurrent_agent_keeps_its_memory_behind_the_residual_wrapper():
    env = baselines.ResidualWrapper(make(**SHORT))
    model = trained(env, RecurrentPPO, "MlpLstmPolicy")
    same(evaluate(env.policy(model), episodes=3, **SHORT), by_hand(model, env))


@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [(TQC, "MlpPolicy"), (CrossQ, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy"), (ARS, "MlpPolicy")],
)
def test_zips_of_sb3_contrib(algorithm, policy, tmp_path):
    model = (
        ARS(policy, make(**SHORT), zero_policy=False, seed=0)
        if algorithm is ARS
        else trained(make(**SHORT), algorithm, policy)
    )
    model.save(tmp_path / "model.zip")
    same(evaluate(load_agent(tmp_path / "model.zip"), episodes=3, **SHORT), by_hand(model, make(**SHORT)))


@pytest.mark.parametrize("episodes", [1, 3, 14])
def test_functions_and_modules(episodes):
    layer = torch.nn.Sequential(torch.nn.Linear(14, 1, bias=False), torch.nn.Dropout(0.5))
    layer[0].weight.data = -torch.eye(14)[:1] / 5 - 2 * torch.eye(14)[1:2] / 5
    expected = evaluate("pd", episodes=episodes, **SHORT).cost
    for policy in (
        layer,
        torch.jit.script(layer),
        lambda seen: -(seen[:, :1] + 2 * seen[:, 1:2]) / 5,
        lambda seen: -(seen[:, 0] + 2 * seen[:, 1]) / 5,
        lambda seen: -(seen[0] + 2 * seen[1]) / 5,
        lambda seen: [-np.sum(seen[..., :2] * [1, 2]) / 5],
    ):
        same(evaluate(policy, episodes=episodes, **SHORT), expected)
    assert layer.training


def test_a_network_pays_for_its_actor_alone():
    hardware = {"episodes": 1, "computation_delay": {"operation_time": 1e-6}, **SHORT}
    assert evaluate(PPO("MlpPolicy", make()), **hardware).computation_delay == pytest.approx(
        0.025 + 1e-6 * (14 * 64 + 64 * 64 + 64)
    )
    assert evaluate(torch.nn.Linear(14, 1), **hardware).computation_delay == pytest.approx(0.025014)

    def policy(seen):
        return np.zeros((len(seen), 1))

    with pytest.warns(UserWarning, match="states neither"):
        assert evaluate(policy, **hardware).computation_delay == 0.025
    policy.operations = 1000
    assert evaluate(policy, **hardware).computation_delay == pytest.approx(0.026)
    policy.computation_delay = "40ms"
    assert evaluate(policy, **hardware).computation_delay == 0.04
