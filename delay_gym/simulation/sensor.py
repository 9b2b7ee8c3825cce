"""What a controller can know: late, noisy and rounded readings, what they should be, and the actuator's estimate."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.bound import BoundFunction
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, kernel, spliced
from delay_gym.compiling.maths import index_range, updated
from delay_gym.compiling.records import Flags, Indices, Integers, Stage, call, run_stage
from delay_gym.plants.flows.motion import Motion
from delay_gym.plants.sensors import Sensors
from delay_gym.settings import Settings
from delay_gym.settings.time import split_periods
from delay_gym.simulation import ages
from delay_gym.simulation.ages import Ages
from delay_gym.simulation.draws import NOISE, normals
from delay_gym.simulation.episodes import Episodes, command_index, ring_index, ring_size
from delay_gym.simulation.link import Link, reading_delays, sampling_instant
from delay_gym.simulation.reference import Instant
from delay_gym.values import Array


@dataclass
class Reading:
    """What p sensors would give for a `state`. If they read the state itself, `values` is that very array."""

    state: Array
    values: Array
    read: Callback

    @classmethod
    def of(cls, sensors: Sensors, state: Array, allocator: Allocator) -> "Reading":
        if sensors.read_states or not len(state):
            return cls(state, state, Callback())
        values = allocator.per_env(sensors.count)
        return cls(state, values, BoundFunction(sensors.function, values, state))


@dataclass
class Sensor:
    true: Reading  # of the plant now
    wanted: Reading  # of the model's target
    find_wanted_state: Callback  # unless that is the plant's own
    angles: Flags
    late: bool
    # Each sensor's delay in whole periods and seconds, and which of the link's measured instants is its own.
    periods: Integers
    most_periods: int
    rest: Array
    instant: Integers
    sampled_piece: Integers  # the link's
    ages: Ages
    samples: Array  # (ring, p, B)
    before_start: Reading
    start_slope: Array  # (n, B): ẋ before the episode
    find_start_slope: Callback
    noise_std: Array
    resolution: Array
    perfect: bool  # policies see the true error
    measured: Array  # in the first p rows. Without delay and noise, the true values themselves.
    lag_kept: Array
    lag_ages: Integers  # (m, terms)
    lag_weights: Array
    estimate: Array  # (m, B): η̂
    start_samples: Stage
    sample: Stage
    disturb: Stage

    @classmethod
    def allocate(
        cls, settings: Settings, allocator: Allocator, episodes: Episodes, link: Link, motion: Motion, now: Instant
    ) -> "Sensor":
        truth, nominal = settings.true_model, settings.nominal_model
        plant = truth.plant
        count = truth.sensors.count
        delays = reading_delays(settings)
        late = settings.oldest_measurement > 0
        drawn = Ages.allocate(settings, allocator, link.drawn_instant)
        disturbed = late or any(settings.measurement_noise) or any(settings.resolutions)
        periods, rest = zip(*(split_periods(delay, settings.period) for delay in delays), strict=True)
        if drawn.drawn:
            periods = (drawn.most_periods,) * count
        instant = np.searchsorted(link.sampled_at, [sampling_instant(delay, settings.period) for delay in delays])
        slope = allocator.per_env(plant.states * late)
        find_slope = find_target = Callback()
        if late:
            resting = allocator.per_env(plant.inputs) + truth.gain * truth.trim
            arguments = motion.state, resting, episodes.time
            find_slope = BoundFunction(plant.dynamics.function, slope, *arguments, keywords=motion.parameters)
        target = now.target
        if nominal is not truth:
            target = allocator.per_env(nominal.plant.states)
            find_target = BoundFunction(nominal.tracking.target, target, now.values)
        true = Reading.of(truth.sensors, motion.state, allocator)
        kept, lag_ages, weights = (each[: plant.inputs] for each in nominal.lag_update)
        return cls(
            true=true,
            wanted=Reading.of(nominal.sensors, target, allocator),
            find_wanted_state=find_target,
            angles=np.isin(np.arange(count), truth.sensors.angles),
            late=late,
            periods=np.array(periods, np.int64),
            most_periods=max(periods),
            rest=np.array(rest),
            instant=instant + len(link.drawn_instant),
            sampled_piece=link.sampled_piece,
            ages=drawn,
            samples=allocator.per_env(ring_size(max(periods) + 1), count * late),
            before_start=Reading.of(truth.sensors, allocator.per_env(plant.states * late), allocator),
            start_slope=slope,
            find_start_slope=find_slope,
            noise_std=np.array(settings.measurement_noise),
            resolution=np.array(settings.resolutions),
            perfect=settings.is_measured_exactly,
            measured=allocator.per_env(count) if disturbed else true.values,
            lag_kept=np.array(kept),
            lag_ages=np.array(lag_ages, np.int64),
            lag_weights=np.array(weights),
            estimate=allocator.per_env(plant.inputs),
            start_samples=Stage(_start_samples, late),
            sample=Stage(_sample, late),
            disturb=Stage(_disturb, disturbed),
        )


@spliced
def start(sensor: Sensor, episodes: Episodes, trim: Array, starting: Indices) -> None:
    """Start the sensors and the actuator's estimate."""
    for j in range(len(trim)):
        for i in starting:
            sensor.estimate[j, i] = trim[j]
    run_stage(sensor.start_samples, sensor, episodes, starting)


