"""A comparison, or a sweep of them, from Python and from the command line alike."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from baselines.comparison import grid, running
from baselines.comparison.base import Contender
from baselines.comparison.contenders import checked, contenders_of, palette_of, split_label
from baselines.comparison.measures import measure_of
from baselines.comparison.output import Comparison, write_tables
from baselines.comparison.scheduling import Workers
from baselines.comparison.trained import OwnLearner
from baselines.controllers.law import Options
from baselines.learning import presets
from baselines.policies.players import refuse_unfair
from baselines.reporting import text
from baselines.reporting.aggregate_view import PAPER_FILES
from baselines.reporting.figures import with_pdfs
from baselines.reporting.learning_plot import LEARNING_FILES
from baselines.scoring.evaluation import scored_seeds
from baselines.storage.files import plain
from baselines.storage.folders import stored_settings, workplace
from baselines.tasks import seeds as reserved
from baselines.tasks.access import Access, checked_access, practice_task, told_settings
from baselines.tasks.choosing import task_in, tasks_in
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from baselines.tasks.task import ENV, Task
from delay_gym import InputError, values

_FILES = ["results.csv", "summary.csv", "report.html", "costs.png", "returns.png", "tracking.png", "latency.png"]
_FILES = with_pdfs([*_FILES, "sensitivity.png", *LEARNING_FILES, *PAPER_FILES])
MOST_EPISODES = 100_000


@dataclass(frozen=True)
class Plan:
    command: str
    task: Task
    contenders: list[Contender]
    episodes: range
    training_seeds: range = range(1)
    axes: grid.Axes = field(default_factory=dict)
    options: Mapping[str, Options] = field(default_factory=dict)
    generation: int = presets.GENERATION
    one_by_one: bool = False
    # With several environments, the task in each by its id. `task` is the first.
    worlds: Mapping[str, Task] = field(default_factory=dict)
    access: Access | None = None

    def __post_init__(self) -> None:
        checked_access(self.access, self.task)
        if self.access == "truth" and (name := next((key for key in self.axes if key.startswith("nominal")), None)):
            raise InputError(f'access="truth" drops nominal, so varying {name} would change nothing')
        values.flag("one_by_one", self.one_by_one)

    def _stated_task(self) -> dict[str, object]:
        if not self.worlds:
            return self.task.record
        # What differs among them comes with the ids.
        first, *others = (plain(each.record["settings"]) for each in self.worlds.values())
        shared = [name for name, value in first.items() if all(each.get(name) == value for each in others)]
        settings = {name: self.task.given[name] for name in shared}
        return self.task.record | {"env": list(self.worlds), "settings": settings}

    def task_at(self, point: dict[str, object]) -> Task:
        varied = {name: value for name, value in point.items() if name != ENV}
        task = grid.task_at(self.worlds[str(point[ENV])] if self.worlds else self.task, varied)
        return task.changed(**told_settings(task, self.access))

    @property
    def record(self) -> dict[str, object]:
        """What `--config` needs to repeat it."""
        record = {
            "command": self.command,
            **self._stated_task(),
            "policies": [each.written for each in self.contenders],
            "options": self.options,
            "episodes": len(self.episodes),
            "episode_seed": self.episodes.start,
        } | ({"one_by_one": True} if self.one_by_one else {})
        record |= {"access": self.access} if self.access else {}
        seeds = self.training_seeds
        training = {"seed": seeds.start, "seeds": len(seeds), "presets": self.generation}
        # In our own environments these are always stored, as they were by every release.
        is_stated = isinstance(self.task, PlantTask) or any(each.is_trained_here for each in self.contenders)
        return record if self.command == "evaluate" else record | {"vary": self.axes} | (training if is_stated else {})


def compare(
    policies: Mapping[str, Any] | Sequence[str],
    env: Any = DEFAULT_ENV,
    *,
    episodes: int = 100,
    seed: int = reserved.REPORTING,
    out: str | os.PathLike[str] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: int = 1,
    jobs: int = 1,
    overwrite: bool = False,
    one_by_one: bool = False,
    vary: Mapping[str, Any] | None = None,
    access: Access | None = None,
    **settings: Any,
) -> Comparison:
    """Rank policies on the same episodes, and say who wins and how surely.

    In our environments each episode gets a score from 0 to 1: the least cost that is possible in it, or else the least
    that is known, divided by the policy's cost. In any other Gymnasium environment, policies are ranked by their return
    under the delays in `settings`.

    Args:
        policies: a dict from labels to policies, or a list of names. A policy is anything that `evaluate` takes, a
            tuned controller such as "tuned-pid", one of our learners such as "ppo", the path of a model or a run, a
            `baselines.Tunable` or a `baselines.Learner`. A list of policies makes one row, with one for each training
            seed. In a sweep, a dict holds a policy for each varied value.
        env: an environment or its id. Its wrappers are used for those of your policies that bring none of their own.
            With a list of ids, the comparison is made in each.
        episodes: how many episodes each policy plays.
        seed: the seed of the first episode, which the others follow. Keep your training seeds below the default.
        out: a folder for report.html, the figures, the CSV files and the work that can be reused. By default nothing
            is kept.
        options: a dict for each label, with a controller's options, a learner's hyperparameters, or a ready-made
            policy's `observation` mode and whether its training was `privileged`. A policy that is tuned also takes
            the `max_sensitivity` and `delay_tolerance` of `baselines.tune`.
        seeds: how many times each learner is trained.
        jobs: how many processes share the work.
        overwrite: whether to replace results in `out` that were made with other settings.
        one_by_one: whether to play your own policies one episode at a time, and never in a batch.
        vary: a list of values for each setting that is to be swept, or a range such as "0:0.2:0.02".
        access: what policies may know if the setting `nominal` differs from the truth. With "model" all are designed,
            tuned and trained on the nominal model, and with "truth" on the truth. By default controllers are designed
            on the model, while tuning and training play the truth. All are scored on the truth.
        **settings: changes to the environment's settings, such as `system_delay=0.3`. Times are in seconds.
            `help(delay_gym.Settings)` lists them.

    Returns:
        A `baselines.Comparison`. Print it for the verdict and a table, or read its `summary`, a dict for each policy.

    Example:
        >>> import baselines
        >>> mine = lambda observation: [-0.2 * observation[0] - 0.4 * observation[1]]
        >>> result = baselines.compare({"mine": mine, "lqr": "lqr"}, episodes=10, system_delay=0.3)
        >>> print(result.verdict)
        lqr beats mine: ...
    """
    worlds = tasks_in(env, settings) if isinstance(env, list | tuple) else {}
    task, wrapped = (next(iter(worlds.values())), None) if worlds else task_in(env, settings)
    if wrapped is not None:
        refuse_unfair(wrapped)
    written = [policies] if isinstance(policies, str) else policies
    labelled = policies.items() if isinstance(policies, Mapping) else map(split_label, written)
    own = options or {}
    training_seeds = range(values.whole("seeds", seeds, 1, 1000))
    scored = scored_seeds(seed, episodes, MOST_EPISODES)
    axes = grid.parse_axes(vary or {}, task.setting_names)
    command = "sweep" if axes else "compare"
    folder = None if out is None else Path(out)
    generation = begun_with(folder, command, overwrite)["presets"]
    contenders = [
        replace(each, generation=generation) if isinstance(each, OwnLearner) else each
        for label, listed in labelled
        for each in contenders_of(str(label), listed, own, wrapped)
    ]
    plan = Plan(
        command,
        task,
        checked(contenders, own),
        scored,
        training_seeds,
        axes,
        own,
        generation,
        one_by_one,
        worlds,
        access,
    )
    workers = Workers(values.whole("jobs", jobs, 1, 1024))
    result = carry_out(plan, folder, workers, overwrite)
    text.warn_of(result.failures + result.warnings)
    return result


def begun_with(out: Path | None, command: str, overwrite: bool) -> dict[str, Any]:
    """Return the settings of the work that goes on in `out`. It keeps the "presets" of the release that began it."""
    stored = {} if overwrite or out is None else stored_settings(out)
    return {"presets": 1} | stored if stored.get("command") == command else {"presets": presets.GENERATION}


def carry_out(plan: Plan, out: Path | None, workers: Workers, overwrite: bool, notes: Sequence[str] = ()) -> Comparison:
    worlds: grid.Axes = {ENV: list(plan.worlds)} if plan.worlds else {}
    points = grid.points(worlds | plan.axes)
    line_ups = [[each for contender in plan.contenders for each in contender.at(point)] for point in points]
    every = [each for taking_part in line_ups for each in taking_part]
    running.check_size(
        sum(len(plan.training_seeds) if each.is_trained_here else 1 for each in every), len(plan.episodes)
    )
    tasks = [plan.task_at(point) for point in points]
    for task in tasks:
        # What cannot be played is refused before any long work.
        practice_task(task, plan.access)
    firsts = {each: task for taking_part, task in zip(line_ups[::-1], tasks[::-1], strict=True) for each in taking_part}
    for contender, task in reversed(firsts.items()):
        contender.check(task)
    cells = []
    for point, task, taking_part in zip(points, tasks, line_ups, strict=True):
        cells += running.cells_at(
            point, task, taking_part, plan.training_seeds, plan.episodes, plan.one_by_one, plan.access
        )
    measure = measure_of(plan.task)
    with workplace(out, plan.record, _FILES, overwrite) as (folder, stage):
        findings = running.find(cells, folder, workers, measure)
        logged = [plan.task] if grid.SCALED_LOG in plan.axes else tasks
        findings.warnings.extend(dict.fromkeys(f"warning: {each}" for task in logged for each in task.warnings()))
        findings.notes.extend(notes)
        results = {each.label: each.entry.results for each in findings.rankings[0].standings}
        for contender in plan.contenders:
            if len(own := results.get(contender.label, [])) == 1:
                findings.notes.extend(contender.notes(own[0], plan.episodes))
        stated = plan.task.changed(**told_settings(plan.task, plan.access))
        report = measure.report(
            stated, points, findings.rankings, palette_of(plan.contenders), findings.who_failed, plan.worlds
        )
        result = Comparison(findings, report, out)
        if out is not None:
            write_tables(stage, findings, report.palette.labels, result.summary)
            report.write(stage, findings.remarks, plan.record)
    return result
