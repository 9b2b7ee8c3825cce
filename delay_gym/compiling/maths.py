"""Branch-free sine, logarithm and exponential. Library calls would keep the kernel's loops from vectorising."""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from delay_gym.compiling.callbacks import JIT
from delay_gym.compiling.kernels import inlined

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))
# π/2 in two parts. The first has 24 bits, so its product with a count of quadrants is exact.
_QUADRANT_HEAD = float(np.float32(math.pi / 2))
_QUADRANT_TAIL = (math.pi / 2 - _QUADRANT_HEAD) + math.cos(math.pi / 2)
_ARTANH = tuple(2 / (2 * k + 1) for k in reversed(range(9)))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in reversed(range(14)))
_LOG_2_HEAD, _LOG_2_TAIL = 6.93147180369123816490e-01, 1.90821492927058770002e-10


@intrinsic
def _horner(typing_context: object, coefficients: types.containers.UniTuple, x: types.Float) -> object:
    """Unrolled, and with fused multiply-adds that round alike in and out of vector lanes."""

    def generate(context: object, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        terms, point = arguments
        function_type = ir.FunctionType(point.type, [point.type] * 3)
        multiply_add = builder.module.declare_intrinsic("llvm.fmuladd", [point.type], function_type)
        total = builder.extract_value(terms, 0)
        for k in range(1, len(coefficients)):
            total = builder.call(multiply_add, [total, point, builder.extract_value(terms, k)])
        return total

    return x(coefficients, x), generate


# polynomial(coefficients, x), with the highest power first.
polynomial: Callable[[tuple[float, ...], float], float] = _horner if JIT else np.polyval  # type: ignore[assignment]


@inlined
def logarithm(x: float) -> float:
    """Of a positive normal number, to 1e-15."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.float64(np.int32(exponent)) * math.log(2.0) + ratio * polynomial(_ARTANH, ratio * ratio)


@inlined
def _negated_if_second_bit(x: float, bits: np.int64) -> float:
    return np.int64(np.float64(x).view(np.int64) ^ (bits >> 1 << 63)).view(np.float64)


@inlined
def sincos(angle: float) -> tuple[float, float]:
    quadrants = np.rint(angle * (2 / math.pi))
    rest = (angle - quadrants * _QUADRANT_HEAD) - quadrants * _QUADRANT_TAIL
    sine, cosine = rest * polynomial(_SINE, rest * rest), polynomial(_COSINE, rest * rest)
    # Beside 1.5·2^52, a whole number stands in the lowest bits.
    quadrant = np.float64(quadrants + 1.5 * 2.0**52).view(np.int64)
    sine, cosine = (cosine, sine) if quadrant & 1 else (sine, cosine)
    return _negated_if_second_bit(sine, quadrant), _negated_if_second_bit(cosine, quadrant + 1)


@inlined
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0."""
    exponent = max(-x, -700.0)
    halvings = np.rint(exponent / math.log(2.0))
    rest = (exponent - halvings * _LOG_2_HEAD) - halvings * _LOG_2_TAIL
    scale = np.int64((np.int64(np.int32(halvings)) + 1023) << 52).view(np.float64)
    return scale * polynomial(_EXPONENTIAL, rest) if x < 700.0 else 0.0


@inlined
def updated(old: float, new: float, condition: bool) -> float:
    """Without the + 0.0 a loop would store under a mask, which some processors do very slowly."""
    return new if condition else old + 0.0


@inlined
def index_range(first: int, end: int) -> range:
    """Unsigned, so that an index needs no check for counting from the end."""
    return range(np.uint64(first), np.uint64(end))
