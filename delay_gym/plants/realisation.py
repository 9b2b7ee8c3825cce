"""(A, B, C) from the systems of python-control and SciPy, and from their plain JSON form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.values import Array, InputError

Matrices = tuple[Array, Array, Array]


def is_system(system: object) -> bool:
    forms = (("A", "B"), ("num", "den"), ("zeros", "poles"))
    has = system.__contains__ if isinstance(system, Mapping) else lambda name: hasattr(system, name)
    return any(all(map(has, names)) for names in forms)


def matrix(name: str, value: Any) -> Array:
    try:
        checked = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        checked = np.empty(0)
    if checked.ndim != 2 or not checked.size or not np.isfinite(checked).all():
        raise values.refuse(name, value, "a matrix of finite numbers")
    return checked


def matrices_of(system: Any) -> tuple[Any, Any, Any]:
    """Return the system's (A, B, C), with None for C if it has none."""
    if not is_system(system):
        raise values.refuse("LinearPlant's argument", system, "a state space, a transfer function, or A and B")
    if isinstance(system, Mapping):
        if "A" not in system:
            values.known_keys("plant key", system, ["num", "den", "dead_time"])
            return _from_fractions(system["num"], system["den"])
        values.known_keys("plant key", system, ["A", "B", "C", "dead_time"])
        return system["A"], system["B"], system.get("C")
    if getattr(system, "dt", 0):
        raise InputError(
            f"the system has dt={system.dt}; it must be in continuous time, because commands arrive between samples"
        )
    if not hasattr(system, "A"):
        fraction = system if hasattr(system, "num") else system.to_tf()
        return _from_fractions(fraction.num, fraction.den)
    if np.any(getattr(system, "D", 0)):
        raise InputError("the state space has a direct feed-through; D must be 0")
    return system.A, system.B, getattr(system, "C", None)


def _from_fractions(num: Any, den: Any) -> Matrices:
    """Realise a transfer function from its polynomials, highest power first: one pair, or one per [output][input]."""
    from scipy.linalg import block_diag

    if not (values.is_sequence(den) and len(den) and values.is_sequence(den[0])):
        return _from_fraction(num, den)
    parts = [
        (row, column, _from_fraction(above, den[row][column]))
        for row, line in enumerate(num)
        for column, above in enumerate(line)
        if np.any(above) or len(num) * len(line) == 1
    ]
    A = block_diag(*(part[0] for _, _, part in parts))
    B = np.vstack([part[1] * np.eye(len(num[0]))[column] for _, column, part in parts])
    C = np.hstack([np.eye(len(num))[:, [row]] * part[2] for row, _, part in parts])
    # Entries that share a pole each brought a copy of it. One that no input moves could not be stabilised.
    return minimal(A, B, C) if len(parts) > 1 else (A, B, C)


def minimal(A: Array, B: Array, C: Array) -> Matrices:
    """Return (A, B, C) without the states that no input moves or no output shows, or as it is if there are none."""
    for _ in range(2):
        basis = _reachable(A, B)
        A, B, C = (basis.T @ A @ basis, basis.T @ B, C @ basis) if basis.shape[1] < len(A) else (A, B, C)
        A, B, C = A.T, C.T, B.T
    return A, B, C


def _from_fraction(num: Any, den: Any) -> Matrices:
    """Realise one transfer function, with the output as the first state.

    Without zeros the other states are its derivatives, in the plant's own time scale.
    """
    above, below = (np.trim_zeros(matrix(name, each).ravel(), "f") for name, each in (("num", num), ("den", den)))
    if not len(above) or len(above) >= len(below):
        raise InputError(
            f"the transfer function {above.tolist()}/{below.tolist()} must be strictly proper and not 0: the "
            "numerator's degree must be below the denominator's, or the output would jump with the command"
        )
    above, below = _cancelled(above, below)
    n = len(below) - 1
    poles = np.trim_zeros(below, "b")
    speed = abs(poles[-1] / poles[0]) ** (1 / (len(poles) - 1)) if len(poles) > 1 else 1.0
    above, below = (
        each / below[0] / speed ** np.arange(n + 1) for each in (np.pad(above, (n + 1 - len(above), 0)), below)
    )
    A = np.eye(n, k=1)
    markov = np.zeros(n)
    A[-1] -= below[:0:-1]
    for k in range(n):
        markov[k] = above[k + 1] - below[1 : k + 1] @ markov[:k][::-1]
    return speed * A, speed * markov[:, None], np.eye(1, n)


def _cancelled(above: Array, below: Array) -> tuple[Array, Array]:
    """Cancel the common factors that do not decay: as states, no input could stabilise them."""
    while not above[-1] and not below[-1]:
        above, below = above[:-1], below[:-1]
    for zero in np.roots(above):
        factor = np.poly([zero, zero.conjugate()] if zero.imag else [zero]).real
        is_pole = abs(np.polyval(below, zero)) < 1e-9 * np.polyval(np.abs(below), abs(zero))
        if is_pole and zero.imag >= 0 and zero.real >= -1e-9 * abs(zero):
            above, below = np.polydiv(above, factor)[0], np.polydiv(below, factor)[0]
    return above, below


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the reachable states."""
    basis = np.zeros((len(A), 0))
    waiting = list(B.T)
    while waiting:
        vector = waiting.pop(0)
        rest = vector - basis @ (basis.T @ vector)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(vector):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            waiting.append(A @ basis[:, -1])
    return basis
