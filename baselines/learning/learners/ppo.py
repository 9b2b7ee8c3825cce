"""Stable-Baselines3's PPO, on many environments and large batches."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from stable_baselines3 import PPO

from baselines.learning.hyperparameters import Fraction
from baselines.learning.sb3_trainee import VARIANTS, Sb3Hyperparameters, Sb3Trainee
from baselines.learning.trainee import Learner
from delay_gym import values

_MOST_ROLLOUT_STEPS = 10**7


@dataclass(frozen=True, kw_only=True)
class PpoHyperparameters(Sb3Hyperparameters):
    n_steps: Annotated[int, 2, 100_000] = 64  # of each environment in a rollout
    n_epochs: Annotated[int, 1, 1000] = 8  # passes over a rollout
    gae_lambda: Fraction = 0.9  # how far advantages lean on real rewards, and not on the critic
    clip_range: float = 0.2  # how far an action's probability ratio may move from 1
    ent_coef: float = 0.01  # the entropy's weight in the loss
    vf_coef: float = 0.5  # the critic's weight in the loss
    max_grad_norm: float = 0.5  # longer gradients are cut to this
    log_std_init: Annotated[float, -20, 5] = -1.0  # of the exploration noise, at the start
    use_sde: bool = False  # explore by state-dependent noise (gSDE), drawn once per rollout
    sde_sample_freq: Annotated[int, -1, 100_000] = -1  # or, unless -1, drawn for each so many steps

    takes_discrete_actions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_envs * self.n_steps > _MOST_ROLLOUT_STEPS:
            raise values.refuse("n_steps", self.n_steps, f"at most {_MOST_ROLLOUT_STEPS:,} divided by n_envs")


_SMALL = PpoHyperparameters(
    timesteps=500_000,
    n_envs=64,
    learning_rate=1.5e-3,
    batch_size=512,
    episode_steps=50,
    gamma=0.95,
    normalize_rewards=True,
)
_LARGE = dataclasses.replace(
    _SMALL,
    timesteps=4_000_000,
    n_envs=256,
    n_steps=50,
    batch_size=1600,
    n_epochs=4,
    net_arch=(32, 32),
    learning_rate=2e-3,
    # Near the reference the critic's errors would bias the policy: lean on real rewards, and keep exploring.
    gae_lambda=0.98,
    ent_coef=0.03,
    log_std_init=-1.5,
    episode_steps=None,
    gamma=None,
    normalize_cost=True,
)
# Telling one link from another takes longer episodes, and a reward that still slopes where a wrong guess costs much.
_HISTORY = {
    "changes": 10,
    "normalize_observations": True,
    "episode_steps": 100,
    "cost_scale": 0.15,
    "gamma": 0.95,
    "n_epochs": 5,
    "net_arch": [64, 64],
    "gae_lambda": 0.9,
    "ent_coef": 0.005,
}
# The paper's for MuJoCo, with the normalisation that RL Zoo adds.
_GYM = PpoHyperparameters(
    timesteps=1_000_000,
    n_envs=1,
    n_steps=2048,
    n_epochs=10,
    batch_size=64,
    learning_rate=3e-4,
    anneal=False,
    gamma=0.99,
    gae_lambda=0.95,
    ent_coef=0.0,
    log_std_init=0.0,
    normalize_observations=True,
    normalize_rewards=True,
)
_SHORT = {"timesteps": 100_000, "learning_rate": 1e-3, "normalize_observations": False, "normalize_rewards": False}
# RL Zoo's.
_GYM_OPTIONS: dict[str, dict[str, Any]] = {
    "Pendulum-v1": _SHORT | {"n_envs": 4, "n_steps": 1024, "gamma": 0.9, "use_sde": True, "sde_sample_freq": 4},
    "CartPole-v1": _SHORT
    | {"n_envs": 8, "n_steps": 32, "batch_size": 256, "n_epochs": 20, "gamma": 0.98, "gae_lambda": 0.8, "anneal": True},
    "Acrobot-v1": {"n_envs": 16, "n_steps": 256, "n_epochs": 4, "gae_lambda": 0.94},
    "MountainCar-v0": {"n_envs": 16, "n_steps": 16, "n_epochs": 4, "gae_lambda": 0.98},
}
LEARNER = Learner(
    preset=_LARGE,
    trainee=functools.partial(Sb3Trainee, PPO),
    variants=VARIANTS | {"history": _HISTORY},
    earlier_presets={1: _SMALL},
    few_timesteps=1_000_000,
    first_look=150_000,
    gym_preset=_GYM,
    gym_options=_GYM_OPTIONS,
)
