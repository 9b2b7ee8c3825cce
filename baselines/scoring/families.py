"""The policies that a tuning chooses among: one of our controllers with any gains, or all that a `Tunable` makes."""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from baselines.controllers.design import Design, is_controller, is_own_class
from baselines.controllers.law import Options, Search
from baselines.controllers.paper.runge_kutta import TABLEAUX
from baselines.controllers.tunable import Axis, Tunable
from baselines.policies.batched_loop import AGREE, Way
from baselines.policies.players import Player, Terms, prepare
from baselines.policies.side_by_side import costs_side_by_side
from baselines.stability.closed_loop import scheme_is_stable
from baselines.tasks.choosing import with_model
from baselines.tasks.plant_task import PlantTask, can_be_made_again
from baselines.tasks.rollout import costs_of
from baselines.tasks.task import Task
from delay_gym import InputError, Settings
from delay_gym.values import Array

Scheme = dict[str, int]
_STEP_COUNTS = (1, 2, 3, 4, 5, 7, 10, 15, 22, 32)
# What gains that are too extreme may do to a design or to a policy. Any other error is a fault in its code.
_OF_BAD_GAINS = (InputError, ArithmeticError, np.linalg.LinAlgError)
_CHECKED_EPISODES = 3


class Family(ABC):
    """The candidates of one tuning. The options that it is asked about come on top of those that are fixed."""

    name: str
    search: Search
    axes: dict[str, Axis]
    # Where else to look first: the gains before they were detuned, which may lie in another valley.
    usual: Mapping[str, float] = {}
    # The Runge-Kutta schemes to choose among.
    schemes: Sequence[Scheme] = ({},)
    # The ways to play side by side that have not been seen to fail. Without one, each candidate plays alone.
    _ways: Sequence[Way] = ()

    @abstractmethod
    def law(self, options: Options) -> tuple[Design, Settings] | None:
        """Return a candidate's design and the settings that it plays under, or None if it is no law of ours."""

    @abstractmethod
    def player(self, options: Options, one_by_one: bool = False) -> Player:
        """Return a candidate that has gone through the door."""

    def choose_way(self, seeds: Sequence[int]) -> None:
        """Find the quickest way to play candidates side by side that is seen to be right.

        A fault in the user's code shows here, with its traceback.
        """
        self._ways = get_args(Way)
        while not self.confirms(self.start, seeds):
            pass

    @property
    def start(self) -> Options:
        return {**self.schemes[0], **{key: axis.centre for key, axis in self.axes.items()}}

    def costs(self, options: Options, candidates: Mapping[str, Array], seeds: Sequence[int]) -> Array:
        """Return the costs by candidate and episode, or NaN where a candidate fails. A return counts negative."""
        count = max(map(len, candidates.values()), default=1)
        costs = np.full((count, len(seeds)), np.nan)
        players = {}
        for index in range(count):
            with contextlib.suppress(*_OF_BAD_GAINS):
                player = self.player({**options, **{key: float(gains[index]) for key, gains in candidates.items()}})
                if self._ways:
                    players[index] = player
                else:
                    costs[index] = _costs(player, seeds)
        if players:
            costs[list(players)] = costs_side_by_side(list(players.values()), seeds, self._ways[0])
        return costs

    def confirms(self, options: Options, seeds: Sequence[int]) -> bool:
        """Return whether this candidate plays side by side as it does alone. If not, take a slower way from now on."""
        if not self._ways:
            return True
        some = seeds[:_CHECKED_EPISODES]
        plain = _costs(self.player(options, one_by_one=True), some)
        # Two of them show a memory that they share.
        quick = costs_side_by_side([self.player(options) for _ in range(2)], some, self._ways[0])
        if not (agrees := np.allclose(quick, plain, rtol=AGREE, atol=0)):
            self._ways = self._ways[1:]
        return agrees


