"""The plant from one measured instant to the next, with a delay of its own for each path and each sensor."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from delay_gym.plants.state_space import StateSpace
from delay_gym.settings.schedule import Piece, Schedule, first
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# From states x, a column each, to what all sensors read.
Read = Callable[[Array], Array]


class Lifted:
    """The state z = [x; η of each path; a force on each input; the readings that are still on their way; biases].

    Each column of `biases` is what a bias of 1 adds to the readings.
    """

    def __init__(
        self, schedule: Schedule, sensor_delays: Sequence[float], states: int, inputs: int, biases: Array | None = None
    ) -> None:
        self.schedule = schedule
        self.states = states
        self.moving = states + len(schedule.path_delays)
        self.force = slice(self.moving, self.moving + inputs)
        self._plan = schedule.period_plan()
        # A late sensor's rows of z hold its readings, newest first, and the newest is so many seconds old.
        self._late: list[tuple[int, slice, float]] = []
        self.size = self.force.stop
        for sensor in np.flatnonzero(sensor_delays).tolist():
            periods, rest = split_periods(sensor_delays[sensor], schedule.period)
            self._late.append((sensor, slice(self.size, self.size + periods + 1), rest))
            self.size += periods + 1
        self._biases = np.zeros((1, 0)) if biases is None else biases
        self.bias = slice(self.size, self.size + self._biases.shape[1])
        self.size = self.bias.stop
        # The rows that a filter takes for random walks.
        self.wandering = np.r_[self.force, self.bias]

    def advance(self, z: Array, move: Callable[[list[Piece]], Array], read: Read) -> Array:
        """Return z one period later. `move` gives [x; η] after a plan."""
        rows = [move(self._plan), z[self.force]]
        for sensor, own, rest in self._late:
            then = move(first(self._plan, self.schedule.period - rest))
            rows += [read(then[: self.states])[sensor], z[own][:-1]]
        return np.vstack([*rows, z[self.bias]])

    def readings(self, z: Array, read: Read) -> Array:
        """Return what arrives from the sensors now."""
        readings = np.array(read(z[: self.states]))
        for sensor, own, _ in self._late:
            readings[sensor] = z[own][-1]
        return readings + self._biases @ z[self.bias]

    def at_start(self, x: Array, slope: Array, read: Read) -> Array:
        """Return z at the start, with η and the force at 0. Before it, the plant has moved along its `slope`."""
        z = np.zeros((self.size, x.shape[1]))
        z[: self.states] = x
        for sensor, own, rest in self._late:
            for age, row in enumerate(z[own]):
                row[:] = read(x - (rest + age * self.schedule.period) * slope)[sensor]
        return z


class SampledModel(Lifted):
    """The model z′ = A·z + B·commands and y = H·z of a linear system whose sensors read `rows`·x.

    Commands go newest first.
    """

    def __init__(
        self,
        system: StateSpace,
        rows: Array,
        schedule: Schedule,
        sensor_delays: Sequence[float],
        rates: Array,
        gain: float,
        biases: Array | None = None,
    ) -> None:
        super().__init__(schedule, sensor_delays, system.states, system.inputs, biases)
        self.system = system
        self.rows = rows
        commands = schedule.ages * system.inputs
        z = np.eye(self.size, self.size + commands)

        def move(plan: list[Piece]) -> Array:
            matrix = system.propagator(plan, rates, gain, schedule.ages)
            state, command, force = np.split(matrix, [self.moving, self.moving + commands], axis=1)
            return np.hstack([state, force, np.zeros((self.moving, self.size - self.force.stop)), command])

        self.A, self.B = np.split(self.advance(z, move, rows.__matmul__), [self.size], axis=1)
        self.H = self.readings(z[:, : self.size], rows.__matmul__)

    @cached_property
    def pushed(self) -> Array:
        """What a force that lasts one period does to z."""
        return (self.A - np.eye(self.size))[:, self.force]

    @property
    def commanded(self) -> Array:
        """What a command that lasts one period does to z."""
        return self.B.reshape(self.size, -1, self.system.inputs).sum(axis=1)

    @property
    def operations(self) -> int:
        moving = np.delete(np.hstack([self.A, self.B]), self.wandering, axis=0)
        return int(np.count_nonzero(moving))
