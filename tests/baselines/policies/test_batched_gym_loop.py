"""Networks that play side by side in other people's environments, against one episode at a time."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.classic_control import PendulumEnv
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from baselines import evaluate
from baselines.policies import batched_gym_loop
from baselines.policies.plain_loop import PlainLoop

SHORT = {"episodes": 7, "duration": "30 steps"}


@pytest.fixture
def plain_loops(monkeypatch):
    """A list that grows whenever episodes are played one by one."""
    calls, original = [], PlainLoop._one_by_one
    monkeypatch.setattr(PlainLoop, "_one_by_one", lambda *given: (calls.append(1), original(*given))[1])
    return calls


def untrained(kind, env, **more):
    return kind("MlpPolicy", env, seed=0, device="cpu", **({} if kind is PPO else {"buffer_size": 10}), **more)


@pytest.mark.parametrize(
    ("kind", "env", "delays"),
    [
        (PPO, "InvertedPendulum-v5", {}),
        (PPO, "InvertedDoublePendulum-v5", {"system_delay": (0.0, 0.1), "jitter": 0.02, "loss": 0.1}),
        (SAC, "HalfCheetah-v5", {"measurement_delay": "1 step"}),
        (DQN, "CartPole-v1", {"system_delay": "1 step", "neutral_action": 0}),
    ],
)
def test_a_batch_acts_as_the_plain_loop_to_the_last_bit(kind, env, delays, plain_loops):
    model = untrained(kind, env)
    quick = evaluate(model, env, record=True, **SHORT, **delays)
    fewer = evaluate(model, env, **SHORT | {"episodes": 4}, **delays)
    assert not plain_loops
    plain = evaluate(model, env, record=True, one_by_one=True, **SHORT, **delays)
    assert plain_loops and (quick.returns == plain.returns).all() and (fewer.returns == plain.returns[:4]).all()
    for name, rows in plain.trajectories.items():
        np.testing.assert_array_equal(quick.trajectories[name], rows)
    assert not any(layer._forward_hooks for layer in model.policy.modules())


def test_a_normaliser_goes_along(plain_loops):
    model = untrained(PPO, VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")])), n_steps=64).learn(64)
    quick = evaluate(model, "Pendulum-v1", **SHORT).returns
    assert not plain_loops and (quick == evaluate(model, "Pendulum-v1", one_by_one=True, **SHORT).returns).all()


def test_a_batch_that_rounds_otherwise_is_not_believed(monkeypatch):
    model = untrained(SAC, "HalfCheetah-v5")
    monkeypatch.setattr(batched_gym_loop, "_row_by_row", lambda network: contextlib.nullcontext())
    quick, plain = (evaluate(model, "HalfCheetah-v5", one_by_one=each, **SHORT).returns for each in (False, True))
    assert (quick == plain).all()


def test_an_environment_that_remembers_earlier_episodes_is_found_out(monkeypatch):
    reset = PendulumEnv.reset

    def heavier_each_time(self, **given):
        self.m += 0.1
        return reset(self, **given)

    monkeypatch.setattr(PendulumEnv, "reset", heavier_each_time)
    model = untrained(PPO, "Pendulum-v1")
    quick, plain = (evaluate(model, "Pendulum-v1", one_by_one=each, **SHORT).returns for each in (False, True))
    assert (quick == plain).all()


@pytest.mark.filterwarnings("ignore:the policy comes from")
def test_what_is_not_recognised_plays_one_by_one(monkeypatch, plain_loops):
    spec = gym.envs.registration.EnvSpec("Mine-v0", lambda: PendulumEnv(), max_episode_steps=30)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    model = untrained(PPO, "Pendulum-v1")
    cases = [
        (model, "Mine-v0"),
        (model, gym.make("Pendulum-v1")),
        (lambda observation: model.predict(observation, deterministic=True)[0], "Pendulum-v1"),
        (untrained(PPO, "Pendulum-v1", policy_kwargs={"activation_fn": torch.nn.Mish}), "Pendulum-v1"),
    ]
    for count, (policy, env) in enumerate(cases, 1):
        evaluate(policy, env, **SHORT)
        assert len(plain_loops) == count
