"""Finishes the lanes on which the eighth-order solver crawls: those that slide along a jump in f, and stiff ones.

Along a jump, as in dry friction that sticks, it takes small steps of the classical Runge-Kutta method, as short as the
oscillations of the rest of f need. If that rest is stiff, they are steps of ROS2 (Verwer et al., 1999), which is Heun's
method with each slope multiplied by (I − γ·h·J)⁻¹, and is stable at any stiffness.
"""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Flags, KernelCallback
from delay_gym.compiling.sums import copy_rows
from delay_gym.plants.flows.lanes import ELAPSED, LENGTH, NOISE, STEP, Lanes, evaluate
from delay_gym.plants.flows.modes import SAMPLES, forcing_rate, lasting_rate
from delay_gym.plants.flows.stiff import COARSE, FINE, Stiff, differentiate, fastest_rate, invert, solve_stiff
from delay_gym.values import Array

_STEPS_PER_PERIOD = 1000
_MOST_STEPS_PER_PERIOD = 1e7
# Of any mode's time constant, in an explicit step.
_LONGEST_STEP = 0.1
# The radians that an oscillation may turn in a step. Its error per radian is then 1e-9 and 1e-6.
_EXPLICIT_TURN, _IMPLICIT_TURN = 0.02, 1e-3
# A mode counts as an oscillation as far as it outlasts this share of a period.
_LASTING = 0.1
_GAMMA = 1 + math.sqrt(0.5)
_STEPS_PER_JACOBIAN = 100
_SQUEEZE = 1e-6


@dataclass
class Rough:
    work: Lanes
    stiff: Stiff
    period: float
    jump_step: float
    coarse: Array  # a Jacobian
    samples: Array
    # The rest has an entry or a column per lane.
    steps_left: Array
    steps_unexamined: Array
    first_slope: Array
    mean_slope: Array
    trial: Array
    # Steps zigzag this far around a jump at 0. f sees the zigzag squeezed, so that what sticks does not creep.
    zigzag: Array
    is_stiff: Flags
    inverse: Array  # (lanes, n, n)
    # How much the slopes of a step differ. Past `allowed`, f is examined again and the step is tried anew.
    roughness: Array
    allowed: Array


def rough_flow(work: Lanes, longest: float) -> KernelCallback:
    n, lanes = work.x.shape
    rough = Rough(
        work=work,
        stiff=Stiff.allocate(work),
        period=longest,
        jump_step=longest / _STEPS_PER_PERIOD,
        coarse=np.zeros((n, n)),
        samples=np.zeros((n, SAMPLES)),
        steps_left=np.zeros(lanes),
        steps_unexamined=np.zeros(lanes),
        first_slope=np.zeros((n, lanes)),
        mean_slope=np.zeros((n, lanes)),
        trial=np.zeros((n, lanes)),
        zigzag=np.zeros((n, lanes)),
        is_stiff=np.zeros(lanes, bool),
        inverse=np.zeros((lanes, n, n)),
        roughness=np.zeros(lanes),
        allowed=np.zeros(lanes),
    )
    return KernelCallback(finish, rough)


@kernel
def _differentiate_twice(rough: Rough, point: Array, i: int) -> float:
    """Take a coarse and a fine Jacobian, and return the coarse one's fastest rate.

    Across a jump, the difference quotient grows as the nudge shrinks.
    """
    differentiate(rough.stiff, point, i, COARSE)
    copy_rows(rough.stiff.jacobian, rough.coarse, index_range(0, len(point)))
    rate = fastest_rate(rough.stiff)
    differentiate(rough.stiff, point, i, FINE)
    return rate


@kernel
def _drop_jumps(rough: Rough) -> float:
    """Leave the Jacobian of the smooth part of f, and return its fastest rate."""
    jacobian = rough.stiff.jacobian
    for row in range(len(jacobian)):
        for k in range(len(jacobian)):
            without_jump = (COARSE * rough.coarse[row, k] - FINE * jacobian[row, k]) / (COARSE - FINE)
            jacobian[row, k] = without_jump if abs(without_jump) < abs(jacobian[row, k]) else jacobian[row, k]
    return fastest_rate(rough.stiff)


