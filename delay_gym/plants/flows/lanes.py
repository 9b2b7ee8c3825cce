"""The environments that a solver is working on, gathered side by side so that its loops vectorise."""

from dataclasses import dataclass

from delay_gym.compiling.bound import BoundFunction
from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.maths import decay
from delay_gym.compiling.records import Integers, call
from delay_gym.values import Array

# Rows of `Lanes.clock`. The piece begins at the time START, and the next three count from there: a lane is solved from
# ELAPSED to LENGTH, which a switch or `max_step` may put before the piece's end. f sees times from EARLIEST to LATEST.
# An error of up to NOISE tolerances per second may be rounding in f.
START, LENGTH, ELAPSED, STEP, EARLIEST, LATEST, NOISE = range(7)
# Once all states are below this share of their floors, the floors shrink towards their size.
_SMALL = 0.01


@dataclass
class Lanes:
    """The lanes of a solver. What acts on the plant is settled + fading·exp(−rate·(time into the piece))."""

    env: Integers
    x: Array
    settled: Array
    fading: Array
    rate: Array
    one_rate: bool  # for all inputs, which then share the exponential
    unfaded: Array
    clock: Array
    floor: Array  # per state: errors are measured against this plus the state's size
    # f reads these four and writes `slope`.
    probe: Array
    eta: Array
    time: Array
    parameters: Array
    slope: Array
    dynamics: BoundFunction
    size: Array  # of the step that is being tried


@inlined
def floor_share(largest: float) -> float:
    """Return how much of their floors the states keep, if the largest is this many times its own."""
    return min(largest * (1.0 + largest * (1 / _SMALL**2)) + 1e-15, 1.0)


@kernel
def evaluate(work: Lanes, share: float, lanes: range) -> None:
    """Evaluate f at `probe`, this share of the way through the step."""
    for j in range(len(work.eta)):
        if j == 0 or not work.one_rate:
            for i in lanes:
                work.unfaded[i] = _unfaded(work, j, i, share)
        for i in lanes:
            work.eta[j, i] = work.settled[j, i] + work.fading[j, i] * work.unfaded[i]
    _call_dynamics(work, share, lanes)


@kernel
def evaluate_abreast(work: Lanes, share: float, lanes: range) -> None:
    """Evaluate f where all lanes have the first one's rates and step, so that one exponential serves them all."""
    unfaded = 0.0
    for j in range(len(work.eta)):
        if j == 0 or not work.one_rate:
            unfaded = _unfaded(work, j, lanes.start, share)
        for i in lanes:
            work.eta[j, i] = work.settled[j, i] + work.fading[j, i] * unfaded
    _call_dynamics(work, share, lanes)


@inlined
def _unfaded(work: Lanes, j: int, i: int, share: float) -> float:
    return decay(work.rate[j, i] * (work.clock[ELAPSED, i] + share * work.size[i]))


@inlined
def _call_dynamics(work: Lanes, share: float, lanes: range) -> None:
    for i in lanes:
        time = work.clock[START, i] + (work.clock[ELAPSED, i] + share * work.size[i])
        work.time[i] = min(max(time, work.clock[EARLIEST, i]), work.clock[LATEST, i])
    call(work.dynamics, 0, lanes)
