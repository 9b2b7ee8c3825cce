"""From cells to rankings."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from baselines.comparison.base import Contender
from baselines.comparison.cells import Cell, Failure, YardstickCell
from baselines.comparison.scheduling import Workers, run_cells
from baselines.comparison.snapshot import TaskSnapshot
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Point, Ranking, rank
from baselines.scoring.task import Task
from baselines.scoring.yardstick import BEST_HERE, Yardstick
from baselines.storage.files import plain
from delay_gym import InputError, limits

_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class Findings:
    rankings: list[Ranking]
    failures: list[str]
    warnings: list[str]
    notes: list[str]

    @property
    def problems(self) -> list[str]:
        return self.failures + self.warnings

    def below(self, table: str, out: Path | None) -> str:
        """The table, and under it all else that there is to say."""
        where = [f"Results are in {out}; open {out / 'report.html'}"] if out else []
        return "\n".join([table, *self.problems, *self.notes, *where])


def cells_at(
    point: Point, task: Task, contenders: Sequence[Contender], training_seeds: range, episodes: range
) -> list[Cell]:
    """Ready models that share a label are numbered as its training seeds."""
    snapshot = TaskSnapshot.of(task)
    labels = [each.label for each in contenders]
    cells = []
    for index, each in enumerate(contenders):
        number = labels[:index].count(each.label) if labels.count(each.label) > 1 else None
        seeds = training_seeds if each.is_trained_here else [number]
        cells += [Cell(point, snapshot, each, seed, episodes) for seed in seeds]
    return cells


def check_size(cells: int, episodes: int) -> None:
    if cells > limits.SWEEP_CELLS or cells * episodes > _MOST_ROWS:
        raise InputError(
            f"vary × policies × seeds gives {cells:,} cells of {episodes:,} episodes; the limit is "
            f"{limits.SWEEP_CELLS:,} cells and {_MOST_ROWS:,} episodes in all"
        )


def find(cells: Sequence[Cell], out: Path, workers: Workers, measured: bool = True) -> Findings:
    """Unless `measured`, no yardstick is computed."""
    outcomes, reused = run_cells(cells, out, workers)
    pairs = list(zip(cells, outcomes, strict=True))
    failures = [f"failed: {cell.title}: {each.error}" for cell, each in pairs if isinstance(each, Failure)]
    done = [(cell, each) for cell, each in pairs if isinstance(each, Result)]
    if not done:
        raise InputError(failures[0].removeprefix("failed: "))
    needed = {(cell.snapshot, result.sample_period): cell.episodes for cell, result in done}
    yardsticks = dict.fromkeys(needed, Yardstick(BEST_HERE, None))
    if measured:
        found, _ = run_cells([YardstickCell(*key, needed[key]) for key in needed], out, workers, "yardsticks")
        for key, each in zip(needed, found, strict=True):
            assert not isinstance(each, Result)
            yardsticks[key] = Yardstick(BEST_HERE, None, each.error) if isinstance(each, Failure) else each
    points: dict[str, dict[str, list[tuple[Cell, Result]]]] = defaultdict(lambda: defaultdict(list))
    for cell, result in done:
        points[json.dumps(plain(cell.point))][cell.contender.label].append((cell, result))
    rankings = []
    for policies in points.values():
        entries = []
        for label, runs in policies.items():
            cell, first = runs[0]
            seeds = [each.training_seed for each, _ in runs]
            results = [result for _, result in runs]
            yardstick = yardsticks[cell.snapshot, first.sample_period]
            entries.append(Entry(label, cell.contender.kind, cell.contender.is_controller, seeds, results, yardstick))
        rankings.append(rank(cell.point, cell.episodes, entries))
    problems = dict.fromkeys(each.problem for each in yardsticks.values() if each.problem)
    unmeasured = [f"warning: {problem}; scores are against the best policy here" for problem in problems]
    return Findings(rankings, failures, _warnings(done) + unmeasured, _notes(cells, reused))


def _warnings(done: list[tuple[Cell, Result]]) -> list[str]:
    """Each text once."""
    titles = defaultdict(list)
    for cell, result in done:
        for text in result.warnings:
            titles[text].append(cell.title)
    return [
        f"warning: {who[0]}{f' and {len(who) - 1} more' if who[1:] else ''}: {text}" for text, who in titles.items()
    ]


def _notes(cells: Sequence[Cell], reused: list[bool]) -> list[str]:
    notes = []
    if any(not cell.snapshot.digest.certain for cell in cells):
        reason = "The plant or the reference reads something that cannot be checked for changes"
        notes.append(f"{reason}, so no work is reused.")
    if count := sum(was and cell.contender.may_read_files for cell, was in zip(cells, reused, strict=True)):
        advice = "If a file that it reads has changed, overwrite them."
        notes.append(f"{count} results of your function are from an earlier call. {advice}")
    return notes
