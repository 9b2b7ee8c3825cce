"""What a controller can know: late and noisy measurements, and the actuator's estimate."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.bound import BoundFunction
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import call
from delay_gym.compiling.sums import copy_rows
from delay_gym.settings import Settings
from delay_gym.settings.time import split_periods
from delay_gym.simulation.draws import NOISE, normals
from delay_gym.simulation.episodes import Episodes, Indices, ring_index, ring_size
from delay_gym.simulation.link import Link
from delay_gym.values import Array


@dataclass
class Sensor:
    state: Array  # the body's
    late: bool
    periods: int
    rest: float
    samples: Array  # (ring, n, B)
    start_slope: Array  # (n, B): ẋ before the episode
    find_start_slope: Callback
    noise_std: Array
    perfect: bool
    measured: Array  # x in the first n rows. A perfect sensor's is the body's own array.
    horizon_periods: int
    lag_weights: Array
    estimate: Array  # (m, B): η̂

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, episodes: Episodes, state: Array) -> "Sensor":
        nominal = settings.nominal_model
        late = settings.measurement_delay > 0
        plant = nominal.plant
        periods, rest = split_periods(settings.measurement_delay, settings.period)
        slope = allocator.per_env(plant.states * late)
        find_slope = Callback()
        if late:
            resting = allocator.per_env(plant.inputs) + nominal.gain * nominal.trim
            find_slope = BoundFunction(plant.dynamics, slope, state, resting, episodes.time)
        perfect = not late and not any(settings.measurement_noise)
        return cls(
            state=state,
            late=late,
            periods=periods,
            rest=rest,
            samples=allocator.per_env(ring_size(periods + 1), plant.states * late),
            start_slope=slope,
            find_start_slope=find_slope,
            noise_std=np.array(settings.measurement_noise),
            perfect=perfect,
            measured=state if perfect else allocator.per_env(plant.states),
            horizon_periods=split_periods(nominal.horizon, nominal.period)[0],
            lag_weights=nominal.lag_weights.copy(),
            estimate=allocator.per_env(plant.inputs),
        )


@kernel
def start(sensor: Sensor, episodes: Episodes, trim: Array, starting: Indices) -> None:
    """Before t = 0 a late sensor shows the plant moving at its starting speed."""
    for j in range(len(trim)):
        for i in starting:
            sensor.estimate[j, i] = trim[j]
    if not sensor.late:
        return
    for i in starting:
        call(sensor.find_start_slope, 0, index_range(i, np.int64(i) + 1))
        for age in range(sensor.periods + 1):
            place = ring_index(episodes, age, len(sensor.samples))
            ago = sensor.rest + age * episodes.period
            for k in range(len(sensor.start_slope)):
                sensor.samples[place, k, i] = sensor.state[k, i] - ago * sensor.start_slope[k, i]


@kernel
def sample(sensor: Sensor, episodes: Episodes, link: Link, piece: int, envs: range) -> None:
    """Records the state of the environments whose measured instant is the end of this piece."""
    samples = sensor.samples
    newest = ring_index(episodes, 0, len(sensor.samples))
    for k in range(samples.shape[1]):
        for i in envs:
            samples[newest, k, i] = updated(samples[newest, k, i], sensor.state[k, i], link.sampled_piece[i] == piece)


@kernel
def measure(sensor: Sensor, episodes: Episodes, envs: range) -> None:
    measured = sensor.measured
    std = sensor.noise_std
    if sensor.perfect:
        return
    oldest = ring_index(episodes, sensor.periods, len(sensor.samples))
    copy_rows(sensor.samples[oldest] if sensor.late else sensor.state, measured, envs)
    for k in range(0, len(measured), 2):
        partner = min(k + 1, len(measured) - 1)
        first_std, second_std = std[k], std[partner] if partner > k else 0.0
        if first_std or second_std:
            for i in envs:
                first, second = normals(episodes.key[i], episodes.step[i], NOISE + k)
                measured[k, i] += first_std * first
                measured[partner, i] += second_std * second


@kernel
def estimate_actuator(sensor: Sensor, episodes: Episodes, commands: Array, envs: range) -> None:
    estimate = sensor.estimate
    weights = sensor.lag_weights
    old = ring_index(episodes, sensor.horizon_periods + 1, len(commands))
    new = ring_index(episodes, sensor.horizon_periods, len(commands))
    for j in range(len(estimate)):
        keep, of_old, of_new = weights[j, 0], weights[j, 1], weights[j, 2]
        for i in envs:
            estimate[j, i] = keep * estimate[j, i] + of_old * commands[old, j, i] + of_new * commands[new, j, i]
