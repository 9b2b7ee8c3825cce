"""What a policy's cost is measured against, episode by episode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baselines.scoring import optimum
from baselines.scoring.best_known import best_known_costs
from baselines.scoring.task import Task, is_clairvoyant
from delay_gym import InputError
from delay_gym.values import Array

OPTIMUM, BOUND, BEST_KNOWN, BEST_HERE = "optimum", "clairvoyant bound", "best known", "best policy here"
# Beyond this, trajectory optimisation takes minutes.
_MOST_PLANNED_STEPS = 5000


@dataclass(frozen=True)
class Yardstick:
    """Without costs, `problem` says why."""

    name: str
    costs: Array | None
    problem: str | None = None
    clairvoyant: bool = False

    def at_most(self, costs: list[Array]) -> "Yardstick":
        """What a policy has reached is known too."""
        if self.name != BEST_KNOWN or self.costs is None:
            return self
        return replace(self, costs=np.min([self.costs, *costs], axis=0))


def yardstick(task: Task, period: float, seeds: Sequence[int], paths: Array | None = None) -> Yardstick:
    """At Δc = C_η and this T. A search for the best known also starts from any `paths`, as `Scores` has them."""
    settings = task.settings(sample_period=period)
    knowing = is_clairvoyant(settings)
    try:
        if optimum.is_known(settings):
            return Yardstick(BOUND if knowing else OPTIMUM, optimum.optimal_costs(settings, seeds), None, knowing)
        if not settings.plant.is_linear and settings.steps <= _MOST_PLANNED_STEPS:
            return Yardstick(BEST_KNOWN, best_known_costs(settings, seeds, paths), None, knowing)
    except InputError as error:
        return Yardstick(BEST_HERE, None, str(error), knowing)
    return Yardstick(BEST_HERE, None, f"episodes of {settings.steps:,} steps are too long for a yardstick", knowing)
