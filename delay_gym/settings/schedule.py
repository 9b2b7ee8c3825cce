"""Which command acts on which path when, on a link whose delays are fixed."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from delay_gym.settings.chunks import Chunk
from delay_gym.settings.time import ROUNDING, periods_spanned, split_periods

# For each path the age of the command that it holds, and for how many seconds. Age 0 is the latest command issued.
Piece = tuple[tuple[int, ...], float]


@dataclass(frozen=True)
class Schedule:
    """Which command acts on each path when. Time counts from the instant that the newest measurement shows.

    To a predictor, a late measurement is the same as that much more command delay.
    """

    period: float
    horizon: float  # to the first arrival of the command that is based on that measurement
    path_delays: tuple[float, ...]  # how much later it arrives on each path

    @property
    def pending(self) -> int:
        """How many earlier commands still act, or have yet to, once a command has begun to arrive."""
        return periods_spanned(max(self.path_delays), self.period)

    @property
    def ages(self) -> int:
        """How many commands a plan may name."""
        return periods_spanned(self.horizon + max(self.path_delays), self.period) + 2

    def of_paths(self, paths: slice) -> Self:
        return replace(self, path_delays=self.path_delays[paths])

    def periods(self, cuts: Iterable[float] = ()) -> list[list[Piece]]:
        """Return the plan of each period from one decision to the next."""
        return [self.period_plan(cuts)]

    def period_plan(self, cuts: Iterable[float] = ()) -> list[Piece]:
        """Return the pieces from the measured instant before to this one.

        They are cut at each arrival, and at `cuts` seconds into the period.
        """
        arrivals = [split_periods(self.horizon + delay, self.period) for delay in self.path_delays]
        rounding = ROUNDING * (self.horizon + max(self.path_delays) + self.period) / 100
        ends = sorted({*(rest for _, rest in arrivals), *cuts, self.period} - {0.0})
        # Delays that differ by whole periods arrive together, whatever rounding makes of their rests.
        ends = [end for end, later in itertools.pairwise(ends) if later - end > rounding] + ends[-1:]
        return [
            (tuple(periods + ((begin + end) / 2 < rest) for periods, rest in arrivals), end - begin)
            for begin, end in itertools.pairwise([0.0, *ends])
        ]

    def arrival_plan(self) -> list[Piece]:
        """Return the pieces of the period that begins with the first arrival of the command of age 0."""
        return Schedule(self.period, 0.0, self.path_delays).period_plan()

    def flight_plan(self) -> list[Piece]:
        """Return the pieces from the measured instant to the first arrival of the next command."""
        periods, rest = split_periods(self.horizon, self.period)
        whole = self.arrival_plan()
        parts = [(periods, first(whole[::-1], rest)[::-1]), *((age, whole) for age in reversed(range(periods)))]
        return [(tuple(age + older for age in ages), length) for older, plan in parts for ages, length in plan]


def first(plan: list[Piece], seconds: float) -> list[Piece]:
    """Return the first `seconds` of a plan."""
    begins = itertools.accumulate((length for _, length in plan), initial=0.0)
    pieces = zip(plan, begins, strict=False)
    return [(ages, min(length, seconds - begin)) for (ages, length), begin in pieces if begin < seconds]


@dataclass(frozen=True)
class ChunkSchedule(Schedule):
    """A schedule of chunks, whose `period` is the time between two decisions.

    A chunk's entries count as so many commands, the last newest.

    So entry k of the chunk before the latest has the age 2·`length` − 1 − k.
    """

    length: int
    every: int
    origins: tuple[float, ...]  # when entry 0 begins on each path, or would if it had arrived
    flight: float  # how far `flight_plan` goes

    @classmethod
    def of(cls, plain: Schedule, chunk: Chunk, stamps: Iterable[float]) -> "ChunkSchedule":
        """Return the schedule of these chunks.

        `stamps` are the instants of the observation, as each path feels them.
        """
        every = int(chunk.every)
        arrivals = (plain.horizon + delay for delay in plain.path_delays)
        origins = tuple(arrivals if chunk.from_arrival else stamps)
        return cls(every * plain.period, plain.horizon, plain.path_delays, chunk.length, every, origins, plain.horizon)

    @property
    def entry_period(self) -> float:
        return self.period / self.every

    @property
    def ages(self) -> int:
        return super().ages * self.length

    def of_paths(self, paths: slice) -> Self:
        return replace(self, path_delays=self.path_delays[paths], origins=self.origins[paths])

    def held(self, time: float) -> tuple[int, ...]:
        """Return the age that each path holds at `time`, if nothing more is sent.

        Time counts from the measured instant of the latest decision.
        """
        return tuple(self._held(path, time) for path in range(len(self.origins)))

    def _held(self, path: int, time: float) -> int:
        older = max(math.ceil((self.horizon + self.path_delays[path] - time) / self.period), 0)
        entry = math.floor((time + older * self.period - self.origins[path]) / self.entry_period)
        return (older + 1) * self.length - 1 - min(max(entry, 0), self.length - 1)

    def replaced_by(self, entry: int) -> tuple[int, ...]:
        """Return for each path the age that would play as the next chunk's entry ends, if that chunk were not sent."""
        end = self.period + (entry + 1 - 1e-6) * self.entry_period
        return tuple(self._held(path, end + origin) for path, origin in enumerate(self.origins))

    def periods(self, cuts: Iterable[float] = ()) -> list[list[Piece]]:
        """Return the plan of each period of a decision. All are cut at the same instants, which include `cuts`."""
        period = self.entry_period
        lengths = self._lengths(cuts)
        middles = [end - length / 2 for end, length in zip(itertools.accumulate(lengths), lengths, strict=True)]
        return [
            [(self.held(phase * period + middle), length) for middle, length in zip(middles, lengths, strict=True)]
            for phase in range(self.every)
        ]

    def _lengths(self, cuts: Iterable[float] = ()) -> list[float]:
        period = self.entry_period
        changes = [split_periods(origin, period)[1] for origin in self.origins]
        return [each for _, each in Schedule(period, self.horizon, self.path_delays).period_plan([*cuts, *changes])]

    def between(self, begin: float, end: float) -> list[Piece]:
        """Return the pieces between two times, counted from the measured instant of the latest decision."""
        period = self.entry_period
        phases = list(itertools.accumulate(self._lengths()))
        margin = 1e-9 * period
        wholes = range(math.floor(begin / period), math.ceil(end / period))
        cuts = [
            at for whole in wholes for phase in phases if begin + margin < (at := whole * period + phase) < end - margin
        ]
        pieces = [(self.held((a + b) / 2), b - a) for a, b in itertools.pairwise([begin, *cuts, end]) if b > a]
        return [(ages, sum(each[1] for each in run)) for ages, run in itertools.groupby(pieces, lambda each: each[0])]

    def period_plan(self, cuts: Iterable[float] = ()) -> list[Piece]:
        return self.between(0.0, self.period)

    def flight_plan(self) -> list[Piece]:
        return self.between(self.period, self.period + self.flight)
