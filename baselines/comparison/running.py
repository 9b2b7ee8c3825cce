"""From cells to rankings."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from baselines.comparison.base import Contender
from baselines.comparison.cells import Cell, Failure, Outcome, YardstickCell
from baselines.comparison.scheduling import Workers, run_cells
from baselines.comparison.snapshot import TaskSnapshot
from baselines.policies.gym_play import Returns
from baselines.reporting.page import Remarks
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Point, Ranking, rank
from baselines.storage.files import plain
from baselines.tasks.task import Task
from baselines.yardsticks.yardstick import BEST_HERE, Yardstick
from delay_gym import InputError, limits
from delay_gym.values import Array

_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class Findings:
    rankings: list[Ranking]
    failures: list[str]
    warnings: list[str]
    notes: list[str]
    tracebacks: list[str]
    # The titles of the cells whose result, or whose training, was found stored.
    reused: list[str]

    @property
    def problems(self) -> list[str]:
        return self.failures + self.warnings

    @property
    def remarks(self) -> Remarks:
        return Remarks(self.problems, self.tracebacks, self.notes)

    def below(self, table: str, out: Path | None) -> str:
        """The table, and under it all else that there is to say."""
        where = [f"Results are in {out}; open {out / 'report.html'}"] if out else []
        return "\n".join([table, *self.tracebacks, *self.problems, *self.notes, *where])


def cells_at(
    point: Point,
    task: Task,
    contenders: Sequence[Contender],
    training_seeds: range,
    episodes: range,
    one_by_one: bool = False,
) -> list[Cell]:
    """Ready models that share a label are numbered as its training seeds."""
    snapshot = TaskSnapshot.of(task)
    labels = [each.label for each in contenders]
    cells = []
    for index, each in enumerate(contenders):
        number = labels[:index].count(each.label) if labels.count(each.label) > 1 else None
        seeds = training_seeds if each.is_trained_here else [number]
        cells += [Cell(point, snapshot, each, seed, episodes, one_by_one) for seed in seeds]
    return cells


def check_size(cells: int, episodes: int) -> None:
    if cells > limits.SWEEP_CELLS or cells * episodes > _MOST_ROWS:
        raise InputError(
            f"vary × policies × seeds gives {cells:,} cells of {episodes:,} episodes; the limit is "
            f"{limits.SWEEP_CELLS:,} cells and {_MOST_ROWS:,} episodes in all"
        )


def find(
    cells: Sequence[Cell],
    out: Path,
    workers: Workers,
    measured: bool = True,
    frozen: Callable[[Cell], Yardstick | None] | None = None,
) -> Findings:
    """Unless `measured`, no yardstick is computed. With `frozen`, none depends on the policies, and it gives those
    that are stored.
    """
    outcomes, reused = run_cells(cells, out, workers)
    pairs = list(zip(cells, outcomes, strict=True))
    done = [(cell, each) for cell, each in pairs if isinstance(each, Result)]
    failures, tracebacks = failures_of(cells, outcomes, is_fatal=not done)
    needed = {_timing(cell, result): cell.episodes for cell, result in done}
    yardsticks = dict.fromkeys(needed, Yardstick(BEST_HERE, None))
    if frozen:
        stored = {_timing(cell, result): own for cell, result in done if (own := frozen(cell))}
        yardsticks |= stored
        needed = {key: episodes for key, episodes in needed.items() if key not in stored}
    if measured:
        rivals = defaultdict(list)
        for cell, result in [] if frozen else done:
            rivals[_timing(cell, result)].append(result)
        searches = [YardstickCell(*key, needed[key], _best_paths(key[0].task, rivals[key])) for key in needed]
        found, _ = run_cells(searches, out, workers, "yardsticks")
        for key, each in zip(needed, found, strict=True):
            assert isinstance(each, Yardstick | Failure)
            yardsticks[key] = Yardstick(BEST_HERE, None, each.error) if isinstance(each, Failure) else each
            yardsticks[key] = yardsticks[key].at_most([result.cost for result in rivals[key]])
    points: dict[str, dict[str, list[tuple[Cell, Result]]]] = defaultdict(lambda: defaultdict(list))
    for cell, result in done:
        points[json.dumps(plain(cell.point))][cell.contender.label].append((cell, result))
    rankings = []
    for policies in points.values():
        entries = []
        for label, runs in policies.items():
            cell, first = runs[0]
            seeds = [each.training_seed for each, _ in runs]
            # The star is the row's.
            privileged = any(result.privileged for _, result in runs)
            results = [replace(result, privileged=privileged) for _, result in runs]
            yardstick = yardsticks[_timing(cell, first)]
            who = cell.contender
            entries.append(Entry(label, who.kind, who.is_controller, seeds, results, yardstick, who.gist))
        rankings.append(rank(cell.point, cell.episodes, entries))
    problems = dict.fromkeys(each.problem for each in yardsticks.values() if each.problem)
    unmeasured = [f"warning: {problem}; scores are against the best policy here" for problem in problems]
    kept = [cell for cell, was in zip(cells, reused, strict=True) if was]
    resumed = [cell for cell, result in done if result.resumed and cell not in kept]
    titles = [cell.title for cell in kept + resumed]
    return Findings(
        rankings, failures, warnings_of(done) + unmeasured, _notes(cells, kept, resumed), tracebacks, titles
    )


def failures_of(cells: Sequence[Cell], outcomes: Sequence[Outcome], is_fatal: bool) -> tuple[list[str], list[str]]:
    """A line for each, and a traceback for each line at which the user's code failed. Or the first as an error."""
    failed = [(cell, each) for cell, each in zip(cells, outcomes, strict=True) if isinstance(each, Failure)]
    failures = [f"failed: {cell.title}: {each.error}" for cell, each in failed]
    traced = [each.traceback for _, each in failed if each.traceback]
    tracebacks = list({tuple(re.findall(r"File .*", text)): text for text in traced}.values())
    if is_fatal:
        error = InputError(failures[0].removeprefix("failed: "))
        for text in tracebacks:
            error.add_note(text)
        raise error
    return failures, tracebacks


