"""Delayed imitation with dataset aggregation, after Liotet et al.

The student drives, on observations alone. An expert without any delay then labels each step with what it would have
sent, given the true state at that command's arrival and the episode's true parameters. The student is a GRU, so it can
work out those parameters from what it has seen. In somebody else's environment the expert is the user's `teacher`, and
the student is a perceptron, as in the paper.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import torch
from torch import nn

from baselines.controllers.base import Actions
from baselines.controllers.law import Options
from baselines.learning import teachers
from baselines.learning.grounds.gym_teacher import path_of
from baselines.learning.hyperparameters import BufferSize, GradientSteps, HindsightHyperparameters
from baselines.learning.networks import Scaled, perceptron
from baselines.learning.own_trainee import OwnTrainee
from baselines.learning.trainee import Learner
from baselines.policies.adapters import Features
from baselines.tasks.plant_task import PlantTask


@dataclass(frozen=True, kw_only=True)
class DidaHyperparameters(HindsightHyperparameters):
    """The hyperparameters of `dida`. `batch_size` counts whole episodes, or steps if there is no GRU."""

    memory_size: Annotated[int, 0, 4096] = 48  # the GRU's units; 0 leaves it out
    buffer_size: BufferSize = 200_000  # labelled steps that are kept
    gradient_steps: GradientSteps = 16
    action_noise: float = 0.01  # the standard deviation of the exploration noise
    loss_width: float = 0.1  # smaller misses count squared, and larger ones plainly
    teacher_options: Options | None = None  # None is tuned for the task
    teacher: object = None  # in somebody else's environment: a policy, a run's folder, a zip or "module:object"

    def __post_init__(self) -> None:
        super().__post_init__()
        # A run can be resumed from any directory.
        if path := path_of(self.teacher):
            object.__setattr__(self, "teacher", str(path))

    def with_teacher(self, task: PlantTask) -> Self:
        return dataclasses.replace(self, teacher_options=self.teacher_options or teachers.tuned_options(task))

    def at_width(self, width: int) -> dict[str, object]:
        return super().at_width(width) | {"memory_size": width}

    def operations(self, features: int, inputs: int) -> int:
        joined = features + self.memory_size
        return 3 * self.memory_size * joined + super().operations(joined, inputs) + features * inputs


class Student(nn.Module):
    def __init__(self, features: int, inputs: int, chosen: DidaHyperparameters) -> None:
        super().__init__()
        self.scaled = Scaled(features)
        self.memory = nn.GRU(features, chosen.memory_size) if chosen.memory_size else None
        self.head = perceptron([features + chosen.memory_size, *chosen.net_arch, inputs], chosen.activation)
        self.direct = nn.Linear(features, inputs, bias=False)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: torch.Tensor, memory: torch.Tensor | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the actions and the next memory, for features of shape (steps, episodes, features)."""
        scaled = self.scaled(features)
        remembered, after = self.memory(scaled, memory) if self.memory else (scaled[..., :0], scaled[:1, :, :0])
        return 0.3 * (self.head(torch.cat([scaled, remembered], -1)) + self.direct(scaled)), after


class Dida(OwnTrainee):
    def build(self, for_training: bool) -> None:
        self.recurrent = bool(self.chosen.memory_size)
        self.model = Student(self.adapter.size, self.inputs, self.chosen)
        self.parts = {"student": self.model, "optimiser": torch.optim.Adam(self.model.parameters(), foreach=True)}
        self._teacher = self.ground.teacher() if for_training else None

    def act(self, features: Features, memory: Any, starting: Any, deterministic: bool) -> tuple[Actions, Any]:
        if memory is not None and starting is not None:
            memory = memory * ~np.reshape(starting, (-1, 1)).astype(bool)
        before = None if memory is None else torch.tensor(memory)[None]
        with torch.no_grad():
            (action,), (after,) = self.model(torch.tensor(features, dtype=torch.float32)[None], before)
        if not deterministic:
            action = action + self.chosen.action_noise * torch.randn_like(action)
        return action.clamp(-1, 1).numpy(), after.numpy()

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        assert self._teacher is not None
        played = self.play(self.model.scaled)
        labels = np.zeros(played.actions.shape, np.float32)
        labels[played.valid] = self._teacher(played)
        columns = {"features": played.features[:-1], "labels": labels, "valid": played.valid}
        if self.recurrent:
            by_episode = {name: rows.swapaxes(0, 1) for name, rows in columns.items()}
            self.remember(by_episode, self.chosen.buffer_size // len(labels) + 1)
        else:
            # Each step is an episode of its own.
            self.remember(
                {name: rows[played.valid][:, None] for name, rows in columns.items()}, self.chosen.buffer_size
            )
        if self.is_exploring:
            self.model.scaled.fit(self.data["features"][self.data["valid"]].numpy())
        for _ in range(self.updates_after(played)):
            features, wanted, valid = (rows.transpose(0, 1) for rows in self.sample("features", "labels", "valid"))
            action = self.model(features)[0]
            # Beyond a limit is as good as at it.
            action = torch.where((wanted.abs() >= 1) & (action * wanted > 1), wanted, action)
            losses = nn.functional.smooth_l1_loss(action, wanted, reduction="none", beta=self.chosen.loss_width)
            self.descend("optimiser", loss := (losses * valid[..., None]).mean(), most_norm=1.0)
            log("train/imitation_loss", loss.item())


_PRESET = DidaHyperparameters(timesteps=900_000, n_envs=128, learning_rate=4e-3, batch_size=64, changes=1)
_GYM = DidaHyperparameters(
    timesteps=50_000,
    n_envs=1,
    learning_rate=1e-3,
    batch_size=256,
    net_arch=(256, 256),
    activation="relu",
    memory_size=0,
    buffer_size=100_000,
    updates_per_step=1.0,
    random_steps=1000,
)
LEARNER = Learner(
    _PRESET,
    Dida,
    variants={"history": {"changes": 8}},
    uses=("model", "true states"),
    takes_chunks=False,
    gym_preset=_GYM,
    gym_options={
        "mujoco": {"timesteps": 300_000, "n_envs": 2, "updates_per_step": 0.2},
        "Pendulum-v1": {"timesteps": 20_000},
    },
)
