"""A plant's flow outside an environment, for controllers and planners that use it as their model."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.compiling.functions import Bound
from delay_gym.compiling.routines import Routine
from delay_gym.plants.flows.motion import Motion
from delay_gym.plants.flows.solver import raise_fault
from delay_gym.values import Array


class Mover:
    """Moves up to `room` states through one piece, rounding as an environment does whose period is `longest`."""

    def __init__(
        self,
        flow_routine: Callable[[Motion], tuple[Routine, list[Bound]]],
        shape: tuple[int, int, int],
        longest: float,
        fastest_rate: float,
    ) -> None:
        states, inputs, room = shape
        self._motion = Motion(
            state=np.zeros((states + inputs, room)),
            rate=np.zeros((inputs, room)),
            gain=np.zeros(room),
            force=np.zeros((inputs, room)),
            time=np.zeros(room),
            lengths=np.zeros((1, room)),
            commands=np.zeros((1, inputs, room)),
            held=np.zeros(1, np.int64),
            resting=np.zeros(room, bool),
            longest=longest,
            fastest_rate=fastest_rate,
            alike=False,
        )
        self._flow, self._calls = flow_routine(self._motion)

    def __call__(self, state: Array, *others: ArrayLike) -> Array:
        """`others` are the command, length, rate, gain, force and time."""
        motion, count = self._motion, state.shape[1]
        arrays = motion.state, motion.commands, motion.lengths, motion.rate, motion.gain, motion.force, motion.time
        for array, value in zip(arrays, (state, *others), strict=True):
            array[..., :count] = value
        for each in self._calls:
            each.refresh()
        try:
            self._flow.run(0, range(count))
        except BaseException:
            motion.fault[0] = 0.0
            raise
        raise_fault(motion.fault)
        return motion.state[:, :count].copy()
