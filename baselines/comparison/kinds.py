"""The kinds of contender: controllers, ways of training, and policies that exist already."""

import math
import os
import secrets
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from baselines.comparison import stored_runs
from baselines.comparison.base import Contender, Job, Prepared, is_privileged
from baselines.comparison.leaks import played_of
from baselines.comparison.snapshot import hashed
from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Controller
from baselines.controllers.classic.discretisation import is_system
from baselines.controllers.law import Options
from baselines.learning import learners, presets
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.policies.entrant import Terms
from baselines.policies.equipment import is_pair
from baselines.policies.lost_statistics import may_borrow_statistics
from baselines.policies.players import prepare
from baselines.scoring.results import Result
from baselines.scoring.tuning import tune_for
from baselines.storage import fingerprints
from baselines.storage.files import plain
from baselines.storage.progress import progress_bar
from baselines.tasks.task import Given, Task
from delay_gym import InputError, values
from delay_gym.settings.parsers import OBSERVATIONS

TUNED = "tuned-"


class NamedController(Contender):
    kind = "controller"
    is_controller = True

    @property
    def gist(self) -> str:
        return CONTROLLERS[self.source].gist

    def check(self, task: Task) -> None:
        # Whether a scheme fits depends on the point of a sweep, and is the cell's own concern.
        with warnings.catch_warnings(action="ignore"):
            CONTROLLERS[self.source](task.settings(), self.options)

    def prepare(self, job: Job) -> Prepared:
        task = job.snapshot.task
        options = self.tuned_options(task, job.show_progress)
        return Prepared(prepare(self.source, task, options), options)


class TunedController(NamedController):
    kind = "tuned"

    def check(self, task: Task) -> None:
        own = {key: value for key, value in self.options.items() if key != "delay_tolerance"}
        NamedController.check(replace(self, options=own), task)

    def _written_source(self) -> str:
        return TUNED + self.source

    def tuned_options(self, task: Task, show_progress: bool) -> Options:
        return tune_for(self.source, task, self.options, show_progress=show_progress)


