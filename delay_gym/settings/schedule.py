"""Which command acts on which path when, on a link whose delays are fixed."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from delay_gym.settings.time import ROUNDING, periods_spanned, split_periods

# For each path the age of the command that it holds, and for how many seconds. Age 0 is the latest command issued.
Piece = tuple[tuple[int, ...], float]


@dataclass(frozen=True)
class Schedule:
    """Time counts from the instant that the newest measurement shows.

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

    def period_plan(self, cuts: Iterable[float] = ()) -> list[Piece]:
        """From the measured instant before to this one, cut at each arrival and at these seconds into the period."""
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
        """The period that begins with the first arrival of the command of age 0."""
        return Schedule(self.period, 0.0, self.path_delays).period_plan()

    def flight_plan(self) -> list[Piece]:
        """From the measured instant to the first arrival of the next command."""
        periods, rest = split_periods(self.horizon, self.period)
        whole = self.arrival_plan()
        parts = [(periods, first(whole[::-1], rest)[::-1]), *((age, whole) for age in reversed(range(periods)))]
        return [(tuple(age + older for age in ages), length) for older, plan in parts for ages, length in plan]


def first(plan: list[Piece], seconds: float) -> list[Piece]:
    """Its leading part."""
    begins = itertools.accumulate((length for _, length in plan), initial=0.0)
    pieces = zip(plan, begins, strict=False)
    return [(ages, min(length, seconds - begin)) for (ages, length), begin in pieces if begin < seconds]
