"""All that the kernel reads and writes."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core import types
from numba.experimental import structref
from numpy.typing import NDArray

from delay_gym.kernel.compiling import compiled
from delay_gym.values import Array

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Entries of `World.counters`.
TICK, PIECES = range(2)
# A row of `World.distributions` is [kind, three parameters, enter, leave, share].
OFF, UNIFORM, LOGNORMAL, BURSTY = range(4)
SINES, CHIRP, SMOOTH_STEP, CONSTANT, FIGURE_EIGHT, EXTERNAL = range(6)


@dataclass
class World:
    """A batch of B slots of a plant with n states, m inputs and q tracked outputs."""

    # Episodes
    period: float
    episode_steps: int
    step_limit: int
    counters: Integers  # steps of the whole batch, which index the rings; pieces in this period
    seed: NDArray[np.uint64]
    episode: Integers
    key: NDArray[np.uint64]
    step: Integers
    starting: Flags  # slots that begin an episode in this call
    restart_finished: bool
    state_given: Flags  # slots whose starting state the user has set

    # Plant
    state: Array  # (n + m, B): x, then η
    rate: Array  # (m, B)
    gain: Array
    bias: Array  # (m, B)
    force: Array  # (m, B): bias plus gust
    trim: Array
    rate_range: Array  # (m, 2)
    gain_range: Array
    bias_range: Array
    gust_std: float
    gust_memory: float
    start_error: Array

    # Link
    action: Array  # (B, m)
    max_command: float
    commands: Array  # (ring, m, B): as issued
    fixed_link: bool
    fixed_periods: int
    fixed_rest: float
    computation_time: float
    system_delay_range: Array
    system_delay: Array
    distributions: Array  # rows JITTER, COMPUTATION, LOSS
    in_burst: Flags  # (3, B)
    trace: Array
    trace_start: int  # −1: drawn
    trace_position: Integers
    command_delay: Array  # of the latest command; inf if it is lost
    queue: Array  # (B, ring, 1 + m): arrival in periods, then the command
    queue_ends: Integers  # (2, B): front and back
    next_arrival: Array  # of the front

    # This period, cut at each arrival and at the measured instant. Spare pieces have length 0.
    piece_length: Array  # (pieces, B)
    piece_command: Array  # (pieces, m, B)
    sampled_piece: Integers  # the piece at whose end the sensor reads

    # Reference
    reference_kind: int
    reference_ranges: Array  # (parameters, 2)
    reference_parameters: Array  # (parameters, B)
    duration: float
    lookahead: float
    time: Array
    reference: Array  # (4·q, B)
    reference_ahead: Array
    target: Array  # (n, B)
    target_ahead: Array

    # Sensor and nominal model
    sensor_late: bool
    sensor_periods: int
    sensor_rest: float
    samples: Array  # (ring, n, B)
    start_slope: Array  # (n, B): ẋ before the episode
    noise_std: Array
    measured: Array  # (n, B)
    horizon_periods: int
    lag_weights: Array
    estimate: Array  # (m, B): η̂
    flight_update: Array
    flight_readout: Array
    flight_effect: Array
    prediction: Array  # (n + m, B)

    # Task
    error_weights: Array
    command_weight: float
    output: Array  # (q, n)
    max_error: float
    quadratic: bool
    forfeit: float
    error: Array  # (n, B)
    distance_squared: Array
    scratch: Array
    cost: Array
    reward: Array
    terminated: Flags
    truncated: Flags

    # Observation: each part's first row, or −1
    observation: NDArray[np.float32]  # (size, B)
    commands_shown: int
    true_actuator: bool
    commands_at: int
    actuator_at: int
    predicted_at: int
    true_error_at: int
    parameters_at: int


@structref.register
class _WorldType(types.StructRef):
    pass


class _Handle(structref.StructRefProxy):
    pass


_FIELDS = [field.name for field in dataclasses.fields(World)]
structref.define_proxy(_Handle, _WorldType, _FIELDS)


@compiled
def _pack(fields: tuple[Any, ...]) -> Any:
    return _Handle(*fields)


def handle(world: World) -> World:
    """The same arrays behind one pointer. Passing them singly would cost more than a step does."""
    return _pack(tuple(getattr(world, name) for name in _FIELDS))