@kernel
def _plan_steps(rough: Rough, point: Array, i: int) -> None:
    """Choose the method and the step, after `_differentiate_twice`. With too many steps, the caller will give up."""
    stiff = rough.stiff
    n = len(rough.coarse)
    remaining = rough.work.clock[LENGTH, i] - rough.work.clock[ELAPSED, i]
    rate = _drop_jumps(rough)
    for k in range(n):
        for row in range(n if abs(point[k, i]) < rough.zigzag[k, i] else 0):
            stiff.jacobian[row, k] *= _SQUEEZE
    turning = forcing_rate(stiff, point, i, min(rough.jump_step / 4, remaining / SAMPLES), rough.samples) + 1e-300
    if rate * rough.jump_step > _EXPLICIT_TURN:
        turning = max(turning, lasting_rate(stiff, rate, _LASTING * rough.period, rough.coarse))
    step = min(rough.jump_step, _IMPLICIT_TURN / turning)
    rough.is_stiff[i] = rate * step >= 1.0
    if not rough.is_stiff[i]:
        step = min(rough.jump_step, _EXPLICIT_TURN / turning, _LONGEST_STEP / (rate + 1e-300))
    rough.steps_left[i] = np.ceil(remaining / step) if step * _MOST_STEPS_PER_PERIOD > rough.period else 0.0
    rough.steps_unexamined[i] = 0.0
    if rough.is_stiff[i] and rough.steps_left[i]:
        invert(stiff, _GAMMA * remaining / rough.steps_left[i])
        copy_rows(stiff.factors[:, n:], rough.inverse[i], index_range(0, n))


@kernel
def _begin(rough: Rough, i: int) -> None:
    """Take over a lane that is at a jump or stiff, and leave any other to the caller."""
    work = rough.work
    jacobian = rough.stiff.jacobian
    coarse_rate = _differentiate_twice(rough, work.x, i)
    rate = fastest_rate(rough.stiff)
    at_jump = rate > 5 * coarse_rate and rate * rough.jump_step > 1e-2
    for k in range(len(jacobian)):
        # A stiffer mode may hide the jump from the rates.
        holds = -jacobian[k, k] > max(5 * abs(rough.coarse[k, k]), 1e-2 / rough.jump_step)
        at_jump |= holds
        rough.zigzag[k, i] = 0.0
        if holds and abs(work.x[k, i]) < FINE * work.floor[k]:
            for other in range(len(jacobian)):
                across = 2 * FINE * (work.floor[other] + abs(work.x[other, i]))
                rough.zigzag[k, i] += 1.5 * rough.jump_step * across * abs(jacobian[k, other] - rough.coarse[k, other])
    rough.steps_left[i] = 0.0
    rough.is_stiff[i] = False
    rough.allowed[i] = 0.0
    if at_jump:
        _plan_steps(rough, work.x, i)
    elif rate * work.clock[STEP, i] > 1.0:
        solve_stiff(rough.stiff, i)
    else:
        # Rounding in f may be what holds it up, and surely is if no mode explains such short steps.
        work.clock[NOISE, i] *= 1.1 if rate * work.clock[STEP, i] > _EXPLICIT_TURN else math.inf


@kernel
def _squeeze(rough: Rough, point: Array, out: Array, lanes: range) -> None:
    for k in range(len(point)):
        for i in lanes:
            out[k, i] = point[k, i] * (_SQUEEZE if abs(point[k, i]) < rough.zigzag[k, i] else 1.0)


@kernel
def _damp(rough: Rough, slope: Array, lanes: range) -> None:
    damped = rough.stiff.table[0]
    for i in lanes:
        if rough.is_stiff[i]:
            for row in range(len(slope)):
                damped[row] = 0.0
                for k in range(len(slope)):
                    damped[row] += rough.inverse[i, row, k] * slope[k, i]
            for row in range(len(slope)):
                slope[row, i] = damped[row]


