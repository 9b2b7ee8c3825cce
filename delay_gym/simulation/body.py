"""The actuator and the plant: their parameters in each episode, their start, and the disturbance."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import BoundFunction
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Allocator, Flags
from delay_gym.plants.flows.motion import Motion
from delay_gym.settings import Settings, scales
from delay_gym.settings.nominal import INSTANT
from delay_gym.simulation.draws import BIAS, GAIN, GUST, ONCE, RATE, START, between, draw_between, normals
from delay_gym.simulation.episodes import Episodes, Slots
from delay_gym.simulation.link import Link
from delay_gym.values import Array, low_high


@dataclass
class Body:
    motion: Motion
    flow: Callback
    trim: Array
    rate_range: Array  # (m, 2)
    gain_range: Array
    bias_range: Array
    bias: Array  # (m, B). The motion's force is this plus the gust, or this very array.
    gust_std: float
    gust_memory: float
    start_spread: Array
    start_directions: Array  # (n, entries of the spread)
    state_given: Flags  # one entry: the user has set the state of the slots that start in this call

    @classmethod
    def of(
        cls, settings: Settings, zeros: Allocator, episodes: Episodes, link: Link, calls: list[BoundFunction]
    ) -> "Body":
        nominal, slots, gust = settings.nominal_model, zeros.slots, settings.disturbance
        plant, rates = nominal.plant, np.minimum([low_high(rate) for rate in settings.rates], INSTANT)
        bias = zeros.drawn([low_high(gust.bias)] * plant.inputs)
        motion = Motion(
            state=zeros(plant.states + plant.inputs, slots),
            rate=zeros.drawn(rates),
            gain=zeros.drawn(low_high(settings.gain)),
            force=zeros(plant.inputs, slots) if gust.std else bias,
            time=episodes.time,
            lengths=link.piece_length,
            commands=link.piece_commands,
            held=link.piece_row,
            resting=episodes.ended,
            longest=settings.period,
            fastest_rate=float(rates[rates < INSTANT].max(initial=0.0)),
            alike=link.fixed and not np.ptp(rates, axis=1).any(),
        )
        flow, dynamics = plant.flow_callback(motion)
        calls += dynamics
        return cls(
            motion=motion,
            flow=flow,
            trim=link.trim,
            rate_range=rates,
            gain_range=np.array(low_high(settings.gain)),
            bias_range=np.array(low_high(gust.bias)),
            bias=bias,
            gust_std=gust.std,
            gust_memory=math.exp(-settings.period / gust.correlation_time) if gust.correlation_time else 0.0,
            start_spread=scales.start_spread(plant, nominal.spectrum, nominal.by_outputs).copy(),
            start_directions=scales.start_directions(nominal),
            state_given=zeros(1, dtype=bool),
        )


@kernel
def start(body: Body, episodes: Episodes, starters: Slots) -> None:
    motion, key = body.motion, episodes.key
    draw_between(body.gain_range, key, np.int64(GAIN), motion.gain, starters)
    for j in range(len(body.rate_range)):
        draw_between(body.rate_range[j], key, RATE + j, motion.rate[j], starters)
        draw_between(body.bias_range, key, BIAS + j, body.bias[j], starters)
        if body.gust_std:
            for i in starters:
                motion.force[j, i] = body.bias[j, i] + body.gust_std * normals(key[i], ONCE, GUST + j)[0]


@kernel
def place(body: Body, episodes: Episodes, target: Array, starters: Slots) -> None:
    state, states = body.motion.state, len(target)
    if body.state_given[0]:
        return
    for k in range(states):
        for i in starters:
            state[k, i] = target[k, i]
        for entry in range(len(body.start_spread)):
            spread, direction = body.start_spread[entry], body.start_directions[k, entry]
            if direction != 0.0:
                for i in starters:
                    state[k, i] += direction * between(-spread, spread, episodes.key[i], START + entry)
    for j in range(len(body.trim)):
        for i in starters:
            state[states + j, i] = body.trim[j]


@kernel
def blow(body: Body, episodes: Episodes, slots: range) -> None:
    """The gust of the next period."""
    force, bias, memory = body.motion.force, body.bias, body.gust_memory
    if body.gust_std:
        kick = body.gust_std * math.sqrt(1.0 - memory * memory)
        for j in range(len(force)):
            for i in slots:
                fresh = kick * normals(episodes.key[i], episodes.step[i], GUST + j)[0]
                force[j, i] = bias[j, i] + (memory * (force[j, i] - bias[j, i]) + fresh)
