"""The state at the next command's arrival, on the nominal model, for the "predicted" observation."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import BoundFunction
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Allocator, Integers, KernelCallback, call
from delay_gym.compiling.sums import Sparse, copy_rows, multiply
from delay_gym.plants.flows.motion import Motion
from delay_gym.settings import Settings
from delay_gym.settings.nominal import INSTANT
from delay_gym.settings.time import split_periods
from delay_gym.simulation.episodes import Episodes, ring_index
from delay_gym.simulation.sensor import Sensor
from delay_gym.values import Array


@dataclass
class ForwardFlow:
    """Flows through each command in flight."""

    episodes: Episodes
    sensor: Sensor
    ages: Integers
    measurement_delay: float
    motion: Motion
    flow: Callback


@dataclass
class SlidingSum:
    """Keeps the effect of the whole-period commands in flight: adds the new one, and takes out the one that lands."""

    episodes: Episodes
    sensor: Sensor
    commands: Array
    matrices: Sparse  # n + m rows for the next sum, and as many for the prediction
    at_rest: Array
    terms: Array  # the sum, the new command, the landing one, the measured x, η̂
    state: Array


def predictor(
    settings: Settings,
    zeros: Allocator,
    episodes: Episodes,
    sensor: Sensor,
    commands: Array,
    calls: list[BoundFunction],
) -> tuple[Callback, Array, Array]:
    """The routine, whose piece is 1 after a step, the rows of [x; η] that it writes, and where it notes a fault."""
    nominal, slots = settings.nominal_model, zeros.slots
    plant, plan = nominal.plant, nominal.flight_plan
    if settings.observation != "predicted":
        return Callback(), zeros(0, slots), np.zeros(1)
    state = zeros(plant.states + plant.inputs, slots)
    # An unstable plant would blow up the sum's rounding errors.
    if plant.is_linear and np.linalg.eigvals(nominal.tracking.system.A).real.max() * settings.duration < 3:
        matrices, at_rest = _sliding_matrices(settings)
        rows = zeros(matrices.shape[1], slots)
        record = SlidingSum(episodes, sensor, commands, Sparse.of(matrices), at_rest, rows, state)
        return KernelCallback(slide, record), state, np.zeros(1)
    motion = Motion(
        state=state,
        rate=zeros(plant.inputs, slots) + nominal.rates,
        gain=zeros(slots) + nominal.gain,
        force=zeros(plant.inputs, slots),
        time=zeros(slots),
        lengths=zeros(len(plan), slots) + np.reshape([length for _, length in plan], (-1, 1)),
        commands=commands,
        held=np.zeros(len(plan), np.int64),
        resting=zeros(slots, dtype=bool),
        longest=nominal.period,
        fastest_rate=float(nominal.rates[nominal.rates < INSTANT].max(initial=0.0)),
        alike=bool(plan),
    )
    flow, dynamics = plant.flow_callback(motion)
    calls += dynamics
    ages = np.array([age for age, _ in plan], np.int64)
    forward = ForwardFlow(episodes, sensor, ages, nominal.measurement_delay, motion, flow)
    return KernelCallback(flow_forward, forward), state, motion.fault


def _sliding_matrices(settings: Settings) -> tuple[Array, Array]:
    plant = settings.nominal_model.tracking.system
    nominal, size, m = settings.nominal_model, plant.states + plant.inputs, plant.inputs
    periods, rest = split_periods(nominal.horizon, nominal.period)
    lengths = [nominal.period, periods * nominal.period, rest, nominal.horizon]
    one, whole, partial, horizon = (
        (each[:, :size], each[:, size : size + m]) for each in plant.transitions(lengths, nominal.rates, nominal.gain)
    )
    update = [one[0], one[1], -whole[0] @ one[1], np.zeros((size, size))]
    readout = [np.eye(size), np.zeros((size, m)), whole[0] @ partial[1], horizon[0]]
    return np.block([update, readout]), whole[1] @ nominal.trim[:, 0]


@kernel
def _load_state(sensor: Sensor, rows: Array, slots: range) -> None:
    states = len(sensor.noise_std)
    copy_rows(sensor.measured, rows[:states], slots)
    copy_rows(sensor.estimate, rows[states:], slots)


@exported
def flow_forward(part: ForwardFlow, stepped: int, first: int, end: int) -> None:
    motion, slots = part.motion, index_range(first, end)
    _load_state(part.sensor, motion.state, slots)
    for i in slots:
        motion.time[i] = part.episodes.time[i] - part.measurement_delay
    for piece in range(len(part.ages)):
        motion.held[piece] = ring_index(part.episodes, part.ages[piece], len(motion.commands))
        call(part.flow, piece, slots)


@exported
def slide(part: SlidingSum, stepped: int, first: int, end: int) -> None:
    terms, state, commands, slots = part.terms, part.state, part.commands, index_range(first, end)
    size, m = len(state), commands.shape[1]
    copy_rows(commands[ring_index(part.episodes, 0, len(commands))], terms[size:], slots)
    copy_rows(commands[ring_index(part.episodes, part.sensor.horizon_periods, len(commands))], terms[size + m :], slots)
    _load_state(part.sensor, terms[size + 2 * m :], slots)
    if stepped:
        for k in range(size):
            multiply(part.matrices, k, terms, state[k], slots)
        copy_rows(state, terms, slots)
    for k in range(size):
        at_rest = part.at_rest[k]
        for i in slots:
            terms[k, i] = updated(terms[k, i], at_rest, part.episodes.starting[i])
    for k in range(size):
        multiply(part.matrices, size + k, terms, state[k], slots)
