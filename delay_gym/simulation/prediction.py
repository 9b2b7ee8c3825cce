"""The state at the next command's arrival, on the nominal model, for the "predicted" observation."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Integers, KernelCallback, call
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
    settings: Settings, allocator: Allocator, episodes: Episodes, sensor: Sensor, commands: Array
) -> tuple[Callback, Array, Array]:
    """The callback, whose piece is 1 after a step, the rows of [x; η] that it writes, and where it records a fault."""
    nominal = settings.nominal_model
    plant = nominal.plant
    plan = nominal.flight_plan
    if settings.observation != "predicted":
        return Callback(), allocator.per_env(0), np.zeros(1)
    state = allocator.per_env(plant.states + plant.inputs)
    # An unstable plant would blow up the sum's rounding errors.
    if plant.is_linear and np.linalg.eigvals(nominal.tracking.system.A).real.max() * settings.duration < 3:
        matrices, at_rest = _sliding_matrices(settings)
        rows = allocator.per_env(matrices.shape[1])
        record = SlidingSum(episodes, sensor, commands, Sparse.of(matrices), at_rest, rows, state)
        return KernelCallback(slide, record), state, np.zeros(1)
    motion = Motion(
        state=state,
        rate=allocator.per_env(plant.inputs) + nominal.rates,
        gain=allocator.per_env() + nominal.gain,
        force=allocator.per_env(plant.inputs),
        time=allocator.per_env(),
        lengths=allocator.per_env(len(plan)) + np.reshape([length for _, length in plan], (-1, 1)),
        commands=commands,
        held=np.zeros(len(plan), np.int64),
        resting=allocator.per_env(dtype=bool),
        longest=nominal.period,
        fastest_rate=float(nominal.rates[nominal.rates < INSTANT].max(initial=0.0)),
        alike=bool(plan),
    )
    flow = plant.flow_callback(motion)
    ages = np.array([age for age, _ in plan], np.int64)
    forward = ForwardFlow(episodes, sensor, ages, nominal.measurement_delay, motion, flow)
    return KernelCallback(flow_forward, forward), state, motion.fault


def _sliding_matrices(settings: Settings) -> tuple[Array, Array]:
    nominal = settings.nominal_model
    plant = nominal.tracking.system
    size, m = plant.states + plant.inputs, plant.inputs
    periods, rest = split_periods(nominal.horizon, nominal.period)
    lengths = [nominal.period, periods * nominal.period, rest, nominal.horizon]
    one, whole, partial, horizon = (
        (each[:, :size], each[:, size : size + m]) for each in plant.transitions(lengths, nominal.rates, nominal.gain)
    )
    update = [one[0], one[1], -whole[0] @ one[1], np.zeros((size, size))]
    readout = [np.eye(size), np.zeros((size, m)), whole[0] @ partial[1], horizon[0]]
    return np.block([update, readout]), whole[1] @ nominal.trim[:, 0]


@kernel
def _load_state(sensor: Sensor, rows: Array, envs: range) -> None:
    states = len(sensor.noise_std)
    copy_rows(sensor.measured, rows[:states], envs)
    copy_rows(sensor.estimate, rows[states:], envs)


@exported
def flow_forward(part: ForwardFlow, stepped: int, first: int, end: int) -> None:
    motion = part.motion
    envs = index_range(first, end)
    _load_state(part.sensor, motion.state, envs)
    for i in envs:
        motion.time[i] = part.episodes.time[i] - part.measurement_delay
    for piece in range(len(part.ages)):
        motion.held[piece] = ring_index(part.episodes, part.ages[piece], len(motion.commands))
        call(part.flow, piece, envs)


@exported
def slide(part: SlidingSum, stepped: int, first: int, end: int) -> None:
    terms = part.terms
    state = part.state
    commands = part.commands
    envs = index_range(first, end)
    size, m = len(state), commands.shape[1]
    copy_rows(commands[ring_index(part.episodes, 0, len(commands))], terms[size:], envs)
    copy_rows(commands[ring_index(part.episodes, part.sensor.horizon_periods, len(commands))], terms[size + m :], envs)
    _load_state(part.sensor, terms[size + 2 * m :], envs)
    if stepped:
        for k in range(size):
            multiply(part.matrices, k, terms, state[k], envs)
        copy_rows(state, terms, envs)
    for k in range(size):
        at_rest = part.at_rest[k]
        for i in envs:
            terms[k, i] = updated(terms[k, i], at_rest, part.episodes.starting[i])
    for k in range(size):
        multiply(part.matrices, size + k, terms, state[k], envs)
