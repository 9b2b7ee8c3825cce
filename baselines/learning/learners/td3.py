"""Stable-Baselines3's TD3."""

from stable_baselines3 import TD3

from baselines.learning import sb3_trainee
from baselines.learning.learners.base import Learner, perceptron_operations

_OWN = {"timesteps": 160_000, "gamma": 0.9, "action_noise": 0.2, "target_policy_noise": 0.05, "policy_delay": 2}
LEARNER = Learner(
    preset={**sb3_trainee.OFF_POLICY, **_OWN},
    trainee=sb3_trainee.trainee_of(TD3),
    operations=perceptron_operations,
    variants=sb3_trainee.VARIANTS,
)
