"""A plant's flow outside an environment, for controllers and planners that use it as their model."""

import math
import threading
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.compiling.bound import BoundFunction, functions_in
from delay_gym.compiling.callbacks import Callback
from delay_gym.plants.flows.motion import Motion
from delay_gym.plants.flows.solver import raise_fault
from delay_gym.values import Array

_MOST_KEPT = 16


class Movable(Protocol):
    """What a `Flow` needs of a plant."""

    @property
    def parameter_column(self) -> Array: ...

    def flow_callback(self, motion: Motion) -> Callback: ...


class Flow:
    """A plant's flow as a function.

    It rounds as an environment does whose period is `longest`, and whose lagging actuators reach `fastest_rate`.
    """

    def __init__(self, plant: Movable, longest: float | None = None, fastest_rate: float = math.inf) -> None:
        self._plant = plant
        self._longest = longest
        self._fastest_rate = fastest_rate
        self._kept: dict[object, tuple[Motion, Callback, list[BoundFunction]]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    def __call__(
        self,
        state: Array,
        command: Array,
        length: ArrayLike,
        rate: Array,
        gain: ArrayLike,
        force: ArrayLike,
        t: Array,
        parameters: Array | None = None,
    ) -> Array:
        """Return [x; η] after `length` seconds under a held command. Each column may have values of its own."""
        count = state.shape[1]
        longest = self._longest or 2.0 ** math.ceil(math.log2(float(np.max(length)) or 1))
        motion, callback, functions = self._prepared(len(state), len(command), 1 << (count - 1).bit_length(), longest)
        arrays = motion.state, motion.commands, motion.lengths, motion.rate, motion.gain, motion.force, motion.time
        for array, value in zip(arrays, (state, command, length, rate, gain, force, t), strict=True):
            array[..., :count] = value
        motion.parameters[:, :count] = self._plant.parameter_column if parameters is None else parameters
        for each in functions:
            each.refresh()
        motion.fault[0] = 0.0
        callback.run(0, range(count))
        raise_fault(motion.fault, functions)
        return motion.state[:, :count].copy()

    def _prepared(
        self, rows: int, inputs: int, columns: int, longest: float
    ) -> tuple[Motion, Callback, list[BoundFunction]]:
        if (key := (threading.get_ident(), columns, longest)) not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                self._kept = {}
            motion = Motion(
                state=np.zeros((rows, columns)),
                rate=np.zeros((inputs, columns)),
                gain=np.zeros(columns),
                force=np.zeros((inputs, columns)),
                parameters=np.zeros((len(self._plant.parameter_column), columns)),
                time=np.zeros(columns),
                lengths=np.zeros((1, columns)),
                commands=np.zeros((1, inputs, columns)),
                held=np.zeros(1, np.int64),
                resting=np.zeros(columns, bool),
                longest=longest,
                fastest_rate=self._fastest_rate,
                alike=False,
            )
            callback = self._plant.flow_callback(motion)
            self._kept[key] = motion, callback, functions_in(callback)
        return self._kept[key]
