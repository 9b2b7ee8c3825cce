"""A plant ẋ = A·x + B·η, which is advanced exactly."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from delay_gym import limits, values
from delay_gym.plants.base import Plant
from delay_gym.values import Array, InputError

# Beyond this λ·τ, the actuator's transient is taken from its asymptotic form and not from expm.
_STIFF = 1e3


class LinearPlant(Plant):
    """`LinearPlant(A, B)` or `LinearPlant(state_space)`, with the keyword arguments of `Plant`.

    The outputs C·x follow the reference: the first m rows of a state space's C, or the first m states.
    By default the target and the feed-forward solve the regulator equations for a reference whose fourth
    derivative is 0, and the controller adds continuous LQR feedback, scaled by its gain `strength`.
    """

    def __init__(self, A: Any, B: Any = None, C: Any = None, **keywords: Any) -> None:
        if B is None:
            A, B, C = _from_state_space(A)
        self.A, self.B = _matrix("A", A), _matrix("B", B)
        states = len(self.A)
        if self.B.shape == (1, states):
            self.B = self.B.T
        if self.A.shape != (states, states) or len(self.B) != states:
            raise InputError(f"A must be n×n and B n×m, but their shapes are {self.A.shape} and {self.B.shape}")
        self._C = None if C is None else _matrix("C", C)[: self.B.shape[1]]
        if self._C is not None and self._C.shape[1] != states:
            raise InputError(f"C must have {states} columns, but its shape is {self._C.shape}")
        own: dict[str, Any] = {"tracked": list(range(min(self.B.shape))), "target": self._regulated_state}
        if "controller" not in keywords:
            own |= {"controller": self._regulating_law, "gains": {"strength": 1.0}}
        self._transitions: dict[tuple[float, ...], Array] = {}
        super().__init__(self._slope, states, self.B.shape[1], **(own | keywords))

    def _output_matrix(self, tracked: Any) -> Array:
        return super()._output_matrix(tracked) if self._C is None else self._C

    def _slope(self, x: Array, eta: Array, t: Any) -> Array:
        return self.A @ x + self.B @ eta

    @cached_property
    def _regulator(self) -> tuple[Array, Array]:
        """The state and the input that follow the reference, as matrices on its 4·q rows."""
        q = self.channels
        system = np.block([[self.A, self.B], [self.output, np.zeros((q, self.inputs))]])
        blocks, wanted = [], np.vstack([np.zeros((self.states, q)), np.eye(q)])
        for _ in range(4):
            blocks.append(np.linalg.lstsq(system, wanted, rcond=None)[0])
            if not np.allclose(system @ blocks[-1], wanted, atol=1e-8 * np.abs(wanted).max(initial=1)):
                raise InputError("the plant's outputs cannot follow a reference: choose others with tracked= or C=")
            wanted = np.vstack([blocks[-1][: self.states], np.zeros((q, q))])
        solution = np.hstack(blocks)
        return solution[: self.states], solution[self.states :]

    @cached_property
    def _feedback(self) -> Array:
        from scipy.linalg import solve_continuous_are

        try:
            return self.B.T @ solve_continuous_are(self.A, self.B, np.eye(self.states), np.eye(self.inputs))
        except np.linalg.LinAlgError as error:
            raise InputError("the plant's (A, B) cannot be stabilised") from error

    def _on_reference(self, matrix: Array, r: Array) -> Array:
        rows = r if self.channels == 1 else r.reshape(4 * self.channels, *r.shape[2:])
        # Term by term, so that a slot rounds the same in a batch of any size.
        return sum(np.multiply.outer(column, row) for column, row in zip(matrix.T, rows, strict=True))  # type: ignore[return-value]

    def _regulated_state(self, r: Array) -> Array:
        return self._on_reference(self._regulator[0], r)

    def _regulating_law(self, error: Array, r: Array, t: Any, strength: Any) -> Array:
        return self._on_reference(self._regulator[1], r) - strength * (self._feedback @ error)

    def transitions(self, length: Any, rate: Array, gain: Any) -> Array:
        """For each column, the matrix from [x; η; command; force] to [x; η] after `length` seconds."""
        cases = np.vstack(np.broadcast_arrays(length, gain, *rate)).T
        distinct, index = (
            (cases[:1], [0]) if (cases == cases[0]).all() else np.unique(cases, axis=0, return_inverse=True)
        )
        if len(self._transitions) > 10_000:
            self._transitions.clear()
        for case in map(tuple, distinct.tolist()):
            if case not in self._transitions:
                self._transitions[case] = self._transition(case[0], case[1], np.array(case[2:]))
        return np.array([self._transitions[case] for case in map(tuple, distinct.tolist())])[np.ravel(index)]

    def _transition(self, length: float, gain: float, rate: Array) -> Array:
        from scipy.linalg import expm

        n, m = self.states, self.inputs
        stiff = rate * length > _STIFF * (1 + np.abs(self.A).sum() * length)
        # x, then the fading part η − u of the actuator, then a constant input.
        generator = np.zeros((n + 2 * m, n + 2 * m))
        generator[:n] = np.hstack([self.A, self.B, self.B])
        generator[n : n + m, n : n + m] = np.diag(np.where(stiff, 0.0, -rate))
        free, fading, constant = np.split(expm(generator * length)[:n], [n, n + m], axis=1)
        for j in np.flatnonzero(stiff):
            fading[:, j] = np.linalg.solve(self.A + rate[j] * np.eye(n), free @ self.B[:, j])
        actuator = [np.zeros((m, n)), np.diag(np.exp(-rate * length)), np.diag(-np.expm1(-rate * length))]
        return np.block([[free, gain * fading, gain * (constant - fading), constant], [*actuator, np.zeros((m, m))]])

    def flow(self, state: Array, command: Array, length: Any, rate: Array, gain: Any, force: Any, time: Array) -> Array:
        from delay_gym.kernel.sums import apply_matrices

        columns = np.ascontiguousarray(np.vstack([state, command, np.broadcast_to(force, command.shape)]))
        # An unstable plant is held far out, instead of overflowing.
        far = limits.MAGNITUDE**4
        return np.clip(apply_matrices(self.transitions(length, rate, gain), columns), -far, far)

    def propagator(self, plan: list[tuple[int, float]], rate: Array, gain: float, ages: int) -> Array:
        """The matrix from [x; η; the `ages` latest commands, newest first; force] to [x; η] after `plan`."""
        size, m = self.states + self.inputs, self.inputs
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


def _matrix(name: str, value: Any) -> Array:
    try:
        matrix = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise values.refuse(name, value, "a matrix of finite numbers")
    return matrix


def _from_state_space(system: Any) -> tuple[Any, Any, Any]:
    if isinstance(system, Mapping) or not all(hasattr(system, name) for name in "ABCD"):
        raise values.refuse("LinearPlant's argument", system, "a state space, or the two matrices A and B")
    if getattr(system, "dt", 0):
        raise InputError(f"the state space has dt={system.dt}; it must be in continuous time")
    if np.any(system.D):
        raise InputError("the state space has a direct feed-through; D must be 0")
    return system.A, system.B, system.C
