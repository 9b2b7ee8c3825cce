"""Belief projection Q-learning, after Kim et al.

It is SAC whose actor sees the augmented observation, while its critics see the true state at the instant when the
command arrives, and are rewarded by the first sample after that. Their input does not grow with the delay, and the
reward that they see is the action's own. The instant need not be a sample, so the delay can be any time.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from baselines.controllers.base import Actions
from baselines.learning.learners.base import REWARDED, SHARED, Hyperparameters, Learner, perceptron_operations
from baselines.learning.networks import Scaled, TwinCritics, perceptron
from baselines.learning.own_trainee import OwnTrainee
from baselines.learning.recipe import Recipe
from baselines.scoring.adapters import Features


class Actor(nn.Module):
    def __init__(self, features: int, inputs: int, chosen: Hyperparameters) -> None:
        super().__init__()
        self.scaled, self.body = (
            Scaled(features),
            perceptron([features, *chosen["net_arch"], 2 * inputs], chosen["activation"]),
        )
        # Predicting over the commands in flight is mostly linear.
        self.direct = nn.Linear(features, inputs, bias=False)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: torch.Tensor, deterministic: bool = False) -> tuple[torch.Tensor, torch.Tensor]:
        """The action and its log-density."""
        scaled = self.scaled(features)
        mean, spread = self.body(scaled).chunk(2, -1)
        log_std, noise = (spread - 1).clamp(-7, 1), torch.zeros_like(mean) if deterministic else torch.randn_like(mean)
        action = torch.tanh(mean + self.direct(scaled) + log_std.exp() * noise)
        return action, (-0.5 * (noise**2 + math.log(2 * math.pi)) - log_std - torch.log(1 - action**2 + 1e-6)).sum(-1)


class Bpql(OwnTrainee):
    recurrent = False

    def __init__(self, recipe: Recipe, for_training: bool) -> None:
        super().__init__(recipe)
        plant, chosen = self.settings.plant, self.chosen
        self.model, truths = (
            Actor(self.adapter.size, plant.inputs, chosen),
            plant.states + 3 * plant.inputs + 4 * plant.channels + 1,
        )
        self._scaled, self._critics = Scaled(truths), TwinCritics([truths + plant.inputs, *chosen["critic_arch"], 1])
        self._targets = copy.deepcopy(self._critics).requires_grad_(False)
        self._entropy = nn.ParameterList([torch.tensor(math.log(chosen["ent_coef"]))])
        networks = {
            "actor": self.model,
            "scaled": self._scaled,
            "critics": self._critics,
            "targets": self._targets,
            "entropy": self._entropy,
        }
        self.parts = networks | {
            "actor_optimiser": torch.optim.Adam([*self.model.parameters(), *self._entropy], fused=True),
            "critic_optimiser": torch.optim.Adam(self._critics.parameters(), fused=True),
        }

    def act(
        self, features: Features, memory: Any, starting: ArrayLike | None, deterministic: bool
    ) -> tuple[Actions, Any]:
        with torch.no_grad():
            return self.model(torch.tensor(features, dtype=torch.float32), deterministic)[0].numpy(), None

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        played, chosen = self.play(self.model.scaled, self._scaled), self.chosen
        truth, gamma = played.arrivals.rows, chosen["gamma"]
        # The bounded reward less 1, and as much for each step that a terminated episode misses.
        reward = (
            0.1 / (0.1 + self.recipe.cost_factor(self.settings) * played.cost)
            - 1
            - played.fatal * gamma / max(1 - gamma, 1e-3)
        )
        columns = {"seen": played.features[:-1], "truth": truth[:-1], "action": played.actions, "reward": reward}
        columns |= {"next_seen": played.features[1:], "next_truth": truth[1:], "going": gamma * ~played.fatal}
        self.remember(
            {name: rows[played.valid].astype(np.float32) for name, rows in columns.items()}, chosen["buffer_size"]
        )
        for step in range(chosen["gradient_steps"] if len(self.data["reward"]) else 0):
            self._update(*self.sample(*columns), with_actor=step % chosen["policy_delay"] == 0)
        log("train/ent_coef", self._entropy[0].exp().item())

    def _update(self, *batch: torch.Tensor, with_actor: bool) -> None:
        seen, truth, action, reward, next_seen, next_truth, going = batch
        truth, weight = self._scaled(truth), self._entropy[0].detach().exp()
        with torch.no_grad():
            following, density = self.model(next_seen)
            wanted = reward + going * (self._targets(self._scaled(next_truth), following).amin(0) - weight * density)
        self.descend("critic_optimiser", (self._critics(truth, action) - wanted).square().mean())
        if not with_actor:
            return
        own, density = self.model(seen)
        shortfall = (density.detach() + self.chosen["target_entropy"] * own.shape[1]).mean()
        self.descend(
            "actor_optimiser",
            (weight * density - self._critics(truth, own).amin(0)).mean() - self._entropy[0] * shortfall,
        )
        with torch.no_grad():
            for target, critic in zip(self._targets.parameters(), self._critics.parameters(), strict=True):
                target.lerp_(critic, self.chosen["tau"])


LEARNER = Learner(
    preset={
        **SHARED,
        **REWARDED,
        "timesteps": 200_000,
        "n_envs": 32,
        "episode_steps": None,
        "normalize_cost": True,
        "cost_scale": 0.1,
        "activation": "relu",
        "critic_arch": [64, 64],
        "learning_rate": 3e-3,
        "gamma": 0.9,
        "batch_size": 256,
        "buffer_size": 200_000,
        # After each batch of episodes.
        "gradient_steps": 200,
        "policy_delay": 2,
        "tau": 0.04,
        # Where the entropy's weight starts, and the entropy per input that it aims at.
        "ent_coef": 0.02,
        "target_entropy": -1.0,
    },
    trainee=Bpql,
    operations=lambda chosen, features, inputs: perceptron_operations(chosen, features, 2 * inputs) + features * inputs,
    variants={"history": {"changes": 8}},
    privileged=True,
)
