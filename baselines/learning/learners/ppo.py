"""Stable-Baselines3's PPO, on many environments and large batches."""

from stable_baselines3 import PPO

from baselines.learning import sb3_trainee
from baselines.learning.learners.base import Learner, perceptron_operations

_SMALL = {
    **sb3_trainee.SHARED,
    "timesteps": 500_000,
    "n_envs": 64,
    "normalize_rewards": True,
    "learning_rate": 1.5e-3,
    "gamma": 0.95,
    "batch_size": 512,
    "n_steps": 64,
    "n_epochs": 8,
    "gae_lambda": 0.9,
    "clip_range": 0.2,
    "ent_coef": 0.01,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
    "log_std_init": -1.0,
}
# Telling one link from another takes longer episodes, and a reward that still slopes where a wrong guess costs much.
_HISTORY = {
    "changes": 10,
    "normalize_observations": True,
    "timesteps": 4_000_000,
    "episode_steps": 100,
    "cost_scale": 0.15,
    "gamma": 0.95,
    "n_epochs": 5,
    "net_arch": [64, 64],
    "gae_lambda": 0.9,
    "ent_coef": 0.005,
}
LEARNER = Learner(
    preset=_SMALL
    | {
        "timesteps": 4_000_000,
        "n_envs": 256,
        "n_steps": 50,
        "batch_size": 1600,
        "n_epochs": 4,
        "net_arch": [32, 32],
        "learning_rate": 2e-3,
        # Near the reference the critic's errors would bias the policy: lean on real rewards, and keep exploring.
        "gae_lambda": 0.98,
        "ent_coef": 0.03,
        "log_std_init": -1.5,
        "episode_steps": None,
        "gamma": None,
        "normalize_cost": True,
    },
    trainee=sb3_trainee.trainee_of(PPO),
    operations=perceptron_operations,
    variants=sb3_trainee.VARIANTS | {"history": _HISTORY},
    first_preset=_SMALL,
    few_timesteps=1_000_000,
    first_look=150_000,
)
