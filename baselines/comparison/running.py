"""From cells to rankings."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from baselines.comparison.cells import Cell, Failure, TaskSnapshot, YardstickCell
from baselines.comparison.contenders import Contender
from baselines.comparison.scheduling import Workers, run_cells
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


def cells_at(
    point: Point, task: Task, contenders: Sequence[Contender], training_seeds: range, episodes: range
) -> list[Cell]:
    """Ready models that share a label are numbered as its training seeds."""
    world, labels, cells = TaskSnapshot.of(task), [each.label for each in contenders], []
    for index, each in enumerate(contenders):
        own = [labels[:index].count(each.label) if labels.count(each.label) > 1 else None]
        cells += [
            Cell(point, world, each, seed, episodes) for seed in (training_seeds if each.is_trained_here else own)
        ]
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
    failures = [
        f"failed: {cell.title}: {each.error}"
        for cell, each in zip(cells, outcomes, strict=True)
        if isinstance(each, Failure)
    ]
    done = [(cell, each) for cell, each in zip(cells, outcomes, strict=True) if isinstance(each, Result)]
    if not done:
        raise InputError(failures[0].removeprefix("failed: "))
    needed = {(cell.world, result.sample_period): cell.episodes for cell, result in done}
    measures = [YardstickCell(*key, episodes) for key, episodes in needed.items()]
    found = (
        run_cells(measures, out, workers, "yardsticks")[0] if measured else [Yardstick(BEST_HERE, None)] * len(needed)
    )
    yardsticks = {
        key: Yardstick(BEST_HERE, None, each.error) if isinstance(each, Failure) else each
        for key, each in zip(needed, found, strict=True)
    }
    points: dict[str, dict[str, list[tuple[Cell, Result]]]] = defaultdict(lambda: defaultdict(list))
    for cell, result in done:
        points[json.dumps(plain(cell.point))][cell.contender.label].append((cell, result))
    rankings, problems = [], []
    for policies in points.values():
        entries = []
        for label, runs in policies.items():
            cell, first = runs[0]
            own = yardsticks[cell.world, first.sample_period]
            assert isinstance(own, Yardstick)
            problems += [f"warning: {own.problem}; scores are against the best policy here"] if own.problem else []
            seeds, results = [each.training_seed for each, _ in runs], [result for _, result in runs]
            entries.append(Entry(label, cell.contender.kind, cell.contender.is_controller, seeds, results, own))
        rankings.append(rank(cell.point, cell.episodes, entries))
    return Findings(rankings, failures, [*_warnings(done), *dict.fromkeys(problems)], _notes(cells, reused))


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
    if any(not cell.world.digest.certain for cell in cells):
        notes.append(
            "The plant or the reference reads something that cannot be checked for changes, so no work is reused."
        )
    if count := sum(was and cell.contender.kind == "trainer" for cell, was in zip(cells, reused, strict=True)):
        notes.append(
            f"{count} results of your function are from an earlier call. If a file that it reads has "
            "changed, overwrite them."
        )
    return notes
