"""One learner, one file, which holds a `LEARNER`. Only the names are known without the train extra."""

import importlib

from baselines import learning
from baselines.learning.trainee import Learner
from delay_gym import values

NAMES = ("ppo", "sac", "td3", "dida", "bpql", "apg")


def find_learner(name: object) -> Learner:
    chosen = values.choice("algorithm", name, NAMES)
    learning.require()
    return importlib.import_module(f"{__name__}.{chosen}").LEARNER
