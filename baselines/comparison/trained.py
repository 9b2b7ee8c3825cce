"""Our own learners as contenders, which are trained for each task and seed."""

import shutil
from dataclasses import dataclass, replace

from baselines.comparison import stored_runs
from baselines.comparison.base import Contender, Job, Prepared
from baselines.learning import learners, presets
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.policies.players import prepare
from baselines.scoring.standings import Style
from baselines.storage.progress import progress_bar
from baselines.tasks.choosing import with_model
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

    def check(self, task: Task) -> None:
        with_model(task, self.source)
        presets.hyperparameters(self.source, self.options, self.generation)

    def for_suite(self, timesteps: int | None) -> Contender:
        return replace(self, options={"timesteps": timesteps}) if timesteps else self

    def fingerprint(self, job: Job) -> object:
        return presets.hyperparameters(self.source, self.options, self.generation)

    def prepare(self, job: Job) -> Prepared:
        from baselines.learning.agent import open_run
        from baselines.learning.training import train

        asked = self.source, with_model(job.task, self.source), job.training_seed, self.options, self.generation
        untuned = Recipe.of(*asked, tuned=False)
        run = stored_runs.folder_for(self.source, untuned, job)
        trained_at = stored_runs.made_at(run) if (run / RUN_FILE).exists() else None
        if trained_at:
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
        curve = tuple((point.timesteps, point.cost) for point in progress.curve)
        player = prepare(agent, agent.recipe.task)
        return Prepared(player, self.options, progress.seconds, trained_at=trained_at, curve=curve)
