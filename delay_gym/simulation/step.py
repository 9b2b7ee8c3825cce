"""The one way through a step: issue, cut at arrivals, flow, measure, score, observe."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, spliced
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.records import Stage, call, run_stage
from delay_gym.compiling.transposing import Floats, enter, gather, transpose
from delay_gym.settings import Settings
from delay_gym.simulation import body, episodes, link, objective, reference, sensor
from delay_gym.simulation.body import Body
from delay_gym.simulation.episodes import Episodes, command_index
from delay_gym.simulation.link import Link
from delay_gym.simulation.objective import Objective
from delay_gym.simulation.observation import Observation, show
from delay_gym.simulation.prediction import predictor
from delay_gym.simulation.reference import Reference
from delay_gym.simulation.sensor import Sensor
from delay_gym.values import Array

BAD_ACTION, FAULT = -1, -2


@dataclass
class Simulation:
    """A batch of B environments of a plant with n states, m inputs and q tracked outputs. Arrays end in the axis B."""

    episodes: Episodes
    link: Link
    reference: Reference
    body: Body
    sensor: Sensor
    predict: Callback
    prediction: Array  # (n + m, B)
    prediction_fault: Array
    objective: Objective
    observation: Observation
    charge_limits: Stage
    reveal: Stage

    @classmethod
    def allocate(
        cls, settings: Settings, allocator: Allocator, step_limit: int, restart_finished: bool
    ) -> "Simulation":
        episodes = Episodes.allocate(settings, allocator, restart_finished)
        link = Link.allocate(settings, allocator)
        reference = Reference.allocate(settings, allocator)
        body = Body.allocate(settings, allocator, episodes, link)
        sensor = Sensor.allocate(settings, allocator, episodes, link, body.motion, reference.now)
        prediction = predictor(settings, allocator, episodes, sensor, link.limiter.felt)
        objective = Objective.allocate(settings, allocator, step_limit, link.chunks.effort)
        observation = Observation.allocate(settings, allocator)
        charge_limits = Stage(_charge_limits, len(objective.move_weights) or len(objective.bounded))
        reveal = Stage(_reveal, observation.parameters_at >= 0)
        return cls(episodes, link, reference, body, sensor, *prediction, objective, observation, charge_limits, reveal)


@exported
def run(sim: Simulation, stepped: bool, observation: Floats) -> int:
    """Run a period, or only the start of the environments flagged `starting`. Return how many episodes have ended."""
    envs = index_range(0, sim.link.action.shape[1])
    fine = True
    phase = sim.episodes.phase
    if not stepped:
        phase[0] = 0
    elif phase[0] == 0:
        for j in range(len(sim.link.action)):
            for i in envs:
                fine &= abs(sim.link.action[j, i]) < math.inf
        if not fine:
            return BAD_ACTION
        link.issue(sim.link, sim.episodes, envs)
    if stepped:
        sim.episodes.tick[0] += 1
        _move(sim, envs)
    _meet_reference(sim, envs)
    sensor.measure(sim.sensor, sim.episodes, envs)
    if phase[0] == 0:
        call(sim.predict, np.int64(stepped), envs)
    objective.subtract(sim.objective.angles, sim.body.motion.state, sim.reference.now.target, sim.objective.error, envs)
    objective.charge(sim.objective, _issued(sim.link.commands, sim.episodes, 0), sim.link.trim, envs)
    run_stage(sim.charge_limits, sim, envs)
    ended = objective.score(sim.objective, sim.episodes, envs)
    if phase[0] == 0 or ended:
        fine = _observe(sim, envs, observation)
    return ended if fine and not (sim.body.motion.fault[0] or sim.prediction_fault[0]) else FAULT


@spliced
def _move(sim: Simulation, envs: range) -> None:
    for piece in range(link.cut(sim.link, sim.episodes, envs)):
        run_stage(sim.body.add_load, sim.body, sim.link, piece, envs)
        call(sim.body.flow, piece, envs)
        run_stage(sim.sensor.sample, sim.sensor, sim.episodes, piece, envs)
    if sim.episodes.phase[0] + 1 == sim.episodes.every:
        sensor.estimate_actuator(sim.sensor, sim.episodes, sim.link.limiter.felt, envs)
    run_stage(sim.body.draw_gust, sim.body, sim.episodes, envs)
    episodes.count_step(sim.episodes, envs)


@spliced
def _issued(commands: Array, episodes: Episodes, age: int) -> Array:
    return commands[command_index(episodes, age, len(commands))]


@exported
def _charge_limits(sim: Simulation, envs: range) -> None:
    latest, before = _issued(sim.link.commands, sim.episodes, 0), _issued(sim.link.commands, sim.episodes, 1)
    if sim.link.chunks.used:
        latest, before = sim.link.chunks.played[0], sim.link.chunks.played[1]
    objective.charge_limits(sim.objective, sim.body.motion.state, latest, before, envs)


@spliced
def _meet_reference(sim: Simulation, envs: range) -> None:
    """Update the reference, and start the episodes that are due.

    A starting environment draws its reference first, because it is placed next to the target.
    """
    starting = sim.episodes.starting_list[: episodes.list_starting(sim.episodes, envs)]
    if len(starting):
        episodes.start(sim.episodes, starting)
        link.start(sim.link, sim.episodes, starting)
        body.start(sim.body, sim.episodes, starting)
        reference.start(sim.reference, sim.episodes, starting)
    reference.update(sim.reference, sim.reference.now, sim.episodes, envs)
    reference.update(sim.reference, sim.reference.ahead, sim.episodes, envs)
    run_stage(sim.reference.look_ahead, sim.reference, sim.episodes, starting, envs)
    if len(starting):
        if sim.reference.before.lead:
            reference.update(sim.reference, sim.reference.before, sim.episodes, envs)
        body.place(sim.body, sim.episodes, sim.reference.before.target, starting)
        sensor.start(sim.sensor, sim.episodes, sim.link.trim, starting)


@spliced
def _observe(sim: Simulation, envs: range, out: Floats) -> bool:
    """Write the observation to `out`, and return False if a function of the user's gave NaN."""
    seen = sim.observation
    now = sim.reference.now
    motion = sim.body.motion
    commands = sim.link.commands
    states = len(now.target)
    sensors = len(seen.measured_error)
    inputs = commands.shape[1]
    if not sim.sensor.perfect:
        objective.subtract(sim.sensor.angles, sim.sensor.measured, sim.sensor.wanted.values, seen.measured_error, envs)
    show(seen, np.int64(0), sim.objective.error if sim.sensor.perfect else seen.measured_error)
    show(seen, sensors, now.values)
    show(seen, sensors + len(now.values), sim.reference.ahead.values)
    if seen.commands_at >= 0:
        for row in range(len(seen.command_ages)):
            for j in range(inputs):
                place = command_index(sim.episodes, seen.command_ages[row, j], len(commands))
                enter(seen.sources, seen.commands_at + row * inputs + j, commands[place, j])
    if seen.actuator_at >= 0:
        show(seen, seen.actuator_at, motion.state[states:] if seen.true_actuator else sim.sensor.estimate)
    if seen.predicted_at >= 0:
        modelled = len(seen.predicted_error)
        objective.subtract(
            seen.predicted_angles, sim.prediction, sim.reference.ahead.target, seen.predicted_error, envs
        )
        show(seen, seen.predicted_at, seen.predicted_error)
        show(seen, seen.predicted_at + modelled, sim.prediction[modelled:])
    if seen.true_error_at >= 0:
        show(seen, seen.true_error_at, sim.objective.error)
    run_stage(sim.reveal, sim)
    for k in range(len(sim.reference.preview)):
        later = sim.reference.preview[reference.previewed(sim.reference, sim.episodes, k + 1)]
        show(seen, seen.preview_at + k * len(later), later)
    return gather(seen.sources, out)


@exported
def _reveal(sim: Simulation) -> None:
    seen = sim.observation
    delays = sim.link.delays
    motion = sim.body.motion
    inputs = len(sim.link.trim)
    enter(seen.sources, seen.parameters_at, delays.system_delay)
    show(seen, seen.parameters_at, delays.input_delay)
    at = seen.parameters_at + max(len(delays.input_delay), 1)
    show(seen, at, motion.rate[:inputs])
    enter(seen.sources, at + inputs, motion.gain)
    for k in range(len(seen.drawn_parameters)):
        enter(seen.sources, at + inputs + 1 + k, motion.parameters[seen.drawn_parameters[k]])


@exported
def write_rows(sim: Simulation, state: Array, error: Array) -> None:
    """Write the state and the error with a row per environment."""
    transpose(sim.body.motion.state, state)
    transpose(sim.objective.error, error)
