"""What our own learners share: they play whole batches of episodes, keep rows of data, and descend a loss."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from baselines.controllers.base import Actions
from baselines.learning.checkpoints import DATA_FILE, WEIGHTS_FILE, written
from baselines.learning.ground import Played
from baselines.learning.networks import Scaled
from baselines.learning.trainee import Trainee
from baselines.policies.adapters import Features
from baselines.tasks import seeds


class OwnTrainee(Trainee):
    parts: dict[str, Any]  # all that a checkpoint holds: modules and optimisers
    data: Mapping[str, torch.Tensor] = {}
    _episodes = 0

    @abstractmethod
    def learn_round(self, log: Callable[[str, float], object]) -> None:
        """Play one batch, and learn from it."""

    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: Any) -> None:
        torch.manual_seed(self.stage_seed(stage))
        end = self.timesteps + steps
        while self.timesteps < end:
            fallen = self.timesteps / self.chosen.timesteps if self.chosen.anneal else 0.0
            self._rate = self.chosen.learning_rate * max(1 - fallen, 0.01)
            self.learn_round(logger.record)
            report(self.timesteps)

    def play(self, seen: Scaled, truth: Scaled | None = None) -> Played:
        """Play a batch of episodes. Before the first, fit the scales to the task's probe, if it has one."""
        first = seeds.training(self.seed) + self._episodes
        if not self._episodes and (probe := self.ground.probe(first)):
            seen.fit(probe[0])
            if truth is not None:
                truth.fit(probe[1])
        self.is_exploring = self.timesteps < self.chosen.random_steps
        until = min(self.chosen.random_steps, self.chosen.timesteps) if self.is_exploring else self.chosen.timesteps
        played = self.ground.play(self._explore if self.is_exploring else self.act, first, until - self.timesteps)
        self._episodes += self.chosen.n_envs
        self.timesteps += played.steps_taken
        return played

    def _explore(self, features: Features, *_: object) -> tuple[Actions, None]:
        return (2 * torch.rand(len(features), self.inputs) - 1).numpy(), None

    def updates_after(self, played: Played) -> int:
        """Return the number of gradient steps that are due."""
        if self.is_exploring or not len(next(iter(self.data.values()))):
            return 0
        return math.ceil(self.chosen.updates_per_step * played.steps_taken) or self.chosen.gradient_steps

    def remember(self, columns: Mapping[str, NDArray[Any]], most: int) -> None:
        """Add these rows to the data, of which the newest `most` are kept."""
        new = {name: torch.tensor(rows) for name, rows in columns.items()}
        self.data = {name: torch.cat([self.data.get(name, rows[:0]), rows])[-most:] for name, rows in new.items()}

    def sample(self, *names: str) -> list[torch.Tensor]:
        picked = torch.randint(len(self.data[names[0]]), (self.chosen.batch_size,))
        return [self.data[name].index_select(0, picked) for name in names]

    def descend(self, name: str, loss: torch.Tensor, most_norm: float | None = None) -> None:
        optimiser = self.parts[name]
        group = optimiser.param_groups[0]
        group["lr"] = self._rate
        optimiser.zero_grad()
        loss.backward(inputs=group["params"])
        if most_norm:
            torch.nn.utils.clip_grad_norm_(group["params"], most_norm)
        optimiser.step()

    def save(self, folder: Path) -> dict[str, int]:
        with written(folder / WEIGHTS_FILE) as file:
            torch.save({name: part.state_dict() for name, part in self.parts.items()}, file)
        with written(folder / DATA_FILE) as file:
            np.savez(file, **{name: rows.numpy() for name, rows in self.data.items()})  # type: ignore[arg-type]
        return {"updates": self._episodes}

    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None:
        stored = torch.load(folder / WEIGHTS_FILE, "cpu", weights_only=True)
        for name, part in self.parts.items():
            part.load_state_dict(stored[name])
        if for_training:
            with np.load(folder / DATA_FILE, allow_pickle=False) as data:
                self.data = {name: torch.tensor(data[name]) for name in data.files}
        self.timesteps = counters["timesteps"]
        self._episodes = counters["updates"]
