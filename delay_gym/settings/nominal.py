"""The model that policies and observations are allowed to use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from delay_gym.compiling.functions import RowFunction
from delay_gym.plants import feedforward
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.randomness import Disturbance
from delay_gym.settings.time import flight_plan, periods_spanned, split_periods
from delay_gym.values import Array

# Stands for "no lag" in arithmetic, where inf·0 would be NaN.
INSTANT = 1e100


@dataclass(frozen=True)
class Uncertainty:
    """The ranges and distributions as stated, never an episode's draws. A `nominal` value replaces its range."""

    delay: tuple[float, float]  # of the mean Δ in an episode
    rates: tuple[tuple[float, float], ...]
    gain: tuple[float, float]
    disturbance: Disturbance
    link: Mapping[str, object]  # the settings that act on each command by chance


@dataclass(frozen=True)
class NominalModel:
    """Nominal settings. The true ones may differ, and are not here."""

    plant: Plant
    tracking: Tracking
    spectrum: Spectrum
    by_outputs: bool
    period: float
    delay: float
    computation_time: float
    measurement_delay: float
    actuator_rate: tuple[float, ...]
    gain: float
    max_command: float
    command_range: tuple[tuple[float, float], ...] | None
    error_weights: tuple[float, ...]
    command_weight: float
    measurement_noise: tuple[float, ...]
    computation: ComputationModel | None
    usual_longest_delay: float
    uncertainty: Uncertainty

    @property
    def horizon(self) -> float:
        """From the instant that a measurement shows to the arrival of the command based on it.

        To a predictor, a late measurement is the same as that much more command delay.
        """
        return self.measurement_delay + self.delay

    @cached_property
    def flow(self) -> Callable[..., Array]:
        """Moves the plant, with the arguments of `Flow`."""
        return self.plant.make_flow()

    @cached_property
    def continuation(self) -> RowFunction:
        """From the reference's rows now to a guess at them one delay ahead."""
        q = self.plant.channels
        series = feedforward.taylor(self.delay, q)
        guess = feedforward.continuation(self.spectrum, q, np.array([self.delay]), series)
        return RowFunction("the reference's continuation", guess.__call__, [(4 * q,)], 4 * q, origin="fixed")

    @cached_property
    def flight_plan(self) -> list[tuple[int, float]]:
        return flight_plan(self.horizon, self.period)

    @cached_property
    def period_plan(self) -> list[tuple[int, float]]:
        """(age, seconds held) of the commands that act between one measured instant and the next."""
        periods, rest = split_periods(self.horizon, self.period)
        return [(periods + 1, rest), (periods, self.period - rest)]

    @property
    def commands_shown(self) -> int:
        return periods_spanned(self.usual_longest_delay + self.measurement_delay, self.period)

    @cached_property
    def rates(self) -> Array:
        """λ as a column."""
        return np.minimum(self.actuator_rate, INSTANT)[:, None]

    @cached_property
    def trim(self) -> Array:
        """The command that costs nothing, and is held before the first arrival, as a column."""
        resting = (self.tracking.initial_input if self.spectrum.starts_steady else self.plant.trim)[:, None] / self.gain
        return resting if self.command_range is None else np.clip(resting, *np.array(self.command_range).T[..., None])

    @cached_property
    def centre(self) -> Array:
        """The command of action 0, as a column."""
        return self.trim if self.command_range is None else np.mean(self.command_range, axis=1, keepdims=True)

    @cached_property
    def reach(self) -> Array:
        """What action 1 adds to it."""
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
    def lag_weights(self) -> Array:
        """Per input, the weights of η̂ and of the two commands of `period_plan` in the next η̂."""
        (_, first), (_, second) = self.period_plan
        keep_first, keep_second = np.exp(-self.rates * first), np.exp(-self.rates * second)
        return np.hstack([keep_first * keep_second, (1 - keep_first) * keep_second, 1 - keep_second])
