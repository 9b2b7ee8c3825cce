"""Stable-Baselines3's SAC."""

import functools
from dataclasses import dataclass

from stable_baselines3 import SAC

from baselines.learning.sb3_trainee import OFF_POLICY, VARIANTS, OffPolicyHyperparameters, Sb3Trainee
from baselines.learning.trainee import Learner
from delay_gym import values


@dataclass(frozen=True, kw_only=True)
class SacHyperparameters(OffPolicyHyperparameters):
    ent_coef: float | str = "auto_0.05"  # the entropy's weight: fixed, or learnt as "auto" or "auto_START"
    use_sde: bool = False  # explore by state-dependent noise (gSDE), drawn at each step

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.ent_coef, str):
            word, _, start = self.ent_coef.partition("_")
            if word != "auto":
                raise values.refuse("ent_coef", self.ent_coef, 'a number from 0 to 1000, "auto" or "auto_START"')
            values.number("the start of ent_coef", start or 1, positive=True)

    def operations(self, features: int, inputs: int) -> int:
        # The actor gives a spread beside each mean.
        return super().operations(features, 2 * inputs)


_PRESET = SacHyperparameters(timesteps=80_000, gamma=0.95, **OFF_POLICY)
LEARNER = Learner(_PRESET, functools.partial(Sb3Trainee, SAC), VARIANTS)
