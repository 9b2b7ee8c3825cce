"""Integrates a nonlinear plant by the adaptive Dormand-Prince method of order 8, across many environments at once.

Each environment has its own step size, so that none influences another.

The tolerance is relative to a state's magnitude plus a floor. The floor is 4 times that state's `start_error`, and at
most 1. Once all states are below 1% of their floors, the floors shrink with them, so a plant that moves by nanometres
is as accurate as one that moves by metres. A small state beside large ones is held to 1e-6 of its own size per step.
An error below 1e-13 of the floor per second, or 1e-10 beside large states, may be taken for rounding in f.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delay_gym import limits
from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.bound import BoundFunction
from delay_gym.compiling.callbacks import OnDemand
from delay_gym.compiling.functions import RowFunction
from delay_gym.compiling.kernels import exported, kernel, spliced
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Indices, KernelCallback, call
from delay_gym.compiling.sums import Sparse, multiply
from delay_gym.plants.flows.lanes import (
    EARLIEST,
    ELAPSED,
    LATEST,
    LENGTH,
    NOISE,
    START,
    STEP,
    Lanes,
    evaluate,
    evaluate_abreast,
    floor_share,
)
from delay_gym.plants.flows.motion import NO_LAG, Motion, follow_commands
from delay_gym.plants.flows.rough import rough_flow
from delay_gym.plants.flows.switching import StopAtSwitches
from delay_gym.plants.flows.tableau import ERROR_3, ERROR_5, NODES, RESULT, STAGES, WEIGHTS
from delay_gym.values import Array, InputError, refuse

_TOLERANCE = 1e-10
# Per second, as a share of a state's floor: what terms of f that cancel may leave.
_ROUNDING = 1e-13
# A small state beside large ones is held to this share of its own size. Their rounding reaches it, so many times more.
_OWN_TOLERANCE, _OTHERS_ROUNDING = 1e-6, 1e3
_LANES = 256
# Up to so many lanes, one pass over all states with the gaps between them is quicker than a pass for each.
_NARROW = 24
# After each so many tries at one piece, the environments that are left are examined for jumps and stiffness.
_PATIENCE = 100
_MOST_TRIES = 100_000
_MOST_STEPS = 1_000_000
_NOT_FINITE, _STALLED = 1.0, 2.0


@dataclass
class Solver:
    motion: Motion
    work: Lanes
    rough: OnDemand
    stop_at_switches: StopAtSwitches
    max_step: float
    solved: Array  # of each environment, how far into the piece it has come
    tableau: Sparse
    nodes: Array
    slopes: Array  # (stages + 1, n·lanes): each times the step, and then x
    estimates: Array  # (2, n·lanes): of the error, of orders 5 and 3
    # (5, lanes): the error over its tolerance; the squares of the two estimates, added over the states; the largest
    # state over its floor; and the largest error over a state's own tolerance.
    errors: Array
    going_on: Indices  # room to work in


def solver_flow(dynamics: RowFunction, floor: Array, max_step: float | None, motion: Motion) -> KernelCallback:
    # The margin admits the bound as the message rounds it.
    if max_step and max_step * (1 + 1e-5) < motion.longest / _MOST_STEPS:
        raise refuse(
            "max_step", max_step, f"at least {motion.longest / _MOST_STEPS:g} s, or {_MOST_STEPS:,} to a period"
        )
    n, m = dynamics.plain.rows, len(motion.rate)
    zeros = Allocator(len(motion.gain)).zeros
    # Off a power of two so that the rows do not evict each other.
    lanes = min(len(motion.gain), _LANES) + 8
    probe = zeros(n, lanes)
    eta = zeros(m, lanes)
    time = zeros(lanes)
    slope = zeros(n, lanes)
    parameters = zeros(len(motion.parameters), lanes)
    bound = BoundFunction(dynamics, slope, probe, eta, time, keywords=parameters)
    work = Lanes(
        env=zeros(lanes, dtype=np.int64),
        x=zeros(n, lanes),
        settled=zeros(m, lanes),
        fading=zeros(m, lanes),
        rate=zeros(m, lanes),
        one_rate=motion.alike and not np.ptp(motion.rate[:, 0]),
        unfaded=zeros(lanes),
        clock=zeros(7, lanes),
        floor=floor,
        probe=probe,
        eta=eta,
        time=time,
        parameters=parameters,
        slope=slope,
        dynamics=bound,
        size=zeros(lanes),
    )
    tableau = Sparse.of(np.column_stack([WEIGHTS, np.arange(len(WEIGHTS)) <= RESULT]))
    rough = OnDemand(rough_flow(work, motion.longest))
    stop = StopAtSwitches(dynamics, work.clock, motion.longest, max_step is not None)
    bound.dependants.append(stop)
    cutting = stop, max_step or math.inf, zeros(len(motion.gain))
    room = zeros(STAGES + 1, n * lanes), zeros(2, n * lanes), zeros(5, lanes), zeros(lanes, dtype=np.uint64)
    return KernelCallback(advance, Solver(motion, work, rough, *cutting, tableau, NODES, *room))


def raise_fault(fault: Array, functions: Sequence[BoundFunction]) -> None:
    if not fault[0]:
        return
    code, time, *x = fault.tolist()
    fault[0] = 0.0
    if code == _NOT_FINITE:
        raised = "".join({f": {error}" for each in functions if (error := each.function.plain.last_error)})
        raise InputError(
            f"the plant's dynamics returned NaN or inf at or next to x={x}, t={time:g}{raised}. A state that comes to "
            "the edge of their domain, like a tank that runs dry, passes it by a rounding error: write "
            "sqrt(max(x, 0)) for sqrt(x), and let a table hold its last value"
        )
    raise InputError(
        f"the plant's dynamics could not be integrated in {_MOST_TRIES:,} steps near x={x}, t={time:g}. If they "
        "blow up there, lower max_error or sample_period, so that an episode ends before it gets that far. Otherwise "
        "they oscillate too fast for this sample_period, or are random"
    )


@kernel
def _gather(solver: Solver, piece: int, envs: range) -> tuple[int, bool]:
    """Give a lane to each environment that has yet to move. Return their number, and whether all go the whole way."""
    motion = solver.motion
    work = solver.work
    count = 0
    n = len(work.x)
    clock = work.clock
    env = work.env
    fastest = NO_LAG / motion.longest
    for i in envs:
        env[count] = i
        count += (motion.lengths[piece, i] > solver.solved[i]) & (not motion.resting[i])
    lanes = index_range(0, count)
    for lane in lanes:
        i = np.uint64(env[lane])
        clock[START, lane] = motion.time[i]
        clock[ELAPSED, lane] = solver.solved[i]
        clock[LENGTH, lane] = clock[STEP, lane] = min(motion.lengths[piece, i], solver.solved[i] + solver.max_step)
        clock[EARLIEST, lane], clock[LATEST, lane] = -math.inf, math.inf
        clock[NOISE, lane] = _ROUNDING / _TOLERANCE
    for earlier in range(piece):
        for lane in lanes:
            clock[START, lane] += motion.lengths[earlier, np.uint64(env[lane])]
    for k in range(n):
        for lane in lanes:
            work.x[k, lane] = motion.state[k, np.uint64(env[lane])]
    for k in range(len(work.parameters)):
        for lane in lanes:
            work.parameters[k, lane] = motion.parameters[k, np.uint64(env[lane])]
    for j in range(len(work.rate)):
        for lane in lanes:
            i = np.uint64(env[lane])
            command = motion.commands[motion.held[piece], j, i]
            gain = motion.gain[i]
            rate = motion.rate[j, i]
            work.settled[j, lane] = gain * command + motion.force[j, i]
            work.rate[j, lane] = rate
            work.fading[j, lane] = gain * (motion.state[n + j, i] - command) if rate < fastest else 0.0
    if count:
        call(solver.stop_at_switches, 0, lanes)
    is_last = True
    for lane in lanes:
        i = np.uint64(env[lane])
        solver.solved[i] = clock[LENGTH, lane]
        is_last &= not motion.lengths[piece, i] > clock[LENGTH, lane]
    return count, is_last


@kernel
def _combine(solver: Solver, row: int, out: Array, lanes: range) -> None:
    """Sum the slopes by a row of the tableau, into the n·lanes of `out`."""
    width = len(solver.work.size)
    stride = len(out) if width <= _NARROW else width
    for first in range(0, len(out), stride):
        multiply(solver.tableau, row, solver.slopes, out, index_range(first, first + stride - width + len(lanes)))


@kernel
def _try_step(solver: Solver, lanes: range) -> int:
    """Try a step in each lane, and return how many have further to go."""
    work = solver.work
    slopes = solver.slopes
    errors = solver.errors
    x = work.x
    clock = work.clock
    size = work.size
    width = len(size)
    probes = work.probe.reshape(len(x) * width)
    for i in lanes:
        size[i] = min(clock[STEP, i], clock[LENGTH, i] - clock[ELAPSED, i])
        errors[1, i] = errors[2, i] = errors[3, i] = errors[4, i] = 0.0
    is_abreast = solver.motion.alike or len(lanes) == 1
    for i in lanes:
        is_abreast &= (size[i] == size[0]) & (clock[ELAPSED, i] == clock[ELAPSED, 0])
    for k in range(len(x)):
        kept = slopes[STAGES, k * width :]
        for i in lanes:
            kept[i] = work.probe[k, i] = x[k, i]
    for row in range(STAGES):
        if is_abreast:
            evaluate_abreast(work, solver.nodes[row], lanes)
        else:
            evaluate(work, solver.nodes[row], lanes)
        for k in range(len(x)):
            kept = slopes[row, k * width :]
            for i in lanes:
                kept[i] = size[i] * work.slope[k, i]
        _combine(solver, row + 1, probes, lanes)
    _combine(solver, ERROR_5, solver.estimates[0], lanes)
    _combine(solver, ERROR_3, solver.estimates[1], lanes)
    for k in range(len(x)):
        floor = work.floor[k]
        per_floor = 1.0 / floor
        fifth, third = solver.estimates[0, k * width :], solver.estimates[1, k * width :]
        for i in lanes:
            allowed = _TOLERANCE * (floor + abs(x[k, i]))
            weight = 1.0 / (allowed * allowed)
            errors[1, i] += weight * fifth[i] * fifth[i]
            errors[2, i] += weight * third[i] * third[i]
        for i in lanes:
            reach = max(abs(x[k, i]), abs(work.probe[k, i]))
            rounding = _OTHERS_ROUNDING * _TOLERANCE * floor * clock[NOISE, i] * (size[i] + 1e-200)
            errors[3, i] = max(errors[3, i], per_floor * reach)
            errors[4, i] = max(errors[4, i], abs(fifth[i]) / (_OWN_TOLERANCE * reach + rounding))
    unfinished = 0
    for i in lanes:
        error = errors[1, i] / math.sqrt(errors[1, i] + 0.01 * errors[2, i] + 1e-300)
        # Small states get a tolerance to match, which rounding in f would never meet. In a smooth motion the estimate
        # of order 5 is far below that of order 3; in rounding it is not.
        is_rounding = (errors[1, i] > 1e-3 * errors[2, i]) & (error < clock[NOISE, i] * size[i])
        error /= 1.0 if is_rounding else floor_share(errors[3, i])
        error = max(error, errors[4, i]) if error < math.inf else math.inf
        length = clock[LENGTH, i]
        elapsed = clock[ELAPSED, i]
        reached = length if size[i] == length - elapsed else elapsed + size[i]
        errors[0, i] = error
        clock[ELAPSED, i] = updated(elapsed, reached, error <= 1.0)
        clock[STEP, i] = size[i] * min(max(0.9 / np.sqrt(np.sqrt(np.sqrt(error))), 0.2), 10.0)
    for k in range(len(x)):
        for i in lanes:
            x[k, i] = updated(x[k, i], work.probe[k, i], (errors[0, i] <= 1.0) & (size[i] > 0.0))
            # A plant that has escaped is left where it is, instead of overflowing.
            clock[ELAPSED, i] = updated(clock[ELAPSED, i], clock[LENGTH, i], abs(x[k, i]) >= limits.MAGNITUDE)
    for i in lanes:
        unfinished += clock[ELAPSED, i] < clock[LENGTH, i]
    return unfinished


@kernel
def _close_up(rows: Array, kept: Indices) -> None:
    for k in range(len(rows)):
        for lane in index_range(0, len(kept)):
            rows[k, lane] = rows[k, kept[lane]]


@kernel
def _retire(solver: Solver, count: int, stalled: bool) -> int:
    """Write the lanes back, and close up those that go on. Return their number, or −1 for a fault."""
    work = solver.work
    clock = work.clock
    for k in range(len(work.x)):
        for lane in index_range(0, count):
            solver.motion.state[k, np.uint64(work.env[lane])] = work.x[k, lane]
    left = 0
    for lane in index_range(0, count):
        solver.going_on[left] = lane
        left += not clock[ELAPSED, lane] >= clock[LENGTH, lane]
    kept = solver.going_on[:left]
    for lane in kept:
        # A NaN may only mean that the step is too long, unless it is already tiny.
        if stalled or (solver.errors[0, lane] == math.inf and clock[STEP, lane] < 1e-30 * clock[LENGTH, lane]):
            solver.motion.fault[0] = _STALLED if stalled else _NOT_FINITE
            solver.motion.fault[1] = clock[START, lane] + clock[ELAPSED, lane]
            for k in range(len(work.x)):
                solver.motion.fault[2 + k] = work.x[k, lane]
            return -1
    for lane in range(left):
        work.env[lane] = work.env[kept[lane]]
    for rows in (work.x, work.settled, work.fading, work.rate, work.parameters, clock):
        _close_up(rows, kept)
    return left


@spliced
def _solve(solver: Solver, count: int) -> None:
    tries = 0
    while count > 0:
        unfinished = _try_step(solver, index_range(0, count))
        tries += 1
        if 4 * unfinished <= 3 * count or tries % 10 == 0:
            count = _retire(solver, count, tries >= _MOST_TRIES)
        if count > 0 and tries % _PATIENCE == 0:
            call(solver.rough, 0, index_range(0, count))


@exported
def advance(solver: Solver, piece: int, first: int, end: int) -> None:
    width = len(solver.work.size) - 8
    for start in range(np.int64(first), np.int64(end), width):
        envs = index_range(start, min(start + width, np.int64(end)))
        for i in envs:
            solver.solved[i] = 0.0
        is_last = False
        while not (is_last or solver.motion.fault[0]):
            count, is_last = _gather(solver, piece, envs)
            _solve(solver, count)
    follow_commands(solver.motion, piece, index_range(first, end))
