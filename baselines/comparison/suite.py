"""One number to cite: the mean score over the frozen tasks."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines.comparison import running, suite_tasks
from baselines.comparison.comparing import workplace, write_tables
from baselines.comparison.contenders import Contender, checked, split_label
from baselines.comparison.running import Findings
from baselines.comparison.scheduling import Workers
from baselines.reporting import page, suite_view, text
from baselines.scoring.overall import BEST_CONTROLLER, Overall, overall
from baselines.storage.files import plain, write_csv
from delay_gym import InputError, values

# (environment id, settings, seed) -> a policy
Trainer = Callable[[str, dict[str, Any], int], object]
_FILES = ["results.csv", "summary.csv", "report.html", "suite.png"]


class SuiteResult:
    """Prints as a table under its verdict.

    Attributes:
        score, score_low, score_high: the first policy's mean, and its 95% interval; None if a task failed.
        summary: a dict for each policy and task, and for its "mean", with the columns of summary.csv.
        version: of the suite. citable: whether it was run in full.
        verdict, failures, warnings, out: as of a `Comparison`.
    """

    def __init__(
        self, findings: Findings, rows: list[Overall], label: str, shortcut: str | None, out: Path | None
    ) -> None:
        self.failures, self.warnings, self.out, self.version = (
            findings.failures,
            findings.warnings,
            out,
            suite_tasks.VERSION,
        )
        self.citable, self._notes = not (shortcut or self.failures), findings.notes
        shortcut = shortcut or ("some cells failed" if self.failures else None)
        self._view = suite_view.SuiteView(
            rows,
            list(suite_tasks.TASKS),
            {name: each.opponent for name, each in suite_tasks.TASKS.items()},
            self.version,
            shortcut,
        )
        mean = next((row.mean for row in rows if row.label == label), None)
        self.score = mean.value if mean else None
        self.score_low = mean.low if mean else None
        self.score_high = mean.high if mean else None
        self.verdict = self._view.verdict
        self.summary = [
            {"suite": self.version, "citable": self.citable, **line} for row in rows for line in row.lines(rows)
        ]

    def __repr__(self) -> str:
        lines = [self._view.as_text(), *self.failures, *self.warnings, *self._notes]
        return "\n".join(lines + ([f"Results are in {self.out}; open {self.out / 'report.html'}"] if self.out else []))

    def _repr_html_(self) -> str:
        return self._view.fragment()

    def to_dict(self) -> dict[str, object]:
        names = (
            "out",
            "version",
            "citable",
            "verdict",
            "score",
            "score_low",
            "score_high",
            "summary",
            "failures",
            "warnings",
        )
        return {name: getattr(self, name) for name in names}


def run_suite(
    train: Trainer | str | Sequence[str] | Mapping[str, Trainer | str],
    *,
    seeds: int | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> SuiteResult:
    """Scores a way of making policies on the frozen tasks, beside the best controller of each.

    Args:
        train: train(env_id, settings, seed) -> a policy, for `gym.make(env_id, **settings)`. Or "module:function", or
            the name of one of our policies; or several of these, in a list or by label.
        seeds: training seeds per task: 3, or 1 if `quick`.
        quick: 20 episodes, and little training for our own agents. It is marked as not citable.
        out: a folder for the report and the picture. Finished work there is reused while `train`'s code is the same.
        jobs: processes; all cores by default. scheduler: the address of a Dask scheduler to use instead.
        overwrite: replaces other results in `out`, and calls `train` again.
    """
    if not isinstance(train, Mapping):
        listed: Sequence[Any] = train if isinstance(train, list | tuple) else [train]
        train = dict(
            split_label(each) if isinstance(each, str) else (getattr(each, "__name__", "policy"), each)
            for each in listed
        )
    contenders = checked([_contender(label, each, values.flag("quick", quick)) for label, each in train.items()], {})
    count = values.whole("seeds", seeds if seeds is not None else 1 if quick else suite_tasks.LEAST_SEEDS, 1, 1000)
    few = count < suite_tasks.LEAST_SEEDS and any(each.is_trained_here for each in contenders)
    shortcut = (
        "it is the quick form"
        if quick
        else f"it has fewer than {suite_tasks.LEAST_SEEDS} training seeds"
        if few
        else None
    )
    workers = Workers(values.whole("jobs", (os.cpu_count() or 1) if jobs is None else jobs, 1, 1024), scheduler)
    episodes, cells = suite_tasks.QUICK_EPISODES if quick else suite_tasks.EPISODES, []
    for name, each in suite_tasks.TASKS.items():
        opponent = Contender.named(BEST_CONTROLLER, each.opponent, {})
        cells += running.cells_at({"task": name}, each.task, [*contenders, opponent], range(count), episodes)
    record = {"command": "suite", "policies": [each.written for each in contenders], "seeds": count, "quick": quick}
    folder = None if out is None else Path(out)
    with workplace(folder, record, _FILES, overwrite) as work:
        for stale in (work / "cells").glob("trainer-*") if overwrite else ():
            stale.unlink()
        findings, labels = running.find(cells, work, workers), [*(each.label for each in contenders), BEST_CONTROLLER]
        result = SuiteResult(
            findings, overall(findings.rankings, labels, len(suite_tasks.TASKS)), labels[0], shortcut, folder
        )
        if folder is not None:
            write_tables(folder, findings, labels)
            write_csv(folder / "summary.csv", result.summary)
            result._view.draw(folder / "suite.png")
            page.write_suite(
                folder / "report.html",
                result._view.fragment(),
                folder / "suite.png",
                findings.rankings,
                findings.failures + findings.warnings,
            )
    text.warn_of(result.failures)
    return result


def _contender(label: str, train: object, quick: bool) -> Contender:
    if label == BEST_CONTROLLER:
        raise values.refuse("label", label, "any but this one, which the opponents have")
    if callable(train) and not hasattr(train, "predict"):
        return Contender(label, "trainer", plain(train), given=train)
    if not isinstance(train, str):
        raise values.refuse(
            "train",
            train,
            "a function of (env_id, settings, seed) that returns a policy, or one of our policies' names",
        )
    named = Contender.named(label, train, {})
    if named.kind == "object":
        return dataclasses.replace(named, kind="trainer", given=values.import_object("train", train))
    if not (named.is_controller or named.is_trained_here):
        raise InputError(
            f"{train} is made for one task; the suite needs a function that makes a policy for each: module:function"
        )
    return (
        dataclasses.replace(named, options={"timesteps": suite_tasks.QUICK_TIMESTEPS})
        if quick and named.kind == "agent"
        else named
    )
