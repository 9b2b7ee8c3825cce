"""A comparison, or a sweep of them, from Python and from the command line alike."""

import contextlib
import dataclasses
import math
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.comparison import grid, running
from baselines.comparison.contenders import Contender, checked, split_label
from baselines.comparison.running import Findings
from baselines.comparison.scheduling import Workers
from baselines.controllers.base import Controller, Options
from baselines.learning.recipe import SCORE_FILE
from baselines.reporting import page, text
from baselines.reporting.context import Context
from baselines.reporting.plots import draw_comparison
from baselines.scoring import seeds as reserved
from baselines.scoring import standings
from baselines.scoring.environments import stack_of
from baselines.scoring.evaluation import scored_seeds
from baselines.scoring.players import split_wrappers
from baselines.scoring.task import DEFAULT_ENV, Task
from baselines.storage import folders
from baselines.storage.files import plain, read_record, write_csv
from delay_gym import InputError, values

RESULT_FILES = ["results.csv", "summary.csv", "report.html", "costs.png", "tracking.png"]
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

    @property
    def record(self) -> dict[str, object]:
        """What `--config` needs to repeat it."""
        policies = {
            "settings": self.task.given,
            "policies": [each.written for each in self.contenders],
            "options": self.options,
        }
        record = {
            "command": self.command,
            **policies,
            "episodes": len(self.episodes),
            "episode_seed": self.episodes.start,
        }
        if self.command == "evaluate":
            return record
        training = {
            "seed": self.training_seeds.start,
            "seeds": len(self.training_seeds),
            "presets": self.contenders[0].generation,
        }
        return record | {"vary": self.axes} | training


class Comparison:
    """Prints as a table under its verdict, and shows as one in a notebook.

    Attributes:
        summary: a dict for each policy, best first, with the columns of summary.csv.
        verdict: who won, by how much, how surely, and how far from the yardstick.
        failures, warnings: a line for each.
        out: the folder with the report, if there is one.
    """

    def __init__(self, findings: Findings, context: Context, out: Path | None) -> None:
        self._findings, self._context, self.out = findings, context, out
        self.failures, self.warnings, self.verdict = (
            findings.failures,
            findings.warnings,
            text.overall_verdict(findings.rankings),
        )
        self.summary = [{"policy": row["policy"], **_columns(point), **row} for point, row in self._rows()]

    def _rows(self) -> list[tuple[standings.Point, dict[str, Any]]]:
        return [
            (each.point, standings.summary_row(each, standing))
            for each in self._findings.rankings
            for standing in each.standings
        ]

    def __repr__(self) -> str:
        findings = self._findings
        lines = [
            text.as_text(findings.rankings, self._context),
            *findings.failures,
            *findings.warnings,
            *findings.notes,
        ]
        return "\n".join(lines + ([f"Results are in {self.out}; open {self.out / 'report.html'}"] if self.out else []))

    def _repr_html_(self) -> str:
        return page.fragment(self._findings.rankings, self.failures + self.warnings)

    def to_dict(self) -> dict[str, object]:
        summary = [{"point": point, **row} for point, row in self._rows()]
        told = {"failures": self.failures, "warnings": self.warnings, "notes": self._findings.notes}
        log = self._context.log and dataclasses.asdict(self._context.log.summary)
        return {
            "out": self.out,
            "verdict": self.verdict,
            "env": self._context.env_id,
            "summary": summary,
            "latency_log": log,
            **told,
        }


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
    **settings: Any,
) -> Comparison:
    """Does what `delay-gym compare` does.

    Args:
        policies: a label for each policy, or for a list with one policy per training seed. A policy is whatever
            `evaluate` or the command line takes. A list of names labels itself.
        env: an id or an environment. Policies of your own play behind its observation and action wrappers.
        seed: of the first episode.
        out: a folder for the report, the CSV files and the work that can be reused.
        options: by label: a controller's gains, an agent's hyperparameters, or the `observation` of a ready policy.
        seeds: how many times an agent such as "ppo" is trained.
    """
    bare, wrapped = split_wrappers(env)
    if wrapped is not None and (changing := stack_of(wrapped).intrusive):
        raise InputError(
            f"the wrapper {changing[0]} may change the episodes, and the controllers would play without it: give its "
            "effect as a setting, such as system_delay"
        )
    if not isinstance(policies, Mapping):
        policies = dict(map(split_label, [policies] if isinstance(policies, str) else policies))
    own = options or {}
    contenders = [
        _contender(str(label), each, own, wrapped)
        for label, listed in policies.items()
        for each in _members(label, listed)
    ]
    training = range(values.whole("seeds", seeds, 1, 1000))
    plan = Plan(
        "compare",
        Task(bare, settings),
        checked(contenders, own),
        scored_seeds(seed, episodes, MOST_EPISODES),
        training,
        {},
        own,
    )
    result = carry_out(
        plan, None if out is None else Path(out), Workers(values.whole("jobs", jobs, 1, 1024)), overwrite
    )
    text.warn_of(result.failures + result.warnings)
    return result


