"""Finishes the pieces on which the eighth-order solver crawls: those with a jump in f, and stiff ones.

Along a jump, as in dry friction that sticks, Heun's method takes fixed small steps. A stiff piece is solved by the
linearly implicit Euler method, extrapolated to order 6.
"""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym import limits
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import KernelCallback
from delay_gym.compiling.sums import copy_rows
from delay_gym.plants.flows.lanes import ELAPSED, LENGTH, STEP, Lanes, evaluate
from delay_gym.values import Array

_STEPS_ALONG_JUMP = 1000
_STIFF_TOLERANCE = 1e-9
_ORDER = 6
_MOST_STIFF_STEPS = 2000


@dataclass
class Rough:
    work: Lanes
    jump_step: float
    jump_steps: Array  # that each lane has yet to take
    first_slope: Array
    jacobian: Array
    factors: Array  # (n, 2n): I − h·J beside the identity, and then its inverse
    table: Array  # (order, n)


def rough_flow(work: Lanes, longest: float) -> KernelCallback:
    n, lanes = work.x.shape
    room = np.zeros(lanes), np.zeros((n, lanes)), np.zeros((n, n)), np.zeros((n, 2 * n)), np.zeros((_ORDER, n))
    return KernelCallback(finish, Rough(work, longest / _STEPS_ALONG_JUMP, *room))


@kernel
def _differentiate(rough: Rough, i: int, nudge: float) -> float:
    """Fills the Jacobian. Returns the rate of its fastest mode, by power iteration."""
    work = rough.work
    lane = index_range(i, i + 1)
    n = len(rough.jacobian)
    for k in range(n):
        change = nudge * (work.floor[k] + abs(work.x[k, i]))
        for sign in (1.0, -1.0):
            copy_rows(work.x, work.probe, lane)
            work.probe[k, i] += sign * change
            evaluate(work, 0.0, lane)
            for row in range(n):
                slope = work.slope[row, i]
                rough.jacobian[row, k] = slope if sign > 0 else (rough.jacobian[row, k] - slope) / (2 * change)
    vector = rough.table[0]
    image = rough.table[1]
    growth = 0.0
    for k in range(n):
        vector[k] = math.sin(1.0 + k)
    for turn in range(12):
        size = 1e-300
        for row in range(n):
            image[row] = 0.0
            for k in range(n):
                image[row] += rough.jacobian[row, k] * vector[k]
            size = max(size, abs(image[row]))
        for k in range(n):
            vector[k] = image[k] / size
        growth += math.log(size) if turn >= 4 else 0.0
    return math.exp(growth / 8)


@kernel
def _invert(rough: Rough, step: float) -> None:
    """Gauss-Jordan elimination of I − step·J."""
    rows = rough.factors
    n = len(rough.jacobian)
    for row in range(n):
        for k in range(n):
            rows[row, k], rows[row, n + k] = (row == k) - step * rough.jacobian[row, k], row == k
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
def _try_stiff_step(rough: Rough, i: int) -> float:
    """Leaves the result in `table[0]`, and returns its error over the tolerance."""
    work = rough.work
    table = rough.table
    lane = index_range(i, i + 1)
    n = len(rough.jacobian)
    for parts in range(1, _ORDER + 1):
        step = work.size[i] / parts
        _invert(rough, step)
        copy_rows(work.x, work.probe, lane)
        for part in range(parts):
            evaluate(work, (part + 1) / parts, lane)
            for row in range(n):
                for k in range(n):
                    work.probe[row, i] += step * rough.factors[row, n + k] * work.slope[k, i]
        for k in range(n):
            table[parts - 1, k] = work.probe[k, i]
            for row in range(parts - 2, -1, -1):
                table[row, k] = table[row + 1, k] + (table[row + 1, k] - table[row, k]) / (parts / (row + 1) - 1)
    error = 0.0
    for k in range(n):
        error += ((table[0, k] - table[1, k]) / (_STIFF_TOLERANCE * (work.floor[k] + abs(work.x[k, i])))) ** 2
    return math.sqrt(error + 1e-300) if error < math.inf else math.inf


@kernel
def _solve_stiff(rough: Rough, i: int) -> None:
    work = rough.work
    clock = work.clock
    step = 10 * clock[STEP, i]
    for _ in range(_MOST_STIFF_STEPS):
        remaining = clock[LENGTH, i] - clock[ELAPSED, i]
        if remaining <= 0.0:
            return
        work.size[i] = min(step, remaining)
        error = _try_stiff_step(rough, i)
        step = work.size[i] * min(max(0.8 * error ** (-1 / _ORDER), 0.1), 6.0)
        if error <= 1.0:
            clock[ELAPSED, i] = clock[LENGTH, i] if work.size[i] == remaining else clock[ELAPSED, i] + work.size[i]
            for k in range(len(work.x)):
                work.x[k, i] = rough.table[0, k]
                if abs(work.x[k, i]) >= limits.MAGNITUDE:
                    clock[ELAPSED, i] = clock[LENGTH, i]
            _differentiate(rough, i, 1e-7)


@kernel
def _step_along_jumps(rough: Rough, lanes: range) -> bool:
    """One step of each lane that has any left. Returns whether some still have."""
    work = rough.work
    left = rough.jump_steps
    more = False
    x = work.x
    size = work.size
    clock = work.clock
    for i in lanes:
        size[i] = (clock[LENGTH, i] - clock[ELAPSED, i]) / left[i] if left[i] > 0.0 else 0.0
    copy_rows(x, work.probe, lanes)
    evaluate(work, 0.0, lanes)
    for k in range(len(x)):
        for i in lanes:
            rough.first_slope[k, i] = work.slope[k, i]
            work.probe[k, i] = x[k, i] + size[i] * work.slope[k, i]
    evaluate(work, 1.0, lanes)
    for k in range(len(x)):
        for i in lanes:
            moved = x[k, i] + 0.5 * size[i] * (rough.first_slope[k, i] + work.slope[k, i])
            x[k, i] = updated(x[k, i], moved, left[i] > 0.0)
    for i in lanes:
        length = clock[LENGTH, i]
        reached = clock[ELAPSED, i] + size[i]
        clock[ELAPSED, i] = length if left[i] == 1.0 else reached
        left[i] -= 1.0
        more |= left[i] > 0.0
    return more


@exported
def finish(rough: Rough, piece: int, first: int, end: int) -> None:
    """A lane that is neither is left to the caller."""
    jumps = False
    for i in range(np.int64(first), np.int64(end)):
        remaining = rough.work.clock[LENGTH, i] - rough.work.clock[ELAPSED, i]
        # Across a jump, the difference quotient grows as the nudge shrinks.
        coarse, fine = _differentiate(rough, i, 1e-5), _differentiate(rough, i, 1e-7)
        at_jump = fine > 5 * coarse and fine * rough.jump_step > 1e-2
        rough.jump_steps[i] = np.ceil(remaining / rough.jump_step) if at_jump else 0.0
        jumps |= at_jump
        if not at_jump and fine * rough.work.clock[STEP, i] > 1.0:
            _solve_stiff(rough, i)
    while jumps:
        jumps = _step_along_jumps(rough, index_range(first, end))