def _timing(cell: Cell, result: Result) -> tuple[TaskSnapshot, float, float | None]:
    """What a result's yardstick depends on."""
    return cell.snapshot, result.sample_period, result.computation_delay if result.every else None


def _best_paths(task: Task, results: list[Result]) -> Array | None:
    """In each episode, that of the policy that cost least."""
    if not (results := [each for each in results if each.packed_path]):
        return None
    paths = np.array([each.path(task.plant.states + 2 * task.plant.inputs) for each in results])
    best = np.argmin([each.cost for each in results], axis=0)
    return paths[best, np.arange(len(best))]


def warnings_of(done: Sequence[tuple[Cell, Result | Returns]]) -> list[str]:
    """Each text once."""
    titles = defaultdict(list)
    for cell, result in done:
        for text in result.warnings:
            titles[text].append(cell.title)
    return [
        f"warning: {who[0]}{f' and {len(who) - 1} more' if who[1:] else ''}: {text}" for text, who in titles.items()
    ]


def _notes(cells: Sequence[Cell], kept: list[Cell], resumed: list[Cell]) -> list[str]:
    doubted = [cell.contender.label for cell in cells if not cell.contender.is_certain]
    doubted += ["The plant or the reference" for cell in cells if not cell.snapshot.is_certain]
    notes = [
        f"{name} holds something that cannot be checked for changes, so its work is never reused."
        for name in dict.fromkeys(doubted)
    ]
    return notes + reuse_notes(kept, resumed)


def reuse_notes(kept: Sequence[Cell], resumed: Sequence[Cell] = ()) -> list[str]:
    notes = []
    for what, some in (("results", kept), ("trained agents, scored again", resumed)):
        if counts := Counter(cell.contender.label for cell in some):
            notes.append(f"Reused {what}: {', '.join(f'{count} of {label}' for label, count in counts.items())}.")
    return notes
