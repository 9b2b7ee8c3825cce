"""Weighted sums in a fixed order. BLAS would round a slot differently in batches of different sizes."""

import numpy as np

from delay_gym.kernel.compiling import compiled
from delay_gym.values import Array


@compiled
def weighted_step(start: Array, length: Array, weights: Array, slopes: Array) -> Array:
    """start + length · Σ weights[s]·slopes[s], per column."""
    out = np.zeros(start.shape)
    for k in range(len(out)):
        for s in range(len(weights)):
            weight = weights[s]
            if weight != 0.0:
                for i in range(len(length)):
                    out[k, i] += weight * slopes[s, k, i]
        for i in range(len(length)):
            out[k, i] = start[k, i] + length[i] * out[k, i]
    return out


@compiled
def apply_matrices(matrices: Array, columns: Array) -> Array:
    """matrices[i] @ columns[:, i]. A single matrix serves all columns."""
    out = np.zeros((matrices.shape[1], columns.shape[1]))
    stride = 1 if len(matrices) > 1 else 0
    for k in range(len(out)):
        for j in range(len(columns)):
            for i in range(out.shape[1]):
                out[k, i] += matrices[i * stride, k, j] * columns[j, i]
    return out
