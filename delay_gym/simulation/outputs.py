"""What a vector environment returns: fresh arrays with a row per slot."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from delay_gym.compiling.kernels import entry_point, exported, kernel
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.records import Flags, Packed
from delay_gym.compiling.transposing import Floats, transpose
from delay_gym.simulation.step import World
from delay_gym.values import Array

# From this size of batch, the info would push the state out of the cache. It is seldom read.
_STREAMED_SLOTS = 40_000


class Outputs(NamedTuple):
    observation: Floats
    state: Array
    error: Array
    time: Array
    cost: Array
    reward: Array
    terminated: Flags
    truncated: Flags

    @classmethod
    def empty(cls, slots: int, observed: int, states: int, inputs: int) -> "Outputs":
        new = np.empty
        tables = new((slots, observed), np.float32), new((slots, states + inputs)), new((slots, states))
        return cls(*tables, new(slots), new(slots), new(slots), new(slots, bool), new(slots, bool))


@kernel
def _copy(row: Array | Flags, out: Array | Flags) -> None:
    for i in index_range(0, len(out)):
        out[i] = row[i]


@exported
def _publish(w: World, first: int, out: Outputs) -> None:
    """All but the observation, which the step itself writes."""
    end, streaming = first + len(w.episodes.time), len(out.time) >= _STREAMED_SLOTS
    transpose(w.body.motion.state, out.state[first:end], streaming)
    transpose(w.objective.error, out.error[first:end], streaming)
    transpose(w.episodes.time.reshape(1, -1), out.time[first:end].reshape(-1, 1), streaming)
    transpose(w.objective.cost.reshape(1, -1), out.cost[first:end].reshape(-1, 1), streaming)
    _copy(w.objective.reward, out.reward[first:end])
    _copy(w.objective.terminated, out.terminated[first:end])
    _copy(w.objective.truncated, out.truncated[first:end])


def publisher(world: Packed) -> Callable[[object, int, Outputs], None]:
    """It takes the world's handle, and that world's first slot in the batch."""
    return entry_point(_publish, (world.type, numba.int64, numba.typeof(Outputs.empty(2, 2, 2, 2))))
