"""Finds a controller's best gains, and the predictor's best scheme, for the benchmark's own cost."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, minimize

from baselines.controllers import find_controller
from baselines.controllers.base import Options
from baselines.controllers.runge_kutta import TABLEAUX
from baselines.scoring import closed_loop, seeds
from baselines.scoring.rollout import score
from baselines.scoring.task import DEFAULT_ENV, Task, is_clairvoyant
from delay_gym import InputError, Settings, values
from delay_gym.values import Array

Gains = dict[str, float]
Scheme = dict[str, int]
# In the logarithm of the cost, which an unstable loop then never wins by.
_UNSTABLE = 1000.0
_TRIES_PER_GAIN = 6
_GENERATIONS = 40
_STEP_COUNTS = (1, 2, 3, 4, 5, 7, 10, 15, 22, 32)


def tune(
    name: str,
    env: Any = DEFAULT_ENV,
    *,
    options: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Finds a controller's gains with the least mean cost, or geometric mean if commands jitter or get lost.

    Differential evolution searches the gains; for `predictive` it alternates with a search over the feasible orders
    and steps, each paying its Δc. Where stability can be computed, the loop is stable, or else there is a warning.

    Args:
        name: the controller's, as for `make_policy`.
        env: an id or an environment. settings: changes to its settings.
        options: those that stay as given.
        episodes: how many to tune on, with seeds that `evaluate` never reports: 48 by default, and 192 if episodes
            differ in more than start and reference.

    Returns:
        The options, for `make_policy` or `evaluate`. The same call gives the same ones.
    """
    return tune_for(name, Task(env, settings), options or {}, episodes)


def tune_for(
    name: str, task: Task, fixed: Options, episodes: int | None = None, tick: Callable[[], object] = lambda: None
) -> dict[str, Any]:
    if episodes is None:
        episodes = 192 if is_clairvoyant(task.settings()) else 48
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        search = _Search(name, task, dict(fixed), values.whole("episodes", episodes, 1, 10_000), tick)
        found = search.run()
        if not search.is_stable(found):
            # Over a finite episode, a slowly unstable loop can be the cheapest.
            search.insists_on_stability = True
            found = again if search.is_stable(again := search.run()) else found
        stable = search.is_stable(found)
    if not stable:
        warnings.warn(f"no gains of {name!r} were found that make this loop stable; these cost the least", stacklevel=3)
    return dict(fixed) | found


def feasible_schemes(task: Task, fixed: dict[str, object]) -> list[Scheme]:
    """The orders and steps that fit the period, as far as `fixed` leaves them open."""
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
        self, name: str, task: Task, fixed: dict[str, object], episodes: int, tick: Callable[[], object]
    ) -> None:
        self._kind = find_controller(name)
        self._task = task
        self._fixed = fixed
        self._tick = tick
        self._seeds = list(range(seeds.TUNING, seeds.TUNING + episodes))
        self.insists_on_stability = False
        settings = task.settings()
        if need := self._kind.unmet_need(settings.nominal_model.tracking):
            raise InputError(f"the controller {name!r} needs {need}")
        defaults = self._kind.default_gains(settings.nominal_model)
        self._defaults = {key: gain for key, gain in defaults.items() if gain and key not in fixed}
        if settings.by_outputs:
            # It weighs states that are not scored.
            self._defaults.pop("damping", None)
        self._nonlinear = not settings.plant.is_linear
        self._checkable = not self._nonlinear and not closed_loop.why_not_one_matrix(name, settings)
        self._schemes: list[Scheme] = [{}]
        if self._kind.has_scheme:
            feasible = feasible_schemes(task, fixed)
            fitting = list(filter(self._fits, feasible)) or feasible[:1]
            stable = [
                each for each in fitting if closed_loop.scheme_is_stable(name, self._settings(each), fixed | each)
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

    def is_stable(self, options: Options) -> bool:
        return self._radius(options) < 1

    def _radius(self, options: Options) -> float:
        """0 where it cannot be computed."""
        with contextlib.suppress(InputError):
            if self._checkable:
                return closed_loop.radius_of(self._kind.name, self._settings(options), self._fixed | dict(options))
        return 0.0

    def _penalty(self, options: Options) -> float:
        radius = self._radius(options) if self.insists_on_stability else 0.0
        return 0.0 if radius < 1 else _UNSTABLE * (1 + 100 * np.log(radius))

    def _fits(self, options: Options) -> bool:
        try:
            return bool(self._settings(options))
        except InputError:
            return False

    def _settings(self, options: Options) -> Settings:
        return self._task.settings_for(self._kind.name, self._fixed | dict(options), observation="measured")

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
        """The search is over the logarithms of the gains' ratios to their defaults."""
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
        """Of each candidate's mean cost, all played as one batch. A draft plays a quarter of the episodes."""
        settings = self._settings(options)
        count = max(map(len, candidates.values()), default=1)
        played = self._seeds[::4] if draft else self._seeds
        per_row = {key: np.repeat(gains, len(played)) for key, gains in candidates.items()}
        costs = score(self._kind(settings, self._fixed | dict(options), per_row), settings, played * count).cost
        self._tick()
        if settings.nominal_model.uncertainty.link:
            # One long outage, which no gains survive, would decide a mean.
            return np.log(costs.reshape(count, -1) + 1e-300).mean(axis=1)
        return np.log(costs.reshape(count, -1).mean(axis=1) + 1e-300)
