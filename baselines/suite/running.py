"""One number to cite: the mean score over the frozen tasks."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from baselines.comparison import running
from baselines.comparison.base import Contender
from baselines.comparison.contenders import checked, named, of_object, palette_of, split_label
from baselines.comparison.learner import Learner, UsersLearner
from baselines.comparison.measures import ScoreMeasure
from baselines.comparison.output import write_tables
from baselines.comparison.running import Findings
from baselines.comparison.scheduling import Workers, usable_cores
from baselines.comparison.stored_policies import TRAINING_FILE
from baselines.comparison.stored_runs import USERS_RUN
from baselines.controllers.design import is_controller
from baselines.controllers.tunable import Tunable
from baselines.reporting import page, score_report, score_words, suite_view, text
from baselines.reporting.learning_plot import LEARNING_FILES, draw_learning
from baselines.scoring.overall import BEST_CONTROLLER, overall
from baselines.scoring.statistics import columns
from baselines.storage.files import plain
from baselines.storage.folders import workplace
from baselines.suite import frozen
from baselines.suite.frozen import Suite
from delay_gym import values

# (environment id, settings, seed) -> a policy
Train = Callable[[str, dict[str, Any], int], object]
Method = Train | Tunable | str
_FILES = ["results.csv", "summary.csv", "report.html", "suite.png", *LEARNING_FILES]


class SuiteResult:
    """What `run_suite` returns. It prints as a table under its verdict.

    Attributes:
        score, score_low, score_high: the first policy's mean, from 0 to 1, and its 95% interval; None if a task failed.
        summary: a dict for each policy and task, and for its "mean", with the columns of summary.csv.
        version: of the suite. citable: whether it was run in full, and no policy had it easier than the tasks allow.
        verdict, failures, warnings, reused, out: as of a `Comparison`.
    """

    def __init__(
        self, suite: Suite, findings: Findings, labels: list[str], shortcut: str | None, out: Path | None
    ) -> None:
        rows = overall(findings.rankings, labels, len(suite.tasks))
        shortcut = shortcut or ("some cells failed" if findings.failures else None)
        shortcut = "; ".join(filter(None, [shortcut, *_advantages(findings)])) or None
        opponents = {name: each.opponent for name, each in suite.tasks.items()}
        self._findings = findings
        self._view = suite_view.SuiteView(rows, opponents, suite.version, shortcut, findings.who_failed)
        self.out = out
        self.version = suite.version
        self.citable = not shortcut
        self.verdict = self._view.verdict
        self.score, self.score_low, self.score_high = columns("score", rows[0].mean).values()
        lines = [line for row in rows for line in row.lines(opponent=rows[-1])]
        self.summary = [{"suite": self.version, "citable": self.citable, **line} for line in lines]
        self.failures = findings.failures
        self.warnings = findings.warnings
        self.reused = findings.reused

    def __repr__(self) -> str:
        return self._findings.below(self._view.as_text(), self.out)

    def _repr_html_(self) -> str:
        return self._view.fragment()

    def to_dict(self) -> dict[str, object]:
        """Return the attributes by name, as `--json` prints them."""
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return attributes | {"notes": self._findings.notes, "tracebacks": self._findings.tracebacks}


def _advantages(findings: Findings) -> list[str]:
    rows = [row for ranking in findings.rankings for row in ranking.standings]
    found = [f"{row.label} {each}" for row in rows for result in row.entry.results for each in result.advantages]
    repeated = (row for row in rows if row.distinct_seeds < min(row.seeds, frozen.LEAST_SEEDS))
    return list(dict.fromkeys([*found, *(f"{row.label} gives the same policy for several seeds" for row in repeated)]))


def run_suite(
    train: Method | Sequence[Method] | Mapping[str, Method],
    *,
    suite: str = "v1",
    seeds: int | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    one_by_one: bool = False,
    tasks: Sequence[str] | None = None,
) -> SuiteResult:
    """Scores a way of making policies on the frozen tasks, beside the best controller of each.

    Args:
        train: train(env_id, settings, seed) -> a policy, for `gym.make(env_id, **settings)`. Or a `Learner`, a
            `Tunable`, "module:object", or the name of one of our policies; or several of these, in a list or by label.
        suite: "v1", or "v2", whose tasks are harder.
        seeds: training seeds per task: 3, or 1 if `quick`.
        quick: 20 episodes, and little training for our own agents. It is marked as not citable.
        out: a folder for the report and the picture. Work there is reused while all that `train` used is the same.
        jobs: processes; by default, the cores that this one may use. scheduler: the address of a Dask scheduler to use.
        overwrite: replaces other results in `out`, and calls `train` again.
        one_by_one: never plays the policies that `train` returns in a batch.
        tasks: the names of a part of the suite, to develop on. It is marked as not citable.

    Returns:
        A `SuiteResult`: its `score` is the first policy's mean, from 0 to 1, and its `summary` has all the rest.
    """
    chosen = frozen.SUITES[values.choice("suite", suite, frozen.SUITES)]
    labelled = (
        train.items()
        if isinstance(train, Mapping)
        else _labelled(train if isinstance(train, list | tuple) else [train])
    )
    one_by_one = values.flag("one_by_one", one_by_one)
    timesteps = frozen.QUICK_TIMESTEPS if values.flag("quick", quick) else None
    contenders = checked([_contender(label, each, timesteps) for label, each in labelled], {})
    count = values.whole("seeds", seeds if seeds is not None else 1 if quick else frozen.LEAST_SEEDS, 1, 1000)
    shortcut = "it is the quick form" if quick else None
    if not quick and count < frozen.LEAST_SEEDS and any(each.is_trained_here for each in contenders):
        shortcut = f"it has fewer than {frozen.LEAST_SEEDS} training seeds"
    if tasks is not None:
        names = [values.choice("task", each, chosen.tasks) for each in ([tasks] if isinstance(tasks, str) else tasks)]
        if not names:
            raise values.refuse("tasks", tasks, f"at least one of {', '.join(chosen.tasks)}")
        if (part := {name: each for name, each in chosen.tasks.items() if name in names}) != chosen.tasks:
            shortcut = "; ".join(filter(None, [f"it is only {len(part)} of the {len(chosen.tasks)} tasks", shortcut]))
        chosen = replace(chosen, tasks=part)
    workers = Workers(values.whole("jobs", usable_cores() if jobs is None else jobs, 1, 1024), scheduler)
    episodes = chosen.episodes(quick)
    cells = []
    for name, each in chosen.tasks.items():
        opponent = named(BEST_CONTROLLER, each.opponent, {BEST_CONTROLLER: each.options})
        cells += running.cells_at(
            {"task": name}, each.task, [*contenders, opponent], range(count), episodes, one_by_one
        )
    labels = [*(each.label for each in contenders), BEST_CONTROLLER]
    record = {"command": "suite", "policies": [each.written for each in contenders], "seeds": count, "quick": quick}
    record |= {"one_by_one": True} if one_by_one else {}
    record |= {} if suite == "v1" else {"suite": suite}
    record |= {"tasks": None if tasks is None else list(chosen.tasks)}
    folder = None if out is None else Path(out)
    with workplace(folder, record, _FILES, overwrite) as (work, stage):
        for pattern in (f"cells/{UsersLearner.kind}-*", f"runs/{USERS_RUN}-*/{TRAINING_FILE}") if overwrite else ():
            for stale in work.glob(pattern):
                stale.unlink()
        stored = {name: each.stored_yardstick(len(episodes)) for name, each in chosen.tasks.items()}
        findings = running.find(cells, work, workers, ScoreMeasure(lambda cell: stored[str(cell.point["task"])]))
        result = SuiteResult(chosen, findings, labels, shortcut, folder)
        if folder is not None:
            write_tables(stage, findings, labels, result.summary)
            result._view.draw(picture := stage / "suite.png", palette_of(contenders))
            curves = draw_learning(stage, findings.rankings, "cost", palette_of(contenders))
            parts = [
                *page.titled_pictures(curves),
                *(page.section(score_report.section_of(each)) for each in findings.rankings),
            ]
            parts.append(page.paragraphs(score_words.legend(findings.rankings)))
            page.write_suite(stage / "report.html", result._view.fragment(), picture, parts, findings.remarks)
    text.warn_of(result.failures + result.warnings)
    return result


def _labelled(trains: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each with its label. Functions of one name are numbered."""
    functions = [each.train if isinstance(each, Learner) else each for each in trains]
    names = [
        each.name if isinstance(each, Tunable) else getattr(getattr(each, "func", each), "__name__", "policy")
        for each in functions
    ]
    for index, (name, train) in enumerate(zip(names, trains, strict=True)):
        number = f" {names[: index + 1].count(name)}" if names.count(name) > 1 else ""
        yield split_label(train) if isinstance(train, str) else (name + number, train)


def _contender(label: str, train: object, timesteps: int | None) -> Contender:
    if label == BEST_CONTROLLER:
        raise values.refuse("label", label, "any but this one, which the opponents have")
    if isinstance(train, Tunable | Learner):
        return of_object(label, plain(train), {}, given=train)
    if callable(train) and not hasattr(train, "predict") and not is_controller(train):
        return UsersLearner(label, plain(train), given=train)
    if not isinstance(train, str):
        allowed = "a function of (env_id, settings, seed) that returns a policy, a Tunable, or a name of ours"
        raise values.refuse("train", train, allowed)
    return named(label, train, {}).for_suite(timesteps)
