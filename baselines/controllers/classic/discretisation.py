"""A controller of python-control or SciPy as a difference equation."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from delay_gym import InputError, values
from delay_gym.plants import realisation
from delay_gym.values import Array

# By name, so that python-control need not be installed. An agent may well have attributes A and B.
_BASE_CLASSES = {("control", "InputOutputSystem"), ("control", "LTI"), ("scipy", "LinearTimeInvariant")}


class Linear(NamedTuple):
    """The linear system C·(s·I − A)⁻¹·B + Σ `direct`[k]·sᵏ, or the same in z."""

    A: Array
    B: Array
    C: Array
    direct: Array


def is_system(policy: object) -> bool:
    classes = {(each.__module__.partition(".")[0], each.__name__) for each in type(policy).__mro__}
    return bool(classes & _BASE_CLASSES) and not hasattr(policy, "predict")


def is_nonlinear(system: Any) -> bool:
    """Return whether it is given by its update and output functions, as a `control.nlsys` is."""
    return hasattr(system, "dynamics") and not hasattr(system, "A")


def refuse_other_period(system: Any, period: float) -> None:
    if (stated := own_period(system)) and not math.isclose(stated, period, rel_tol=1e-6):
        raise InputError(
            f"the controller has dt={stated:g}, but sample_period={period:g}: make them equal, or give the controller "
            "in continuous time"
        )


def own_period(system: Any) -> float | None:
    """Return the system's sample period in seconds, or None if it is continuous or leaves its period open."""
    return float(system.dt) if system.dt and system.dt is not True else None


def difference_equation(system: Any, period: float) -> tuple[Array, int]:
    """Return the matrix from [state; input] to [next state; output], and the number of states."""
    if not is_system(system) or not any(hasattr(system, name) for name in ("A", "num", "gain")):
        raise values.refuse("system", system, "a transfer function or a state space of python-control or SciPy")
    refuse_other_period(system, period)
    A, B, C, direct = _of_state_space(system) if hasattr(system, "A") else _of_fractions(system)
    if system.dt:
        if len(direct) > 1:
            raise InputError(
                "the discrete controller needs future errors: a numerator's degree is above its denominator's"
            )
        return np.block([[A, B], [C, direct[0]]]), len(A)
    A, B, C, D = _tustin(A, B, C, period)
    # The further states are the past inputs, newest first.
    taps = _backward_differences(direct, period)
    inputs = B.shape[1]
    past = inputs * (len(taps) - 1)
    moved = np.hstack([linalg.block_diag(A, np.eye(past, k=-inputs)), np.vstack([B, np.eye(past, inputs)])])
    return np.vstack([moved, np.hstack([C, *taps[1:], D + taps[0]])]), len(moved)


def _tustin(A: Array, B: Array, C: Array, period: float) -> tuple[Array, Array, Array, Array]:
    identity = np.eye(len(A))
    try:
        inverse = np.linalg.inv(identity - A * period / 2)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"Tustin's method cannot take the controller's pole at 2/T = {2 / period:g}: discretise it yourself"
        ) from error
    return 2 * inverse - identity, period * inverse @ B, C @ inverse, period / 2 * C @ inverse @ B


def _backward_differences(direct: Array, period: float) -> Array:
    """Return the weights of the input now, a period ago, and so on. Tustin's derivative would ring for ever."""
    orders = range(len(direct))
    weights = [[math.comb(order, age) * (-1) ** age / period**order for order in orders] for age in orders]
    return np.tensordot(weights, direct, 1)


def _of_state_space(system: Any) -> Linear:
    A, B, C, D = (_finite(getattr(system, name)) for name in "ABCD")
    # SciPy gives a plain gain one state that nothing moves or reads.
    used = A.any(axis=0) | A.any(axis=1) | B.any(axis=1) | C.any(axis=0)
    return Linear(A[np.ix_(used, used)], B[used], C[:, used], D[None])


def _of_fractions(system: Any) -> Linear:
    fractions = system if hasattr(system, "num") else system.to_tf()
    numerators, denominators = fractions.num, fractions.den
    if not values.is_sequence(denominators[0]):
        # SciPy's have one input, and one denominator for all outputs.
        numerators = [[row] for row in np.atleast_2d(numerators)]
        denominators = [[denominators]] * len(numerators)
    outputs, inputs = len(numerators), len(numerators[0])
    longest = max(len(each) for row in numerators for each in row)
    direct = np.zeros((longest, outputs, inputs))
    remainders = [[np.zeros(1)] * inputs for _ in range(outputs)]
    for row, column in np.ndindex(outputs, inputs):
        above, below = (_finite(each[row][column])[::-1] for each in (numerators, denominators))
        quotient, remainder = map(np.asarray, np.polynomial.polynomial.polydiv(above, below))
        direct[: len(quotient), row, column] = quotient
        # What rounding leaves of a pole that cancels would be a mode that the loop cannot move.
        rounding = 1e-14 * np.abs(above[: len(remainder)])
        remainders[row][column] = np.where(np.abs(remainder) > rounding, remainder, 0.0)[::-1]
    direct = direct[: np.flatnonzero(direct.any(axis=(1, 2))).max(initial=0) + 1]
    if not any(each.any() for row in remainders for each in row):
        return Linear(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), direct)
    return Linear(*realisation.matrices_of({"num": remainders, "den": denominators}), direct)


def _finite(coefficients: Any) -> Array:
    given = np.real_if_close(coefficients)
    if np.iscomplexobj(given) or not np.isfinite(given).all():
        raise values.refuse("the controller's coefficients", given.tolist(), "real and finite")
    return given.astype(float)
