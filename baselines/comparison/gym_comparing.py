"""A comparison, or a sweep of them, in somebody else's environment: by return, against no delay and random play."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from baselines.comparison import grid, running
from baselines.comparison.base import Contender
from baselines.comparison.gym_cells import GymCell, GymContender, GymSnapshot
from baselines.comparison.kinds import PythonObject, SavedModel
from baselines.comparison.output import Comparison, point_columns
from baselines.comparison.running import Findings
from baselines.comparison.scheduling import Workers, run_cells
from baselines.comparison.snapshot import hashed
from baselines.controllers.law import Options
from baselines.policies.gym_play import Returns, not_for_gym
from baselines.reporting import page
from baselines.reporting.gym_plots import draw_returns
from baselines.reporting.gym_view import GymView
from baselines.scoring import gym_standings
from baselines.scoring.gym_standings import GymRanking, Row
from baselines.scoring.standings import Point
from baselines.storage.files import write_csv
from baselines.storage.folders import workplace
from baselines.tasks.gym_task import DELAYS, EVERY, WRAPPERS_OWN, GymTask
from delay_gym import values

_RESULT_FILES = ["results.csv", "summary.csv", "report.html", "returns.png", "latency.png"]
_UNDELAYED = {"delay": "none"}


def options_of_policies(options: Mapping[str, Options]) -> dict[str, Options]:
    """Those that say how a policy is opened. `observe_actions` is a setting of its task."""
    for label, own in options.items():
        values.known_keys(f"{label} option", own, ("observe_actions", "statistics"))
    return {label: {key: own[key] for key in own if key != "observe_actions"} for label, own in options.items()}


@dataclass(frozen=True)
class GymPlan:
    command: str
    task: GymTask
    contenders: list[Contender]
    episodes: range
    axes: grid.Axes
    options: Mapping[str, Options]

    @property
    def record(self) -> dict[str, object]:
        """What `--config` needs to repeat it."""
        given = self.task.given
        return {
            "command": self.command,
            "env": self.task.source.name,
            "settings": {name: value for name, value in given.items() if name not in WRAPPERS_OWN},
            **{name: given.get(name) for name in WRAPPERS_OWN},
            "policies": [each.written for each in self.contenders],
            "options": self.options,
            "episodes": len(self.episodes),
            "episode_seed": self.episodes.start,
            "vary": self.axes,
        }


class GymComparison(Comparison):
    """For an environment that is not ours, `summary` has returns, and `tolerated` the largest delay of each policy."""

    def __init__(self, findings: Findings, view: GymView, out: Path | None) -> None:
        self._view = view
        rows = [(each.point, gym_standings.summary_row(each, row)) for each in view.rankings for row in each.rows]
        self._hold(findings, rows, view.verdict(), view.task.source.name, view.task.log, out)
        self.tolerated = view.tolerated()

    def __repr__(self) -> str:
        return self._findings.below(self._view.as_text(), self.out)

    def _repr_html_(self) -> str:
        return self._view.fragment(self._findings.remarks)

    def to_dict(self) -> dict[str, object]:
        return super().to_dict() | {"tolerated": self.tolerated}


class _Cells:
    """Makes one cell for each policy and task, however many points need it."""

    def __init__(self, plan: GymPlan) -> None:
        self._episodes = plan.episodes
        self.made: dict[tuple[Contender, str], GymCell] = {}

    def of(self, contender: GymContender, task: GymTask, point: Point) -> GymCell:
        if (key := (contender, hashed(task.in_effect))) not in self.made:
            ready = contender.ready
            seed = ready.index if ready and ready.count > 1 else None
            self.made[key] = GymCell(point, GymSnapshot.of_gym(task), contender, seed, self._episodes)
        return self.made[key]


@dataclass(frozen=True)
class _Trial:
    """The cells behind one model's numbers at one point. An environment that came with a delay has no undelayed one."""

    played: GymCell
    undelayed: GymCell | None
    random: GymCell


def _entered(plan: GymPlan) -> Iterator[GymContender]:
    for each in plan.contenders:
        if not isinstance(each, SavedModel | PythonObject):
            raise not_for_gym(each.source, plan.task)
        yield GymContender(each.label, each.source, each.options, ready=each)


