"""A comparison, or a sweep of them, from Python and from the command line alike."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.comparison import grid, running
from baselines.comparison.base import Contender
from baselines.comparison.contenders import checked, split_label
from baselines.comparison.gym_comparing import GymPlan, carry_out_in_gym, options_of_policies
from baselines.comparison.kinds import PythonObject, named
from baselines.comparison.output import Comparison, point_columns
from baselines.comparison.running import Findings
from baselines.comparison.scheduling import Workers
from baselines.controllers.classic.discretisation import is_system
from baselines.controllers.law import Options
from baselines.learning import presets
from baselines.policies.entrant import UNFAIR
from baselines.policies.equipment import is_pair
from baselines.policies.players import split_wrappers
from baselines.policies.wrapper_check import refuse_other_task
from baselines.reporting import page, text
from baselines.reporting.context import Context
from baselines.reporting.plots import draw_comparison
from baselines.scoring import standings
from baselines.scoring.evaluation import scored_seeds
from baselines.storage.files import plain, write_csv
from baselines.storage.folders import workplace
from baselines.tasks import seeds as reserved
from baselines.tasks.environments import is_env, refuse_hidden, stack_of
from baselines.tasks.gym_source import GymSource, is_gym_env
from baselines.tasks.gym_task import GYM_SETTINGS, GymTask
from baselines.tasks.task import DEFAULT_ENV, Task
from delay_gym import InputError, values
from delay_gym.settings import NAMES

RESULT_FILES = ["results.csv", "summary.csv", "report.html", "costs.png", "tracking.png", "latency.png"]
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

    def __post_init__(self) -> None:
        values.flag("one_by_one", self.one_by_one)

    @property
    def record(self) -> dict[str, object]:
        """What `--config` needs to repeat it."""
        record = {
            "command": self.command,
            "settings": self.task.given,
            "policies": [each.written for each in self.contenders],
            "options": self.options,
            "episodes": len(self.episodes),
            "episode_seed": self.episodes.start,
        } | ({"one_by_one": True} if self.one_by_one else {})
        seeds = self.training_seeds
        training = {"vary": self.axes, "seed": seeds.start, "seeds": len(seeds), "presets": self.generation}
        return record if self.command == "evaluate" else record | training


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
    **settings: Any,
) -> Comparison:
    """Ranks policies on the same episodes, against each episode's yardstick, as `delay-gym compare` does.

    An episode's yardstick is the least cost that is possible in it, or else the least that is known. Any other
    Gymnasium environment has none: there your own policies are ranked by return, under the delays in `settings`.

    Args:
        policies: a label for each policy, or for a list with one policy per training seed. A policy is whatever
            `evaluate` or the command line takes. A list of names, such as ["pid", "lqr", "predictive", "mpc", "ppo"],
            labels itself. `evaluate` lists the controllers' names.
        env: an id or an environment. Its wrappers are for those of your policies that bring none of their own.
        episodes: how many each policy plays. seed: of the first; the others follow it.
        out: a folder for the report, the CSV files and the work that can be reused.
        options: by label: a controller's gains, an agent's hyperparameters, or a ready policy's `observation`
            and whether its training was `privileged`.
        seeds: how many times an agent such as "ppo" is trained.
        jobs: how many processes share the work.
        overwrite: replaces results in `out` that were made with other settings.
        one_by_one: never plays a policy of your own in a batch.
        vary: makes it a sweep. For each setting a list of values, or a range as in {"system_delay": "0:0.2:0.02"}.
        settings: changes to the environment's, such as system_delay=0.3.

    Returns:
        A `Comparison`: print it, or read its `summary`, a dict per policy, and its `verdict`, a sentence on who won
        and how surely.
    """
    is_gym = is_gym_env(env)
    bare, wrapped = (env, None) if is_gym else split_wrappers(env)
    if wrapped is not None:
        refuse_hidden((stack := stack_of(wrapped)).hidden)
        refuse_other_task(stack.settings, stack.layers, UNFAIR)
    written = [policies] if isinstance(policies, str) else policies
    labelled = policies.items() if isinstance(policies, Mapping) else map(split_label, written)
    every = options or {}
    own = options_of_policies(every) if is_gym else every
    contenders = [each for label, listed in labelled for each in _contenders(str(label), listed, own, wrapped)]
    training_seeds = range(values.whole("seeds", seeds, 1, 1000))
    scored = scored_seeds(seed, episodes, MOST_EPISODES)
    contenders = checked(contenders, own)
    axes = grid.parse_axes(vary or {}, GYM_SETTINGS if is_gym else NAMES)
    command = "sweep" if axes else "compare"
    folder = None if out is None else Path(out)
    workers = Workers(values.whole("jobs", jobs, 1, 1024))
    if is_gym:
        gym_plan = GymPlan(command, GymTask(GymSource(env), settings), contenders, scored, axes, every)
        result: Comparison = carry_out_in_gym(gym_plan, folder, workers, overwrite)
    else:
        plan = Plan(command, Task(bare, settings), contenders, scored, training_seeds, axes, own, one_by_one=one_by_one)
        result = carry_out(plan, folder, workers, overwrite)
    text.warn_of(result.failures + result.warnings)
    return result


def _contenders(label: str, listed: object, options: Mapping[str, Options], wrapped: object) -> Iterator[Contender]:
    if not (policies := listed if isinstance(listed, list | tuple) and not is_pair(listed) else [listed]):
        raise values.refuse(f"policies[{label!r}]", listed, "a policy, or a list of at least one")
    for policy in policies:
        if is_env(policy):
            raise InputError(f"policies[{label!r}] lists an environment: write a pair as the tuple (policy, env)")
        if isinstance(policy, str | os.PathLike):
            yield named(label, os.fspath(policy), options, wrapped=wrapped)
        else:
            given = policy[0] if is_pair(policy) else policy
            # `plain` would read a system as a plant.
            source = f"<{type(given).__name__}>" if is_system(given) else plain(given)
            yield PythonObject(label, source, options.get(label, {}), wrapped, policy)


def carry_out(plan: Plan, out: Path | None, workers: Workers, overwrite: bool, notes: Sequence[str] = ()) -> Comparison:
    points = grid.points(plan.axes)
    per_point = sum(len(plan.training_seeds) if each.is_trained_here else 1 for each in plan.contenders)
    running.check_size(len(points) * per_point, len(plan.episodes))
    tasks = [grid.task_at(plan.task, point) for point in points]
    for contender in plan.contenders:
        contender.check(tasks[0])
    cells = []
    for point, task in zip(points, tasks, strict=True):
        cells += running.cells_at(point, task, plan.contenders, plan.training_seeds, plan.episodes, plan.one_by_one)
    labels = [each.label for each in plan.contenders]
    context = Context.of(plan.task, plan.record, labels, list(plan.axes))
    with workplace(out, plan.record, RESULT_FILES, overwrite) as (folder, stage):
        findings = running.find(cells, folder, workers)
        logged = [plan.task] if grid.SCALED_LOG in plan.axes else tasks
        findings.warnings.extend(dict.fromkeys(doubt for task in logged for doubt in _doubts_of_log(task)))
        findings.notes.extend(notes)
        results = {each.label: each.entry.results for each in findings.rankings[0].standings}
        for contender in plan.contenders:
            if len(own := results.get(contender.label, [])) == 1:
                findings.notes.extend(contender.notes(own[0], plan.episodes))
        result = Comparison(findings, context, out)
        if out is not None:
            write_tables(stage, findings, labels, result.summary)
            pictures = draw_comparison(stage, findings.rankings, context)
            page.write_report(stage / "report.html", findings.rankings, context, findings.remarks, pictures)
    return result


def _doubts_of_log(task: Task) -> list[str]:
    """They were said when the file was read, and belong in the report too."""
    settings = task.settings()
    doubts = (*log.summary.warnings, log.replay_doubt(settings.period)) if (log := settings.latency_trace) else ()
    return [f"warning: latency_trace: {doubt}" for doubt in doubts if doubt]


def write_tables(out: Path, findings: Findings, labels: list[str], summary: Sequence[Mapping[str, object]]) -> None:
    """summary.csv, and results.csv with the policies in the order in which they were named."""
    rows = [
        {"policy": standing.label, **point_columns(ranking.point), **row}
        for ranking in findings.rankings
        for standing in sorted(ranking.standings, key=lambda each: labels.index(each.label))
        for row in standings.episode_rows(ranking, standing)
    ]
    write_csv(out / "results.csv", rows)
    write_csv(out / "summary.csv", summary)
