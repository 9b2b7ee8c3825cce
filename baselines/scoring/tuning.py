"""Finds a controller's best gains, and the predictor's best scheme, for the benchmark's own cost."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, minimize

from baselines.controllers.law import Options
from baselines.controllers.tunable import Tunable
from baselines.scoring.families import Family, Scheme, family_of
from baselines.stability import closed_loop
from baselines.stability.frequency import peak_sensitivity
from baselines.stability.judging import linear_design
from baselines.storage.progress import progress_bar
from baselines.tasks import seeds
from baselines.tasks.access import Access, checked_access, practice_task
from baselines.tasks.choosing import task_in
from baselines.tasks.environments import refuse_wrappers, stack_of
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask, is_clairvoyant
from baselines.tasks.task import Task
from delay_gym import InputError, Settings, values
from delay_gym.values import Array

Gains = dict[str, float]

# In the logarithm of the cost, which an unstable loop then never wins by.
_UNSTABLE = 1000.0
_TRIES_PER_GAIN = 6
_GENERATIONS = 40
_MOST_DELAYS = 101
_STABLE_RUNS = 4
_NEAR_END = 0.99


def tune(
    name: Any,
    env: Any = DEFAULT_ENV,
    *,
    options: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    delay_tolerance: float = 0.0,
    max_sensitivity: float | None = None,
    access: Access | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Find a controller's gains with the least mean cost, or geometric mean if commands jitter or get lost.

    Differential evolution searches the gains; for `predictive` it alternates with a search over the feasible orders
    and steps, each delayed by its own computation time. Where stability can be computed, the loop is stable, or else
    there is a warning.

    Args:
        name: the controller's, such as "pid" or "lqr"; `evaluate` lists them all. Or a `Tunable` of your own.
        env: an id or an environment. settings: changes to its settings. A `Tunable` may also be tuned in any other
            Gymnasium environment, for the highest mean return.
        options: those that stay as given.
        episodes: how many to tune on, with seeds that `evaluate` never reports: 48 by default, and 192 if episodes
            differ in more than start and reference. In another's environment, where they are slow, 8.
        delay_tolerance: the loop must stay stable if the system delay and any dead time are off by up to this share of
            the assumed ones, either way. That needs a loop whose stability can be computed.
        max_sensitivity: the loop's peak sensitivity must stay at or below this, over the stated ranges. 2 is usual.
        access: if `nominal` is not the truth, "model" tunes on the nominal model alone, and "truth" drops `nominal`.
            Without it, the controller is designed on the model and its candidates play the truth.

    Returns:
        The options, for `make_policy` or `evaluate`. The same call gives the same ones.
    """
    task, wrapped = task_in(env, settings)
    if wrapped is not None:
        refuse_wrappers(stack_of(wrapped))
    demands = {"delay_tolerance": delay_tolerance, "max_sensitivity": max_sensitivity}
    return tune_for(name, practice_task(task, checked_access(access, task)), {**demands, **(options or {})}, episodes)


def tune_for(
    controller: Any, task: Task, fixed: Options, episodes: int | None = None, show_progress: bool = False
) -> dict[str, Any]:
    """Return the tuned options. The `DEMANDS` are among the `fixed` ones, as they are for a `tuned-` policy."""
    fixed = dict(fixed)
    tolerance = values.number("delay_tolerance", fixed.pop("delay_tolerance", 0.0), low=0, high=10)
    if (peak := fixed.pop("max_sensitivity", None)) is not None:
        peak = values.number("max_sensitivity", peak, low=1, high=1000)
    settings = task.settings() if isinstance(task, PlantTask) else None
    if episodes is None:
        episodes = 8 if settings is None else 192 if is_clairvoyant(settings) else 48
    played = range(seeds.TUNING, seeds.TUNING + values.whole("episodes", episodes, 1, 10_000))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        family = family_of(controller, task, fixed, played)
        with progress_bar(f"tuning {family.name}", unit="rounds", shown=show_progress) as bar:
            search = _Search(family, settings, played, bar.update, tolerance, peak)
            found = search.run()
            if not search.is_stable(found):
                # Over a finite episode, a slowly unstable loop can be the cheapest.
                found = search.stable_run(found) or found
            stable = search.is_stable(found)
    if not stable:
        wanted = f"stable with a delay_tolerance of {tolerance:g}" if tolerance else "stable"
        wanted += f", with a peak sensitivity of at most {peak:g}" if peak else ""
        warnings.warn(
            f"no gains of {family.name!r} were found that make this loop {wanted}; these cost the least", stacklevel=3
        )
    for name, gain in found.items() if isinstance(controller, Tunable) else ():
        axis = family.axes[name]
        if abs(axis.coordinate(gain)) > _NEAR_END * axis.end:
            warnings.warn(f"{name}={gain:g} is at an end of its range, so a wider range may do better", stacklevel=3)
    return fixed | found