@exported
def _start_samples(sensor: Sensor, episodes: Episodes, starting: Indices) -> None:
    """Fill the samples from before t = 0, which show the plant moving at its starting speed."""
    ages.start(sensor.ages, episodes, starting)
    past = sensor.before_start
    for i in starting:
        alone = index_range(i, np.int64(i) + 1)
        call(sensor.find_start_slope, 0, alone)
        shown = -1.0
        for age in range(sensor.most_periods + 1):
            place = ring_index(episodes, age, len(sensor.samples))
            for row in range(len(sensor.periods)):
                rest = episodes.period - sensor.ages.instant[0, i] if len(sensor.ages.instant) else sensor.rest[row]
                ago = rest + min(age, sensor.periods[row]) * episodes.period
                if ago != shown:
                    for k in range(len(past.state)):
                        past.state[k, i] = sensor.true.state[k, i] - ago * sensor.start_slope[k, i]
                    call(past.read, 0, alone)
                    shown = ago
                sensor.samples[place, row, i] = past.values[row, i]


@exported
def _sample(sensor: Sensor, episodes: Episodes, piece: int, envs: range) -> None:
    """Record the readings whose measured instant is the end of this piece."""
    call(sensor.true.read, 0, envs)
    newest = sensor.samples[ring_index(episodes, 0, len(sensor.samples))]
    for k in range(len(newest)):
        sampled_piece = sensor.sampled_piece[sensor.instant[k]]
        for i in envs:
            newest[k, i] = updated(newest[k, i], sensor.true.values[k, i], sampled_piece[i] == piece)


@spliced
def measure(sensor: Sensor, episodes: Episodes, envs: range) -> None:
    call(sensor.true.read, 0, envs)
    call(sensor.find_wanted_state, 0, envs)
    call(sensor.wanted.read, 0, envs)
    run_stage(sensor.disturb, sensor, episodes, envs)


@exported
def _disturb(sensor: Sensor, episodes: Episodes, envs: range) -> None:
    """Make the readings late, noisy and rounded."""
    measured = sensor.measured
    std = sensor.noise_std
    if sensor.ages.drawn and not len(sensor.ages.instant):
        ages.find_newest(sensor.ages, episodes, envs)
    for k in range(len(measured)):
        if sensor.ages.drawn:
            for i in envs:
                measured[k, i] = sensor.samples[ring_index(episodes, sensor.ages.periods[i], len(sensor.samples)), k, i]
            continue
        oldest = ring_index(episodes, sensor.periods[k], len(sensor.samples))
        values = sensor.samples[oldest, k] if sensor.late else sensor.true.values[k]
        for i in envs:
            measured[k, i] = values[i]
    for k in range(0, len(measured), 2):
        partner = min(k + 1, len(measured) - 1)
        first_std, second_std = std[k], std[partner] if partner > k else 0.0
        if first_std or second_std:
            for i in envs:
                first, second = normals(episodes.key[i], episodes.step[i], NOISE + k)
                measured[k, i] += first_std * first
                measured[partner, i] += second_std * second
    for k in range(len(measured)):
        step = sensor.resolution[k]
        if step > 0:
            for i in envs:
                measured[k, i] = step * np.rint(measured[k, i] / step)


@kernel
def estimate_actuator(sensor: Sensor, episodes: Episodes, commands: Array, envs: range) -> None:
    """Update η̂ at the end of a decision. A pass takes two commands, all that a period without chunks has."""
    estimate = sensor.estimate
    held = sensor.lag_ages
    for j in range(len(estimate)):
        for term in range(0, held.shape[1], 2):
            old = command_index(episodes, held[j, term], len(commands))
            new = command_index(episodes, held[j, term + 1], len(commands))
            keep = 1.0 if term else sensor.lag_kept[j]
            of_old, of_new = sensor.lag_weights[j, term], sensor.lag_weights[j, term + 1]
            for i in envs:
                estimate[j, i] = keep * estimate[j, i] + of_old * commands[old, j, i] + of_new * commands[new, j, i]
