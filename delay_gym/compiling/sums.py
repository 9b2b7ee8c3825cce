"""A sparse matrix times rows, summed in a fixed order. With BLAS, rounding would depend on the size of the batch."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Integers
from delay_gym.values import Array

# Terms per pass over the environments.
_TERMS = 4


@dataclass
class Sparse:
    """A sparse matrix. Row r has the terms from `starts[r]` to `starts[r + 1]`, padded with zeros to whole passes."""

    starts: Integers
    columns: Integers
    weights: Array

    @classmethod
    def of(cls, matrix: Array) -> "Sparse":
        starts = [0]
        columns = []
        weights = []
        for row in matrix:
            used = np.flatnonzero(row).tolist() or [0]
            padding = -len(used) % _TERMS
            columns += used + used[:1] * padding
            weights += row[used].tolist() + [0.0] * padding
            starts.append(len(columns))
        return cls(np.array(starts, np.int64), np.array(columns, np.int64), np.array(weights, float))


@kernel
def multiply(matrix: Sparse, row: int, rows: Array, out: Array, lanes: range) -> None:
    """Set out = matrix[row] @ rows."""
    columns = matrix.columns
    weights = matrix.weights
    first = matrix.starts[row]
    for at in range(first, matrix.starts[row + 1], _TERMS):
        a, b, c, d = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        p, q, r, s = columns[at], columns[at + 1], columns[at + 2], columns[at + 3]
        if at == first:
            for i in lanes:
                out[i] = (a * rows[p, i] + b * rows[q, i]) + (c * rows[r, i] + d * rows[s, i])
        else:
            for i in lanes:
                out[i] += (a * rows[p, i] + b * rows[q, i]) + (c * rows[r, i] + d * rows[s, i])


@kernel
def copy_rows(source: Array, out: Array, envs: range) -> None:
    for k in range(min(len(source), len(out))):
        for i in envs:
            out[k, i] = source[k, i]
