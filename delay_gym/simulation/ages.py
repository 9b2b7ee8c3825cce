"""How old a reading is when the measurement delay is drawn."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import inlined, spliced
from delay_gym.compiling.records import Indices, Integers
from delay_gym.settings import Settings
from delay_gym.settings.delays import Delay
from delay_gym.settings.time import ON_TIME, split_periods
from delay_gym.simulation.draws import MEASUREMENT_DELAY, ONCE, uniforms
from delay_gym.simulation.episodes import Episodes
from delay_gym.values import Array


@dataclass
class Ages:
    """A delay that is drawn per episode is the age of every reading.

    Drawn per step, it is how long each reading travels, and a sample shows the newest that has arrived.
    """

    drawn: bool
    low: float
    high: float
    table: Array
    shares: Array  # the probability of each entry or an earlier one
    least_periods: int
    most_periods: int
    periods: Integers  # (B,): the whole periods in the age of what is shown
    instant: Array  # the link's `drawn_instant`, which has no row if the delay is drawn per step

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, instant: Array) -> "Ages":
        delay = settings.drawn_measurement_delay or Delay(0.0, 0.0)
        ends = (split_periods(end, settings.period)[0] for end in (delay.low, settings.oldest_measurement))
        table = np.array(delay.table), np.cumsum(delay.probabilities)
        return cls(
            bool(delay),
            delay.low,
            delay.high,
            *table,
            next(ends),
            next(ends),
            allocator.per_env(dtype=np.int64),
            instant,
        )


@inlined
def _draw(ages: Ages, key: np.uint64, step: int) -> float:
    share = uniforms(key, step, MEASUREMENT_DELAY)[0]
    entry = 0
    while entry < len(ages.table) - 1 and share >= ages.shares[entry]:
        entry += 1
    return ages.table[entry] if len(ages.table) else ages.low + (ages.high - ages.low) * share


@spliced
def start(ages: Ages, episodes: Episodes, starting: Indices) -> None:
    for row in range(len(ages.instant)):
        for i in starting:
            delay = _draw(ages, episodes.key[i], ONCE)
            ages.periods[i] = min(int(delay / episodes.period + ON_TIME), ages.most_periods)
            ages.instant[row, i] = min((ages.periods[i] + 1) * episodes.period - delay, episodes.period)


@spliced
def find_newest(ages: Ages, episodes: Episodes, envs: range) -> None:
    """Set the age of the newest reading that has arrived. Readings are numbered from before the episode began."""
    for i in envs:
        age = ages.least_periods
        while age < ages.most_periods:
            later = _draw(ages, episodes.key[i], episodes.step[i] + ages.most_periods - age) - ages.low
            if later <= (age - ages.least_periods + ON_TIME) * episodes.period:
                break
            age += 1
        ages.periods[i] = age
