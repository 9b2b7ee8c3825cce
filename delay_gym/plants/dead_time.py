"""A dead time for each pair of an input and an output, as paths into a plant that has none."""

from typing import Any, NamedTuple

import numpy as np

from delay_gym import values
from delay_gym.plants.realisation import minimal
from delay_gym.plants.state_space import StateSpace
from delay_gym.values import Array


class Paths(NamedTuple):
    """A linear plant with a path, and a column of B, for each distinct dead time of each input."""

    A: Array
    B: Array
    C: Array
    inputs: tuple[int, ...]
    dead_times: tuple[float, ...]


def table(value: Any, outputs: int, inputs: int) -> Array:
    """Return the dead times in seconds by [output, input]."""
    if not values.is_sequence(value):
        return np.full((outputs, inputs), values.seconds("dead_time", value))
    if len(value) != outputs or not all(values.is_sequence(row) and len(row) == inputs for row in value):
        allowed = f"a time, or a list with a row for each of the {outputs} output(s), each of {inputs} time(s)"
        raise values.refuse("dead_time", value, allowed)
    return np.array([[values.seconds("dead_time", each) for each in row] for row in value])


def paths(A: Array, B: Array, C: Array, dead_time: Array) -> Paths:
    """Return the plant with its paths. The states stay as they are if no input has more than one dead time."""
    from scipy.linalg import block_diag

    inputs = range(B.shape[1])
    coupled = StateSpace(A, B, C).reaches(C)
    # The dead time of an entry that is 0 means nothing.
    distinct = [sorted(set(dead_time[coupled[:, j], j].tolist())) or [dead_time[:, j].min()] for j in inputs]
    listed = [(j, distinct[j][0]) for j in inputs] + [(j, each) for j in inputs for each in distinct[j][1:]]
    sources, seconds = zip(*listed, strict=True)
    if len(listed) == len(inputs):
        return Paths(A, B, C, sources, seconds)
    # Each output gets states of its own, which its own paths drive.
    rows = [minimal(A, B[:, sources] * (dead_time[i, sources] == seconds), C[i : i + 1]) for i in range(len(C))]
    own_A, own_B, own_C = zip(*rows, strict=True)
    return Paths(*minimal(block_diag(*own_A), np.vstack(own_B), block_diag(*own_C)), sources, seconds)
