"""The model that policies and observations are allowed to use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from delay_gym.computation import ComputationModel
from delay_gym.plants.base import Plant
from delay_gym.timing import flight_plan, periods_spanned, split_periods
from delay_gym.values import Array

# Stands for "no lag" in arithmetic, where inf·0 would be NaN.
INSTANT = 1e100


@dataclass(frozen=True)
class Nominal:
    """Nominal settings. The true ones may differ, and are not here."""

    plant: Plant
    period: float
    delay: float
    measurement_delay: float
    actuator_rate: tuple[float, ...]
    gain: float
    max_command: float
    error_weights: tuple[float, ...]
    command_weight: float
    measurement_noise: tuple[float, ...]
    computation: ComputationModel | None
    usual_longest_delay: float

    @property
    def horizon(self) -> float:
        """From the instant that a measurement shows to the arrival of the command based on it.

        To a predictor, a late measurement is the same as that much more command delay.
        """
        return self.measurement_delay + self.delay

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
        """The command of action 0, as a column."""
        return self.plant.trim[:, None] / self.gain

    @cached_property
    def lag_weights(self) -> Array:
        """Per input, the weights of η̂ and of the two commands of `period_plan` in the next η̂."""
        (_, first), (_, second) = self.period_plan
        keep_first, keep_second = np.exp(-self.rates * first), np.exp(-self.rates * second)
        return np.hstack([keep_first * keep_second, (1 - keep_first) * keep_second, 1 - keep_second])
