"""What stands between an environment and an agent's network. Training and evaluation share this code."""

import math
from collections.abc import Callable

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from baselines.controllers.base import Actions, Controller, State
from baselines.controllers.state_watch import StateWatch
from delay_gym import Settings, limits, values
from delay_gym.settings.layout import observation_layout, spaces

Features = NDArray[np.float32]
# (features, its own memory, episode_start, deterministic) -> (actions, its own memory)
Network = Callable[[Features, object, ArrayLike | None, bool], tuple[Actions, object]]


class Adapter:
    """Passes everything through. Methods take batches, and return a new memory instead of changing the old."""

    def __init__(self, settings: Settings) -> None:
        self.observation_size = self.size = spaces(settings)[0].shape[0]

    @property
    def operations(self) -> int:
        return 0

    @property
    def space(self) -> Box:
        return Box(-limits.MAGNITUDE, limits.MAGNITUDE, (self.size,), np.float32)

    def observe(
        self, observation: Features, memory: State | None, starting: ArrayLike | None
    ) -> tuple[Features, State]:
        return observation, ()

    def act(self, action: Actions, memory: State) -> tuple[Actions, State]:
        return action, memory


class Rescaled(Adapter):
    """Passes `size` observed numbers through, and maps actions from [−1, 1] onto the `box`, if there is one."""

    def __init__(self, size: int, box: Box | None) -> None:
        self.observation_size = self.size = size
        self._box = box

    def observe(
        self, observation: Features, memory: State | None, starting: ArrayLike | None
    ) -> tuple[Features, State]:
        return observation.astype(np.float32), ()

    def act(self, action: Actions, memory: State) -> tuple[Actions, State]:
        if (box := self._box) is None:
            return action, memory
        sent = (box.high + box.low) / 2 + (box.high - box.low) / 2 * action.reshape(-1, *box.shape)
        return np.clip(sent, box.low, box.high).astype(box.dtype), memory


class History(Adapter):
    """Adds the tracking errors and the actions of the `length` steps before, newest first."""

    def __init__(self, settings: Settings, length: int) -> None:
        super().__init__(settings)
        self._length = length
        self._sensors = settings.plant.sensors(settings.sensor)
        self._width = self._sensors + math.prod(settings.action_shape)
        self.size += length * self._width

    def observe(
        self, observation: Features, memory: State | None, starting: ArrayLike | None
    ) -> tuple[Features, State]:
        error = observation[:, : self._sensors]
        # Before the start: the first error, and no action.
        past = np.tile(np.pad(error, [(0, 0), (0, self._width - self._sensors)]), self._length)
        if memory is not None:
            past = memory[0] if starting is None else np.where(np.reshape(starting, (-1, 1)), past, memory[0])
        return np.hstack([observation, past], dtype=np.float32), (past, error)

    def act(self, action: Actions, memory: State) -> tuple[Actions, State]:
        past, error = memory
        return action, (np.hstack([error, _flat(action), past[:, : -self._width]]),)


class Changes(History):
    """Adds how fast the readings changed, and the action sent, in each of the `length` steps before.

    A network could take these differences itself, but they are small beside the states, and they show the actuator.
    """

    def __init__(self, settings: Settings, length: int) -> None:
        super().__init__(settings, length)
        self._nominal = settings.nominal_model
        self._reference = observation_layout(settings)["reference"]

    def observe(
        self, observation: Features, memory: State | None, starting: ArrayLike | None
    ) -> tuple[Features, State]:
        rows = observation.T.astype(float)
        sensors = self._nominal.sensors
        measured = (rows[: self._sensors] + sensors(self._nominal.tracking.target(rows[self._reference]))).T
        past = np.zeros((len(observation), self._length * self._width), np.float32)
        if memory is not None:
            earlier, before, action = memory
            change = sensors.difference(measured.T, before.T).T
            slope = np.clip(change / self._nominal.decision_period, -limits.MAGNITUDE, limits.MAGNITUDE)
            past = np.hstack([slope, action, earlier[:, : -self._width]], dtype=np.float32)
            past = past if starting is None else past * ~np.reshape(starting, (-1, 1)).astype(bool)
        return np.hstack([observation, past], dtype=np.float32), (past, measured)

    def act(self, action: Actions, memory: State) -> tuple[Actions, State]:
        return action, (*memory, np.clip(_flat(action), -1, 1))


class Residual(History):
    """Adds the controller's proposal too, and sends that proposal plus `scale` times the agent's action."""

    def __init__(self, settings: Settings, length: int, controller: Controller, scale: float) -> None:
        super().__init__(settings, length)
        self._controller = controller
        self._scale = values.number("scale", scale, positive=True, high=2)
        self.size += math.prod(settings.action_shape)

    @property
    def operations(self) -> int:
        return self._controller.operations

    def observe(
        self, observation: Features, memory: State | None, starting: ArrayLike | None
    ) -> tuple[Features, State]:
        proposal, pending = self._controller.propose(observation, memory and memory[:1], starting)
        history: State = ()
        if self._length:
            observation, history = super().observe(observation, memory and memory[1:], starting)
        return np.hstack([observation, _flat(proposal)]), (*pending, proposal, *history)

    def act(self, action: Actions, memory: State) -> tuple[Actions, State]:
        sent = np.clip(memory[1] + self._scale * np.clip(action, -1, 1), -1, 1).astype(np.float32)
        history = super().act(sent, memory[2:])[1] if self._length else ()
        return sent, (*self._controller.commit(memory[:1], sent), *history)


def _flat(actions: Actions) -> Actions:
    """Return each chunk as one row."""
    return np.reshape(actions, (len(actions), -1))


class AdaptedPolicy:
    """A network behind its adapter, as a policy for the plain environment."""

    def __init__(self, network: Network, adapter: Adapter, recurrent: bool = False) -> None:
        self._network = network
        self._adapter = adapter
        self._watch = StateWatch("the agent") if recurrent or adapter.size > adapter.observation_size else None

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, State]:
        batch = np.atleast_2d(observation)
        size = self._adapter.observation_size
        if batch.ndim != 2 or batch.shape[1] != size or not np.isfinite(batch).all():
            raise values.refuse("observation", observation, f"{size} finite numbers, or rows of them")
        if self._watch is not None:
            self._watch(state, episode_start)
        # The network's own memory comes last.
        features, memory = self._adapter.observe(batch, state[:-1] if state else None, episode_start)
        action, own = self._network(features, state[-1] if state else None, episode_start, deterministic)
        action, memory = self._adapter.act(action, memory)
        return action[0] if np.ndim(observation) == 1 else action, (*memory, own)
