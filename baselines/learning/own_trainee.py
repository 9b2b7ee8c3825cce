"""What our own learners share: they play whole batches of episodes, keep rows of data, and descend a loss."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from baselines.controllers.base import Actions
from baselines.learning.checkpoints import DATA_FILE, WEIGHTS_FILE
from baselines.learning.hindsight import Played, play_with_hindsight
from baselines.learning.networks import Scaled
from baselines.learning.recipe import Recipe
from baselines.scoring import seeds
from baselines.scoring.adapters import Features
from baselines.storage.files import write_whole


class OwnTrainee:
    model: Any
    # All that a checkpoint holds: modules and optimisers.
    parts: dict[str, Any]

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.chosen, self.settings = recipe, recipe.hyperparameters, recipe.settings_in(recipe.task)
        self.adapter, self.timesteps, self._episodes = recipe.adapter(self.settings), 0, 0
        self.data: dict[str, torch.Tensor] = {}
        self._rate = 0.0

    def act(
        self, features: Features, memory: Any, starting: ArrayLike | None, deterministic: bool
    ) -> tuple[Actions, Any]:
        raise NotImplementedError

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        """Plays one batch, and learns."""
        raise NotImplementedError

    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: Any) -> None:
        torch.manual_seed(self.recipe.stage_seed(stage))
        end = self.timesteps + steps
        while self.timesteps < end:
            self._rate = self.chosen["learning_rate"] * max(1 - self.timesteps / self.chosen["timesteps"], 0.01)
            self.learn_round(logger.record)
            report(self.timesteps)

    def play(self, seen: Scaled, truth: Scaled | None = None) -> Played:
        """Before the first batch, the scales are fitted to a few steps of small random actions."""
        first, count = seeds.training(self.recipe.seed) + self._episodes, self.chosen["n_envs"]
        steps = min(self.chosen["episode_steps"], self.settings.steps)
        if not self._episodes:

            def wander(features: Features, *_: object) -> tuple[Actions, None]:
                return (0.25 * torch.randn(len(features), self.settings.plant.inputs)).clamp(-1, 1).numpy(), None

            probe = play_with_hindsight(wander, self.adapter, self.settings, range(first, first + 128), steps)
            early = (
                max(10, self.settings.nominal_model.commands_shown + 5)
                if self.recipe.is_stationary(self.settings)
                else steps
            )
            kept = probe.valid[:early] | (np.arange(steps)[:early, None] == 0)
            for scaled, rows in ((seen, probe.features), (truth, probe.arrivals.rows)):
                if scaled is not None:
                    scaled.fit(rows[: len(kept)][kept])
        played = play_with_hindsight(self.act, self.adapter, self.settings, range(first, first + count), steps)
        self._episodes, self.timesteps = self._episodes + count, self.timesteps + played.steps_taken
        return played

    def remember(self, columns: Mapping[str, NDArray[Any]], most: int) -> None:
        for name, rows in columns.items():
            self.data[name] = torch.cat([*([self.data[name]] if name in self.data else []), torch.tensor(rows)])[-most:]

    def sample(self, *names: str) -> list[torch.Tensor]:
        picked = torch.randint(len(self.data[names[0]]), (self.chosen["batch_size"],))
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
        weights, data = io.BytesIO(), io.BytesIO()
        torch.save({name: part.state_dict() for name, part in self.parts.items()}, weights)
        np.savez(data, **{name: rows.numpy() for name, rows in self.data.items()})  # type: ignore[arg-type]
        write_whole(folder / WEIGHTS_FILE, weights.getvalue())
        write_whole(folder / DATA_FILE, data.getvalue())
        return {"updates": self._episodes}

    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None:
        stored = torch.load(folder / WEIGHTS_FILE, "cpu", weights_only=True)
        for name, part in self.parts.items():
            part.load_state_dict(stored[name])
        if for_training:
            with np.load(folder / DATA_FILE, allow_pickle=False) as data:
                self.data = {name: torch.tensor(data[name]) for name in data.files}
        self.timesteps, self._episodes = counters["timesteps"], counters["updates"]
