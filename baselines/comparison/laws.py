"""Contenders that are control laws: one of our controllers as it is, and ours or a user's tuned for each task."""

import warnings
from dataclasses import dataclass

from baselines.comparison.base import Contender, Job, Prepared, UsersObject
from baselines.comparison.leaks import played_of
from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.controllers.tunable import DEMANDS
from baselines.policies.inspection import is_privileged
from baselines.policies.players import Terms, prepare
from baselines.scoring.standings import Style
from baselines.scoring.tuning import tune_for
from baselines.tasks import seeds
from baselines.tasks.access import Knowledge, model_in, practice_in
from baselines.tasks.choosing import with_model
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task

TUNED = "tuned-"


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedController(Contender):
    law: type[Controller]
    # The episodes that were played beforehand, to choose it and its options.
    chosen_on: int = 0

    kind = "controller"
    is_controller = True

    @property
    def gist(self) -> str:
        return self.law.gist

    @property
    def style(self) -> Style:
        return Style(self.law.colour)

    @property
    def untuned(self) -> Design:
        return Design(self.law, self.options)

    def check(self, task: Task) -> None:
        # Whether a scheme fits depends on the point of a sweep, and is the cell's own concern.
        with warnings.catch_warnings(action="ignore"):
            self.untuned.build(with_model(task, self.source).settings())

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        return self.untuned

    def prepare(self, job: Job) -> Prepared:
        task = with_model(job.task, self.source)
        with played_of(seeds.TUNING_EPISODES) as played:
            design = self.design(with_model(job.practice, self.source), job.show_progress)
        return Prepared(prepare(design, task), design.options, _knowledge(job, self.chosen_on + played.total()))


class TunedController(NamedController):
    kind = "tuned"

    @property
    def style(self) -> Style:
        return Style(self.law.colour, "--")

    @property
    def untuned(self) -> Design:
        return Design(self.law, {key: value for key, value in self.options.items() if key not in DEMANDS})

    def _written_source(self) -> str:
        return TUNED + self.source

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        return self.design_with(task, self.tuned(task, show_progress))

    def tuned(self, task: Task, show_progress: bool) -> Options:
        return tune_for(self.law, task, self.options, show_progress=show_progress)

    def design_with(self, task: PlantTask, tuned: Options) -> Design:
        return Design(self.law, tuned)


class UsersTunable(UsersObject):
    """A `Tunable`, which stands on the controllers' side whatever it makes."""

    kind = "tuned"
    is_controller = True

    @property
    def _fixed(self) -> Options:
        return {key: value for key, value in self.options.items() if key not in DEMANDS}

    def check(self, task: Task) -> None:
        self.find().axes(self._fixed)

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        return self.design_with(task, self.tuned(task, show_progress))

    def tuned(self, task: Task, show_progress: bool) -> Options:
        return tune_for(self.find(), task, self.options, show_progress=show_progress)

    def design_with(self, task: PlantTask, tuned: Options) -> Design:
        return task.design_of(self.find(), tuned)

    def prepare(self, job: Job) -> Prepared:
        practice = job.practice
        with played_of(job.episodes) as leaked, played_of(seeds.TUNING_EPISODES) as played:
            gains = self.tuned(practice, job.show_progress)
        # It is made in the environment that it was tuned in, so that it cannot read more there than it may know.
        made = practice.made_by(self.find(), gains)
        player = prepare(made, job.task, terms=Terms(is_ranked=True, one_by_one=job.one_by_one))
        # Only our own environments have a model, and tell which episodes they play.
        knowledge = _knowledge(job, played.total()) if player.paid else Knowledge("none", "truth", False, False)
        if knowledge.model == "nominal" and job.access is None:
            # Its environment holds the true settings too, and we cannot see which it reads.
            knowledge = knowledge._replace(model=None, practice="truth" if played else None)
        return Prepared(player, gains, knowledge, privileged=is_privileged(self.find().make), leaked=len(leaked))


def _knowledge(job: Job, tuning_episodes: int) -> Knowledge:
    practice = practice_in(job.task, job.access) if tuning_episodes else "none"
    return Knowledge(model_in(job.task), practice, False, False, tuning_episodes)
