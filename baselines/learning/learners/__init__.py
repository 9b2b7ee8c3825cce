"""One learner, one file, which holds a `LEARNER`. Only the names are known without the train extra."""

import importlib

from baselines import learning
from baselines.learning.trainee import Learner
from delay_gym import values

# What each is, in a table.
GISTS = {
    "ppo": "on-policy RL",
    "sac": "off-policy RL",
    "td3": "off-policy RL",
    "dida": "imitates a teacher",
    "bpql": "RL with a true-state critic",
    "apg": "learns from gradients",
}
NAMES = tuple(GISTS)


def find_learner(name: object) -> Learner:
    chosen = values.choice("algorithm", name, NAMES)
    learning.require()
    return importlib.import_module(f"{__name__}.{chosen}").LEARNER
