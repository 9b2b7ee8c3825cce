"""From cells to rankings."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from baselines.comparison.base import Contender
from baselines.comparison.cells import AnyCell, Cell, Failure, Outcome
from baselines.comparison.measures import Measure, Row
from baselines.comparison.scheduling import Workers, run_cells
from baselines.comparison.snapshot import TaskSnapshot
from baselines.reporting.page import Remarks
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Point, Ranking
from baselines.storage.files import plain
from baselines.tasks.access import Access, told_settings
from baselines.tasks.task import Task
from delay_gym import InputError, limits

_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class Findings:
    rankings: list[Ranking[Any]]
    failures: list[str]
    warnings: list[str]
    notes: list[str]
    tracebacks: list[str]
    # The titles of the cells whose result, or whose training, was found stored.
    reused: list[str]
    # A sentence that names the policies that failed somewhere, or nothing.
    who_failed: str

    @property
    def problems(self) -> list[str]:
        return self.failures + self.warnings

    @property
    def remarks(self) -> Remarks:
        return Remarks(self.problems, self.tracebacks, self.notes)

    def below(self, table: str, out: Path | None) -> str:
        """Return the table, and under it all else that there is to say."""
        where = [f"Results are in {out}; open {out / 'report.html'}"] if out else []
        return "\n".join([table, *self.tracebacks, *self.problems, *self.notes, *where])


def cells_at(
    point: Point,
    task: Task,
    contenders: Sequence[Contender],
    training_seeds: range,
    episodes: range,
    one_by_one: bool = False,
    access: Access | None = None,
) -> list[Cell]:
    """Return the cells of one point. Ready models that share a label are numbered as its training seeds."""
    snapshot = TaskSnapshot.of(task)
    labels = [each.label for each in contenders]
    cells = []
    for index, each in enumerate(contenders):
        number = labels[:index].count(each.label) if labels.count(each.label) > 1 else None
        seeds = training_seeds if each.is_trained_here else [number]
        own = each.own_settings(task) | told_settings(task, access)
        cells += [Cell(point, snapshot, each, seed, episodes, one_by_one, own, access) for seed in seeds]
    return cells


def check_size(cells: int, episodes: int) -> None:
    if cells > limits.SWEEP_CELLS or cells * episodes > _MOST_ROWS:
        raise InputError(
            f"vary × policies × seeds gives {cells:,} cells of {episodes:,} episodes; the limit is "
            f"{limits.SWEEP_CELLS:,} cells and {_MOST_ROWS:,} episodes in all"
        )


def find(
    cells: Sequence[Cell], out: Path, workers: Workers, measure: Measure, known: Sequence[tuple[Point, Entry]] = ()
) -> Findings:
    """Run the cells and those that the measure needs, and rank the results and the `known` entries at each point."""
    outcomes: dict[AnyCell, Outcome] = {}
    reused: dict[AnyCell, datetime] = {}

    def run(some: Sequence[AnyCell], what: str) -> list[Outcome]:
        found, made = run_cells(some, out, workers, what) if some else ([], [])
        # What this very command has stored is not earlier work.
        fresh = {cell.name for cell in outcomes if cell not in reused}
        reused.update((cell, time) for cell, time in zip(some, made, strict=True) if time and cell.name not in fresh)
        outcomes.update(zip(some, found, strict=True))
        return found

    grouped: dict[tuple[str, str], dict[Cell, Result]] = defaultdict(dict)
    run(cells, "cells")
    outcomes.update(_read_in_two_ways({cell: each for cell in cells if isinstance(each := outcomes[cell], Result)}))
    for cell in cells:
        if isinstance(outcome := outcomes[cell], Result):
            grouped[_row_of(cell)][cell] = outcome
    seeds = Counter(map(_row_of, cells))
    references = measure.references(list(grouped.values()), run)
    played = {cell: outcome for cell, outcome in outcomes.items() if isinstance(cell, Cell)}
    failures, tracebacks = _failures(played, is_fatal=not grouped and not known)
    points: dict[str, tuple[Point, list[Entry]]] = {}
    for (key, row), reference in zip(grouped.items(), references, strict=True):
        entry = _entry(row, reference, is_complete=len(row) == seeds[key])
        points.setdefault(key[0], (next(iter(row)).point, []))[1].append(entry)
    for point, entry in known:
        points.setdefault(json.dumps(plain(point)), (point, []))[1].append(entry)
    rankings = [Ranking(point, measure.standing.of_all(entries)) for point, entries in points.values()]

    done = {cell: outcome for cell, outcome in played.items() if isinstance(outcome, Result)}
    warned = [*_warnings(done), *(f"warning: {each}" for each in (*measure.warnings(references), *_repeated(rankings)))]
    resumed = {
        cell: datetime.fromisoformat(each.trained_at)
        for cell, each in done.items()
        if each.trained_at and cell not in reused
    }
    notes = [
        *_never_reused(cells),
        *_reuse_note("results", reused),
        *_reuse_note("trained agents, scored again", resumed),
    ]
    titles = [cell.title for cell in (*reused, *resumed) if cell in done]
    return Findings(
        rankings, failures, warned, notes, tracebacks, titles, _who_failed({cell: played[cell] for cell in cells})
    )


def _row_of(cell: Cell) -> tuple[str, str]:
    return json.dumps(plain(cell.point)), cell.contender.label


def _read_in_two_ways(done: Mapping[Cell, Result]) -> dict[AnyCell, Outcome]:
    """Return a failure for each cell in which a policy was guessed to observe otherwise than at other points."""
    as_stated = {cell.contender for cell, result in done.items() if not result.guessed_observation}
    return {
        cell: Failure(
            f"its observations fit only observation={result.guessed_observation!r} here, but another kind at other "
            "points. Keep their width with nominal={'system_delay': ...}, or give the option observation"
        )
        for cell, result in done.items()
        if result.guessed_observation and cell.contender in as_stated
    }


def _entry(row: Row, reference: object, is_complete: bool) -> Entry:
    who = next(iter(row)).contender
    # The star is the row's.
    privileged = any(result.privileged for result in row.values())
    results = [replace(result, privileged=privileged) for result in row.values()]
    seeds = [cell.training_seed for cell in row]
    return Entry(who.label, who.kind, who.is_controller, seeds, results, reference, who.gist, is_complete)


def _failures(outcomes: Mapping[Cell, Outcome], is_fatal: bool) -> tuple[list[str], list[str]]:
    """Return a line for each failure, and a traceback for each line at which the user's code failed.

    If it `is_fatal`, the first failure is raised instead.
    """
    failed = {cell: each for cell, each in outcomes.items() if isinstance(each, Failure)}
    failures = [f"failed: {cell.title}: {each.error}" for cell, each in failed.items()]
    traced = [each.traceback for each in failed.values() if each.traceback]
    tracebacks = list({tuple(re.findall(r"File .*", text)): text for text in traced}.values())
    if is_fatal:
        error = InputError(failures[0].removeprefix("failed: "))
        for text in tracebacks:
            error.add_note(text)
        raise error
    return failures, tracebacks


def _who_failed(outcomes: Mapping[Cell, Outcome]) -> str:
    runs = Counter(cell.contender.label for cell in outcomes)
    failed = Counter(cell.contender.label for cell, each in outcomes.items() if isinstance(each, Failure))
    who = [label + f" (in {count} of {runs[label]} runs)" * (runs[label] > 1) for label, count in failed.items()]
    return f"FAILED, and left out of the verdict: {', '.join(who)}. " * bool(who)


def _repeated(rankings: Sequence[Ranking[Any]]) -> list[str]:
    """Return a warning for each policy whose training seeds gave the same policy more than once."""
    rows = {row.label: row for each in rankings for row in each.standings if row.distinct_seeds < row.seeds}
    return [
        f"{label}: its {row.seeds} training seeds play exactly alike, or some of them do, so they count as "
        f"{row.distinct_seeds}, and its intervals lack their spread. Let the training use its seed. For a controller "
        "that needs none, use Tunable(make)"
        for label, row in rows.items()
    ]


def _warnings(done: Mapping[Cell, Result]) -> list[str]:
    """Return each warning once, with who gave it."""
    titles = defaultdict(list)
    for cell, result in done.items():
        for text in result.warnings:
            titles[text].append(cell.title)
    return [
        f"warning: {who[0]}{f' and {len(who) - 1} more' if who[1:] else ''}: {text}" for text, who in titles.items()
    ]


def _never_reused(cells: Sequence[Cell]) -> list[str]:
    unsure = (part for cell in cells if cell.is_kept for part in cell.parts if part.digest and not part.digest.certain)
    names = dict.fromkeys(part.label if isinstance(part, Contender) else "The task" for part in unsure)
    return [
        f"{name} holds something that cannot be checked for changes, so its work is never reused." for name in names
    ]


def _reuse_note(what: str, made: Mapping[Any, datetime]) -> Iterator[str]:
    counts: dict[str, int] = defaultdict(int)
    for cell in made:
        counts[cell.contender.label if isinstance(cell, Cell) else cell.title] += 1
    if counts:
        listed = ", ".join(f"{count} of {label}" for label, count in counts.items())
        ends = (f"{each.astimezone():%Y-%m-%d %H:%M %Z}" for each in (min(made.values()), max(made.values())))
        yield f"Reused {what}: {listed}. They were made {' to '.join(dict.fromkeys(ends))}."
