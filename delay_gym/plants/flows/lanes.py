"""The environments that a solver is working on, gathered side by side so that its loops vectorise."""

from dataclasses import dataclass

from delay_gym.compiling.functions import BoundFunction
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import decay
from delay_gym.compiling.records import Integers, call
from delay_gym.values import Array

# Rows of `Lanes.clock`.
START, LENGTH, ELAPSED, STEP = range(4)


@dataclass
class Lanes:
    """What acts on the plant is settled + fading·exp(−rate·(time into the piece))."""

    env: Integers
    x: Array
    settled: Array
    fading: Array
    rate: Array
    one_rate: bool  # for all inputs, which then share the exponential
    unfaded: Array
    clock: Array
    floor: Array  # per state: errors are measured against this plus the state's size
    # f reads these three and writes `slope`.
    probe: Array
    eta: Array
    time: Array
    slope: Array
    dynamics: BoundFunction
    size: Array  # of the step that is being tried


@kernel
def evaluate(work: Lanes, share: float, lanes: range) -> None:
    """f at `probe`, this share of the way through the step."""
    for j in range(len(work.eta)):
        if j == 0 or not work.one_rate:
            for i in lanes:
                work.unfaded[i] = decay(work.rate[j, i] * (work.clock[ELAPSED, i] + share * work.size[i]))
        for i in lanes:
            work.eta[j, i] = work.settled[j, i] + work.fading[j, i] * work.unfaded[i]
    for i in lanes:
        work.time[i] = work.clock[START, i] + (work.clock[ELAPSED, i] + share * work.size[i])
    call(work.dynamics, 0, lanes)
