"""Stable-Baselines3's SAC."""

import functools
from dataclasses import dataclass

from stable_baselines3 import SAC

from baselines.learning.sb3_trainee import GYM_OFF_POLICY, OFF_POLICY, VARIANTS, OffPolicyHyperparameters, Sb3Trainee
from baselines.learning.trainee import Learner
from delay_gym import values


@dataclass(frozen=True, kw_only=True)
class SacHyperparameters(OffPolicyHyperparameters):
    ent_coef: float | str = "auto_0.05"  # the entropy's weight: fixed, or learnt as "auto" or "auto_START"
    use_sde: bool = False  # explore by state-dependent noise (gSDE), drawn for each `train_freq` steps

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
# RL Zoo's for Pendulum-v1.
_GYM = SacHyperparameters(
    timesteps=100_000, batch_size=256, net_arch=(256, 256), learning_starts=100, ent_coef="auto", **GYM_OFF_POLICY
)
_GYM_OPTIONS: dict[str, dict[str, object]] = {
    "mujoco": {"timesteps": 1_000_000, "learning_rate": 3e-4, "learning_starts": 10_000},
    "Pendulum-v1": {"timesteps": 20_000},
    "MountainCarContinuous-v0": {
        "timesteps": 50_000,
        "learning_rate": 3e-4,
        "buffer_size": 50_000,
        "batch_size": 512,
        "ent_coef": 0.1,
        "train_freq": 32,
        "gradient_steps": 32,
        "gamma": 0.9999,
        "tau": 0.01,
        "learning_starts": 0,
        "use_sde": True,
        "net_arch": [64, 64],
    },
}
LEARNER = Learner(_PRESET, functools.partial(Sb3Trainee, SAC), VARIANTS, gym_preset=_GYM, gym_options=_GYM_OPTIONS)
