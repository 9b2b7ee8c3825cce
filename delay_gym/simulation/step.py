"""The one way through a step: issue, cut at arrivals, flow, measure, score, observe."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.flags import list_set
from delay_gym.compiling.functions import BoundFunction
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.records import Allocator, call
from delay_gym.compiling.transposing import Floats, enter, gather
from delay_gym.settings import Settings
from delay_gym.simulation import body, episodes, link, objective, reference, sensor
from delay_gym.simulation.body import Body
from delay_gym.simulation.episodes import Episodes, ring_index
from delay_gym.simulation.link import Link
from delay_gym.simulation.objective import Objective
from delay_gym.simulation.observation import Observation, show
from delay_gym.simulation.prediction import predictor
from delay_gym.simulation.reference import Reference
from delay_gym.simulation.sensor import Sensor
from delay_gym.values import Array

BAD_ACTION, FAULT = -1, -2


@dataclass
class World:
    """A batch of B slots of a plant with n states, m inputs and q tracked outputs. The slot is the last axis."""

    episodes: Episodes
    link: Link
    body: Body
    reference: Reference
    sensor: Sensor
    predict: Callback
    prediction: Array  # (n + m, B)
    prediction_fault: Array
    objective: Objective
    observation: Observation

    @classmethod
    def of(
        cls, settings: Settings, zeros: Allocator, step_limit: int, restart_finished: bool, calls: list[BoundFunction]
    ) -> "World":
        """`calls` collects the functions of the plant and the reference that the stages call."""
        clock, wire = Episodes.of(settings, zeros, restart_finished), Link.of(settings, zeros)
        wanted = Reference.of(settings, zeros, calls)
        moved = Body.of(settings, zeros, clock, wire, calls)
        eye = Sensor.of(settings, zeros, clock, moved.motion.state, calls)
        predicting = predictor(settings, zeros, clock, eye, wire.commands, calls)
        return cls(
            clock,
            wire,
            moved,
            wanted,
            eye,
            *predicting,
            Objective.of(settings, zeros, step_limit),
            Observation.of(settings, zeros),
        )


@exported
def run(w: World, stepped: bool, observation: Floats) -> int:
    """A step, or only the start of the slots flagged `starting`. Returns how many episodes have ended."""
    action, slots, fine = w.link.action, index_range(0, w.link.action.shape[1]), True
    if stepped:
        for j in range(len(action)):
            for i in slots:
                fine &= abs(action[j, i]) < math.inf
        if not fine:
            return BAD_ACTION
        w.episodes.tick[0] += 1
        _move(w, slots)
    _meet_reference(w, slots)
    sensor.measure(w.sensor, w.episodes, slots)
    call(w.predict, np.int64(stepped), slots)
    objective.subtract(w.objective, w.body.motion.state, w.reference.now.target, w.objective.error, slots)
    latest = w.link.commands[ring_index(w.episodes, 0, len(w.link.commands))]
    ended = objective.score(w.objective, w.episodes, latest, w.link.trim, slots)
    fine = _observe(w, slots, observation)
    return ended if fine and not (w.body.motion.fault[0] or w.prediction_fault[0]) else FAULT


@kernel
def _move(w: World, slots: range) -> None:
    link.issue(w.link, w.episodes, slots)
    for piece in range(link.cut(w.link, w.episodes, slots)):
        call(w.body.flow, piece, slots)
        sensor.sample(w.sensor, w.episodes, w.link, piece, slots)
    sensor.estimate_actuator(w.sensor, w.episodes, w.link.commands, slots)
    body.blow(w.body, w.episodes, slots)
    episodes.count_step(w.episodes, slots)


@kernel
def _meet_reference(w: World, slots: range) -> None:
    """A starting slot draws its reference first, because it is placed next to the target."""
    starters = w.episodes.listed[: list_set(w.episodes.starting, w.episodes.listed)]
    if len(starters):
        episodes.start(w.episodes, starters)
        link.start(w.link, w.episodes, starters)
        body.start(w.body, w.episodes, starters)
        reference.start(w.reference, w.episodes, starters)
    reference.update(w.reference, w.reference.now, w.episodes, slots)
    reference.update(w.reference, w.reference.ahead, w.episodes, slots)
    if len(starters):
        body.place(w.body, w.episodes, w.reference.now.target, starters)
        sensor.start(w.sensor, w.episodes, w.link.trim, starters)


@kernel
def _observe(w: World, slots: range, out: Floats) -> bool:
    """Returns False if a function of the user's gave NaN."""
    seen, now, ahead = w.observation, w.reference.now, w.reference.ahead
    motion, commands = w.body.motion, w.link.commands
    states, inputs = len(now.target), len(motion.rate)
    if not w.sensor.perfect:
        objective.subtract(w.objective, w.sensor.measured, now.target, seen.measured_error, slots)
    show(seen, np.int64(0), w.objective.error if w.sensor.perfect else seen.measured_error)
    show(seen, states, now.values)
    show(seen, states + len(now.values), ahead.values)
    if seen.commands_at >= 0:
        for age in range(seen.commands_shown):
            show(seen, seen.commands_at + age * inputs, commands[ring_index(w.episodes, age, len(commands))])
        show(seen, seen.actuator_at, motion.state[states:] if seen.true_actuator else w.sensor.estimate)
    if seen.predicted_at >= 0:
        objective.subtract(w.objective, w.prediction, ahead.target, seen.predicted_error, slots)
        show(seen, seen.predicted_at, seen.predicted_error)
        show(seen, seen.predicted_at + states, w.prediction[states:])
    if seen.true_error_at >= 0:
        show(seen, seen.true_error_at, w.objective.error)
    if seen.parameters_at >= 0:
        enter(seen.sources, seen.parameters_at, w.link.delays.system_delay)
        show(seen, seen.parameters_at + 1, motion.rate)
        enter(seen.sources, seen.parameters_at + 1 + inputs, motion.gain)
    return gather(seen.sources, out)
