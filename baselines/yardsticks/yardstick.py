"""What a policy's cost is measured against, episode by episode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baselines.tasks.plant_task import PlantTask, is_clairvoyant
from baselines.yardsticks import optimum
from baselines.yardsticks.best_known import best_known_costs
from delay_gym import InputError, Settings
from delay_gym.values import Array

OPTIMUM, BOUND, BEST_KNOWN, BEST_HERE = "optimum", "clairvoyant bound", "best known", "best policy here"
# Beyond this, trajectory optimisation takes minutes.
_MOST_PLANNED_STEPS = 5000


@dataclass(frozen=True)
class Yardstick:
    """The least cost of each episode, possible or known. If there are no costs, `problem` says why."""

    name: str
    costs: Array | None
    problem: str | None = None
    clairvoyant: bool = False

    def at_most(self, costs: list[Array]) -> "Yardstick":
        """Return the yardstick, lowered to these costs if it is only the best known."""
        if self.name != BEST_KNOWN or self.costs is None:
            return self
        return replace(self, costs=np.min([self.costs, *costs], axis=0))


def yardstick(
    task: PlantTask,
    period: float,
    seeds: Sequence[int],
    paths: Array | None = None,
    computation_time: float | None = None,
) -> Yardstick:
    """Return the yardstick of these episodes at Δc = C_η and this T.

    A search for the best known also starts from any `paths`, as `Scores` has them.

    With chunks, a policy's own `computation_time` can give it other packets, and entries that begin at other instants.
    They may happen to suit an episode better, so the lower of the two costs is taken.
    """
    settings = task.settings(sample_period=period)
    least = _under(settings, seeds, paths)
    if computation_time in (None, settings.computation_time) or least.costs is None:
        return least
    own = _under(task.settings(sample_period=period, computation_delay=computation_time), seeds, paths)
    return own if own.costs is None else replace(least, costs=np.minimum(least.costs, own.costs))


def _under(settings: Settings, seeds: Sequence[int], paths: Array | None) -> Yardstick:
    knowing = is_clairvoyant(settings)
    if settings.chunk and settings.chunk.blend:
        # Without blending, a policy can play all that it could with it, and more.
        # Where a blend ends, it can also step beyond the rate limit.
        settings = Settings(**settings.given() | {"chunk": replace(settings.chunk, blend=0.0), "rate_limit": None})
        knowing = True
    if settings.true_model.constraints.has_deadband:
        # What a deadband leaves of any commands is within the same limits, and costs no more.
        ends = settings.true_model.behind_deadband.command_range
        settings = Settings(**settings.given() | {"deadband": 0.0, "command_range": ends})
        knowing = True
    try:
        if optimum.is_known(settings):
            return Yardstick(BOUND if knowing else OPTIMUM, optimum.optimal_costs(settings, seeds), None, knowing)
        if not settings.plant.is_linear and settings.steps <= _MOST_PLANNED_STEPS:
            return Yardstick(BEST_KNOWN, best_known_costs(settings, seeds, paths), None, knowing)
    except InputError as error:
        return Yardstick(BEST_HERE, None, str(error), knowing)
    return Yardstick(BEST_HERE, None, f"episodes of {settings.steps:,} steps are too long for a yardstick", knowing)
