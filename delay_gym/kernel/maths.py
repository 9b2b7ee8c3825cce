"""Branch-free sine, logarithm and random numbers. Library calls would keep the kernel's loops from vectorising."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from delay_gym.kernel.compiling import inlined

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))
# π/2 in two parts. The first has 24 bits, so its product with a count of quadrants is exact.
_QUADRANT_HEAD = float(np.float32(math.pi / 2))
_QUADRANT_TAIL = (math.pi / 2 - _QUADRANT_HEAD) + math.cos(math.pi / 2)
_ARTANH = tuple(2 / (2 * k + 1) for k in reversed(range(9)))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Each use of randomness has its own stream, so turning one on leaves the others as they were.
JITTER, COMPUTATION, LOSS, SYSTEM_DELAY, GAIN, TRACE = range(6)
RATE, START, BIAS, GUST, NOISE, REFERENCE = (block << 20 for block in range(1, 7))
# The step number of the draws that are made once per episode.
ONCE = -1


@intrinsic
def _horner(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Unrolled, and with fused multiply-adds that round alike in and out of vector lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, point = arguments
        function_type = ir.FunctionType(point.type, [point.type] * 3)
        multiply_add = builder.module.declare_intrinsic("llvm.fmuladd", [point.type], function_type)
        total = builder.extract_value(terms, 0)
        for k in range(1, len(coefficients)):
            total = builder.call(multiply_add, [total, point, builder.extract_value(terms, k)])
        return total

    return x(coefficients, x), generate


# polynomial(coefficients, x), with the highest power first.
polynomial: Callable[[tuple[float, ...], float], float] = _horner


@inlined
def logarithm(x: float) -> float:
    """Of a positive normal number, to 1e-15."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.float64(np.int32(exponent)) * math.log(2.0) + ratio * polynomial(_ARTANH, ratio * ratio)


@inlined
def sincos(angle: float) -> tuple[float, float]:
    quadrants = np.rint(angle * (2 / math.pi))
    rest = (angle - quadrants * _QUADRANT_HEAD) - quadrants * _QUADRANT_TAIL
    sine, cosine = rest * polynomial(_SINE, rest * rest), polynomial(_COSINE, rest * rest)
    quadrant = quadrants - 4.0 * np.rint(quadrants * 0.25)
    turn_cosine = 1.0 - abs(quadrant)
    turn_sine = quadrant * (2.0 - abs(quadrant))
    return sine * turn_cosine + cosine * turn_sine, cosine * turn_cosine - sine * turn_sine


@inlined
def _scramble(bits: Any) -> Any:
    """The SplitMix64 output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def episode_key(seed: Any, episode: int) -> Any:
    return _scramble(_scramble(seed + _GOLDEN) + np.uint64(episode) * _GOLDEN)


@inlined
def uniforms(key: Any, step: int, stream: int) -> tuple[Any, Any]:
    """Two independent numbers in (0, 1): a pure function of episode, step and stream."""
    bits = _scramble(key + np.uint64(((step + 1) << 24) + stream) * _GOLDEN)
    first, second = np.float64(np.int32(bits >> np.uint64(32))), np.float64(np.int32(bits))
    return (first + 0.5) * 2.0**-32 + 0.5, (second + 0.5) * 2.0**-32 + 0.5


@inlined
def between(low: float, high: float, key: Any, stream: int) -> float:
    """An episode's uniform draw."""
    return low if low == high else low + (high - low) * uniforms(key, ONCE, stream)[0]


@inlined
def normals(key: Any, step: int, stream: int) -> tuple[float, float]:
    """Two independent standard normal numbers (Box-Muller)."""
    first, second = uniforms(key, step, stream)
    radius = math.sqrt(-2.0 * logarithm(first))
    sine, cosine = sincos(2 * math.pi * second)
    return radius * sine, radius * cosine
