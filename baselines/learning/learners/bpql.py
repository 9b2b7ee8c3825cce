"""Belief projection Q-learning, after Kim et al.

It is SAC whose actor sees the augmented observation, while its critics see the true state at the instant when the
command arrives, and are rewarded by the first sample after that. Their input does not grow with the delay, and the
reward that they see is the action's own. The instant need not be a sample, so the delay can be any time.

In somebody else's environment, the critics see the undelayed observation of the step in which an action arrives. Under
a fraction of a step or a lag, they also see the action before.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import nn

from baselines.controllers.base import Actions
from baselines.learning.hyperparameters import (
    BufferSize,
    Fraction,
    GradientSteps,
    HindsightHyperparameters,
    RewardHyperparameters,
    Widths,
)
from baselines.learning.networks import Scaled, TwinCritics, perceptron
from baselines.learning.own_trainee import OwnTrainee
from baselines.learning.trainee import Learner
from baselines.policies.adapters import Features


@dataclass(frozen=True, kw_only=True)
class BpqlHyperparameters(RewardHyperparameters, HindsightHyperparameters):
    critic_arch: Widths = (64, 64)  # of the critics' hidden layers
    buffer_size: BufferSize = 200_000  # steps kept for replay
    gradient_steps: GradientSteps = 200
    policy_delay: Annotated[int, 1, 100] = 2  # the critics' updates for each of the actor
    tau: Fraction = 0.04  # how far the targets move towards the critics in an update
    ent_coef: Annotated[float, 1e-12, 1000] = 0.02  # the entropy's weight, at the start
    target_entropy: Annotated[float, -20, 5] = -1.0  # per input

    def operations(self, features: int, inputs: int) -> int:
        return super().operations(features, 2 * inputs) + features * inputs


class Actor(nn.Module):
    def __init__(self, features: int, inputs: int, chosen: BpqlHyperparameters) -> None:
        super().__init__()
        self.scaled = Scaled(features)
        self.body = perceptron([features, *chosen.net_arch, 2 * inputs], chosen.activation)
        # Predicting over the commands in flight is mostly linear.
        self.direct = nn.Linear(features, inputs, bias=False)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: torch.Tensor, deterministic: bool = False) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the action and its log-density."""
        scaled = self.scaled(features)
        mean, spread = self.body(scaled).chunk(2, -1)
        log_std = (spread - 1).clamp(-7, 1)
        noise = torch.zeros_like(mean) if deterministic else torch.randn_like(mean)
        action = torch.tanh(mean + self.direct(scaled) + log_std.exp() * noise)
        return action, (-0.5 * (noise**2 + math.log(2 * math.pi)) - log_std - torch.log(1 - action**2 + 1e-6)).sum(-1)


class Bpql(OwnTrainee):
    def build(self, for_training: bool) -> None:
        self.model = Actor(self.adapter.size, self.inputs, self.chosen)
        true_features = self.ground.truth_size
        self._scaled = Scaled(true_features)
        self._critics = TwinCritics([true_features + self.inputs, *self.chosen.critic_arch, 1])
        self._targets = copy.deepcopy(self._critics).requires_grad_(False)
        self._entropy = nn.ParameterList([torch.tensor(math.log(self.chosen.ent_coef))])
        self.parts = {
            "actor": self.model,
            "scaled": self._scaled,
            "critics": self._critics,
            "targets": self._targets,
            "entropy": self._entropy,
            "actor_optimiser": torch.optim.Adam([*self.model.parameters(), *self._entropy], fused=True),
            "critic_optimiser": torch.optim.Adam(self._critics.parameters(), fused=True),
        }

    def act(self, features: Features, memory: Any, starting: Any, deterministic: bool) -> tuple[Actions, Any]:
        with torch.no_grad():
            return self.model(torch.tensor(features, dtype=torch.float32), deterministic)[0].numpy(), None

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        chosen = self.chosen
        played = self.play(self.model.scaled, self._scaled)
        truth = played.arrivals.rows
        reward = self.ground.rewards(played)
        columns = {"seen": played.features[:-1], "truth": truth[:-1], "action": played.actions, "reward": reward}
        columns |= {"next_seen": played.features[1:], "next_truth": truth[1:], "going": chosen.gamma * ~played.fatal}
        kept = {name: rows[played.valid].astype(np.float32) for name, rows in columns.items()}
        self.remember(kept, chosen.buffer_size)
        if self.is_exploring:
            self.model.scaled.fit(self.data["seen"].numpy())
            self._scaled.fit(self.data["truth"].numpy())
        for step in range(self.updates_after(played)):
            self._update(*self.sample(*columns), with_actor=step % chosen.policy_delay == 0)
        log("train/ent_coef", self._entropy[0].exp().item())

    def _update(self, *batch: torch.Tensor, with_actor: bool) -> None:
        seen, truth, action, reward, next_seen, next_truth, going = batch
        truth = self._scaled(truth)
        weight = self._entropy[0].detach().exp()
        with torch.no_grad():
            following, density = self.model(next_seen)
            wanted = reward + going * (self._targets(self._scaled(next_truth), following).amin(0) - weight * density)
        self.descend("critic_optimiser", (self._critics(truth, action) - wanted).square().mean())
        if not with_actor:
            return
        own, density = self.model(seen)
        shortfall = (density.detach() + self.chosen.target_entropy * own.shape[1]).mean()
        actor_loss = (weight * density - self._critics(truth, own).amin(0)).mean()
        self.descend("actor_optimiser", actor_loss - self._entropy[0] * shortfall)
        with torch.no_grad():
            for target, critic in zip(self._targets.parameters(), self._critics.parameters(), strict=True):
                target.lerp_(critic, self.chosen.tau)


_PRESET = BpqlHyperparameters(
    timesteps=200_000,
    n_envs=32,
    learning_rate=3e-3,
    batch_size=256,
    activation="relu",
    gamma=0.9,
    cost_scale=0.1,
    normalize_cost=True,
)
# RL Zoo's SAC for Pendulum-v1, with the first temperature of the authors' code.
_GYM = BpqlHyperparameters(
    timesteps=100_000,
    n_envs=1,
    learning_rate=1e-3,
    anneal=False,
    batch_size=256,
    net_arch=(256, 256),
    critic_arch=(256, 256),
    activation="relu",
    gamma=0.99,
    buffer_size=1_000_000,
    updates_per_step=1.0,
    random_steps=1000,
    policy_delay=1,
    tau=0.005,
    ent_coef=0.2,
)
LEARNER = Learner(
    _PRESET,
    Bpql,
    variants={"history": {"changes": 8}},
    uses=("true states",),
    takes_chunks=False,
    gym_preset=_GYM,
    gym_options={
        "mujoco": {"timesteps": 1_000_000, "learning_rate": 3e-4, "random_steps": 10_000},
        "Pendulum-v1": {"timesteps": 20_000},
    },
)
