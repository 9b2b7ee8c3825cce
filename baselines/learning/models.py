"""Builds the Stable-Baselines3 model of a recipe."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor, VecNormalize

from baselines.learning.recipe import Recipe
from baselines.learning.vec_env import AdaptedVecEnv, NativeVecEnv

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3}
_OUR_OWN = ("timesteps", "n_envs", "episode_steps", "cost_scale", "history", "residual", "normalize", "activation")


class _CentredReward(VecEnvWrapper):
    """Takes 1 off every reward, and off those that a terminated episode misses.

    The best policy stays the same, but the critic need not learn a large constant under a small signal.
    """

    def __init__(self, venv: VecEnv, gamma: float) -> None:
        super().__init__(venv)
        self._missed = gamma / (1 - gamma)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observation, reward, ended, infos = self.venv.step_wait()
        reward = reward - 1
        for slot in np.flatnonzero(ended):
            reward[slot] -= 0 if infos[slot]["TimeLimit.truncated"] else self._missed
        return observation, reward, ended, infos


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small are slower on more threads, and their last bits would depend on the count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@one_thread()
def make_model(recipe: Recipe, *, for_training: bool) -> Any:
    chosen, settings = recipe.hyperparameters, recipe.settings_in(recipe.task)
    scale = chosen["cost_scale"]
    weights = {
        "error_weights": np.multiply(scale, settings.error_weights),
        "command_weight": scale * settings.command_weight,
    }
    venv: VecEnv = NativeVecEnv(
        chosen["n_envs"], max_episode_steps=chosen["episode_steps"], **(settings.given() | weights)
    )
    venv = VecMonitor(AdaptedVecEnv(venv, recipe.adapter(settings)))
    if settings.reward == "bounded" and chosen["gamma"] < 1:
        venv = _CentredReward(venv, chosen["gamma"])
    venv = VecNormalize(
        venv,
        norm_obs=chosen["normalize_observations"],
        norm_reward=chosen["normalize_rewards"],
        gamma=chosen["gamma"],
    )
    arguments = {key: value for key, value in chosen.items() if not key.startswith(_OUR_OWN)}
    network: dict[str, Any] = {key: arguments.pop(key) for key in ("net_arch", "log_std_init") if key in arguments}
    network["activation_fn"] = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}[chosen["activation"]]
    if "action_noise" in arguments:
        inputs = settings.plant.inputs
        arguments["action_noise"] = NormalActionNoise(np.zeros(inputs), np.full(inputs, arguments["action_noise"]))
    if not for_training and "buffer_size" in arguments:
        arguments["buffer_size"] = 1
    # Seeding is global, so merely opening a run must not do it.
    seed = recipe.seed if for_training else None
    with torch.random.fork_rng(devices=[], enabled=not for_training):
        return ALGORITHMS[recipe.algorithm](
            "MlpPolicy", venv, policy_kwargs=network, seed=seed, device="cpu", **arguments
        )
