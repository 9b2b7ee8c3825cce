"""All that lies between an observation and a command, as torch modules that can be traced. Tensors have a row each."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike
from torch import Tensor, nn

from delay_gym import InputError
from delay_gym.values import Array


def constant(numbers: ArrayLike) -> Tensor:
    return torch.tensor(np.asarray(numbers), dtype=torch.float32)


class Commands(NamedTuple):
    """The range of the commands, onto which actions from −1 to 1 are mapped."""

    centre: Array
    reach: Array
    are_whole: bool = False

    @classmethod
    def of(cls, space: Any) -> "Commands":
        if isinstance(space, Discrete) and space.n > 1:
            reach = np.array([(space.n - 1) / 2])
            return cls(space.start + reach, reach, are_whole=True)
        if not (isinstance(space, Box) and space.is_bounded()):
            raise InputError(f"a model that acts in {space} cannot be exported: it must be a bounded Box or a Discrete")
        return cls(np.ravel(space.high + space.low) / 2, np.ravel(space.high - space.low) / 2)


class Before(NamedTuple):
    """What a stage knows of the step before. All is 0 at the first."""

    started: Tensor
    action: Tensor
    memory: Tensor  # the stage's own


class Stage(nn.Module):
    """A link of the chain. `forward(rows, before)` gives the next stage's rows and its own next memory."""

    memory_size = 0


class Normalised(Stage):
    def __init__(self, statistics: Any, epsilon: float, limit: float | None = None) -> None:
        super().__init__()
        mean = np.ravel(statistics.mean)
        self._mean = constant(mean)
        # An entry that never changed has a tiny variance, which would blow up the mean's rounding.
        self._rounding = constant(mean - mean.astype(np.float32))
        self._spread = constant(np.sqrt(np.ravel(statistics.var) + epsilon))
        self._limit = limit

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        scaled = (rows - self._mean - self._rounding) / self._spread
        return scaled if self._limit is None else scaled.clamp(-self._limit, self._limit), before.memory


class Stacked(Stage):
    """A stage that stacks the latest `count` rows, the oldest first.

    Those before the start are `padding`, or else the first row.
    """

    def __init__(self, width: int, count: int, padding: ArrayLike | None) -> None:
        super().__init__()
        self.memory_size = (count - 1) * width
        self._count = count
        self._padding = None if padding is None else constant(np.ravel(padding))

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        first = rows if self._padding is None else torch.zeros_like(rows) + self._padding
        earlier = torch.where(before.started > 0, before.memory, first.repeat(1, self._count - 1))
        stacked = torch.cat([earlier, rows], 1)
        return stacked, stacked[:, -self.memory_size :]


class PastErrors(Stage):
    """The stage for the adapter `History`, which adds `added` entries."""

    def __init__(self, errors: int, inputs: int, added: int) -> None:
        super().__init__()
        self.memory_size = errors + added
        self._errors = errors
        self._width = errors + inputs
        self._length = added // self._width

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        error = rows[:, : self._errors]
        older = before.memory[:, self._errors : -self._width]
        moved = torch.cat([before.memory[:, : self._errors], before.action, older], 1)
        first = torch.cat([error, before.action], 1).repeat(1, self._length)
        past = torch.where(before.started > 0, moved, first)
        return torch.cat([rows, past], 1), torch.cat([error, past], 1)


class PastChanges(Stage):
    """The stage for the adapter `Changes`.

    The measurement is rows @ `reading` plus a constant, and the network gets `shown` entries.
    """

    def __init__(self, reading: ArrayLike, angles: Sequence[int], period: float, shown: int, added: int) -> None:
        super().__init__()
        self._reading = constant(reading)
        self._is_angle = constant(np.isin(range(self._reading.shape[1]), angles)) if angles else None
        self._period = period
        self._shown = shown
        self._added = added
        self.memory_size = added + len(self._reading)

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        # The difference comes first, since single precision would round it away beside a large measurement.
        change = (rows - before.memory[:, self._added :]) @ self._reading
        if self._is_angle is not None:
            change = change - 2 * np.pi * self._is_angle * torch.round(change / (2 * np.pi))
        past = before.started * torch.cat([change / self._period, before.action, before.memory], 1)[:, : self._added]
        return torch.cat([rows[:, : self._shown], past], 1), torch.cat([past, rows], 1)


class DidaNetwork(Stage):
    def __init__(self, student: Any) -> None:
        super().__init__()
        self.student = student
        self.memory_size = student.memory.hidden_size if student.memory else 0

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        action, memory = self.student(rows[None], before.memory[None])
        return action[0], memory[0]


class ApgNetwork(Stage):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        self.memory_size = network.memory.hidden_size

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        return self.network(rows, before.memory)


class BpqlNetwork(Stage):
    def __init__(self, actor: Any) -> None:
        super().__init__()
        self.actor = actor

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        return self.actor(rows, deterministic=True)[0], before.memory


class Sb3Network(Stage):
    """The stage for a policy of Stable-Baselines3.

    Its box of actions is mapped onto [−1, 1]. The memory is that of sb3-contrib's LSTM, if it has one.
    """

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.policy = policy
        commands = Commands.of(policy.action_space)
        self._centre = constant(commands.centre)
        self._reach = constant(commands.reach)
        lstm = getattr(policy, "lstm_actor", None)
        self._lstm_shape = (2, lstm.num_layers, lstm.hidden_size) if lstm else (0,)
        self.memory_size = int(np.prod(self._lstm_shape))

    def forward(self, rows: Tensor, before: Before) -> tuple[Tensor, Tensor]:
        seen = rows.reshape(-1, *self.policy.observation_space.shape)
        memory = before.memory
        if self.memory_size:
            hidden, cell = memory.reshape(-1, *self._lstm_shape).permute(1, 2, 0, 3).unbind()
            action, states = self.policy._predict(seen, (hidden, cell), 0 * before.started, deterministic=True)
            memory = torch.stack(states).permute(2, 0, 1, 3).flatten(1)
        else:
            action = self.policy._predict(seen, deterministic=True)
        action = action.reshape(-1, len(self._centre)).float()
        return action if self.policy.squash_output else (action - self._centre) / self._reach, memory


class Chain(nn.Module):
    """The module from the observation and the memory to the command, the action and the next memory.

    The memory is a 1, the action, and then each stage's own. If no stage has any, it is left out on both sides.
    """

    def __init__(self, stages: Sequence[Stage], commands: Commands) -> None:
        super().__init__()
        self.stages = nn.ModuleList(stages)
        self.commands = commands
        self._centre = constant(commands.centre)
        self._reach = constant(commands.reach)
        own = [stage.memory_size for stage in stages]
        self._edges = np.cumsum([0, 1, len(commands.centre), *own]).tolist()
        self.action_in_memory = slice(*self._edges[1:3])
        self.memory_size = self._edges[-1] if any(own) else 0

    def forward(self, observation: Tensor, memory: Tensor | None = None) -> tuple[Tensor, ...]:
        held = torch.zeros(1, self._edges[-1]) if memory is None else memory
        started, action, *memories = (held[:, start:stop] for start, stop in itertools.pairwise(self._edges))
        rows = observation
        kept = []
        for stage, own in zip(self.stages, memories, strict=True):
            rows, following = stage(rows, Before(started, action, own))
            kept += [following] if stage.memory_size else []
        action = rows.clamp(-1, 1)
        command = self._centre + self._reach * action
        if self.commands.are_whole:
            command = command.round()
        if memory is None:
            return command, action
        return command, action, torch.cat([torch.ones_like(started), action, *kept], 1)
