"""What a learner tells about itself, and what its model in training must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from baselines.controllers.base import Actions
from baselines.learning.hyperparameters import Hyperparameters
from baselines.policies.adapters import Features
from delay_gym import Settings


class Trainee(ABC):
    """A model that is being trained, or has been. `chosen` is its learner's dataclass of hyperparameters."""

    model: Any
    recurrent = False
    timesteps = 0

    def __init__(self, settings: Settings, chosen: Any, seed: int, for_training: bool) -> None:
        self.settings = settings
        self.chosen = chosen
        self.seed = seed
        self.adapter = chosen.adapter(settings)
        self.build(for_training)

    def stage_seed(self, stage: int) -> int:
        return int(np.random.SeedSequence([self.seed, stage]).generate_state(1)[0])

    @abstractmethod
    def build(self, for_training: bool) -> None:
        """Make `model`."""

    @abstractmethod
    def act(self, features: Features, memory: Any, starting: Any, deterministic: bool) -> tuple[Actions, Any]: ...

    @abstractmethod
    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: Any) -> None:
        """Train one stage, on seeds that depend on the stage alone, so that a resumed run equals an unbroken one."""

    @abstractmethod
    def save(self, folder: Path) -> dict[str, int]:
        """Write the model to the folder, and return the counters that `restore` needs."""

    @abstractmethod
    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None: ...


@dataclass(frozen=True)
class Learner:
    preset: Hyperparameters
    trainee: Callable[[Settings, Any, int, bool], Trainee]
    variants: Mapping[str, Mapping[str, object]]  # the options that a name such as "ppo-history" stands for
    # The first release's preset. Its stored runs and sweeps keep it, and it also serves below `few_timesteps`.
    first_preset: Hyperparameters | None = None
    few_timesteps: int = 0
    first_look: int | None = None  # the steps of `delay-gym compare`, if not the preset's
    privileged: bool = False  # whether training uses what no policy sees
    takes_chunks: bool = True
