"""The state at the next command's arrival, on the nominal model, for the "predicted" observation."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Integers, KernelCallback, call
from delay_gym.compiling.sums import Sparse, copy_rows, multiply
from delay_gym.estimation.estimator import Evidence, ReadOff
from delay_gym.estimation.extended import filter_for
from delay_gym.estimation.noise import Noise
from delay_gym.plants.flows.motion import Motion
from delay_gym.settings import Settings
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.settings.time import split_periods
from delay_gym.simulation.episodes import Episodes, command_index
from delay_gym.simulation.sensor import Sensor
from delay_gym.values import Array


@dataclass
class ForwardFlow:
    """A predictor that flows through each command in flight."""

    episodes: Episodes
    sensor: Sensor
    ages: Integers
    measurement_delay: float
    motion: Motion
    flow: Callback


@dataclass
class SlidingSum:
    """A predictor that keeps the effect of the whole-period commands in flight.

    It adds the new command, and takes out the one that lands.
    """

    episodes: Episodes
    sensor: Sensor
    commands: Array
    matrices: Sparse  # n + m rows for the next sum, and as many for the prediction
    at_rest: Array
    terms: Array  # the sum, the new command, the landing one, the measured x, η̂
    state: Array


class FilteredPrediction(Callback):
    """A predictor on the shared estimator, in Python.

    The kernels know only of a measured state, one delay and no chunks.
    """

    def __init__(
        self, nominal: NominalModel, episodes: Episodes, sensor: Sensor, commands: Array, state: Array
    ) -> None:
        super().__init__()
        self._nominal = nominal
        self._episodes = episodes
        self._sensor = sensor
        self._commands = commands
        self._state = state
        # Agents have been trained on what this filter shows, so it keeps its design.
        self._estimator = ReadOff(nominal) if nominal.sensor == "states" else filter_for(nominal.as_legacy, Noise())
        self._memory = np.zeros((self._estimator.memory_rows, state.shape[1]))
        self._ages = np.arange(nominal.schedule.ages)
        if nominal.plant.is_linear:
            plan = nominal.schedule.flight_plan()
            matrix = nominal.path_system.propagator(plan, nominal.rates, nominal.gain, len(self._ages))
            self._to_arrival = matrix[: len(state)]

    def connect(self) -> None:
        self.connect_to_python()

    def interpret(self, stepped: int, envs: range) -> None:
        nominal = self._nominal
        episodes = self._episodes
        sensor = self._sensor
        # A reset of some environments leaves the others as they are.
        chosen = slice(None) if stepped else episodes.starting
        commands = self._commands[(episodes.issued[0] - self._ages) % len(self._commands)][..., chosen]
        readings = sensor.measured[: nominal.sensors.count, chosen]
        decisions = episodes.step[chosen] / episodes.every
        evidence = Evidence(decisions, readings, sensor.wanted.state[:, chosen], commands)
        if not len(evidence.step):
            return
        estimate, self._memory[:, chosen] = self._estimator.update(evidence, self._memory[:, chosen])
        state, force = np.split(estimate, [-nominal.plant.inputs])
        if nominal.plant.is_linear:
            self._state[:, chosen] = self._to_arrival @ np.vstack([state, *commands, force])
        else:
            time = episodes.time[chosen] - nominal.measurement_delay
            self._state[:, chosen] = nominal.moved(state, commands, nominal.flight_plan, force, time)


def predictor(
    settings: Settings, allocator: Allocator, episodes: Episodes, sensor: Sensor, commands: Array
) -> tuple[Callback, Array, Array]:
    """Return the predictor's callback, the rows of [x; η] that it writes, and where it records a fault.

    The callback's piece is 1 after a step.
    """
    nominal = settings.nominal_model
    plant = nominal.plant
    if settings.observation != "predicted":
        return Callback(), allocator.per_env(0), np.zeros(1)
    state = allocator.per_env(plant.states + plant.inputs)
    if nominal.sensor == "outputs" or not nominal.has_one_delay or plant.paths > plant.inputs or nominal.chunk:
        return FilteredPrediction(nominal, episodes, sensor, commands, state), state, np.zeros(1)
    # An unstable plant would blow up the sum's rounding errors.
    if plant.is_linear and np.linalg.eigvals(nominal.tracking.system.A).real.max() * settings.duration < 3:
        matrices, at_rest = _sliding_matrices(settings)
        rows = allocator.per_env(matrices.shape[1])
        record = SlidingSum(episodes, sensor, commands, Sparse.of(matrices), at_rest, rows, state)
        return KernelCallback(slide, record), state, np.zeros(1)
    plan = nominal.flight_plan
    motion = Motion(
        state=state,
        rate=allocator.per_env(plant.inputs) + nominal.rates,
        gain=allocator.per_env() + nominal.gain,
        force=allocator.per_env(plant.inputs),
        parameters=allocator.per_env(len(plant.parameters)) + plant.parameter_column,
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
    ages = np.array([ages[0] for ages, _ in plan], np.int64)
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
        motion.held[piece] = command_index(part.episodes, part.ages[piece], len(motion.commands))
        call(part.flow, piece, envs)


@exported
def slide(part: SlidingSum, stepped: int, first: int, end: int) -> None:
    terms = part.terms
    state = part.state
    commands = part.commands
    envs = index_range(first, end)
    size, m = len(state), commands.shape[1]
    copy_rows(commands[command_index(part.episodes, 0, len(commands))], terms[size:], envs)
    copy_rows(
        commands[command_index(part.episodes, part.sensor.lag_ages[0, -1], len(commands))], terms[size + m :], envs
    )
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
