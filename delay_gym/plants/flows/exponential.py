"""ẋ = A·x + B·(settled + fading·exp(−λ·t)), exact to rounding and without an exponential for each environment.

A length is a whole number of short units plus a rest. The rest is summed as a Taylor series, and each binary digit of
the whole number applies a matrix that was computed beforehand. Nothing is diagonalised, so A may be defective, and a
stiff A only adds digits.
"""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym import limits
from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import decay, index_range, updated
from delay_gym.compiling.records import KernelCallback
from delay_gym.compiling.sums import Sparse, multiply
from delay_gym.plants.flows.motion import NO_LAG, Motion, follow_commands
from delay_gym.plants.transitions import Transitions
from delay_gym.values import Array

# (‖A‖ + λ)·unit stays below this, where so many terms leave 1e-17.
_REACH = 0.5
_TERMS = 14
# An unstable plant is held far out, instead of overflowing.
_FAR = limits.MAGNITUDE**4


@dataclass
class Exponential:
    motion: Motion
    matrices: Sparse  # n rows for each piece if environments are alike; otherwise for [A, B] and then for each digit
    digits: int
    unit: float
    lag_series: Array  # (terms, m, n): the fading input's effect over one unit, in powers of −λ·unit
    # The rest is room to work in, with a column per lane.
    present: Array  # x, settled, fading
    term: Array  # of the series, for x and then for the input
    spare: Array
    effect: Array  # (m, n + m, lanes): of each fading input over the current digit
    rest: Array
    whole: Array


