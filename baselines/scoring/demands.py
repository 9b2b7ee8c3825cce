"""What a tuned loop must satisfy beside being cheap: stability, also under a wrong delay, and a bound on its Ms."""

import math
from collections.abc import Iterator

import numpy as np

from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.scoring.families import Family
from baselines.stability import closed_loop
from baselines.stability.closed_loop import Truth
from baselines.stability.frequency import peak_sensitivity
from baselines.stability.judging import linear_design
from delay_gym import InputError, Settings

# In the logarithm of the cost, which an unstable loop then never wins by.
UNSTABLE = 1000.0
_MOST_DELAYS = 101
_NO_PEAK = 1e40


def _wrong_delays(settings: Settings, tolerance: float) -> list[float]:
    """Return shares of the assumed delay, several to a period: a loop can be stable at both ends and not between."""
    nominal = settings.nominal_model
    low, high = max(1 - tolerance, 0.0), 1 + tolerance
    span = (high - low) * max(nominal.at_slowest.delay - nominal.computation_time, 0.0)
    count = min(math.ceil(4 * span / settings.period) + 9, _MOST_DELAYS) if span else 0
    return np.linspace(low, high, count).tolist()


class Demands:
    """The demands on one family. A search is penalised only in the cases that have proved to matter."""

    def __init__(self, family: Family, settings: Settings | None, tolerance: float, peak: float | None) -> None:
        self._family = family
        law = family.law(family.start)
        self._checkable = bool(law and linear_design(*law))
        if (tolerance or peak) and not self._checkable:
            reason = "only a linear law of ours, of python-control or of SciPy can be analysed"
            if law:
                reason = closed_loop.why_not_one_matrix(*law) or "this nonlinear loop has no one point of rest"
            demand = f"max_sensitivity={peak:g}" if peak else f"delay_tolerance={tolerance:g}"
            raise InputError(f"{demand} cannot be checked: {reason}")
        # The delays at which the loop must be stable: the true one, and shares of the assumed one.
        self._cases: list[float | None] = [None, *(_wrong_delays(settings, tolerance) if settings else ())]
        self._insisted: list[float | None] = []
        self._peak = peak
        # The peak usually lies at a corner of the ranges, so a search looks between them only if that has failed.
        self._is_thorough = False
        self._known_truths: dict[tuple[float, float, bool], list[Truth]] = {}

    def are_met(self, options: Options) -> bool:
        is_robust = self._is_robust(options, thorough=True)
        return is_robust and all(self._radius(options, case) < 1 + closed_loop.NEUTRAL for case in self._cases)

    def tighten(self, found: Options) -> bool:
        """Insist from now on on the case in which these options fail worst. Return False if there is no new one."""
        if not self._is_thorough and self._is_robust(found, False) and not self._is_robust(found, True):
            self._is_thorough = True
            return True
        radius, worst = max(((self._radius(found, case), case) for case in self._cases), key=lambda each: each[0])
        if worst in self._insisted or radius < 1 + closed_loop.NEUTRAL:
            return False
        ends = [] if self._insisted else self._cases[1:2] + self._cases[1:][-1:]
        self._insisted += ends + [worst] * (worst not in ends)
        return True

    def penalty(self, options: Options, most: float = math.inf) -> float:
        """Return what to add to the logarithm of the cost, or inf as soon as that is known to exceed `most`."""
        if most < 0:
            return math.inf
        unstable = fragile = 0.0
        for case in self._insisted:
            if (radius := self._radius(options, case)) >= 1 + closed_loop.NEUTRAL:
                unstable = max(unstable, UNSTABLE * (1 + 100 * math.log(radius)))
            if unstable > most:
                return math.inf
        for share in self._peak_shares(options, self._is_thorough):
            fragile = max(fragile, UNSTABLE * (1 + math.log(share)) if share > 1 else 0.0)
            if unstable + fragile > most:
                return math.inf
        return unstable + fragile

    def _is_robust(self, options: Options, thorough: bool) -> bool:
        return all(share <= 1 for share in self._peak_shares(options, thorough))

    def _peak_shares(self, options: Options, thorough: bool) -> Iterator[float]:
        """Yield the peak sensitivity of each fixed loop as a share of its bound, if there is a bound."""
        if not self._peak:
            return
        try:
            design, settings = self._linear_law(options)
            truths = self._truths(settings, thorough)
            for index, loop in enumerate(closed_loop.loops_around(design, settings, truths.copy())):
                if (share := peak_sensitivity(loop, settings) / self._peak) > 1:
                    # The next candidate is likeliest to fail in the same place.
                    truths.insert(0, truths.pop(index))
                yield share
        except (InputError, np.linalg.LinAlgError):
            yield _NO_PEAK

    def _radius(self, options: Options, case: float | None) -> float:
        """Return the loop's spectral radius in one case, or 0 where it cannot be computed."""
        if not self._checkable:
            return 0.0
        try:
            design, settings = self._linear_law(options)
            truths = self._truths(settings, thorough=True)
            if case is not None:
                truths = [each.at_share(settings.nominal_model, case) for each in truths]
            return max(each.radius() for each in closed_loop.loops_around(design, settings, truths))
        except InputError:
            return 0.0

    def _linear_law(self, options: Options) -> tuple[Design, Settings]:
        if (law := self._family.law(options)) and (design := linear_design(*law)):
            return design, law[1]
        raise InputError("this candidate's loop cannot be analysed")

    def _truths(self, settings: Settings, thorough: bool) -> list[Truth]:
        # Candidates share the task, and differ only in what they pay.
        key = settings.computation_time, settings.period, thorough
        if key not in self._known_truths:
            self._known_truths[key] = list(closed_loop.truths_over_ranges(settings, thorough=thorough))
        return self._known_truths[key]
