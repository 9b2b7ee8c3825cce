"""Branch-free mathematics for kernels. Library calls would keep their loops from vectorising."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from delay_gym.compiling.callbacks import JIT
from delay_gym.compiling.instructions import Instructions
from delay_gym.compiling.kernels import inlined

_ARTANH = tuple(2 / (2 * k + 1) for k in reversed(range(9)))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _horner(typing_context: object, coefficients: types.Type, x: types.Type) -> object:
    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> ir.Value:
        terms = [builder.extract_value(given[0], k) for k in range(len(coefficients))]
        return Instructions(builder, 1).series(terms[::-1], given[1])

    return x(coefficients, x), generate


def _elementary(write: Callable[[Instructions, ir.Value], ir.Value], plain: Any) -> Callable[[float], float]:
    """Return a function for kernels that has the instructions which a user's function is compiled to."""

    def typed(typing_context: object, x: types.Type) -> object:
        return types.float64(types.float64), lambda _, builder, __, given: write(Instructions(builder, 1), given[0])

    return intrinsic(typed) if JIT else plain


# polynomial(coefficients, x), with the highest power first.
polynomial: Callable[[tuple[float, ...], float], float] = _horner if JIT else np.polyval  # type: ignore[assignment]
sin = _elementary(lambda write, x: write.sine(x, 0.0), np.sin)
cos = _elementary(lambda write, x: write.sine(x, 0.5), np.cos)
_exp = _elementary(lambda write, x: write("exp", x), np.exp)


@inlined
def logarithm(x: float) -> float:
    """Return the natural logarithm of a positive normal number, to 1e-15."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.float64(np.int32(exponent)) * math.log(2.0) + ratio * polynomial(_ARTANH, ratio * ratio)


@inlined
def decay(x: float) -> float:
    """Return exp(−x) for x ≥ 0, without the numbers so small that processors handle them slowly."""
    return _exp(-min(x, 700.0)) if x < 700.0 else 0.0


@inlined
def updated(old: float, new: float, condition: bool) -> float:
    """Return `new` if the condition holds, and otherwise `old`.

    Without the + 0.0 a loop would store under a mask, which some processors do very slowly.
    """
    return new if condition else old + 0.0


@inlined
def index_range(first: int, end: int) -> range:
    """Return an unsigned range, so that an index needs no check for counting from the end."""
    return range(np.uint64(first), np.uint64(end))


@inlined
def interval_at(ends: Any, value: float) -> int:
    """Return the k for which ends[k] ≤ value < ends[k + 1], or else the nearest."""
    low, high = 0, len(ends) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if ends[middle] <= value else (low, middle)
    return low