def _trials(plan: GymPlan, point: Point, task: GymTask, entered: list[GymContender], cells: _Cells) -> Iterator[_Trial]:
    random = cells.of(entered[-1], task.without(*DELAYS, *WRAPPERS_OWN, "chunk"), _UNDELAYED)
    for contender in entered[:-1]:
        shown = plan.options.get(contender.label, {}).get("observe_actions")
        own = task if shown is None else task.changed(observe_actions=shown).checked()
        played = cells.of(contender, own, point)
        at_once = own.without(*DELAYS)
        if EVERY in point:
            at_once = at_once.changed(chunk=own.given["chunk"] | {"every": 1})
        undelayed = None if task.source.is_delayed else cells.of(contender, at_once, _UNDELAYED)
        yield _Trial(played, undelayed, random)


def _rows(trials: Sequence[_Trial], results: Mapping[GymCell | None, Returns]) -> Iterator[Row]:
    for label in dict.fromkeys(each.played.contender.label for each in trials):
        if done := [each for each in trials if each.played.contender.label == label and each.played in results]:
            has_undelayed = all(each.undelayed in results for each in done)
            yield Row.of(
                label,
                [each.played.training_seed for each in done],
                [results[each.played] for each in done],
                [results[each.undelayed] for each in done] if has_undelayed else None,
                results.get(done[0].random),
            )


def carry_out_in_gym(plan: GymPlan, out: Path | None, workers: Workers, overwrite: bool) -> GymComparison:
    points = grid.points(plan.axes)
    running.check_size(len(points) * len(plan.contenders), len(plan.episodes))
    entered = [*_entered(plan), GymContender("the random policy", "random")]
    tasks = [GymTask(plan.task.source, grid.settings_at(plan.task.given, point)).checked() for point in points]
    made = _Cells(plan)
    trials = [list(_trials(plan, point, task, entered, made)) for point, task in zip(points, tasks, strict=True)]
    # The users' policies go first, since it is they that may fail.
    cells = sorted(made.made.values(), key=lambda cell: cell.contender.ready is None)
    with workplace(out, plan.record, _RESULT_FILES, overwrite) as (folder, stage):
        outcomes, reused = run_cells(cells, folder, workers)
        done = [(cell, each) for cell, each in zip(cells, outcomes, strict=True) if isinstance(each, Returns)]
        results: dict[GymCell | None, Returns] = dict(done)
        rankings = [
            GymRanking.of(point, task.is_delayed or EVERY in point, rows)
            for point, task, own in zip(points, tasks, trials, strict=True)
            if (rows := list(_rows(own, results)))
        ]
        failures, tracebacks = running.failures_of(cells, outcomes, is_fatal=not rankings)
        logged = [plan.task] if grid.SCALED_LOG in plan.axes else tasks
        doubts = [f"latency_trace: {doubt}" for task in logged if task.log for doubt in task.log.summary.warnings]
        doubts += [doubt for task in logged for doubt in task.doubts()]
        warned = [*running.warnings_of(done), *(f"warning: {doubt}" for doubt in dict.fromkeys(doubts))]
        kept = [cell for cell, was in zip(cells, reused, strict=True) if was]
        findings = Findings([], failures, warned, running.reuse_notes(kept), tracebacks, [cell.title for cell in kept])
        labels = list(dict.fromkeys(each.label for each in plan.contenders))
        view = GymView(
            plan.task, points, rankings, labels, EVERY in plan.axes or any(task.is_delayed for task in tasks)
        )
        result = GymComparison(findings, view, out)
        if out is not None:
            _write_files(stage, plan, view, result, findings)
    return result


def _write_files(out: Path, plan: GymPlan, view: GymView, result: GymComparison, findings: Findings) -> None:
    rows = [
        {"policy": row.label, **point_columns(ranking.point), **each}
        for ranking in view.rankings
        for row in sorted(ranking.rows, key=lambda row: view.labels.index(row.label))
        for each in gym_standings.episode_rows(row)
    ]
    write_csv(out / "results.csv", rows)
    write_csv(out / "summary.csv", result.summary)
    settings = plan.task.given | {name.partition(".")[0]: "varied" for name in plan.axes}
    body = view.body(findings.remarks, draw_returns(out, view))
    page.write_page(out / "report.html", body, {"env": plan.task.source.name} | settings, plan.record)
