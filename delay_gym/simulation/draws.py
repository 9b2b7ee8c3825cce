"""Random numbers as pure functions of the seed, the episode, the step and their purpose."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.maths import cos, logarithm, sin
from delay_gym.values import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Each use of randomness has its own stream, so turning one on leaves the others as they were.
JITTER, COMPUTATION, LOSS, SYSTEM_DELAY, GAIN, TRACE, LOAD_START, MEASUREMENT_DELAY = range(8)
RATE, START, BIAS, GUST, NOISE, REFERENCE, LOAD, PARAMETER, INPUT_DELAY = (block << 20 for block in range(1, 10))
# The step number of the draws that are made once per episode.
ONCE = -1


@inlined
def _scramble(bits: np.uint64) -> np.uint64:
    """Apply the SplitMix64 output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def first_counters(seeds: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return for each seed the start of the SplitMix64 sequence from which its episodes take their keys."""
    scramble: Callable[[Any], Any] = getattr(_scramble, "py_func", _scramble)
    return scramble(seeds + _GOLDEN)


@inlined
def next_key(counter: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return an episode's key, and the counter for the next."""
    return _scramble(counter), counter + _GOLDEN


@inlined
def uniforms(key: np.uint64, step: int, stream: int) -> tuple[float, float]:
    """Return two independent numbers in (0, 1): a pure function of episode, step and stream."""
    bits = _scramble(key + np.uint64(((np.int64(step) + 1) << 24) + stream) * _GOLDEN)
    first, second = np.float64(np.int32(bits >> np.uint64(32))), np.float64(np.int32(bits))
    return (first + 0.5) * 2.0**-32 + 0.5, (second + 0.5) * 2.0**-32 + 0.5


@inlined
def between(low: float, high: float, key: np.uint64, stream: int) -> float:
    """Return an episode's uniform draw."""
    return low if low == high else low + (high - low) * uniforms(key, ONCE, stream)[0]


@kernel
def draw_between(
    limits: Array, keys: NDArray[np.uint64], stream: int | np.int64, out: Array, starting: NDArray[np.uint64]
) -> None:
    """Draw uniformly into a row of `Allocator.drawn`, for the environments that are starting.

    Give a constant stream as np.int64, or Numba compiles this for each value.
    """
    low, high = limits[0], limits[1]
    if low != high:
        for i in starting:
            out[i] = between(low, high, keys[i], int(stream))


@inlined
def normals(key: np.uint64, step: int, stream: int) -> tuple[float, float]:
    """Return two independent standard normal numbers (Box-Muller)."""
    first, second = uniforms(key, step, stream)
    radius = math.sqrt(-2.0 * logarithm(first))
    return radius * sin(2 * math.pi * second), radius * cos(2 * math.pi * second)
