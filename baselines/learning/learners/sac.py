"""Stable-Baselines3's SAC."""

from stable_baselines3 import SAC

from baselines.learning import sb3_trainee
from baselines.learning.learners.base import Learner, perceptron_operations

LEARNER = Learner(
    preset={**sb3_trainee.OFF_POLICY, "ent_coef": "auto_0.05"},
    trainee=sb3_trainee.trainee_of(SAC),
    # Its actor gives a spread beside each mean.
    operations=lambda chosen, features, inputs: perceptron_operations(chosen, features, 2 * inputs),
    variants=sb3_trainee.VARIANTS,
)
