"""ẋ = A·x + B·eta and y = C·x, behind a lagging actuator: a linear plant, or another's linearisation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from delay_gym import limits
from delay_gym.plants.feedforward import product
from delay_gym.plants.transitions import Transitions
from delay_gym.values import Array

# The age of the command that is held, for all paths or for each, and for how many seconds.
Plan = Sequence[tuple[int | tuple[int, ...], float]]


class StateSpace:
    """A linear system with a column of B for each path. If an input feeds several, `path_inputs` says which."""

    def __init__(self, A: Array, B: Array, C: Array, path_inputs: Sequence[int] | None = None) -> None:
        self.A, self.B, self.output = A, B, C
        self.states, self.paths = B.shape
        self.path_inputs = np.arange(self.paths) if path_inputs is None else np.array(path_inputs)
        self.inputs = int(self.path_inputs.max()) + 1
        self.channels = len(C)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.A, self.B)

    @cached_property
    def state_scale(self) -> Array:
        return self.scale_of(np.eye(self.states))

    def scale_of(self, rows: Array) -> Array:
        """Return how far each of `rows`·x moves for outputs that move by 1, at the plant's own speeds."""
        sizes = np.linalg.norm(rows @ self._moved, axis=1) / (np.linalg.norm(self.output @ self._moved) or 1.0)
        return np.where(sizes > 0, sizes, 1.0)

    def reaches(self, rows: Array) -> NDArray[np.bool_]:
        """Return by [row, path]: whether that path moves that entry of `rows`·x."""
        moved = np.abs(rows @ self._moved).reshape(len(rows), -1, self.paths).max(axis=1)
        # Neither an output's unit nor an input's may decide.
        moved /= moved.max(axis=1, keepdims=True) + 1e-300
        return moved > 1e-12 * np.minimum(moved.max(axis=0) + 1e-3, 1.0)

    @cached_property
    def _moved(self) -> Array:
        speeds = np.abs(np.linalg.eigvals(self.A))
        speeds = speeds[speeds > 1e-9 * speeds.max()] if speeds.any() else [1.0]
        # Off the axis, where a pole may lie.
        points = np.exp(np.mean(np.log(speeds)) + 1.4j) * np.array([0.2, 1.0, 3.0])
        return np.hstack([np.linalg.solve(point * np.eye(self.states) - self.A, self.B) for point in points])

    def flow(
        self, state: Array, command: Array, length: ArrayLike, rate: Array, gain: ArrayLike, force: ArrayLike, t: Array
    ) -> Array:
        """Return [x; η] after `length` seconds under a held command."""
        columns = np.vstack([state, command, np.broadcast_to(force, command.shape)])
        matrices = self.transitions(length, rate, gain)
        moved = product(matrices[0], columns) if len(matrices) == 1 else np.einsum("bij,jb->ib", matrices, columns)
        return np.clip(moved, -(limits.MAGNITUDE**4), limits.MAGNITUDE**4)

    def propagator(self, plan: Plan, rate: Array, gain: float, ages: int) -> Array:
        """Return the matrix from [x; η; the `ages` latest commands, newest first; force] to [x; η] after `plan`.

        η has a row for each path. `rate`, a command and the force have one for each input.
        """
        m = self.inputs
        size = self.states + self.paths
        total = np.eye(size, size + (ages + 1) * m)
        rate = rate[self.path_inputs]
        pieces = {length: self.transitions(length, rate, gain)[0] for length in {length for _, length in plan}}
        later = np.eye(size)
        for age, length in reversed(plan):
            effect = later @ pieces[length]
            for path, column in enumerate(np.multiply(age, m) + self.path_inputs):
                total[:, size + column] += effect[:, size + path]
                total[:, self.path_inputs[path] - m] += effect[:, size + self.paths + path]
            later = effect[:, :size]
        total[:, :size] = later
        return total
