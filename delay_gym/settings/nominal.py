"""The model that policies and observations are allowed to use."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.functions import RowFunction
from delay_gym.plants import feedforward
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum
from delay_gym.plants.linear import LinearPlant
from delay_gym.plants.sensors import Sensors
from delay_gym.plants.state_space import StateSpace
from delay_gym.plants.tracking import Tracking, tracking_for
from delay_gym.settings.chunks import Chunk
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.constraints import BoundedOutputs, Constraints, bounded_outputs
from delay_gym.settings.randomness import Disturbance
from delay_gym.settings.schedule import ChunkSchedule, Piece, Schedule
from delay_gym.settings.time import periods_spanned, split_periods
from delay_gym.values import Array

# Stands for "no lag" in arithmetic, where inf·0 would be NaN.
INSTANT = 1e100
# The share of a deadband over which its inverse changes sides. A jump there would turn rounding into chatter.
# A law that wants less than this gets nothing, so it must be too little to leave an offset.
_CROSSING = 1e-5


@dataclass(frozen=True)
class Uncertainty:
    """The ranges and distributions as stated, never an episode's draws. A `nominal` value replaces its range."""

    delay: tuple[float, float]  # of the mean Δ in an episode
    rates: tuple[tuple[float, float], ...]
    gain: tuple[float, float]
    disturbance: Disturbance
    link: Mapping[str, object]  # the settings that act on each command by chance
    parameters: Mapping[str, tuple[float, float]]  # those that are drawn