def exponential_flow(transitions: Transitions, motion: Motion) -> KernelCallback:
    n, m = transitions.B.shape
    zeros = Allocator(len(motion.gain)).zeros
    digits = 0
    unit = 0.0
    series = np.zeros((0, m, n))
    if motion.alike:
        blocks = [np.hstack(transitions.effects(length, motion.rate[:, 0])) for length in motion.lengths[:, 0]]
    else:
        speed = transitions.norm + min(motion.fastest_rate, NO_LAG / motion.longest)
        digits = math.ceil(math.log2(max(speed * motion.longest / _REACH, 1.0)))
        unit = motion.longest / 2**digits
        blocks = [np.hstack([transitions.A, transitions.B])]
        blocks += [np.hstack(transitions.effects(unit * 2**digit, np.zeros(m))[:2]) for digit in range(digits)]
        series = transitions.lag_series(unit, _TERMS)
    lanes = min(len(motion.gain), max(32, 1024 // (n + m) // 32 * 32)) + 8
    work = [zeros(n + 2 * m, lanes), zeros(n + m, lanes), zeros(n, lanes), zeros(m, n + m, lanes)]
    matrices = Sparse.of(np.vstack(blocks))
    record = Exponential(motion, matrices, digits, unit, series, *work, zeros(lanes), zeros(lanes))  # type: ignore[call-arg]
    return KernelCallback(advance_alike if motion.alike else advance, record)


@kernel
def _gather(flow: Exponential, piece: int, envs: range) -> range:
    motion = flow.motion
    first = envs.start
    lanes = index_range(0, len(envs))
    n, m = len(flow.spare), len(motion.rate)
    fastest = NO_LAG / motion.longest
    for k in range(n):
        for i in lanes:
            flow.present[k, i] = motion.state[k, first + i]
    for j in range(m):
        for i in lanes:
            command = motion.commands[motion.held[piece], j, first + i]
            gain = motion.gain[first + i]
            flow.present[n + j, i] = gain * command + motion.force[j, first + i]
            fading = gain * (motion.state[n + j, first + i] - command)
            flow.present[n + m + j, i] = fading if motion.rate[j, first + i] < fastest else 0.0
    return lanes


@kernel
def _store(flow: Exponential, rows: Array, first: np.uint64, lanes: range) -> None:
    for k in range(len(flow.spare)):
        for i in lanes:
            flow.motion.state[k, first + i] = min(max(rows[k, i], -_FAR), _FAR)


@exported
def advance_alike(flow: Exponential, piece: int, first: int, end: int) -> None:
    n = len(flow.spare)
    width = len(flow.rest) - 8
    for start in range(np.int64(first), np.int64(end), width):
        envs = index_range(start, min(start + width, np.int64(end)))
        lanes = _gather(flow, piece, envs)
        for k in range(n):
            multiply(flow.matrices, piece * n + k, flow.present, flow.spare[k], lanes)
        _store(flow, flow.spare, envs.start, lanes)
    follow_commands(flow.motion, piece, index_range(first, end))


@kernel
def _sum_rest(flow: Exponential, first: np.uint64, lanes: range) -> None:
    present = flow.present
    term = flow.term
    spare = flow.spare
    n, m = len(spare), len(flow.motion.rate)
    for k in range(n + m):
        for i in lanes:
            term[k, i] = present[k, i]
    for j in range(m):
        for i in lanes:
            term[n + j, i] += present[n + m + j, i]
    for order in range(1, _TERMS + 1):
        share = 1.0 / order
        for k in range(n):
            multiply(flow.matrices, k, term, spare[k], lanes)
        for k in range(n):
            for i in lanes:
                term[k, i] = spare[k, i] * (flow.rest[i] * share)
                present[k, i] += term[k, i]
        for j in range(m):
            source = present[n + m + j] if order == 1 else term[n + j]
            for i in lanes:
                spare[0, i] = source[i] * (-flow.motion.rate[j, first + i] * (flow.rest[i] * share))
            for i in lanes:
                term[n + j, i] = spare[0, i]
    for j in range(m):
        for i in lanes:
            present[n + m + j, i] *= decay(flow.motion.rate[j, first + i] * flow.rest[i])


@kernel
def _begin_effects(flow: Exponential, first: np.uint64, lanes: range) -> None:
    effect = flow.effect
    series = flow.lag_series
    for j in range(len(effect)):
        for k in range(len(flow.spare)):
            for i in lanes:
                effect[j, k, i] = 0.0
            for order in range(_TERMS - 1, -1, -2):
                high, low = series[order, j, k], series[order - 1, j, k]
                for i in lanes:
                    point = -min(flow.motion.rate[j, first + i] * flow.unit, _REACH)
                    effect[j, k, i] = (effect[j, k, i] * point + high) * point + low


@kernel
def _apply_digit(flow: Exponential, digit: int, first: np.uint64, lanes: range) -> None:
    present = flow.present
    spare = flow.spare
    effect = flow.effect
    chosen = flow.rest
    n, m = len(spare), len(effect)
    length = flow.unit * 2.0**digit
    for i in lanes:
        half = np.floor(flow.whole[i] * 0.5)
        chosen[i] = flow.whole[i] - 2.0 * half
        flow.whole[i] = half
    for k in range(n):
        multiply(flow.matrices, (digit + 1) * n + k, present, spare[k], lanes)
        for j in range(m):
            for i in lanes:
                spare[k, i] += effect[j, k, i] * present[n + m + j, i]
    for k in range(n):
        for i in lanes:
            present[k, i] = updated(present[k, i], spare[k, i], chosen[i] > 0.0)
    if digit + 1 == flow.digits:
        return
    kept = flow.term[0]
    for j in range(m):
        for i in lanes:
            kept[i] = decay(flow.motion.rate[j, first + i] * length)
            present[n + m + j, i] *= kept[i] if chosen[i] > 0.0 else 1.0
        # Over twice the length: the first half's effect moves on, and the second half's has faded.
        for k in range(n):
            multiply(flow.matrices, (digit + 1) * n + k, effect[j], spare[k], lanes)
        for k in range(n):
            for i in lanes:
                effect[j, k, i] = spare[k, i] + kept[i] * effect[j, k, i]


@exported
def advance(flow: Exponential, piece: int, first: int, end: int) -> None:
    width = len(flow.rest) - 8
    unit = flow.unit
    most = 2.0**flow.digits
    # Beyond 53 digits, the largest whole number is the float below.
    most = min(most - 1.0, most * (1 - 2.0**-53))
    for start in range(np.int64(first), np.int64(end), width):
        envs = index_range(start, min(start + width, np.int64(end)))
        lanes = _gather(flow, piece, envs)
        busy = False
        for i in lanes:
            length = flow.motion.lengths[piece, envs.start + i]
            flow.whole[i] = min(np.floor(length / unit), most)
            flow.rest[i] = min(max(length - flow.whole[i] * unit, -unit), unit)
            busy |= length > 0.0
        if busy:
            _sum_rest(flow, envs.start, lanes)
            if flow.digits:
                _begin_effects(flow, envs.start, lanes)
            for digit in range(flow.digits):
                _apply_digit(flow, digit, envs.start, lanes)
            _store(flow, flow.present, envs.start, lanes)
    follow_commands(flow.motion, piece, index_range(first, end))
