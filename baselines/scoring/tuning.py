"""Finds a controller's best gains, and the predictor's best scheme, for the benchmark's own cost."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from baselines.controllers.law import Options
from baselines.controllers.tunable import Tunable
from baselines.scoring.demands import UNSTABLE, Demands
from baselines.scoring.evolution import Evolution, Mean, log_means
from baselines.scoring.families import Family, Scheme, family_of
from baselines.storage.progress import progress_bar
from baselines.tasks import seeds
from baselines.tasks.access import Access, checked_access, practice_task
from baselines.tasks.choosing import task_in
from baselines.tasks.environments import refuse_wrappers, stack_of
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask, is_clairvoyant
from baselines.tasks.task import Task
from delay_gym import Settings, values
from delay_gym.values import Array

Gains = dict[str, float]

_TRIES_PER_GAIN = 6
_STABLE_RUNS = 5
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
    """Return the options that give a controller its least mean cost.

    If commands jitter or get lost, the mean is the geometric one, so that one outage cannot dominate. Where stability
    can be computed, the result is stable, or else there is a warning. A policy that is a plain function is tuned for
    its cost alone.

    Differential evolution searches the gains, except for `mpc`, `adaptive_mpc`, `adaptive`, `markov` and `imm`, which
    get a short Nelder-Mead search from their defaults. For `predictive`, the search also covers the order and the
    steps, each delayed by its own computation time.

    Args:
        name: the controller's name, such as "pid" or "lqr", or a `Tunable` of your own.
        env: an environment or its id. A `Tunable` may also be tuned in any other Gymnasium environment, for the highest
            mean return.
        options: the options that stay as given. Every other gain is searched, so give "pid" `kd=0` for a PI.
        episodes: how many episodes to tune on, with seeds that are never reported on. None means 48, or 192 if episodes
            differ in more than start and reference, or 8 in another Gymnasium environment. Most candidates then play
            only a few, which are weighted to stand for all. If it is given, or commands jitter or get lost, every
            candidate plays all.
        delay_tolerance: the share of the assumed system delay and dead time by which they may be off, either way,
            while the loop stays stable. It needs a loop whose stability can be computed.
        max_sensitivity: the largest peak sensitivity allowed over the stated ranges; 2 is usual. None means no limit.
        access: what is known if `nominal` is not the truth. "model" tunes on the nominal model alone, and "truth" drops
            `nominal`. With None, the controller is designed on the model and its candidates play the truth.
        **settings: changes to the environment's settings.

    Returns:
        The options, for `make_policy` or `evaluate`. The same call gives the same ones.

    Example:
        >>> import baselines
        >>> gains = baselines.tune("pd", options={"kd": 2}, episodes=4, duration=5)
        >>> sorted(gains)
        ['kd', 'kp']
        >>> baselines.spectral_radius("pd", options=gains) < 1
        True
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
    # On a random link, rare outages make the cost too rough for a few episodes to stand in for all.
    plays_all = episodes is not None or settings is None or bool(settings.nominal_model.uncertainty.link)
    if episodes is None:
        episodes = 8 if settings is None else 192 if is_clairvoyant(settings) else 48
    played = range(seeds.TUNING, seeds.TUNING + values.whole("episodes", episodes, 1, 10_000))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        family = family_of(controller, task, fixed, played)
        with progress_bar(f"tuning {family.name}", unit="rounds", shown=show_progress) as bar:
            demands = Demands(family, settings, tolerance, peak)
            found, stable = _Search(family, demands, settings, played, plays_all, bar.update).within_demands()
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


class _Search:
    """One tuning. `settings` are None in somebody else's environment."""

    def __init__(
        self,
        family: Family,
        demands: Demands,
        settings: Settings | None,
        played: range,
        plays_all: bool,
        tick: Callable[[], object],
    ) -> None:
        self._family = family
        self._demands = demands
        self._settings = settings
        self._seeds = played
        self._plays_all = plays_all
        self._tick = tick
        self._mean: Mean = "signed"
        if settings:
            # One long outage, which no gains survive, would decide an arithmetic mean.
            self._mean = "geometric" if settings.nominal_model.uncertainty.link else "arithmetic"

    def within_demands(self) -> tuple[dict[str, float], bool]:
        """Return the best options that meet the demands and True, or else those that cost the least and False."""
        first = found = self.run()
        # Over a finite episode, a slowly unstable loop can be the cheapest.
        for runs_left in range(_STABLE_RUNS, -1, -1):
            if self._demands.are_met(found):
                return found, True
            if not (runs_left and self._demands.tighten(found)):
                break
            found = self.run()
        return first, False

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

    def _best_scheme(self, gains: Gains) -> Scheme:
        if len(self._family.schemes) == 1:
            return self._family.schemes[0]
        costs: dict[int, float] = {}
        for _, group in itertools.groupby(enumerate(self._family.schemes), lambda each: each[1].get("order")):
            own: list[float] = []
            for index, scheme in group:
                own.append(self._log_cost(scheme | gains))
                costs[index] = own[-1]
                # Once further steps only add delay, the cost keeps rising.
                if len(own) > 2 and own[-3] < own[-2] < own[-1] < UNSTABLE / 2:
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
            return self._log_cost(scheme | rounded(coordinates))

        if not search.batched:
            simplex = np.vstack([centre, centre + 1.2 * np.eye(size)])
            tries = _TRIES_PER_GAIN * (size + 1)
            budget = {"initial_simplex": simplex, "maxfev": tries, "fatol": 3e-4, "xatol": np.inf}
            return rounded(minimize(log_cost, centre, method="Nelder-Mead", bounds=bounds, options=budget).x)
        evolution = Evolution(
            lambda rows, episodes: self._costs(scheme, gains_at(rows.T), episodes),
            lambda row, most: self._demands.penalty(scheme | rounded(row), most),
            self._mean,
            bounds,
            self._seeds,
        )
        population = evolution.scattered(centre, 0.4 if start else 1.2, search.population(size))
        if not start:
            usual = self._family.usual
            population[1::2] += [axis.coordinate(usual.get(key, axis.centre)) for key, axis in axes.items()]
        return rounded((evolution.plain_best if self._plays_all else evolution.best)(population, draft))

    def _log_cost(self, options: Options) -> float:
        return log_means(self._costs(options, {}, self._seeds), self._mean)[0] + self._demands.penalty(options)

    def _costs(self, options: Options, candidates: Mapping[str, Array], episodes: Sequence[int]) -> Array:
        self._tick()
        return self._family.costs(options, candidates, episodes)