def family_of(controller: Any, task: Task, fixed: Options, seeds: Sequence[int]) -> Family:
    if isinstance(controller, Tunable):
        return _Made(controller, task, fixed, seeds)
    design = Design.of(controller)
    if design.made and not can_be_made_again(design.made):
        raise InputError(f"{design.name!r} cannot be tuned: its class and options do not give the same controller")
    if "system" in design.options:
        raise InputError("a system has no gains to tune: give Tunable(lambda env, kp: kp * system, kp=1)")
    return _Designed(Design(design.kind, fixed), with_model(task, design.name), seeds)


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


class _Designed(Family):
    """A subclass of `Controller`. One of our own plays all its candidates at once, with a gain for each row."""

    def __init__(self, design: Design, task: PlantTask, seeds: Sequence[int]) -> None:
        self._design = design
        self._task = task
        self.name = design.name
        self.search = design.kind.search
        settings = task.settings()
        if need := design.kind.unmet_need(settings.nominal_model.tracking):
            raise InputError(f"the controller {self.name!r} needs {need}")
        defaults = design.kind.default_gains(settings.nominal_model)
        if settings.by_outputs:
            # It weighs states that are not scored.
            defaults.pop("damping", None)
        free = {key: gain for key, gain in defaults.items() if gain and key not in design.options}
        usual = design.kind.usual_gains(settings.nominal_model) if self.search.batched else {}
        self.usual = {key: usual[key] for key, gain in free.items() if usual.get(key, 0) / gain > 0}
        detuning = {key: max(gain / free[key], free[key] / gain) for key, gain in self.usual.items()}
        self.axes = {key: Axis.around(gain, self.search.reach * detuning.get(key, 1)) for key, gain in free.items()}
        if design.kind.has_scheme:
            feasible = feasible_schemes(task, dict(design.options))
            fitting = list(filter(self._fits, feasible)) or feasible[:1]
            self.schemes = [each for each in fitting if scheme_is_stable(*self.law(each))] or fitting
        if not is_own_class(design.kind):
            self.choose_way(seeds)

    def law(self, options: Options) -> tuple[Design, Settings]:
        design = self._design.changed(options)
        return design, self._task.settings_for(design, observation="measured")

    def costs(self, options: Options, candidates: Mapping[str, Array], seeds: Sequence[int]) -> Array:
        if not is_own_class(self._design.kind):
            return super().costs(options, candidates, seeds)
        design, settings = self.law(options)
        count = max(map(len, candidates.values()), default=1)
        per_row = {key: np.repeat(gains, len(seeds)) for key, gains in candidates.items()}
        return costs_of(design.build(settings, per_row), settings, list(seeds) * count).reshape(count, -1)

    def player(self, options: Options, one_by_one: bool = False) -> Player:
        return prepare(self._design.changed(options), self._task, terms=Terms(one_by_one=one_by_one))

    def _fits(self, options: Options) -> bool:
        try:
            return bool(self.law(options))
        except InputError:
            return False


class _Made(Family):
    """All that a `Tunable` makes."""

    search = Search()

    def __init__(self, tunable: Tunable, task: Task, fixed: Options, seeds: Sequence[int]) -> None:
        self._tunable = tunable
        self._task = task
        self._fixed = fixed
        self.name = tunable.name
        self.axes = tunable.axes(fixed)
        if isinstance(task, PlantTask) and self.axes:
            self.choose_way(seeds)

    def law(self, options: Options) -> tuple[Design, Settings] | None:
        made = self._task.made_by(self._tunable, {**self._fixed, **options})
        if not (is_controller(made) and isinstance(self._task, PlantTask)):
            return None
        design = self._task.design_of(made)
        return design, self._task.settings_for(design)

    def player(self, options: Options, one_by_one: bool = False) -> Player:
        return prepare(self._tunable, self._task, {**self._fixed, **options}, Terms(one_by_one=one_by_one))


def _costs(player: Player, seeds: Sequence[int]) -> Array:
    played = player.score(seeds)
    return played.cost if player.paid else -played.returns