def _members(label: object, listed: object) -> Sequence[object]:
    if isinstance(listed, list | tuple) and not listed:
        raise values.refuse(f"policies[{label!r}]", listed, "a policy, or a list of at least one")
    return listed if isinstance(listed, list | tuple) else [listed]


def _contender(label: str, policy: object, options: Mapping[str, Options], wrapped: object) -> Contender:
    if isinstance(policy, str | os.PathLike):
        return dataclasses.replace(Contender.named(label, os.fspath(policy), options), wrapped=wrapped)
    own = values.known_keys(f"{label} option", options.get(label, {}), ["observation"])
    return Contender(
        label, "object", plain(policy), own, given=policy, wrapped=wrapped, theory=isinstance(policy, Controller)
    )


@contextlib.contextmanager
def workplace(out: Path | None, record: Mapping[str, object], files: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """`out`, locked and with its settings stored, or else a folder that goes away."""
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
        return
    with folders.held(out):
        folders.claim(out, record, files, overwrite)
        yield out


def carry_out(plan: Plan, out: Path | None, workers: Workers, overwrite: bool, notes: Sequence[str] = ()) -> Comparison:
    points = grid.points(plan.axes)
    running.check_size(
        len(points) * sum(len(plan.training_seeds) if each.is_trained_here else 1 for each in plan.contenders),
        len(plan.episodes),
    )
    tasks = [grid.task_at(plan.task, point) for point in points]
    for contender in plan.contenders:
        contender.check(tasks[0])
    cells = [
        cell
        for point, task in zip(points, tasks, strict=True)
        for cell in running.cells_at(point, task, plan.contenders, plan.training_seeds, plan.episodes)
    ]
    context = Context.of(plan.task, plan.record, [each.label for each in plan.contenders], list(plan.axes))
    with workplace(out, plan.record, RESULT_FILES, overwrite) as folder:
        findings = running.find(cells, folder, workers)
        findings.warnings.extend(f"warning: {doubt}" for doubt in _doubts_of_logs(tasks))
        findings.notes.extend([*notes, *_reproductions(plan, findings)])
        result = Comparison(findings, context, out)
        if out is not None:
            write_tables(out, findings, [each.label for each in plan.contenders])
            write_csv(out / "summary.csv", result.summary)
            pictures = draw_comparison(out, findings.rankings, context)
            page.write_report(
                out / "report.html", findings.rankings, context, findings.failures + findings.warnings, pictures
            )
    return result


def _doubts_of_logs(tasks: Sequence[Task]) -> list[str]:
    """They were said when the file was read, and belong in the report too."""
    logs = [(each.latency_trace, each.period) for each in (task.settings() for task in tasks) if each.latency_trace]
    return list(
        dict.fromkeys(
            f"latency_trace: {doubt}"
            for log, period in logs
            for doubt in (*log.summary.warnings, log.replay_doubt(period))
            if doubt
        )
    )


def _reproductions(plan: Plan, findings: Findings) -> list[str]:
    """Whether each run that was scored as at the end of its training gave the cost that it logged then."""
    notes, results = [], {each.label: each.entry.results for each in findings.rankings[0].standings}
    for run in (each for each in plan.contenders if each.kind == "run" and len(results.get(each.label, ())) == 1):
        (result,), logged = results[run.label], Path(run.source, SCORE_FILE)
        if result.as_trained and logged.exists():
            score = read_record(logged, ["cost", "episodes", "episode_seed"])
            if (score["episode_seed"], score["episodes"]) == (plan.episodes.start, len(plan.episodes)):
                verdict = (
                    "reproduced" if math.isclose(score["cost"], result.cost.mean(), rel_tol=1e-6) else "NOT reproduced"
                )
                notes.append(f"{run.label}: the logged cost of {score['cost']:.6g} is {verdict}")
    return notes


def write_tables(out: Path, findings: Findings, labels: list[str]) -> None:
    """results.csv, with the policies in the order in which they were named."""
    rows = [
        {"policy": standing.label, **_columns(ranking.point), **row}
        for ranking in findings.rankings
        for standing in sorted(ranking.standings, key=lambda each: labels.index(each.label))
        for row in standings.episode_rows(ranking, standing)
    ]
    write_csv(out / "results.csv", rows)


def _columns(point: standings.Point) -> dict[str, object]:
    """A varied setting keeps its name, unless a column of results has it."""
    return {
        f"{key}_setting" if key in ("computation_delay", "sample_period") else key: value
        for key, value in point.items()
    }
