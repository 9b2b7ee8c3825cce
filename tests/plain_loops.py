"""Tiny models, and the plain Gymnasium loop that their scores are tested against."""

import numpy as np
import torch
from helpers import make
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from baselines import compare, evaluate
from baselines.tasks.seeds import REPORTING

SHORT = {"duration": 2, "max_error": None}
EPISODES = 5


def plain_loop(begin, env=None):
    """`begin` gives each episode its function from an observation to an action."""
    env, costs = env or make(**SHORT), np.zeros(EPISODES)
    for index in range(EPISODES):
        act, (observation, _), over = begin(), env.reset(seed=REPORTING + index), False
        while not over:
            observation, _, terminated, truncated, info = env.step(np.ravel(act(observation)))
            costs[index] += 0.1 * info["cost"]
            over = terminated or truncated
    return costs


def costs_of(policy, *env, **more):
    return evaluate(policy, *env, episodes=EPISODES, **SHORT, **more).cost


def ranked(policies, *env, **more):
    return {row["policy"]: row for row in compare(policies, *env, episodes=EPISODES, **SHORT, **more).summary}


def trained(env, seed=0, algorithm=PPO):
    own = {"n_steps": 32, "batch_size": 32, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 200}
    model = algorithm("MlpPolicy", env, seed=seed, **own).learn(64)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.add_(0.05 * torch.randn_like(weights))
    return model


def acting(model, seen=lambda observation: observation):
    return lambda: lambda observation: model.predict(seen(observation), deterministic=True)[0]


def normalised(seed, algorithm=PPO):
    env = VecNormalize(DummyVecEnv([lambda: make(**SHORT)] * 2))
    model = trained(env, seed, algorithm)
    return model, env, plain_loop(acting(model, env.normalize_obs))
