"""Finds a controller's best gains, and the predictor's best scheme, for the benchmark's own cost."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, minimize

from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.controllers.paper.runge_kutta import TABLEAUX
from baselines.stability import closed_loop
from baselines.stability.judging import linear_design
from baselines.storage.progress import progress_bar
from baselines.tasks import seeds
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask, can_be_made_again, is_clairvoyant
from baselines.tasks.rollout import score
from delay_gym import InputError, Settings, values
from delay_gym.values import Array

Gains = dict[str, float]
Scheme = dict[str, int]
# In the logarithm of the cost, which an unstable loop then never wins by.
_UNSTABLE = 1000.0
_TRIES_PER_GAIN = 6
_GENERATIONS = 40
_MOST_DELAYS = 101
_STABLE_RUNS = 4
_STEP_COUNTS = (1, 2, 3, 4, 5, 7, 10, 15, 22, 32)


def tune(
    name: Any,
    env: Any = DEFAULT_ENV,
    *,
    options: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    delay_tolerance: float = 0.0,
    **settings: Any,
) -> dict[str, Any]:
    """Finds a controller's gains with the least mean cost, or geometric mean if commands jitter or get lost.

    Differential evolution searches the gains; for `predictive` it alternates with a search over the feasible orders
    and steps, each delayed by its own computation time. Where stability can be computed, the loop is stable, or else
    there is a warning.

    Args:
        name: the controller's, such as "pid" or "lqr"; `evaluate` lists them all. Or a subclass of one.
        env: an id or an environment. settings: changes to its settings.
        options: those that stay as given.
        episodes: how many to tune on, with seeds that `evaluate` never reports: 48 by default, and 192 if episodes
            differ in more than start and reference.
        delay_tolerance: the loop must stay stable if the system delay and any dead time are off by up to this share of
            the assumed ones, either way. That needs a loop whose stability can be computed.

    Returns:
        The options, for `make_policy` or `evaluate`. The same call gives the same ones.
    """
    return tune_for(name, PlantTask(env, settings), {"delay_tolerance": delay_tolerance, **(options or {})}, episodes)


def tune_for(
    controller: Any, task: PlantTask, fixed: Options, episodes: int | None = None, show_progress: bool = False
) -> dict[str, Any]:
    """Return the tuned options. `delay_tolerance` is among the `fixed` ones, as it is for a `tuned-` policy."""
    design = Design.of(controller)
    if design.made and not can_be_made_again(design.made):
        raise InputError(f"{design.name!r} cannot be tuned: its class and options do not give the same controller")
    name = design.name
    fixed = dict(fixed)
    tolerance = values.number("delay_tolerance", fixed.pop("delay_tolerance", 0.0), low=0, high=10)
    if episodes is None:
        episodes = 192 if is_clairvoyant(task.settings()) else 48
    with (
        progress_bar(f"tuning {name}", unit="rounds", shown=show_progress) as bar,
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        search = _Search(
            Design(design.kind, fixed), task, values.whole("episodes", episodes, 1, 10_000), bar.update, tolerance
        )
        found = search.run()
        if not search.is_stable(found):
            # Over a finite episode, a slowly unstable loop can be the cheapest.
            found = search.stable_run(found) or found
        stable = search.is_stable(found)
    if not stable:
        wanted = f"stable with a delay_tolerance of {tolerance:g}" if tolerance else "stable"
        warnings.warn(
            f"no gains of {name!r} were found that make this loop {wanted}; these cost the least", stacklevel=3
        )
    return fixed | found


def _wrong_delays(settings: Settings, tolerance: float) -> list[float]:
    """Shares of the assumed delay, several to a period: a loop can be stable at both ends and not between them."""
    nominal = settings.nominal_model
    low, high = max(1 - tolerance, 0.0), 1 + tolerance
    span = (high - low) * max(nominal.at_slowest.delay - nominal.computation_time, 0.0)
    count = min(math.ceil(4 * span / settings.period) + 9, _MOST_DELAYS) if span else 0
    return np.linspace(low, high, count).tolist()


def feasible_schemes(task: PlantTask, fixed: dict[str, object]) -> list[Scheme]:
    """Return the orders and steps that fit the period, as far as `fixed` leaves them open."""
    orders = [{}] if "order" in fixed else [{"order": order} for order in TABLEAUX]
    counts = [{}] if fixed.keys() & {"steps", "step_size"} else [{"steps": steps} for steps in _STEP_COUNTS]
    feasible, refusals = [], []
    for order, steps in itertools.product(orders, counts):
        try:
            task.settings(fixed | order | steps)
            feasible.append(order | steps)
        except InputError as refusal:
            refusals.append(refusal)
    if not feasible:
        raise refusals[0]
    return feasible


class _Search:
    def __init__(
        self,
        design: Design,
        task: PlantTask,
        episodes: int,
        tick: Callable[[], object],
        tolerance: float,
    ) -> None:
        self._design = design
        self._kind = design.kind
        name, fixed = design.name, dict(design.options)
        self._task = task
        self._tick = tick
        self._seeds = list(range(seeds.TUNING, seeds.TUNING + episodes))
        settings = task.settings()
        if need := self._kind.unmet_need(settings.nominal_model.tracking):
            raise InputError(f"the controller {name!r} needs {need}")
        defaults = self._kind.default_gains(settings.nominal_model)
        self._defaults = {key: gain for key, gain in defaults.items() if gain and key not in fixed}
        if settings.by_outputs:
            # It weighs states that are not scored.
            self._defaults.pop("damping", None)
        self._nonlinear = not settings.plant.is_linear
        self._checkable = bool(linear_design(design, settings))
        if tolerance and not self._checkable:
            reason = closed_loop.why_not_one_matrix(design, settings) or "this nonlinear loop has no one point of rest"
            raise InputError(f"delay_tolerance={tolerance:g} cannot be checked: {reason}")
        # The delays at which the loop must be stable: the true one, and shares of the assumed one. The search looks
        # only at those that have proved to matter.
        self._cases: list[float | None] = [None, *_wrong_delays(settings, tolerance)]
        self._insisted: list[float | None] = []
        self._schemes: list[Scheme] = [{}]
        if self._kind.has_scheme:
            feasible = feasible_schemes(task, fixed)
            fitting = list(filter(self._fits, feasible)) or feasible[:1]
            stable = [
                each for each in fitting if closed_loop.scheme_is_stable(design.changed(each), self._settings(each))
            ]
            self._schemes = stable or fitting

    def run(self) -> dict[str, float]:
        scheme = self._best_scheme({})
        # The first gains only serve to choose the scheme, so a draft will do where episodes are slow.
        draft = self._nonlinear and len(self._schemes) > 1
        gains = self._best_gains(scheme, {}, draft)
        for _ in range(2):
            if (better := self._best_scheme(gains)) == scheme and not draft:
                break
            scheme = better
            gains = self._best_gains(scheme, gains)
            draft = False
        return {**scheme, **gains}

    def stable_run(self, found: Options) -> dict[str, float] | None:
        """Searches again, each time insisting on the cases in which the last result was the most unstable."""
        for _ in range(_STABLE_RUNS):
            worst = max(self._cases, key=lambda case: self._radius(found, case))
            if worst in self._insisted:
                break
            ends = [] if self._insisted else self._cases[1:2] + self._cases[1:][-1:]
            self._insisted += ends + [worst] * (worst not in ends)
            if self.is_stable(found := self.run()):
                return found
        return None

    def is_stable(self, options: Options) -> bool:
        return all(self._radius(options, case) < 1 + closed_loop.NEUTRAL for case in self._cases)

    def _radius(self, options: Options, case: float | None) -> float:
        """0 where it cannot be computed."""
        with contextlib.suppress(InputError):
            if self._checkable:
                settings = self._settings(options)
                if law := linear_design(self._design.changed(options), settings):
                    if case is None:
                        return closed_loop.radius_of(law, settings)
                    return closed_loop.radius_at_share(law, settings, case)
        return 0.0

    def _penalty(self, options: Options) -> float:
        radius = max((self._radius(options, case) for case in self._insisted), default=0.0)
        return 0.0 if radius < 1 + closed_loop.NEUTRAL else _UNSTABLE * (1 + 100 * np.log(radius))

    def _fits(self, options: Options) -> bool:
        try:
            return bool(self._settings(options))
        except InputError:
            return False

    def _settings(self, options: Options) -> Settings:
        return self._task.settings_for(self._design.changed(options), observation="measured")

    def _best_scheme(self, gains: Gains) -> Scheme:
        if len(self._schemes) == 1:
            return self._schemes[0]
        costs: dict[int, float] = {}
        for _, group in itertools.groupby(enumerate(self._schemes), lambda each: each[1].get("order")):
            own: list[float] = []
            for index, scheme in group:
                own.append(self._log_costs(scheme | gains, {})[0] + self._penalty(scheme | gains))
                costs[index] = own[-1]
                # Once further steps only add delay, the cost keeps rising.
                if len(own) > 2 and own[-3] < own[-2] < own[-1] < _UNSTABLE / 2:
                    break
        return self._schemes[min(costs, key=costs.__getitem__)]

    def _best_gains(self, scheme: Scheme, start: Gains, draft: bool = False) -> Gains:
        """Search the logarithms of the gains' ratios to their defaults."""
        if not self._defaults:
            return {}
        search = self._kind.search
        defaults = np.array(list(self._defaults.values()))
        centre = np.log([(self._defaults | start)[key] / gain for key, gain in self._defaults.items()])
        size = len(centre)
        bounds = [(-np.log(search.reach), np.log(search.reach))] * size

        def rounded(logarithms: Array) -> Gains:
            """Four digits can be printed in full and typed again."""
            gains = defaults * np.exp(logarithms)
            return {key: float(f"{gain:.4g}") for key, gain in zip(self._defaults, gains, strict=True)}

        def log_cost(logarithms: Array) -> float:
            return self._log_costs(scheme | rounded(logarithms), {})[0]

        if not search.batched:
            simplex = np.vstack([centre, centre + 1.2 * np.eye(size)])
            tries = _TRIES_PER_GAIN * (size + 1)
            budget = {"initial_simplex": simplex, "maxfev": tries, "fatol": 3e-4, "xatol": np.inf}
            return rounded(minimize(log_cost, centre, method="Nelder-Mead", bounds=bounds, options=budget).x)
        generator = np.random.default_rng(0)
        population = centre + generator.normal(0, 0.4 if start else 1.2, (search.population(size), size))
        population[0] = centre

        def objective(logarithms: Array) -> Array:
            candidates = dict(zip(self._defaults, defaults[:, None] * np.exp(logarithms), strict=True))
            penalties = [self._penalty(scheme | rounded(each)) for each in logarithms.T]
            return self._log_costs(scheme, candidates, draft) + penalties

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
        """Return the logarithm of each candidate's mean cost, from one batch. A draft plays every fourth episode."""
        settings = self._settings(options)
        count = max(map(len, candidates.values()), default=1)
        played = self._seeds[::4] if draft else self._seeds
        per_row = {key: np.repeat(gains, len(played)) for key, gains in candidates.items()}
        costs = score(self._design.changed(options).build(settings, per_row), settings, played * count).cost
        self._tick()
        if settings.nominal_model.uncertainty.link:
            # One long outage, which no gains survive, would decide a mean.
            return np.log(costs.reshape(count, -1) + 1e-300).mean(axis=1)
        return np.log(costs.reshape(count, -1).mean(axis=1) + 1e-300)
