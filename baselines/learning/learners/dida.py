"""Delayed imitation with dataset aggregation, after Liotet et al.

The student drives, on observations alone. An expert without any delay then labels each step with what it would have
sent, given the true state at that command's arrival and the episode's true parameters. The student is a GRU, so it can
work out those parameters from what it has seen.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from baselines.controllers.base import Actions
from baselines.learning import teachers
from baselines.learning.learners.base import SHARED, Hyperparameters, Learner, layers_operations
from baselines.learning.networks import Scaled, perceptron
from baselines.learning.own_trainee import OwnTrainee
from baselines.learning.recipe import Recipe
from baselines.scoring.adapters import Features


class Student(nn.Module):
    def __init__(self, features: int, inputs: int, chosen: Hyperparameters) -> None:
        super().__init__()
        self.scaled, self.memory = Scaled(features), nn.GRU(features, chosen["memory_size"])
        self.head = perceptron([features + chosen["memory_size"], *chosen["net_arch"], inputs], chosen["activation"])
        self.direct = nn.Linear(features, inputs, bias=False)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: torch.Tensor, memory: torch.Tensor | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        """On (steps, episodes, features)."""
        scaled = self.scaled(features)
        remembered, memory = self.memory(scaled, memory)
        return 0.3 * (self.head(torch.cat([scaled, remembered], -1)) + self.direct(scaled)), memory


class Dida(OwnTrainee):
    recurrent = True

    def __init__(self, recipe: Recipe, for_training: bool) -> None:
        super().__init__(recipe)
        self.model = Student(self.adapter.size, self.settings.plant.inputs, self.chosen)
        self.parts = {"student": self.model, "optimiser": torch.optim.Adam(self.model.parameters(), foreach=True)}
        self._teacher = teachers.teacher(self.settings, self.chosen["teacher_options"]) if for_training else None

    def act(
        self, features: Features, memory: Any, starting: ArrayLike | None, deterministic: bool
    ) -> tuple[Actions, Any]:
        if memory is not None and starting is not None:
            memory = memory * ~np.reshape(starting, (-1, 1)).astype(bool)
        with torch.no_grad():
            action, after = self.model(
                torch.tensor(features, dtype=torch.float32)[None],
                None if memory is None else torch.tensor(memory)[None],
            )
            noisy = (
                action[0] if deterministic else action[0] + self.chosen["action_noise"] * torch.randn_like(action[0])
            )
        return noisy.clamp(-1, 1).numpy(), after[0].numpy()

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        assert self._teacher is not None
        played = self.play(self.model.scaled)
        labels = np.zeros(played.actions.shape, np.float32)
        labels[played.valid] = self._teacher(played.arrivals.where(played.valid)).T
        by_episode = {"features": played.features[:-1], "labels": labels, "valid": played.valid}
        self.remember(
            {name: rows.swapaxes(0, 1) for name, rows in by_episode.items()},
            self.chosen["buffer_size"] // len(labels) + 1,
        )
        for _ in range(self.chosen["gradient_steps"]):
            features, wanted, valid = (rows.transpose(0, 1) for rows in self.sample("features", "labels", "valid"))
            action = self.model(features)[0]
            # Beyond a limit is as good as at it.
            action = torch.where((wanted.abs() >= 1) & (action * wanted > 1), wanted, action)
            losses = nn.functional.smooth_l1_loss(action, wanted, reduction="none", beta=self.chosen["loss_width"])
            self.descend("optimiser", loss := (losses * valid[..., None]).mean(), most_norm=1.0)
        log("train/imitation_loss", loss.item())


def _operations(chosen: Hyperparameters, features: int, inputs: int) -> int:
    memory = chosen["memory_size"]
    return (
        3 * memory * (features + memory)
        + layers_operations([features + memory, *chosen["net_arch"], inputs])
        + features * inputs
    )


LEARNER = Learner(
    preset={
        **SHARED,
        "timesteps": 900_000,
        "n_envs": 128,
        "episode_steps": None,
        "changes": 1,
        "memory_size": 48,
        "learning_rate": 4e-3,
        # In episodes.
        "batch_size": 64,
        "buffer_size": 200_000,
        "gradient_steps": 16,
        "action_noise": 0.01,
        # Smaller misses count squared, and larger ones plainly.
        "loss_width": 0.1,
        "teacher_options": None,
    },
    trainee=Dida,
    operations=_operations,
    variants={"history": {"changes": 8}},
    privileged=True,
    complete=lambda chosen, task: {
        **chosen,
        "teacher_options": chosen["teacher_options"] or teachers.tuned_options(task),
    },
)
