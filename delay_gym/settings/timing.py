"""The periods and delays that follow from the settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from delay_gym import values
from delay_gym.plants.base import Plant
from delay_gym.settings.chunks import Chunk
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.declarations import FIELDS, Declared
from delay_gym.settings.randomness import ExtraDelay
from delay_gym.settings.schedule import ChunkSchedule, Schedule
from delay_gym.settings.time import periods_spanned
from delay_gym.settings.traces import LatencyTrace
from delay_gym.values import low_high, midpoint


@dataclass(frozen=True, init=False)
class Timing(Declared):
    @cached_property
    def computation_time(self) -> float:
        """The computation delay Δc in seconds."""
        if not isinstance(self.computation_delay, ComputationModel):
            return self.computation_delay
        slowest = max(by_path(self.model_plant, self._nominal_system_delays))
        return self.computation_delay.delay(slowest + min(self.measurement_delays), self.thinking_limit)

    @property
    def thinking_limit(self) -> float:
        """The longest Δc that is allowed."""
        every = self.chunk.every if self.chunk else 1
        if isinstance(self.sample_period, str) or isinstance(every, str):
            return math.inf
        return every * self.sample_period

    @property
    def period(self) -> float:
        """The sample period T in seconds."""
        return self.computation_time if isinstance(self.sample_period, str) else self.sample_period

    @property
    def steps(self) -> int:
        """The number of periods in an episode, N."""
        return round(self.duration / self.period)

    @property
    def preview_steps(self) -> int:
        """The coming samples whose reference the observation shows."""
        return periods_spanned(self.preview_horizon, self.period)

    @property
    def every(self) -> int:
        """The periods from one decision to the next."""
        return self.chunk.periods(self.computation_time, self.period) if self.chunk else 1

    @property
    def decisions(self) -> int:
        """The calls of `step` in an episode."""
        return math.ceil(self.steps / self.every)

    @property
    def action_shape(self) -> tuple[int, ...]:
        return (self.chunk.length, self.plant.inputs) if self.chunk else (self.plant.inputs,)

    @property
    def timed_chunk(self) -> Chunk | None:
        """The chunk, with a number for `every`."""
        return self.chunk and replace(self.chunk, every=self.every)

    def shifted_delay(self, quickest: float) -> object:
        """Return the `system_delay` that gives the quickest input this one, and keeps the others as far behind it."""
        if not isinstance(self.system_delay, Mapping):
            return quickest
        delays = [midpoint(delay) for delay in self.system_delays]
        return {"per_input": [quickest + (delay - min(delays)) for delay in delays]}

    @property
    def link_schedule(self) -> Schedule:
        """The true one of a fixed link, counted from the sample."""
        return self.chunk_schedule if self.chunk else self._command_schedule

    @property
    def chunk_schedule(self) -> ChunkSchedule:
        assert self.timed_chunk is not None
        return ChunkSchedule.of(self._command_schedule, self.timed_chunk, self.plant.dead_times)

    @property
    def _command_schedule(self) -> Schedule:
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
    def _random_link(self) -> dict[str, object]:
        """The settings in use that make one command fare differently from the next, without any fixed Δs."""
        others = ("system_delay", "computation_delay", "actuator_rate")
        stated = {name: getattr(self, name) for name, each in FIELDS.items() if each.of_link and name not in others}
        return {name: value for name, value in (stated | {"system_delay": self.system_jitter}).items() if value}

    @property
    def _extra_delays(self) -> list[ExtraDelay | LatencyTrace]:
        return [each for each in (self.jitter, self.computation_jitter, self.latency_trace, self.system_jitter) if each]

    @property
    def _nominal_system_delays(self) -> tuple[float, ...]:
        if "system_delay" in self.nominal:
            return tuple(map(midpoint, values.each_channel(self.nominal["system_delay"], self.plant.inputs)))
        return tuple(midpoint(delay) + self.mean_extra_delay for delay in self.system_delays)

    def _path_delays(self, end: int) -> list[float]:
        """Return each path's Δs plus dead time, at the low (0) or the high (1) end of the range of Δs."""
        return by_path(self.plant, [low_high(delay)[end] for delay in self.system_delays])


def by_path(plant: Plant, system_delays: Sequence[float]) -> list[float]:
    return [system_delays[j] + dead_time for j, dead_time in zip(plant.path_inputs, plant.dead_times, strict=True)]
