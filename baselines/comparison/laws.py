"""Contenders that are control laws: one of our controllers as it is, or tuned for each task."""

import warnings
from dataclasses import dataclass

from baselines.comparison.base import Contender, Job, Prepared
from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.policies.players import prepare
from baselines.scoring.standings import Style
from baselines.scoring.tuning import tune_for
from baselines.tasks.choosing import with_model
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task

TUNED = "tuned-"


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedController(Contender):
    law: type[Controller]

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
        design = self.design(task, job.show_progress)
        return Prepared(prepare(design, task), design.options)


class TunedController(NamedController):
    kind = "tuned"

    @property
    def style(self) -> Style:
        return Style(self.law.colour, "--")

    @property
    def untuned(self) -> Design:
        return Design(self.law, {key: value for key, value in self.options.items() if key != "delay_tolerance"})

    def _written_source(self) -> str:
        return TUNED + self.source

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        return Design(self.law, tune_for(self.law, task, self.options, show_progress=show_progress))
