"""The plan within the limits that is nearest to a free one, by what the difference costs.

The export writes both projections as C, in its templates onto_box.c.in and onto_limits.c.in.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from delay_gym.values import Array

RELAXATION = 1.7
# From the free plan, the memory and the rows that will have been sent, to the plan and the next memory.
Projection = Callable[[Array, Array, int], tuple[Array, Array]]


class OntoBox:
    """The projection onto the range of the commands, by ADMM, which goes on from the plan before.

    `nudged` takes a nudge to each command to the plan, and each nudge costs by the `curvature`. The memory holds how
    hard each command presses on its limit.
    """

    def __init__(self, nudged: Array, curvature: Array, low: Array, high: Array, iterations: int) -> None:
        self.reach, self.centre = (high - low) / 2, (high + low) / 2
        self.iterations = iterations
        scaled = nudged / self.reach
        spread = scaled @ np.kron(np.eye(len(nudged) // len(curvature)), np.linalg.inv(curvature)) @ scaled.T
        extremes = np.linalg.eigvalsh(spread)[[0, -1]]
        spread /= np.sqrt(max(extremes[0], 1e-6 * extremes[1]) * extremes[1])
        self.pull = np.linalg.inv(np.eye(len(spread)) + spread)
        self._inputs = len(curvature)
        self.memory_rows = len(spread)
        self.operations = iterations * (self.pull.size + 4 * len(self.pull))

    def __call__(self, wanted: Array, memory: Array, passed: int) -> tuple[Array, Array]:
        """Return the plan, and the memory for when `passed` of its rows have been sent."""
        m = self._inputs
        plan = (wanted - self.centre) / self.reach
        later = np.zeros_like(memory)
        limited = np.abs(plan).max(axis=0) > 1
        if limited.any():
            free = plan[:, limited]
            # One variable holds both the plan, which is its part within the box, and the pressure, which is the rest.
            both = np.where(memory[:, limited].any(axis=0), memory[:, limited], np.clip(free, -1, 1))
            for _ in range(self.iterations):
                inside = np.clip(both, -1, 1)
                mirrored = 2 * inside - both
                both = both + RELAXATION * (mirrored + self.pull @ (free - mirrored) - inside)
            plan[:, limited] = np.clip(both, -1, 1)
            later[:, limited] = np.vstack([both, *[both[-m:]] * (passed // m)])[passed:]
        return self.centre + self.reach * plan, later


class OntoLimits:
    """The exact projection onto limits of any rows, some of them soft. They are too ill-conditioned for ADMM.

    The rows change by `effects`·x at a cost of |x|², and one can pass its limit by its `softness` at a cost of 1. The
    least x within limits follows from a non-negative least squares problem (Lawson and Hanson, chapter 23).
    """

    memory_rows = 0

    def __init__(self, effects: Array, low: Array, high: Array, softness: Array) -> None:
        self.effects, self.low, self.high, self.softness = effects, low, high, softness
        with_slack = np.hstack([effects, np.diagflat(softness)[:, softness[:, 0] > 0]])
        ends = np.vstack([low, -high])
        self._finite = np.isfinite(ends[:, 0])
        normals = np.vstack([with_slack, -with_slack])[self._finite]
        self._lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        self._normals, self._ends = normals / self._lengths, ends[self._finite]
        # Each limit that becomes active takes a pass over all, and about half of the commands may meet one.
        self.operations = normals.size * effects.shape[1]

    def __call__(self, wanted: Array, memory: Array, passed: int) -> tuple[Array, Array]:
        shortfalls = (self._ends - np.vstack([wanted, -wanted])[self._finite]) / self._lengths
        worst = shortfalls.max(axis=0)
        last = np.eye(self._normals.shape[1] + 1)[-1]
        plan = wanted.copy()
        for column in np.flatnonzero(worst > 0):
            matrix = np.vstack([self._normals.T, shortfalls[:, column] / worst[column]])
            pressures, residual = nnls(matrix, last, maxiter=100 * len(last))
            # Without a residual the state is far out of reach. The free plan is then clipped as any law's is.
            if residual > 1e-12:
                x = worst[column] / residual**2 * (pressures @ self._normals)
                plan[:, column] += self.effects @ x[: self.effects.shape[1]]
        return plan, memory