@dataclass(frozen=True, eq=False)
class Learner(Contender):
    """One of our agents, which is trained for each task and seed."""

    generation: int = presets.GENERATION
    kind = "agent"
    is_trained_here = True

    @property
    def algorithm(self) -> str:
        return self.source.partition("-")[0]

    @property
    def gist(self) -> str:
        return learners.GISTS[self.algorithm]

    def check(self, task: Task) -> None:
        presets.hyperparameters(self.source, self.options, self.generation)

    def for_suite(self, timesteps: int | None) -> Contender:
        return replace(self, options={"timesteps": timesteps}) if timesteps else self

    def fingerprint(self, job: Job) -> str:
        return hashed(presets.hyperparameters(self.source, self.options, self.generation))

    def prepare(self, job: Job) -> Prepared:
        from baselines.learning.agent import open_run
        from baselines.learning.training import train

        asked = self.source, job.snapshot.task, job.training_seed, self.options, self.generation
        untuned = Recipe.of(*asked, tuned=False)
        run = stored_runs.folder_for(self.source, untuned, job)
        if resumed := (run / RUN_FILE).exists():
            recipe = replace(untuned, hyperparameters=Recipe.read(run).hyperparameters)
        else:
            shutil.rmtree(run, ignore_errors=True)
            recipe = Recipe.of(*asked)
            stored_runs.note_inputs(run, job)
            recipe.write(run)
        total = recipe.hyperparameters["timesteps"]
        noted = job.inputs.copy()

        def on_progress(done: int) -> None:
            nonlocal noted
            bar.update(min(done, total) - bar.n)
            if job.inputs != noted:
                noted = job.inputs.copy()
                stored_runs.note_inputs(run, job)

        with progress_bar(f"training {self.label}", total, "steps", job.show_progress) as bar:
            progress = train(run, on_progress, recipe=recipe)
        agent = open_run(run, recipe)
        return Prepared(prepare(agent, agent.recipe.task), self.options, progress.seconds, resumed=resumed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trainer(Contender):
    """A user's train(env_id, settings, seed), which returns a policy."""

    train: Any
    kind = "trainer"
    is_trained_here = True
    is_watched = True

    @cached_property
    def digest(self) -> fingerprints.Digest:
        """Taken by the client, with the cell's name, before the cell is sent."""
        return fingerprints.digest(self.train)

    @property
    def is_certain(self) -> bool:
        return self.digest.certain

    def fingerprint(self, job: Job) -> str:
        return hashed(self.digest.text, job.one_by_one) if self.is_certain else secrets.token_hex()

    def staleness(self) -> str | None:
        """Modules, and the functions in them, travel by their names."""
        if fingerprints.digest(self.train) != self.digest:
            return f"a worker holds another copy of {self.label}, or of what it imports, than this process"
        return None

    def prepare(self, job: Job) -> Prepared:
        task = job.snapshot.task
        settings = plain(task.given)
        if not task.env_id.startswith("DelayedPlant"):
            # The id names it.
            settings.pop("plant", None)
        with played_of(job.episodes) as leaked:
            policy = self.train(task.env_id, settings, job.training_seed)
        player = prepare(policy, task, terms=Terms(is_ranked=True, one_by_one=job.one_by_one))
        functions = self.train, getattr(self.train, "func", None)
        return Prepared(player, {}, privileged=any(map(is_privileged, functions)), leaked=len(leaked))


@dataclass(frozen=True, eq=False)
class ReadyPolicy(Contender):
    """A policy that exists already. The wrappers of `wrapped` are for one whose own are not known."""

    wrapped: object = None
    # Its place among the training seeds of its row.
    index: int = field(default=0, kw_only=True)
    count: int = field(default=1, kw_only=True)
    option_names: ClassVar[tuple[str, ...]] = ("observation", "privileged")
    may_share_label = True
    # It may depend on anything, and scoring it is quick.
    is_kept = False

    def __post_init__(self) -> None:
        values.known_keys(f"{self.label} option", self.options, self.option_names)

    def as_seed(self, index: int, count: int) -> Contender:
        files = self.options.get("statistics")
        if isinstance(files, list | tuple) and len(files) != count:
            raise values.refuse(f"{self.label}.statistics", files, f"one file for each model, {count} in all")
        return replace(self, index=index, count=count)

    def load(self) -> Any:
        files = self.options.get("statistics")
        return _opened(self.source, files[self.index] if isinstance(files, list | tuple) else files)

    def warn_of_shared_statistics(self, policy: Any) -> None:
        is_one_file = isinstance(self.options.get("statistics"), str | os.PathLike)
        if self.count > 1 and (is_one_file or (self.wrapped and may_borrow_statistics(policy, self.wrapped))):
            warnings.warn(
                f"{self.count} models play behind the same statistics, but each training has its own: give a file for "
                f"each, as in --option {self.label}.statistics=FIRST,SECOND, or a pair (model, env) for each",
                stacklevel=2,
            )

    def check(self, task: Task) -> None:
        if "observation" in self.options:
            values.choice(f"{self.label}.observation", self.options["observation"], OBSERVATIONS)
        values.flag(f"{self.label}.privileged", self.options.get("privileged", False))

    def own_task(self, task: Task) -> Task:
        """With the observation that its options ask for."""
        return Task(task, {key: value for key, value in self.options.items() if key == "observation"})

    def prepare(self, job: Job) -> Prepared:
        policy = self.load()
        self.warn_of_shared_statistics(policy)
        player = prepare(policy, self.own_task(job.snapshot.task), terms=Terms(self.wrapped, True, job.one_by_one))
        return Prepared(player, self.options, privileged=self.options.get("privileged", False))

    def for_suite(self, timesteps: int | None) -> Contender:
        needed = "the suite needs a function that makes a policy for each: module:function"
        raise InputError(f"{self.source} is made for one task; {needed}")


class SavedRun(ReadyPolicy):
    kind = "run"

    def check(self, task: Task) -> None:
        self.trained_on()
        super().check(task)

    def trained_on(self) -> Given:
        return Recipe.read(Path(self.source)).settings

    def notes(self, result: Result, episodes: range) -> list[str]:
        """If it was scored as at the end of its training, whether it gave the cost that it logged then."""
        try:
            logged = stored_runs.logged_cost(Path(self.source), episodes) if result.as_trained else None
        except InputError as error:
            return [f"{self.label}: the logged cost cannot be checked: {error}"]
        if logged is None:
            return []
        verdict = "reproduced" if math.isclose(logged, result.cost.mean(), rel_tol=1e-6) else "NOT reproduced"
        return [f"{self.label}: the logged cost of {logged:.6g} is {verdict}"]


class SavedModel(ReadyPolicy):
    """A Stable-Baselines3 zip, or an RL Zoo folder."""

    kind = "model"
    option_names = ("observation", "privileged", "statistics")

    def trained_on(self) -> Given | None:
        settings = self.load().settings
        return settings and settings.given()


@dataclass(frozen=True, eq=False)
class PythonObject(ReadyPolicy):
    """The object `given`, or else the one that `source` names as module:object."""

    given: Any = None
    kind = "object"

    @property
    def identity(self) -> object:
        return self.source, id(self.given)

    @property
    def is_controller(self) -> bool:
        return isinstance(self.given, Controller) or is_system(self.find())

    @property
    def stays_here(self) -> bool:
        return self.given is not None

    def find(self) -> Any:
        return values.import_object("policy", self.source) if self.given is None else self.given

    def check(self, task: Task) -> None:
        self.find()
        super().check(task)

    def load(self) -> Any:
        found = self.find()
        if is_pair(found) and isinstance(found[0], str | os.PathLike):
            return _opened(found[0]), found[1]
        return found() if isinstance(found, type) else found

    def for_suite(self, timesteps: int | None) -> Contender:
        if self.is_controller:
            return super().for_suite(timesteps)
        return Trainer(self.label, self.source, train=values.import_object("train", self.source))


def _opened(path: str | os.PathLike[str], statistics: Any = None) -> Any:
    from baselines.learning.agent import load_agent

    return load_agent(path, statistics=statistics)


def named(
    label: str,
    source: str,
    options: Mapping[str, Options],
    generation: int = presets.GENERATION,
    wrapped: object = None,
) -> Contender:
    """`options` maps labels, or a learner's algorithm, to their options."""
    own = {**options.get(label, {})}
    if source in CONTROLLERS:
        return NamedController(label, source, own)
    if source.removeprefix(TUNED) in CONTROLLERS:
        return TunedController(label, source.removeprefix(TUNED), own)
    if source in presets.AGENTS:
        return Learner(label, source, {**options.get(source.partition("-")[0], {}), **own}, generation)
    if (path := Path(source)).exists():
        is_model = path.is_file() or (not (path / RUN_FILE).exists() and any(path.glob("*/args.yml")))
        return (SavedModel if is_model else SavedRun)(label, source, own, wrapped)
    if os.path.isfile(f"{source}.zip"):
        return SavedModel(label, f"{source}.zip", own, wrapped)
    if ":" in source:
        return PythonObject(label, source, own, wrapped)
    if source.endswith(".zip"):
        raise InputError(f"unknown policy {source!r}: there is no such file")
    names = (*CONTROLLERS, *(TUNED + name for name in CONTROLLERS), *presets.AGENTS)
    raise InputError(
        f"unknown policy {source!r}{values.suggestion(source, names)}; known: {', '.join(CONTROLLERS)}, "
        f"tuned-<controller>, {', '.join(learners.NAMES)}, <agent>-<{'|'.join(presets.VARIANTS)}>, a run's folder, "
        "an RL Zoo folder, a model.zip, module:object"
    )
