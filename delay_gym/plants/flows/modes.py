"""How fast the smooth part of f oscillates. Along a jump this sets the step: an error estimate sees only the jump."""

import math

from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.sums import copy_rows
from delay_gym.plants.flows.lanes import evaluate
from delay_gym.plants.flows.stiff import Stiff, fastest_rate, invert
from delay_gym.values import Array

SAMPLES = 7
_MOST_SQUARINGS = 40
_LARGEST = 1e100


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Multiply two matrices into `out`, scaled down where it would soon overflow."""
    n = len(left)
    size = _LARGEST
    for row in range(n):
        for column in range(n):
            total = 0.0
            for k in range(n):
                total += left[row, k] * right[k, column]
            out[row, column] = total
            size = max(size, abs(total))
    for row in range(n):
        for column in range(n):
            out[row, column] *= _LARGEST / size


@kernel
def lasting_rate(stiff: Stiff, rate: float, seconds: float, spare: Array) -> float:
    """Return the largest |λ·exp(λ·seconds)| of the Jacobian J, whose largest |λ| is `rate`.

    It omits modes that die out.
    """
    n = len(spare)
    columns = index_range(0, n)
    flow = stiff.factors[:, n:]
    copy_rows(stiff.jacobian, spare, columns)
    # exp(J·seconds) from steps of implicit Euler, so short that they do not damp an oscillation.
    squarings = int(min(2 * math.log2(1 + rate * seconds) + 3, _MOST_SQUARINGS))
    invert(stiff, seconds / 2.0**squarings)
    for _ in range(squarings):
        _multiply(flow, flow, stiff.jacobian)
        copy_rows(stiff.jacobian, flow, columns)
    growth = max(fastest_rate(stiff), 1.0)
    _multiply(spare, flow, stiff.jacobian)
    lasting = fastest_rate(stiff) / growth
    copy_rows(spare, stiff.jacobian, columns)
    return lasting if lasting < rate else rate


@kernel
def forcing_rate(stiff: Stiff, point: Array, i: int, spacing: float, samples: Array) -> float:
    """Return the rate at which f oscillates with the time alone.

    A sine's fourth difference is −(rate·spacing)² times its second.
    """
    work = stiff.work
    lane = index_range(i, i + 1)
    copy_rows(point, work.probe, lane)
    work.size[i] = spacing
    for sample in range(SAMPLES):
        evaluate(work, float(sample), lane)
        for k in range(len(point)):
            samples[k, sample] = work.slope[k, i]
    fastest = 0.0
    for k in range(len(point)):
        f = samples[k]
        product = square = 0.0
        for at in range(2, SAMPLES - 2):
            second = f[at - 1] - 2 * f[at] + f[at + 1]
            fourth = f[at - 2] - 4 * f[at - 1] + 6 * f[at] - 4 * f[at + 1] + f[at + 2]
            product -= second * fourth if abs(fourth) > 1e-13 * abs(f[at]) else 0.0
            square += second * second
        # More than this is a jump, a kink or rounding.
        if 0.0 < product < 0.5 * square:
            fastest = max(fastest, math.sqrt(product / square) / spacing)
    return fastest
