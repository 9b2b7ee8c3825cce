"""What a learner tells about itself, and what its model in training must do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from baselines.controllers.base import Actions
from baselines.learning.ground import TrainingGround
from baselines.learning.hyperparameters import Hyperparameters
from baselines.policies.adapters import Features
from baselines.tasks.gym_task import GymTask
from delay_gym import Settings


class Trainee(ABC):
    """A model that is being trained, or has been. `chosen` is its learner's dataclass of hyperparameters."""

    model: Any
    recurrent = False
    timesteps = 0

    def __init__(self, ground: TrainingGround[Any], seed: int, for_training: bool) -> None:
        self.ground = ground
        self.chosen = ground.chosen
        self.seed = seed
        self.adapter = ground.adapter()
        self.inputs = math.prod(ground.spaces[1].shape)
        self.build(for_training)

    @property
    def settings(self) -> Settings:
        """The settings, for a learner that trains only in our own environments."""
        assert self.ground.settings is not None
        return self.ground.settings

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
    trainee: Callable[[TrainingGround[Any], int, bool], Trainee]
    variants: Mapping[str, Mapping[str, object]]  # the options that a name such as "ppo-history" stands for
    # By the last generation that each was the preset of. Stored runs and sweeps keep theirs, and the first also serves
    # below `few_timesteps`.
    earlier_presets: Mapping[int, Hyperparameters] = field(default_factory=dict)
    few_timesteps: int = 0
    first_look: int | None = None  # the steps of `delay-gym compare`, if not the preset's
    # What training takes from the world beyond observations and rewards.
    uses: tuple[Literal["model", "true states", "gradients"], ...] = ()
    takes_chunks: bool = True
    # The preset for somebody else's environment, or None if the learner needs our model.
    gym_preset: Hyperparameters | None = None
    # The options that change it: under an environment's id, or else under "mujoco" for any of those.
    gym_options: Mapping[str, Mapping[str, object]] = field(default_factory=dict)

    @property
    def privileged(self) -> bool:
        """Whether training uses what no policy sees."""
        return bool(self.uses)

    def preset_in(self, task: GymTask) -> Hyperparameters:
        assert self.gym_preset is not None
        family = self.gym_options.get("mujoco", {}) if task.source.is_mujoco else {}
        return self.gym_preset.with_options(self.gym_options.get(task.env_id, family))
