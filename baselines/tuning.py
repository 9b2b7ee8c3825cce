"""Finds a controller's best gains, and the predictor's best scheme, for the benchmark's own cost."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from baselines import seeds
from baselines.controllers import find_controller
from baselines.controllers.runge_kutta import TABLEAUX, UnstableSchemeWarning
from baselines.rollout import score
from baselines.task import DEFAULT_ENV, Task, is_clairvoyant
from delay_gym import InputError, values
from delay_gym.values import Array

# Gains are searched within this factor of their defaults.
_REACH = 1000.0
_GENERATIONS = 40
_CANDIDATES_PER_GAIN = 8
_STEP_COUNTS = (1, 2, 3, 4, 5, 7, 10, 15, 22, 32)


def tune(
    name: str,
    env: Any = DEFAULT_ENV,
    *,
    options: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """The options of the controller `name` with the least mean cost. Those in `options` stay as given.

    Differential evolution searches the gains; for `predictive` it alternates with a search over the feasible
    orders and steps, each paying its Δc. It uses `episodes` seeds that `evaluate` never reports: 48 by default,
    192 if episodes differ in more than start and reference. The result is repeatable.
    """
    return tune_for(name, Task(env, settings), options or {}, episodes)


def tune_for(
    name: str, task: Task, fixed: Mapping[str, Any], episodes: int | None = None, tick: Callable[[], Any] = lambda: None
) -> dict[str, Any]:
    if episodes is None:
        episodes = 192 if is_clairvoyant(task.settings()) else 48
    search = _Search(name, task, dict(fixed), values.whole("episodes", episodes, 1, 10_000), tick)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnstableSchemeWarning)
        schemes = feasible_schemes(task, dict(fixed)) if name == "predictive" else [{}]
        scheme = search.best_scheme(schemes, {})
        gains = search.best_gains(scheme, {})
        for _ in range(2):
            if (better := search.best_scheme(schemes, gains)) == scheme:
                break
            scheme, gains = better, search.best_gains(better, gains)
    return dict(fixed) | scheme | gains


def feasible_schemes(task: Task, fixed: dict[str, Any]) -> list[dict[str, int]]:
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
    def __init__(self, name: str, task: Task, fixed: dict[str, Any], episodes: int, tick: Callable[[], Any]) -> None:
        self._kind, self._task, self._fixed, self._tick = find_controller(name), task, fixed, tick
        self._seeds = list(range(seeds.TUNING, seeds.TUNING + episodes))
        defaults = self._kind.default_gains(task.settings().known)
        self._defaults = {key: gain for key, gain in defaults.items() if gain and key not in fixed}

    def best_scheme(self, schemes: list[dict[str, int]], gains: dict[str, float]) -> dict[str, int]:
        return schemes[0] if len(schemes) == 1 else min(schemes, key=lambda scheme: self._costs(scheme | gains, {})[0])

    def best_gains(self, scheme: dict[str, int], start: dict[str, float]) -> dict[str, float]:
        defaults = np.array(list(self._defaults.values()))
        if not len(defaults):
            return {}
        centre = np.log([(self._defaults | start)[key] / gain for key, gain in self._defaults.items()])
        generator, reach = np.random.default_rng(0), np.log(_REACH)
        population = centre + generator.normal(
            0, 0.4 if start else 1.2, (_CANDIDATES_PER_GAIN * (len(centre) + 1), len(centre))
        )
        population[0] = centre

        def objective(logarithms: Array) -> Array:
            candidates = dict(zip(self._defaults, defaults[:, None] * np.exp(logarithms), strict=True))
            return np.log(self._costs(scheme, candidates) + 1e-300)

        found = differential_evolution(
            objective,
            [(-reach, reach)] * len(centre),
            init=population,
            maxiter=_GENERATIONS,
            tol=0,
            atol=3e-4,
            recombination=0.9,
            mutation=(0.4, 0.9),
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=generator,
        )
        # Four digits can be printed in full and typed again.
        return {key: float(f"{gain:.4g}") for key, gain in zip(self._defaults, defaults * np.exp(found.x), strict=True)}

    def _costs(self, options: Mapping[str, Any], candidates: Mapping[str, Array]) -> Array:
        """The mean cost of each candidate, all played as one batch."""
        options = self._fixed | dict(options)
        settings = self._task.settings_for(self._kind.name, options, observation="measured")
        per_row = {key: np.repeat(gains, len(self._seeds)) for key, gains in candidates.items()}
        count = max(map(len, candidates.values()), default=1)
        costs = score(self._kind(settings, options, per_row), settings, self._seeds * count).cost
        self._tick()
        return costs.reshape(count, -1).mean(axis=1)