def _wrong_delays(settings: Settings, tolerance: float) -> list[float]:
    """Return shares of the assumed delay, several to a period: a loop can be stable at both ends and not between."""
    nominal = settings.nominal_model
    low, high = max(1 - tolerance, 0.0), 1 + tolerance
    span = (high - low) * max(nominal.at_slowest.delay - nominal.computation_time, 0.0)
    count = min(math.ceil(4 * span / settings.period) + 9, _MOST_DELAYS) if span else 0
    return np.linspace(low, high, count).tolist()


class _Search:
    """One tuning. `settings` are None in somebody else's environment."""

    def __init__(
        self,
        family: Family,
        settings: Settings | None,
        played: range,
        tick: Callable[[], object],
        tolerance: float,
        peak: float | None,
    ) -> None:
        self._family = family
        self._settings = settings
        self._seeds = played
        self._tick = tick
        law = family.law(family.start)
        self._checkable = bool(law and linear_design(*law))
        if (tolerance or peak) and not self._checkable:
            reason = "only a linear law of ours, of python-control or of SciPy can be analysed"
            if law:
                reason = closed_loop.why_not_one_matrix(*law) or "this nonlinear loop has no one point of rest"
            demand = f"max_sensitivity={peak:g}" if peak else f"delay_tolerance={tolerance:g}"
            raise InputError(f"{demand} cannot be checked: {reason}")
        # The delays at which the loop must be stable: the true one, and shares of the assumed one. The search looks
        # only at those that have proved to matter.
        self._cases: list[float | None] = [None, *(_wrong_delays(settings, tolerance) if settings else ())]
        self._insisted: list[float | None] = []
        self._peak = peak
        # The peak usually lies at a corner of the ranges, so the search looks between them only if that has failed.
        self._is_thorough = False

    def run(self) -> dict[str, float]:
        scheme = self._best_scheme({})
        # The first gains only serve to choose the scheme, so a draft will do where episodes are slow.
        draft = len(self._family.schemes) > 1 and self._settings is not None and not self._settings.plant.is_linear
        gains = self._best_gains(scheme, {}, draft)
        for _ in range(2):
            if (better := self._best_scheme(gains)) == scheme and not draft:
                break
            scheme = better
            gains = self._best_gains(scheme, gains)
            draft = False
        found = {**scheme, **gains}
        return found if self._family.confirms(found, self._seeds[::-1]) else self.run()

    def stable_run(self, found: Options) -> dict[str, float] | None:
        """Search again, each time insisting on the cases in which the last result was the most unstable."""
        if self._beyond_peak(found, thorough=True) > 1 >= self._beyond_peak(found, thorough=False):
            self._is_thorough = True
            if self.is_stable(found := self.run()):
                return found
        for _ in range(_STABLE_RUNS):
            worst = max(self._cases, key=lambda case: self._radius(found, case))
            if worst in self._insisted or self._radius(found, worst) < 1 + closed_loop.NEUTRAL:
                break
            ends = [] if self._insisted else self._cases[1:2] + self._cases[1:][-1:]
            self._insisted += ends + [worst] * (worst not in ends)
            if self.is_stable(found := self.run()):
                return found
        return None

    def is_stable(self, options: Options) -> bool:
        is_robust = self._beyond_peak(options, thorough=True) <= 1
        return is_robust and all(self._radius(options, case) < 1 + closed_loop.NEUTRAL for case in self._cases)

    def _beyond_peak(self, options: Options, thorough: bool) -> float:
        """Return the peak sensitivity as a share of its bound, or 0 if there is none."""
        if not self._peak:
            return 0.0
        with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (law := self._family.law(options)) and (design := linear_design(*law)):
                return peak_sensitivity(design, law[1], thorough) / self._peak
        return 1e40

    def _radius(self, options: Options, case: float | None) -> float:
        """Return the loop's spectral radius in one case, or 0 where it cannot be computed."""
        with contextlib.suppress(InputError):
            if self._checkable and (law := self._family.law(options)) and (design := linear_design(*law)):
                if case is None:
                    return closed_loop.radius_of(design, law[1])
                return closed_loop.radius_at_share(design, law[1], case)
        return 0.0

    def _penalty(self, options: Options) -> float:
        radius = max((self._radius(options, case) for case in self._insisted), default=0.0)
        unstable = 0.0 if radius < 1 + closed_loop.NEUTRAL else _UNSTABLE * (1 + 100 * np.log(radius))
        share = self._beyond_peak(options, self._is_thorough)
        return unstable + (_UNSTABLE * (1 + np.log(share)) if share > 1 else 0.0)

    def _best_scheme(self, gains: Gains) -> Scheme:
        if len(self._family.schemes) == 1:
            return self._family.schemes[0]
        costs: dict[int, float] = {}
        for _, group in itertools.groupby(enumerate(self._family.schemes), lambda each: each[1].get("order")):
            own: list[float] = []
            for index, scheme in group:
                own.append(self._log_costs(scheme | gains, {})[0] + self._penalty(scheme | gains))
                costs[index] = own[-1]
                # Once further steps only add delay, the cost keeps rising.
                if len(own) > 2 and own[-3] < own[-2] < own[-1] < _UNSTABLE / 2:
                    break
        return self._family.schemes[min(costs, key=costs.__getitem__)]

    def _best_gains(self, scheme: Scheme, start: Gains, draft: bool = False) -> Gains:
        axes = self._family.axes
        if not axes:
            return {}
        search = self._family.search
        centre = np.array([axis.coordinate(start.get(key, axis.centre)) for key, axis in axes.items()])
        size = len(centre)
        bounds = [(-axis.end, axis.end) for axis in axes.values()]

        def gains_at(coordinates: Array) -> dict[str, Any]:
            return {key: axis.gain(each) for (key, axis), each in zip(axes.items(), coordinates, strict=True)}

        def rounded(coordinates: Array) -> Gains:
            # Four digits can be printed in full and typed again.
            return {key: float(f"{gain:.4g}") for key, gain in gains_at(coordinates).items()}

        def log_cost(coordinates: Array) -> float:
            options = scheme | rounded(coordinates)
            return self._log_costs(options, {})[0] + self._penalty(options)

        if not search.batched:
            simplex = np.vstack([centre, centre + 1.2 * np.eye(size)])
            tries = _TRIES_PER_GAIN * (size + 1)
            budget = {"initial_simplex": simplex, "maxfev": tries, "fatol": 3e-4, "xatol": np.inf}
            return rounded(minimize(log_cost, centre, method="Nelder-Mead", bounds=bounds, options=budget).x)
        generator = np.random.default_rng(0)
        population = centre + generator.normal(0, 0.4 if start else 1.2, (search.population(size), size))
        population[0] = centre

        def objective(coordinates: Array) -> Array:
            penalties = [self._penalty(scheme | rounded(each)) for each in coordinates.T]
            return self._log_costs(scheme, gains_at(coordinates), draft) + penalties

        found = differential_evolution(
            objective,
            bounds,
            init=population,
            maxiter=_GENERATIONS,
            tol=0,
            atol=1e-2 if draft else 3e-4,
            recombination=0.9,
            mutation=(0.4, 0.9),
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=generator,
        )
        return rounded(found.x)

    def _log_costs(self, options: Options, candidates: Mapping[str, Array], draft: bool = False) -> Array:
        """Return the logarithm of each candidate's mean cost. A draft plays every fourth episode."""
        costs = self._family.costs(options, candidates, self._seeds[::4] if draft else self._seeds)
        self._tick()
        if self._settings is None:
            # Like a logarithm, but for either sign.
            logarithms = np.arcsinh(costs.mean(axis=1))
        elif self._settings.nominal_model.uncertainty.link:
            # One long outage, which no gains survive, would decide a mean.
            logarithms = np.log(costs + 1e-300).mean(axis=1)
        else:
            logarithms = np.log(costs.mean(axis=1) + 1e-300)
        return np.where(np.isnan(logarithms), _UNSTABLE, logarithms)
