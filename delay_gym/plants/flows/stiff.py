"""Solves one stiff lane, by the linearly implicit Euler method, extrapolated to order 6."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym import limits
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.sums import copy_rows
from delay_gym.plants.flows.lanes import ELAPSED, LENGTH, STEP, Lanes, evaluate, floor_share
from delay_gym.values import Array

# Nudges for a Jacobian, as shares of a state's size.
COARSE, FINE = 1e-5, 1e-7
_STIFF_TOLERANCE = 1e-9
_ORDER = 6
_MOST_STIFF_STEPS = 2000


@dataclass
class Stiff:
    work: Lanes
    jacobian: Array
    factors: Array  # (n, 2n): I − h·J beside the identity, and then its inverse
    table: Array  # (order, n)

    @classmethod
    def allocate(cls, work: Lanes) -> "Stiff":
        n = len(work.x)
        return cls(work, np.zeros((n, n)), np.zeros((n, 2 * n)), np.zeros((_ORDER, n)))


@kernel
def differentiate(stiff: Stiff, point: Array, i: int, nudge: float) -> None:
    """Fill the Jacobian, at lane i of `point`."""
    work = stiff.work
    lane = index_range(i, i + 1)
    n = len(stiff.jacobian)
    for k in range(n):
        change = nudge * (work.floor[k] + abs(point[k, i]))
        for sign in (1.0, -1.0):
            copy_rows(point, work.probe, lane)
            work.probe[k, i] += sign * change
            evaluate(work, 0.0, lane)
            for row in range(n):
                slope = work.slope[row, i]
                stiff.jacobian[row, k] = slope if sign > 0 else (stiff.jacobian[row, k] - slope) / (2 * change)


@kernel
def fastest_rate(stiff: Stiff) -> float:
    """Return the largest magnitude of the Jacobian's eigenvalues, by power iteration."""
    n = len(stiff.jacobian)
    vector = stiff.table[0]
    image = stiff.table[1]
    growth = 0.0
    for k in range(n):
        vector[k] = math.sin(1.0 + k)
    for turn in range(12):
        size = 1e-300
        for row in range(n):
            image[row] = 0.0
            for k in range(n):
                image[row] += stiff.jacobian[row, k] * vector[k]
            size = max(size, abs(image[row]))
        for k in range(n):
            vector[k] = image[k] / size
        growth += math.log(size) if turn >= 4 else 0.0
    return math.exp(growth / 8)


@kernel
def invert(stiff: Stiff, step: float) -> None:
    """Invert I − step·J by Gauss-Jordan elimination."""
    rows = stiff.factors
    n = len(stiff.jacobian)
    for row in range(n):
        for k in range(n):
            rows[row, k], rows[row, n + k] = (row == k) - step * stiff.jacobian[row, k], row == k
    for k in range(n):
        best = k
        for row in range(k + 1, n):
            best = row if abs(rows[row, k]) > abs(rows[best, k]) else best
        pivot = rows[best, k]
        for column in range(2 * n):
            upper = rows[best, column] / pivot
            rows[best, column] = rows[k, column]
            rows[k, column] = upper
        for row in range(n):
            factor = rows[row, k] if row != k else 0.0
            for column in range(2 * n):
                rows[row, column] -= factor * rows[k, column]


@kernel
def _try_stiff_step(stiff: Stiff, i: int, least_share: float) -> float:
    """Try a step, leave its result in `table[0]`, and return its error over the tolerance."""
    work = stiff.work
    table = stiff.table
    lane = index_range(i, i + 1)
    n = len(stiff.jacobian)
    for parts in range(1, _ORDER + 1):
        step = work.size[i] / parts
        invert(stiff, step)
        copy_rows(work.x, work.probe, lane)
        for part in range(parts):
            evaluate(work, (part + 1) / parts, lane)
            for row in range(n):
                for k in range(n):
                    work.probe[row, i] += step * stiff.factors[row, n + k] * work.slope[k, i]
        for k in range(n):
            table[parts - 1, k] = work.probe[k, i]
            for row in range(parts - 2, -1, -1):
                table[row, k] = table[row + 1, k] + (table[row + 1, k] - table[row, k]) / (parts / (row + 1) - 1)
    largest = error = 0.0
    for k in range(n):
        largest = max(largest, max(abs(work.x[k, i]), abs(table[0, k])) / work.floor[k])
    share = max(floor_share(largest), least_share)
    for k in range(n):
        error += ((table[0, k] - table[1, k]) / (_STIFF_TOLERANCE * (share * work.floor[k] + abs(work.x[k, i])))) ** 2
    return math.sqrt(error + 1e-300) if error < math.inf else math.inf


@kernel
def solve_stiff(stiff: Stiff, i: int) -> None:
    work = stiff.work
    clock = work.clock
    step = 10 * clock[STEP, i]
    # Of the floors. It grows with each failure, because rounding in f would never meet the tolerance of tiny states.
    least_share = 1e-12
    for _ in range(_MOST_STIFF_STEPS):
        remaining = clock[LENGTH, i] - clock[ELAPSED, i]
        if remaining <= 0.0:
            return
        work.size[i] = min(step, remaining)
        error = _try_stiff_step(stiff, i, least_share)
        step = work.size[i] * min(max(0.8 * error ** (-1 / _ORDER), 0.1), 6.0)
        if error <= 1.0:
            clock[ELAPSED, i] = clock[LENGTH, i] if work.size[i] == remaining else clock[ELAPSED, i] + work.size[i]
            for k in range(len(work.x)):
                work.x[k, i] = stiff.table[0, k]
                if abs(work.x[k, i]) >= limits.MAGNITUDE:
                    clock[ELAPSED, i] = clock[LENGTH, i]
            differentiate(stiff, work.x, i, FINE)
        else:
            least_share = min(4 * least_share, 1.0)
