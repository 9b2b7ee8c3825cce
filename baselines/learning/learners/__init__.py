"""One learner, one file, which holds a `LEARNER`. Only the names are known without the train extra."""

import importlib
from typing import NamedTuple

from baselines import learning
from baselines.learning.trainee import Learner
from delay_gym import values


class Listing(NamedTuple):
    gist: str  # what it is, in a table
    colour: str  # in plots: pink or amber


LISTED = {
    "ppo": Listing("on-policy RL", "#CC79A7"),
    "sac": Listing("off-policy RL", "#AA4499"),
    "td3": Listing("off-policy RL", "#882255"),
    "dida": Listing("imitates a teacher", "#CC6677"),
    "bpql": Listing("RL with a true-state critic", "#661100"),
    "apg": Listing("learns from gradients", "#E69F00"),
}
NAMES = tuple(LISTED)


def find_learner(name: object) -> Learner:
    chosen = values.choice("algorithm", name, NAMES)
    learning.require()
    return importlib.import_module(f"{__name__}.{chosen}").LEARNER