@dataclass(frozen=True)
class NominalModel:
    """Nominal settings. The true ones may differ, and are not here."""

    plant: Plant
    tracking: Tracking
    spectrum: Spectrum
    by_outputs: bool
    period: float
    delay: float  # from a sample to its command's first arrival, dead time included
    path_delays: tuple[float, ...]  # how much later it arrives on each path
    computation_time: float
    system_delay: tuple[float, ...]  # of each input
    sensor: str
    measurement_delay: float  # of the newest measurement
    sensor_delays: tuple[float, ...]  # how much older each sensor's is
    oldest_measurement: float  # the age that any reading can reach
    actuator_rate: tuple[float, ...]
    gain: float
    max_command: float
    command_range: tuple[tuple[float, float], ...] | None
    error_weights: tuple[float, ...]
    command_weight: float
    measurement_noise: tuple[float, ...]
    resolutions: tuple[float, ...]
    constraints: Constraints
    preview_steps: int  # the coming samples whose reference is shown, if that tells anything new
    computation: ComputationModel | None
    usual_longest_delay: float
    uncertainty: Uncertainty
    # The command at which the true plant rests, if this model is wrong. Whoever runs a rig knows it.
    stated_trim: tuple[float, ...] | None = None
    chunk: Chunk | None = None
    # How long after a sample a planner takes its chunk to act, if that is not the `delay`.
    planned_delay: float | None = None
    # The deadband that is added to this model's commands before they are sent.
    added_deadband: tuple[float, ...] = ()
    # Whether designs take the weights and noises that were chosen for the built-in plants, as they stand.
    legacy: bool = False

    @cached_property
    def as_legacy(self) -> "NominalModel":
        return replace(self, legacy=True, tracking=tracking_for(self.plant, self.spectrum, self.by_outputs))

    @property
    def decision_period(self) -> float:
        return self.period * int(self.chunk.every) if self.chunk else self.period

    @property
    def flight_time(self) -> float:
        """The seconds that the `flight_plan` lasts."""
        return self.horizon if self.planned_delay is None else self.measurement_delay + self.planned_delay

    @property
    def horizon(self) -> float:
        """The seconds from the instant that a measurement shows to the first arrival of the command based on it."""
        return self.measurement_delay + self.delay

    @property
    def schedule(self) -> Schedule:
        return self.chunk_schedule if self.chunk else Schedule(self.period, self.horizon, self.path_delays)

    @cached_property
    def chunk_schedule(self) -> ChunkSchedule:
        assert self.chunk is not None
        stamps = [self.measurement_delay + each for each in self.plant.dead_times[: len(self.path_delays)]]
        schedule = ChunkSchedule.of(Schedule(self.period, self.horizon, self.path_delays), self.chunk, stamps)
        return replace(schedule, flight=self.flight_time)

    @cached_property
    def without_chunks(self) -> "NominalModel":
        """The model for a policy whose one action fills each chunk: the time between decisions is its period."""
        if self.chunk is None:
            return self
        # Once a chunk has run out, its command moves no further.
        moving = min(max(self.chunk.length - self._arriving_entry, 1) / int(self.chunk.every), 1.0)
        limits = tuple(moving * each for each in self.constraints.rate_limit)
        constraints = replace(self.constraints, rate_limit=limits)
        return replace(self, period=self.decision_period, chunk=None, constraints=constraints)

    @property
    def _arriving_entry(self) -> int:
        if self.chunk and self.chunk.from_arrival:
            return 0
        return split_periods(self.computation_time + min(self.system_delay), self.period)[0]

    @property
    def input_schedule(self) -> Schedule:
        """The schedule of each input's quickest path."""
        return self.schedule.of_paths(slice(self.plant.inputs))

    @property
    def has_one_delay(self) -> bool:
        return not any(self.path_delays) and not any(self.sensor_delays)

    @property
    def path_system(self) -> StateSpace:
        """The linear model, with a column of B for each path of the schedule."""
        if isinstance(self.plant, LinearPlant) and len(self.path_delays) > self.plant.inputs:
            return self.plant.path_system
        return self.tracking.system

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors(self.tracking, self.sensor)

    @cached_property
    def at_slowest(self) -> "NominalModel":
        """The model in which each input has one path, as slow as the slowest, and each sensor is as quick as any."""
        if self.has_one_delay:
            return self
        longer = max(self.path_delays)
        low, high = self.uncertainty.delay
        uncertainty = replace(self.uncertainty, delay=(low + longer, high + longer))
        return replace(
            self,
            delay=self.delay + longer,
            path_delays=(0.0,) * self.plant.inputs,
            sensor_delays=(0.0,) * self.sensors.count,
            oldest_measurement=self.oldest_measurement - max(self.sensor_delays),
            uncertainty=uncertainty,
        )

    @cached_property
    def flow(self) -> Callable[..., Array]:
        """The function that moves the plant, with the arguments of `Flow` and one path for each input."""
        return self.plant.make_flow()

    def continued(self, lead: float) -> feedforward.Cubic | feedforward.Tone:
        """Return the filter from the reference's rows to a guess at them `lead` seconds later."""
        q = self.plant.channels
        return feedforward.continuation(self.spectrum, q, np.array([lead]), feedforward.taylor(lead, q))

    @cached_property
    def continuation(self) -> RowFunction:
        """The function that continues the reference by one delay."""
        q = self.plant.channels
        guess = self.continued(self.delay)
        return RowFunction("the reference's continuation", guess.__call__, [(4 * q,)], 4 * q, origin="fixed")

    @cached_property
    def flight_plan(self) -> list[Piece]:
        return self.input_schedule.flight_plan()

    @cached_property
    def period_plan(self) -> list[Piece]:
        return self.input_schedule.period_plan()

    def moved(self, state: Array, commands: Array, plan: list[Piece], force: Array | float, time: Array) -> Array:
        """Return [x; η] after a plan of the `input_schedule`. `commands` are by (age, input, column)."""
        for ages, length in plan:
            state = self.flow(state, commands[ages, range(len(ages))], length, self.rates, self.gain, force, time)
            time = time + length
        return state

    @property
    def commands_shown(self) -> int:
        return periods_spanned(self.usual_longest_delay + self.oldest_measurement, self.period)

    @cached_property
    def ages_in_flight(self) -> list[int]:
        """The ages of the commands that the augmented observation shows."""
        if self.chunk is None:
            return sorted({*range(self.commands_shown), *self.ages_moved_from})
        period = self.decision_period
        older = self.oldest_measurement - self.measurement_delay
        flight = self.chunk_schedule.between(period - older, period + self.horizon + max(self.path_delays))
        return sorted({age for ages, _ in flight for age in ages} | {*self.ages_moved_from})

    @cached_property
    def ages_moved_from(self) -> list[int]:
        """The ages of the commands from which the next move is limited or charged, which a policy must know."""
        if not self.constraints.has_moves or self.chunk is None:
            return [0] * self.constraints.has_moves
        playing = self.chunk_schedule.held(self.decision_period + self.measurement_delay - 1e-6 * self.period)
        origins = [age - entry - 1 for entry, age in enumerate(self.move_origins.tolist()) if age > entry]
        return sorted({*playing[: self.plant.inputs], *origins[-1:]})

    @cached_property
    def move_origins(self) -> NDArray[np.int64]:
        """For each entry of an action, how many commands back it moves from.

        An entry moves from what plays in the period before it. Up to the entry at which a chunk is expected to
        arrive, that belongs to the chunk before, which holds its last entry if it has run out.
        """
        chunk = self.chunk or Chunk(1)
        entries = np.arange(chunk.length)
        older = np.minimum(int(chunk.every) + entries - 1, chunk.length - 1)
        return np.where(entries > self._arriving_entry, 1, chunk.length + entries - older)

    @cached_property
    def move(self) -> Array:
        """How far a command can be from the one a period before, as a column."""
        return self.period * np.array(self.constraints.rate_limit)[:, None]

    def carried(self, entries: Array, earlier: Array) -> Array:
        """Return an action's commands as the rate limit lets them onto the link. `earlier` ones are newest first."""
        if not self.constraints.limits_rate:
            return entries
        sent = list(earlier[: len(entries)][::-1])
        for entry, origin in zip(entries, self.move_origins, strict=True):
            sent.append(np.clip(entry, sent[-origin] - self.move, sent[-origin] + self.move))
        return np.array(sent[-len(entries) :])

    @cached_property
    def deadband(self) -> Array:
        return np.array(self.constraints.deadband)[:, None]

    def felt(self, commands: Array) -> Array:
        """Return what the deadband leaves of commands, whose last axes are (input, column)."""
        if not self.constraints.has_deadband:
            return commands
        return commands - np.clip(commands - self.trim, -self.deadband, self.deadband)

    @cached_property
    def crossing(self) -> Array:
        """How far a command must be from the trim for `to_be_felt` to add the whole deadband."""
        return np.where(self.deadband > 0, np.minimum(_CROSSING * self.deadband, self.move), 1.0)

    @cached_property
    def crossing_periods(self) -> Array:
        """How many periods the rate limit makes a command take to cross the deadband, as a column."""
        return 2 * np.reshape(self.added_deadband or self.constraints.deadband, (-1, 1)) / self.move

    @cached_property
    def usual_command(self) -> Array:
        """The command about which the loop moves once it has settled, as a column."""
        return self.tracking.resting_input[:, None] / self.gain if self.spectrum.settles else self.trim

    @cached_property
    def crossing_at_rest(self) -> float:
        """The most `crossing_periods` of an input whose `usual_command` is so near the trim that it keeps crossing."""
        if not self.crossing_periods.any():
            return 0.0
        return float(np.max(self.crossing_periods * (np.abs(self.usual_command - self.trim) <= 0.05 * self.reach)))

    def to_be_felt(self, commands: Array) -> Array:
        """Return the commands of which the deadband leaves these."""
        return commands + np.clip((commands - self.trim) / self.crossing, -1, 1) * self.deadband

    @cached_property
    def behind_deadband(self) -> "NominalModel":
        """The model whose commands are what the deadband leaves of this one's."""
        if not self.constraints.has_deadband:
            return self
        ends = np.hstack([self.felt(limit) for limit in self.limits])
        constraints = replace(self.constraints, deadband=(0.0,) * len(ends))
        left = tuple(map(tuple, ends.tolist()))
        return replace(self, command_range=left, constraints=constraints, added_deadband=self.constraints.deadband)

    @cached_property
    def bounded_outputs(self) -> BoundedOutputs:
        return bounded_outputs(self.plant, self.constraints.output_range)

    @property
    def beyond_linear(self) -> str:
        """The names of the settings in use that a linear analysis leaves out, as text."""
        used = self.constraints.limits_rate, self.constraints.has_deadband, any(self.resolutions)
        return " and ".join(itertools.compress(("rate_limit", "deadband", "measurement_resolution"), used))

    @property
    def pending(self) -> int:
        """How many earlier commands belong to the state at an arrival: those yet to act, or the one to move from."""
        return max(self.schedule.pending, int(self.constraints.has_moves))

    @cached_property
    def ages_of_plan(self) -> list[tuple[int, ...]]:
        """The ages of what would be played in place of the next chunk, by (entry, input)."""
        entries = range(self.chunk.length if self.chunk else 0)
        return [self.chunk_schedule.replaced_by(entry)[: self.plant.inputs] for entry in entries]

    @cached_property
    def rates(self) -> Array:
        """The actuators' rates λ as a column."""
        return np.minimum(self.actuator_rate, INSTANT)[:, None]

    @cached_property
    def trim(self) -> Array:
        """The command that costs nothing, and is held before the first arrival, as a column."""
        if self.stated_trim is not None:
            return np.array(self.stated_trim)[:, None]
        resting = (self.tracking.initial_input if self.spectrum.starts_steady else self.plant.trim)[:, None] / self.gain
        return resting if self.command_range is None else np.clip(resting, *np.array(self.command_range).T[..., None])

    @cached_property
    def resting_force(self) -> Array:
        """What a wrong model needs beside the trim to rest where the plant does at a steady start."""
        if self.stated_trim is None or not self.spectrum.starts_steady:
            return np.zeros_like(self.trim)
        return self.tracking.initial_input[:, None] - self.gain * self.trim

    @cached_property
    def input_scale(self) -> float:
        """The size of a command that moves the outputs by 1."""
        omega = self.spectrum.usual_frequency or 0.1 / self.period
        return float(np.linalg.norm(self.tracking.servo.input_response(omega), 2))

    @cached_property
    def centre(self) -> Array:
        """The command of action 0, as a column."""
        return self.trim if self.command_range is None else np.mean(self.command_range, axis=1, keepdims=True)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest command, as columns."""
        return self.centre - self.reach, self.centre + self.reach

    @cached_property
    def reach(self) -> Array:
        """The command that an action of 1 adds to the `centre`."""
        if self.command_range is None:
            return np.full(self.trim.shape, self.max_command)
        return np.diff(self.command_range) / 2

    def action(self, command: Array) -> Array:
        return np.clip((command - self.centre) / self.reach, -1, 1)

    def command(self, action: Array) -> Array:
        return self.centre + self.reach * action

    @cached_property
    def error_root(self) -> Array:
        """The errors' share of a step's cost is ‖this·error‖²."""
        scored = self.plant.output if self.by_outputs else np.eye(self.plant.states)
        return np.sqrt(self.error_weights)[:, None] * scored

    @cached_property
    def lag_update(self) -> tuple[Array, NDArray[np.int64], Array]:
        """The weight of each path's η̂ in the next decision's, and by (path, term) the commands' ages and weights.

        The terms are an even number, and the newest command comes last.
        """
        plans = [self.schedule.of_paths(slice(path, path + 1)).period_plan() for path in range(len(self.path_delays))]
        keep = np.ones(len(plans))
        ages = np.zeros((len(plans), (max(map(len, plans)) + 1) // 2 * 2), np.int64)
        weights = np.zeros(ages.shape)
        for path, plan in enumerate(plans):
            for term, (age, length) in enumerate(reversed(plan), 1):
                kept = np.exp(-self.rates[self.plant.path_inputs[path], 0] * length)
                ages[path, -term] = age[0]
                weights[path, -term] = (1 - kept) * keep[path]
                keep[path] *= kept
        return keep, ages, weights

    def lagged(self, estimate: Array, commands: Array) -> Array:
        """Return η̂ a decision later, on as many paths as it has rows."""
        keep, ages, weights = (each[: len(estimate)] for each in self.lag_update)
        inputs = np.array(self.plant.path_inputs[: len(estimate)])
        estimate = keep[:, None] * estimate
        for age, weight in zip(ages.T, weights.T, strict=True):
            estimate += weight[:, None] * commands[age, inputs]
        return estimate