@kernel
def _evaluate_ahead(rough: Rough, share: float, lanes: range) -> None:
    """Evaluate f this share of a step along the latest slope, or along the first in a stiff lane."""
    work = rough.work
    for k in range(len(work.x)):
        for i in lanes:
            slope = rough.first_slope[k, i] if rough.is_stiff[i] else work.slope[k, i]
            # The first point that is too rough stays, to be examined.
            stays = rough.roughness[i] > rough.allowed[i]
            rough.trial[k, i] = updated(rough.trial[k, i], work.x[k, i] + share * work.size[i] * slope, not stays)
    _squeeze(rough, rough.trial, work.probe, lanes)
    evaluate(work, share, lanes)


@kernel
def _try_step(rough: Rough, lanes: range) -> None:
    """Try a step in each lane, and leave its mean slope and its roughness."""
    work = rough.work
    first, mean, latest = rough.first_slope, rough.mean_slope, work.slope
    explicit = False
    for i in lanes:
        left = rough.steps_left[i]
        work.size[i] = (work.clock[LENGTH, i] - work.clock[ELAPSED, i]) / left if left > 0.0 else 0.0
        rough.roughness[i] = 0.0
        explicit |= (left > 0.0) & ~rough.is_stiff[i]
    _squeeze(rough, work.x, work.probe, lanes)
    evaluate(work, 0.0, lanes)
    copy_rows(latest, first, lanes)
    copy_rows(latest, mean, lanes)
    _damp(rough, first, lanes)
    for _ in range(2 if explicit else 0):
        _evaluate_ahead(rough, 0.5, lanes)
        for k in range(len(first)):
            per_floor = 1.0 / work.floor[k]
            for i in lanes:
                mean[k, i] += 2 * latest[k, i]
                rough.roughness[i] += 0.0 if rough.is_stiff[i] else per_floor * abs(latest[k, i] - first[k, i])
    _evaluate_ahead(rough, 1.0, lanes)
    for k in range(len(first)):
        for i in lanes:
            mean[k, i] = (mean[k, i] + latest[k, i]) * (1 / 6)
            latest[k, i] -= 2 * first[k, i]
    _damp(rough, latest, lanes)
    for k in range(len(first)):
        for i in lanes:
            mean[k, i] = updated(mean[k, i], 1.5 * first[k, i] + 0.5 * latest[k, i], rough.is_stiff[i])
            rough.roughness[i] += abs(first[k, i] + latest[k, i]) / work.floor[k]


@kernel
def _step_along_jumps(rough: Rough, lanes: range) -> bool:
    """Try a step in each lane that has steps left, and return whether some still have."""
    work = rough.work
    left = rough.steps_left
    _try_step(rough, lanes)
    for k in range(len(work.x)):
        for i in lanes:
            moved = work.x[k, i] + work.size[i] * rough.mean_slope[k, i]
            work.x[k, i] = updated(work.x[k, i], moved, (left[i] > 0.0) & ~(rough.roughness[i] > rough.allowed[i]))
    more = False
    for i in lanes:
        if left[i] > 0.0:
            # Stiffness that sets in, as at a contact, shows as roughness before it can blow up.
            examine = rough.roughness[i] > rough.allowed[i]
            if examine:
                rough.allowed[i] = 4 * rough.roughness[i]
            else:
                if not rough.steps_unexamined[i]:
                    rough.allowed[i] = min(rough.allowed[i], 4 * rough.roughness[i])
                left[i] -= 1.0
                rough.steps_unexamined[i] += 1.0
                work.clock[ELAPSED, i] = work.clock[ELAPSED, i] + work.size[i] if left[i] else work.clock[LENGTH, i]
            if left[i] and (examine or rough.steps_unexamined[i] >= _STEPS_PER_JACOBIAN):
                _differentiate_twice(rough, rough.trial, np.int64(i))
                _plan_steps(rough, rough.trial, np.int64(i))
            more |= left[i] > 0.0
    return more


@exported
def finish(rough: Rough, piece: int, first: int, end: int) -> None:
    jumps = False
    for i in range(np.int64(first), np.int64(end)):
        _begin(rough, i)
        jumps |= rough.steps_left[i] > 0.0
    while jumps:
        jumps = _step_along_jumps(rough, index_range(first, end))
    _squeeze(rough, rough.work.x, rough.work.x, index_range(first, end))
