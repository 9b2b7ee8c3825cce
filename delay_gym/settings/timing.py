"""The periods and delays that follow from the settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from delay_gym import values
from delay_gym.plants.base import Plant
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.declarations import FIELDS, Declared
from delay_gym.settings.randomness import ExtraDelay
from delay_gym.settings.schedule import Schedule
from delay_gym.settings.traces import LatencyTrace
from delay_gym.values import low_high, midpoint


@dataclass(frozen=True, init=False)
class Timing(Declared):
    @cached_property
    def computation_time(self) -> float:
        """Δc in seconds."""
        if not isinstance(self.computation_delay, ComputationModel):
            return self.computation_delay
        period = math.inf if isinstance(self.sample_period, str) else self.sample_period
        slowest = max(by_path(self.model_plant, self._nominal_system_delays))
        return self.computation_delay.delay(slowest + min(self.measurement_delays), period)

    @property
    def period(self) -> float:
        """T in seconds."""
        return self.computation_time if isinstance(self.sample_period, str) else self.sample_period

    @property
    def steps(self) -> int:
        """N, the length of an episode."""
        return round(self.duration / self.period)

    def shifted_delay(self, quickest: float) -> object:
        """The `system_delay` that gives the quickest input this one, and keeps the others as far behind it."""
        if not isinstance(self.system_delay, Mapping):
            return quickest
        delays = [midpoint(delay) for delay in self.system_delays]
        return {"per_input": [quickest + (delay - min(delays)) for delay in delays]}

    @property
    def link_schedule(self) -> Schedule:
        """The true one of a fixed link, counted from the sample."""
        paths = self._path_delays(1)
        return Schedule(self.period, self.computation_time + min(paths), tuple(each - min(paths) for each in paths))

    @property
    def mean_extra_delay(self) -> float:
        return sum(extra.mean for extra in self._extra_delays)

    @property
    def longest_delay(self) -> float:
        return self.computation_time + max(self._path_delays(1)) + sum(extra.high for extra in self._extra_delays)

    @property
    def fixed_link(self) -> bool:
        return not (any(isinstance(delay, tuple) for delay in self.system_delays) or self._random_link)

    @property
    def _random_link(self) -> list[str]:
        """The settings in use that make one command fare differently from the next."""
        others = ("system_delay", "computation_delay", "actuator_rate")
        return [name for name, each in FIELDS.items() if each.of_link and name not in others and getattr(self, name)]

    @property
    def _extra_delays(self) -> list[ExtraDelay | LatencyTrace]:
        return [self.jitter, self.computation_jitter, *([self.latency_trace] if self.latency_trace else [])]

    @property
    def _nominal_system_delays(self) -> tuple[float, ...]:
        if "system_delay" in self.nominal:
            return tuple(map(midpoint, values.each_channel(self.nominal["system_delay"], self.plant.inputs)))
        return tuple(midpoint(delay) + self.mean_extra_delay for delay in self.system_delays)

    def _path_delays(self, end: int) -> list[float]:
        """Δs and the dead time of each path, at the low (0) or the high (1) end of the range of Δs."""
        return by_path(self.plant, [low_high(delay)[end] for delay in self.system_delays])


def by_path(plant: Plant, system_delays: Sequence[float]) -> list[float]:
    return [system_delays[j] + dead_time for j, dead_time in zip(plant.path_inputs, plant.dead_times, strict=True)]
