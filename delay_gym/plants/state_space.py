"""ẋ = A·x + B·eta and y = C·x, behind a lagging actuator: a linear plant, or another's linearisation."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from delay_gym import limits
from delay_gym.plants.feedforward import product
from delay_gym.plants.transitions import Transitions
from delay_gym.values import Array


class StateSpace:
    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self.A, self.B, self.output = A, B, C
        self.states, self.inputs = B.shape
        self.channels = len(C)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.A, self.B)

    @cached_property
    def state_scale(self) -> Array:
        """How far each state moves for outputs that move by 1, at the plant's own speeds."""
        speeds = np.abs(np.linalg.eigvals(self.A))
        speeds = speeds[speeds > 1e-9 * speeds.max()] if speeds.any() else [1.0]
        # Off the axis, where a pole may lie.
        points = np.exp(np.mean(np.log(speeds)) + 1.4j) * np.array([0.2, 1.0, 3.0])
        moved = np.hstack([np.linalg.solve(point * np.eye(self.states) - self.A, self.B) for point in points])
        sizes = np.linalg.norm(moved, axis=1) / (np.linalg.norm(self.output @ moved) or 1.0)
        return np.where(sizes > 0, sizes, 1.0)

    def flow(
        self, state: Array, command: Array, length: ArrayLike, rate: Array, gain: ArrayLike, force: ArrayLike, t: Array
    ) -> Array:
        """[x; η] after `length` seconds under a held command."""
        columns = np.vstack([state, command, np.broadcast_to(force, command.shape)])
        matrices = self.transitions(length, rate, gain)
        moved = product(matrices[0], columns) if len(matrices) == 1 else np.einsum("bij,jb->ib", matrices, columns)
        return np.clip(moved, -(limits.MAGNITUDE**4), limits.MAGNITUDE**4)

    def propagator(self, plan: list[tuple[int, float]], rate: Array, gain: float, ages: int) -> Array:
        """The matrix from [x; η; the `ages` latest commands, newest first; force] to [x; η] after `plan`."""
        m = self.inputs
        size = self.states + m
        total = np.eye(size, size + (ages + 1) * m)
        pieces = {length: self.transitions(length, rate, gain)[0] for length in {length for _, length in plan}}
        later = np.eye(size)
        for age, length in reversed(plan):
            effect = later @ pieces[length]
            total[:, size + age * m : size + (age + 1) * m] += effect[:, size : size + m]
            total[:, -m:] += effect[:, -m:]
            later = effect[:, :size]
        total[:, :size] = later
        return total
