"""Our own learners as contenders, which are trained for each task and seed."""

import os
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from baselines.comparison import stored_runs
from baselines.comparison.base import Contender, Job, Prepared
from baselines.learning import learners, presets
from baselines.learning.grounds.gym_teacher import teacher_digest
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.policies.players import prepare
from baselines.scoring.standings import Style
from baselines.storage.progress import progress_bar
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task


@dataclass(frozen=True, eq=False)
class OwnLearner(Contender):
    """One of our agents, which is trained for each task and seed."""

    generation: int = presets.GENERATION
    kind = "agent"
    is_trained_here = True

    @property
    def algorithm(self) -> str:
        return self.source.partition("-")[0]

    @property
    def gist(self) -> str:
        return learners.LISTED[self.algorithm].gist

    @property
    def style(self) -> Style:
        return presets.style_of(self.source)

    @property
    def stays_here(self) -> bool:
        return not isinstance(self.options.get("teacher", ""), str | os.PathLike)

    def check(self, task: Task) -> None:
        if isinstance(task, PlantTask):
            presets.choose(self.source, self.options, self.generation)
        else:
            with warnings.catch_warnings(action="ignore"):
                Recipe.of(self.source, task, 0, self._options(task), self.generation)

    def for_suite(self, timesteps: int | None) -> Contender:
        return replace(self, options={"timesteps": timesteps}) if timesteps else self

    def fingerprint(self, job: Job) -> object:
        task = job.task
        return presets.hyperparameters(self.source, self._options(task), self.generation, task) | self._teacher(task)

    def _options(self, task: Task) -> Mapping[str, Any]:
        if isinstance(teacher := self.options.get("teacher"), str | os.PathLike):
            return {**self.options, "teacher": os.fspath(teacher).replace("{env}", task.env_id)}
        return self.options

    def _teacher(self, task: Task) -> dict[str, str]:
        """Return what stands for the option `teacher` in a name: a path or a description would not tell a change."""
        if (teacher := self._options(task).get("teacher")) is None:
            return {}
        if task.env_id not in self._teacher_digests:
            self._teacher_digests[task.env_id] = teacher_digest(teacher)
        return {"teacher": self._teacher_digests[task.env_id]}

    @cached_property
    def _teacher_digests(self) -> dict[str, str]:
        return {}

    def prepare(self, job: Job) -> Prepared:
        from baselines.learning.agent import open_run
        from baselines.learning.training import train

        asked = self.source, job.task, job.training_seed, self._options(job.task), self.generation
        untuned = Recipe.of(*asked, tuned=False, access=job.access)
        run = stored_runs.folder_for(self.source, untuned, job, teacher := self._teacher(job.task))
        trained_at = stored_runs.made_at(run) if (run / RUN_FILE).exists() else None
        if trained_at:
            # An object is not stored.
            given = {name: untuned.hyperparameters[name] for name in teacher}
            recipe = replace(untuned, hyperparameters={**Recipe.read(run).hyperparameters, **given})
        else:
            shutil.rmtree(run, ignore_errors=True)
            recipe = Recipe.of(*asked, access=job.access)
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
        curve = tuple((point["timesteps"], point[job.task.curve_measure]) for point in progress.curve)
        player = prepare(agent, agent.recipe.task)
        return Prepared(player, self.options, agent.knowledge, progress.seconds, trained_at=trained_at, curve=curve)
