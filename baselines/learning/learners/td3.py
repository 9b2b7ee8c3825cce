"""Stable-Baselines3's TD3."""

import functools
from dataclasses import dataclass
from typing import Annotated

from stable_baselines3 import TD3

from baselines.learning.sb3_trainee import GYM_OFF_POLICY, OFF_POLICY, VARIANTS, OffPolicyHyperparameters, Sb3Trainee
from baselines.learning.trainee import Learner


@dataclass(frozen=True, kw_only=True)
class Td3Hyperparameters(OffPolicyHyperparameters):
    action_noise: float = 0.2  # the standard deviation of the exploration noise
    target_policy_noise: float = 0.05  # and of the noise on the target's action
    policy_delay: Annotated[int, 1, 100] = 2  # the critics' updates for each of the actor


_PRESET = Td3Hyperparameters(timesteps=160_000, gamma=0.9, **OFF_POLICY)
# The paper's, which RL Zoo keeps.
_GYM = Td3Hyperparameters(
    timesteps=100_000,
    batch_size=100,
    net_arch=(400, 300),
    learning_starts=1000,
    action_noise=0.1,
    target_policy_noise=0.2,
    **GYM_OFF_POLICY,
)
LEARNER = Learner(
    _PRESET,
    functools.partial(Sb3Trainee, TD3),
    VARIANTS,
    gym_preset=_GYM,
    gym_options={"mujoco": {"timesteps": 1_000_000, "learning_starts": 10_000}},
)
