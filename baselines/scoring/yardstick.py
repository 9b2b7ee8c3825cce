"""What a policy's cost is measured against, episode by episode."""

from collections.abc import Sequence
from dataclasses import dataclass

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


def yardstick(task: Task, period: float, seeds: Sequence[int]) -> Yardstick:
    """At Δc = C_η and this T."""
    settings = task.settings(sample_period=period)
    knowing = is_clairvoyant(settings)
    try:
        if optimum.is_known(settings):
            return Yardstick(BOUND if knowing else OPTIMUM, optimum.optimal_costs(settings, seeds), None, knowing)
        if not settings.plant.is_linear and settings.steps <= _MOST_PLANNED_STEPS:
            return Yardstick(BEST_KNOWN, best_known_costs(settings, seeds), None, knowing)
    except InputError as error:
        return Yardstick(BEST_HERE, None, str(error), knowing)
    return Yardstick(BEST_HERE, None, f"episodes of {settings.steps:,} steps are too long for a yardstick", knowing)
