"""The actuator and the plant: their parameters in each episode, their start, and the disturbance."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, kernel
from delay_gym.compiling.records import Flags, Indices, Integers, Stage, run_stage
from delay_gym.plants.flows.motion import Motion
from delay_gym.settings import Settings, scales
from delay_gym.settings.nominal import INSTANT
from delay_gym.simulation.draws import (
    BIAS,
    GAIN,
    GUST,
    LOAD,
    ONCE,
    PARAMETER,
    RATE,
    START,
    between,
    draw_between,
    normals,
)
from delay_gym.simulation.episodes import Episodes
from delay_gym.simulation.link import Link
from delay_gym.values import Array, each_channel, low_high


@dataclass
class Body:
    """The arrays of the actuator and the plant. Here m counts the paths; those of one input share its draws."""

    motion: Motion
    flow: Callback
    path_inputs: Integers
    trim: Array
    parameter_range: Array
    rate_range: Array  # (m, 2)
    gain_range: Array
    bias_range: Array
    bias: Array  # (m, B). The motion's force is this plus the gust, or this very array.
    # In a steady start, what the actuator's gain must make of the trim. Otherwise it is empty.
    resting_input: Array
    has_load: bool
    load_range: Array  # (m, 2)
    coming_load: Array  # (m, B). At its step it moves into the bias.
    gust_std: float
    gust_memory: float
    start_spread: Array
    start_directions: Array  # (n, entries of the spread)
    state_given: Flags  # one entry: the user has set the state of the environments that start in this call
    start_forces: Stage
    add_load: Stage
    draw_gust: Stage

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, episodes: Episodes, link: Link) -> "Body":
        nominal = settings.true_model
        gust = settings.disturbance
        plant = nominal.plant
        inputs = np.array(plant.path_inputs, np.int64)
        trim = link.trim[inputs]
        rates = np.minimum([low_high(rate) for rate in settings.rates], INSTANT)[inputs]
        bias = allocator.drawn([low_high(gust.bias)] * plant.paths)
        parameters = np.reshape(
            [low_high(each) for each in {**plant.parameters, **settings.parameters}.values()], (-1, 2)
        )
        motion = Motion(
            state=allocator.per_env(plant.states + plant.paths),
            rate=allocator.drawn(rates),
            gain=allocator.drawn(low_high(settings.gain)),
            force=allocator.per_env(plant.paths) if gust.std else bias,
            parameters=allocator.drawn(parameters),
            time=episodes.time,
            lengths=link.piece_length,
            commands=link.limiter.felt_pieces,
            held=link.piece_row,
            resting=episodes.ended,
            longest=settings.period,
            fastest_rate=float(rates[rates < INSTANT].max(initial=0.0)),
            alike=link.fixed and not np.ptp(rates, axis=1).any(),
        )
        flow = plant.flow_callback(motion)
        return cls(
            motion=motion,
            flow=flow,
            path_inputs=inputs,
            trim=trim,
            parameter_range=parameters,
            rate_range=rates,
            gain_range=np.array(low_high(settings.gain)),
            bias_range=np.array(low_high(gust.bias)),
            bias=bias,
            resting_input=nominal.gain * trim if nominal.spectrum.starts_steady else np.zeros(0),
            has_load=gust.start is not None,
            load_range=np.array([low_high(size) for size in each_channel(gust.size, plant.inputs)])[inputs],
            coming_load=allocator.per_env(plant.paths),
            gust_std=gust.std,
            gust_memory=math.exp(-settings.period / gust.correlation_time) if gust.correlation_time else 0.0,
            start_spread=scales.start_spread(plant, nominal.spectrum, nominal.by_outputs).copy(),
            start_directions=scales.start_directions(nominal),
            state_given=allocator.zeros(1, dtype=bool),
            start_forces=Stage(_start_forces, gust.start is not None or nominal.spectrum.starts_steady or gust.std),
            add_load=Stage(_add_load, gust.start is not None),
            draw_gust=Stage(_draw_gust, gust.std),
        )


@kernel
def start(body: Body, episodes: Episodes, starting: Indices) -> None:
    key = episodes.key
    draw_between(body.gain_range, key, np.int64(GAIN), body.motion.gain, starting)
    for k in range(len(body.parameter_range)):
        draw_between(body.parameter_range[k], key, PARAMETER + k, body.motion.parameters[k], starting)
    for j in range(len(body.rate_range)):
        source = body.path_inputs[j]
        draw_between(body.rate_range[j], key, RATE + source, body.motion.rate[j], starting)
        draw_between(body.bias_range, key, BIAS + source, body.bias[j], starting)
    run_stage(body.start_forces, body, episodes, starting)


@exported
def _start_forces(body: Body, episodes: Episodes, starting: Indices) -> None:
    key = episodes.key
    for j in range(len(body.bias)):
        source = body.path_inputs[j]
        if body.has_load or len(body.resting_input):
            for i in starting:
                body.bias[j, i] = between(body.bias_range[0], body.bias_range[1], key[i], BIAS + source)
                body.coming_load[j, i] = between(body.load_range[j, 0], body.load_range[j, 1], key[i], LOAD + source)
                if len(body.resting_input):
                    # A wrong gain then acts on the command's changes, and the plant rests whatever it is.
                    body.bias[j, i] += body.resting_input[j] - body.motion.gain[i] * body.trim[j]
        if body.gust_std:
            for i in starting:
                body.motion.force[j, i] = body.bias[j, i] + body.gust_std * normals(key[i], ONCE, GUST + source)[0]


@kernel
def place(body: Body, episodes: Episodes, target: Array, starting: Indices) -> None:
    states = len(target)
    if body.state_given[0]:
        return
    for k in range(states):
        for i in starting:
            body.motion.state[k, i] = target[k, i]
        for entry in range(len(body.start_spread)):
            spread = body.start_spread[entry]
            direction = body.start_directions[k, entry]
            if direction != 0.0:
                for i in starting:
                    body.motion.state[k, i] += direction * between(-spread, spread, episodes.key[i], START + entry)
    for j in range(len(body.trim)):
        for i in starting:
            body.motion.state[states + j, i] = body.trim[j]


@exported
def _add_load(body: Body, link: Link, piece: int, envs: range) -> None:
    for j in range(len(body.bias)):
        for i in envs:
            if piece == link.loaded_piece[i]:
                force = body.motion.force[j, i] + body.coming_load[j, i]
                body.bias[j, i] += body.coming_load[j, i]
                body.motion.force[j, i] = force
                body.coming_load[j, i] = 0.0


@exported
def _draw_gust(body: Body, episodes: Episodes, envs: range) -> None:
    """Draw the gust for the next period."""
    bias = body.bias
    memory = body.gust_memory
    noise_std = body.gust_std * math.sqrt(1.0 - memory * memory)
    for j in range(len(body.motion.force)):
        source = body.path_inputs[j]
        for i in envs:
            fresh = noise_std * normals(episodes.key[i], episodes.step[i], GUST + source)[0]
            body.motion.force[j, i] = bias[j, i] + (memory * (body.motion.force[j, i] - bias[j, i]) + fresh)
