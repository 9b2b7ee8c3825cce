"""What a learner tells about itself."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import ArrayLike

from baselines.controllers.base import Actions
from baselines.scoring.adapters import Features
from baselines.scoring.task import Task

if TYPE_CHECKING:
    from baselines.learning.recipe import Recipe

# As stored in run.json.
Hyperparameters = Mapping[str, Any]

SHARED: Hyperparameters = {
    "net_arch": [64, 64],
    "activation": "tanh",
    # Training episodes are cut this short, which shows the agent more starts: most of the cost is there. None, like a
    # gamma of None, is chosen from the task's delay and reference.
    "episode_steps": 50,
    # What the network sees of earlier steps: errors and actions, or the state's changes and actions.
    "history": 0,
    "changes": 0,
}
REWARDED: Hyperparameters = {
    # The training reward sees the cost times this, so the bounded reward still slopes where costs are high.
    "cost_scale": 0.5,
    # Whether the cost is first brought to the double integrator's scale.
    "normalize_cost": False,
}


class Trainee(Protocol):
    """A model that is being trained, or has been."""

    model: Any
    recurrent: bool

    @property
    def timesteps(self) -> int: ...

    def act(
        self, features: Features, memory: Any, starting: ArrayLike | None, deterministic: bool
    ) -> tuple[Actions, Any]: ...

    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: Any) -> None:
        """From seeds that depend on the stage alone, so that a resumed run equals an unbroken one."""

    def save(self, folder: Path) -> dict[str, int]:
        """Returns the counters that `restore` needs."""

    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None: ...


@dataclass(frozen=True)
class Learner:
    preset: Hyperparameters
    trainee: Callable[["Recipe", bool], Trainee]
    # (hyperparameters, features, inputs) -> the multiply-adds of one decision
    operations: Callable[[Hyperparameters, int, int], int]
    # What a name such as "ppo-history" changes.
    variants: Mapping[str, Hyperparameters] = field(default_factory=dict)
    # The first release's preset. Its stored runs and sweeps keep it, and it also serves below `few_timesteps`.
    first_preset: Hyperparameters | None = None
    few_timesteps: int = 0
    # The steps of `delay-gym compare`, if not the preset's.
    first_look: int | None = None
    # Whether training uses what no policy sees.
    privileged: bool = False
    # Fills in what depends on the task.
    complete: Callable[[Hyperparameters, Task], Hyperparameters] = lambda chosen, task: chosen


def layers_operations(sizes: Sequence[int]) -> int:
    return sum(before * after for before, after in itertools.pairwise(sizes))


def perceptron_operations(chosen: Hyperparameters, features: int, inputs: int) -> int:
    return layers_operations([features, *chosen["net_arch"], inputs])
