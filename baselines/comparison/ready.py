"""Contenders that exist already: a saved run, a saved model, or any object."""

import math
import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from baselines.comparison import stored_runs
from baselines.comparison.base import Contender, Job, Prepared, UsersObject
from baselines.comparison.learner import UsersLearner
from baselines.controllers import CONTROLLERS
from baselines.controllers.design import Design, is_controller
from baselines.learning.recipe import Recipe
from baselines.policies.fitting import changes_between
from baselines.policies.inspection import is_pair
from baselines.policies.players import Player, Terms, prepare
from baselines.policies.prediction.policy import PredictivePolicy
from baselines.scoring.results import Result
from baselines.scoring.standings import Style
from baselines.storage import fingerprints
from baselines.tasks.access import Knowledge
from baselines.tasks.gym_source import is_gym_env
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Given, Task
from delay_gym import InputError, values
from delay_gym.settings.parsers import OBSERVATIONS

# With the option predict, these are the arguments of `PredictivePolicy`.
_PREDICTION = ("model", "step_size", "state_of", "time_per_step")


@dataclass(frozen=True, eq=False)
class ReadyPolicy(Contender):
    """A policy that exists already. The wrappers of `wrapped` are for one whose own are not known."""

    wrapped: object = None
    # Its place among the training seeds of its row.
    index: int = field(default=0, kw_only=True)
    count: int = field(default=1, kw_only=True)
    option_names: ClassVar[tuple[str, ...]] = ("privileged", "predict", *_PREDICTION)
    is_ready = True

    @cached_property
    def digest(self) -> fingerprints.Digest:
        # The files that a saved model is read from are watched.
        return fingerprints.Digest(repr((os.path.abspath(self.source), self.index)), certain=True)

    @property
    def is_kept(self) -> bool:
        # Neither of these is in the digest.
        return self.digest.certain and self.options.keys().isdisjoint({"model", "state_of"})

    def staleness(self) -> str | None:
        # A file is watched as it is read, and an object travels whole.
        return None

    def as_seed(self, index: int, count: int) -> Contender:
        files = self.options.get("statistics")
        if isinstance(files, list | tuple) and len(files) != count:
            raise values.refuse(f"{self.label}.statistics", files, f"one file for each model, {count} in all")
        return replace(self, index=index, count=count)

    def load(self) -> Any:
        files = self.options.get("statistics")
        return _opened(self.source, files[self.index] if isinstance(files, list | tuple) else files)

    def check(self, task: Task) -> None:
        values.known_keys(f"{self.label} option", self.options, [*task.policy_settings, *self.option_names])
        if "observation" in self.options:
            values.choice(f"{self.label}.observation", self.options["observation"], OBSERVATIONS)
        values.flag(f"{self.label}.privileged", self.options.get("privileged", False))
        self._predicting(None)

    def policy(self) -> Any:
        """Return what plays."""
        return self._predicting(self.load())

    def _predicting(self, policy: Any) -> Any:
        """Return the policy, behind a predictor if the options ask for one."""
        given = {name: self.options[name] for name in _PREDICTION if name in self.options}
        if not values.flag(f"{self.label}.predict", self.options.get("predict", False)):
            if given:
                raise InputError(f"the option {self.label}.{next(iter(given))} needs {self.label}.predict=true")
            return policy
        for name in ("model", "state_of"):
            if isinstance(text := given.get(name), str) and ":" in text and not is_gym_env(text):
                given[name] = values.import_object(f"{self.label}.{name}", text)
        return PredictivePolicy(policy, **given)

    def prepare(self, job: Job) -> Prepared:
        player = prepare(self.policy(), job.task, terms=Terms(self.wrapped, True, job.one_by_one))
        is_one_file = isinstance(self.options.get("statistics"), str | os.PathLike)
        if self.count > 1 and (is_one_file or player.profile.borrows_statistics):
            warnings.warn(
                f"{self.count} models play behind the same statistics, but each training has its own: give a file for "
                f"each, as in --option {self.label}.statistics=FIRST,SECOND, or a pair (model, env) for each",
                stacklevel=2,
            )
        return Prepared(player, self.options, _knowledge(player), privileged=self.options.get("privileged", False))

    def for_suite(self, timesteps: int | None) -> Contender:
        needed = "the suite needs a function that makes a policy for each: a train, or Tunable(lambda env: policy)"
        raise InputError(f"{self.source} is made for one task; {needed}")


class SavedRun(ReadyPolicy):
    kind = "run"

    def check(self, task: Task) -> None:
        self.trained_on()
        super().check(task)

    def trained_on(self) -> Given:
        recipe = Recipe.read(Path(self.source))
        return recipe.settings | ({"env": recipe.env} if recipe.env else {})

    def notes(self, result: Result, episodes: range) -> list[str]:
        """Say whether it gave the score that it logged at the end of its training, if it was scored in the same way."""
        word, name = ("cost", "cost") if "cost" in result.per_episode else ("return", "returns")
        try:
            logged = stored_runs.logged_mean(Path(self.source), episodes, name) if result.as_trained else None
        except InputError as error:
            return [f"{self.label}: the logged {word} cannot be checked: {error}"]
        if logged is None:
            return []
        is_same = math.isclose(logged, result.per_episode[name].mean(), rel_tol=1e-6)
        return [f"{self.label}: the logged {word} of {logged:.6g} is {'reproduced' if is_same else 'NOT reproduced'}"]


class SavedModel(ReadyPolicy):
    """A Stable-Baselines3 zip, or an RL Zoo folder."""

    kind = "model"
    option_names = (*ReadyPolicy.option_names, "statistics")

    def trained_on(self) -> Given | None:
        settings = self.load().settings
        return settings and settings.given()


@dataclass(frozen=True, eq=False)
class PythonObject(UsersObject, ReadyPolicy):
    """Any object that plays as it is."""

    kind = "object"

    @property
    def is_controller(self) -> bool:
        return is_controller(self.find()) and not self.options.get("predict")

    @property
    def style(self) -> Style | None:
        kind = type(self.find())
        return Style(kind.colour) if kind in CONTROLLERS.values() else None

    @property
    def stays_here(self) -> bool:
        return self.given is not None

    def staleness(self) -> str | None:
        return Contender.staleness(self) if self.given is None else None

    def check(self, task: Task) -> None:
        self.find()
        super().check(task)

    def load(self) -> Any:
        found = self.find()
        if is_pair(found) and isinstance(found[0], str | os.PathLike):
            return _opened(found[0]), found[1]
        return found() if isinstance(found, type) and not is_controller(found) else found

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        return task.design_of(self.load())

    def for_suite(self, timesteps: int | None) -> Contender:
        if self.is_controller:
            return super().for_suite(timesteps)
        return UsersLearner(self.label, self.source)


def _knowledge(player: Player) -> Knowledge:
    """Return what a ready-made policy was given. Only our own agents tell, and only of their own task."""
    own = player.profile
    if not isinstance(known := getattr(own.policy, "knowledge", None), Knowledge):
        return Knowledge()
    is_as_trained = not changes_between(own.policy.settings, player.paid) if player.paid else player.as_trained
    return known if is_as_trained else known._replace(model=None, practice=None)


def _opened(path: str | os.PathLike[str], statistics: Any = None) -> Any:
    from baselines.learning.agent import load_agent

    return load_agent(path, statistics=statistics)
