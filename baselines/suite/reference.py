"""The results that ship with the package: each task's yardstick, its opponent, and our learners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from baselines.comparison.cells import Cell
from baselines.comparison.measures import Row, Run, ScoreMeasure
from baselines.scoring.by_score import ByOwnYardstick
from baselines.scoring.overall import BEST_CONTROLLER
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Style
from baselines.suite.frozen import Suite
from baselines.suite.record import Record
from baselines.yardsticks.yardstick import Yardstick

# Yardsticks that differ by less than this, in the mean over the episodes, give the same scores to three digits.
_SAME = 5e-4


def reference_file(suite: Suite) -> Path:
    return Path(__file__).with_name(f"reference_v{suite.version}.npz")


@dataclass(frozen=True)
class Reference:
    """The shipped results, as far as they were made for the suite as it is defined now. The rest must be played."""

    suite: Suite
    record: Record

    @classmethod
    def of(cls, suite: Suite, episodes: int) -> "Reference":
        record = Record.read(reference_file(suite)).first(episodes)
        held = [task for task in suite.tasks if record.episodes == episodes and suite.is_task(task, record.definitions)]
        return cls(suite, replace(record, entries={task: record.entries[task] for task in held}))

    @property
    def opponents(self) -> dict[str, Entry]:
        """The opponent's entry by task."""
        return {
            task: row[BEST_CONTROLLER]
            for task, row in self.record.entries.items()
            if self.record.definitions[task] == self.suite.definition(task)
        }

    @property
    def origin(self) -> str:
        versions = ", ".join(f"{name} {version}" for name, version in self.record.versions.items())
        return f"The shipped results were made by `{self.record.command}`, with {versions}."

    def learners(self, taken: Sequence[str]) -> tuple[dict[str, Style | None], list[tuple[str, Entry]]]:
        """Return our learners' styles by label, and their entries with the tasks. Labels that are `taken` give way."""
        rows = [self.record.entries.get(task, {}) for task in self.suite.tasks]
        styles, entries = {}, []
        for name, style in self.record.styles.items():
            if name != BEST_CONTROLLER and all(name in row for row in rows):
                label = name
                while label in taken:
                    label += " (shipped)"
                styles[label] = style
                entries += [(task, replace(row[name], label=label)) for task, row in self.record.entries.items()]
        return styles, entries

    def differing(self, record: Record) -> list[str]:
        """Return the tasks in which the record has another yardstick than the shipped one."""

        def differs(task: str) -> bool:
            ours, theirs = (each.entries[task][BEST_CONTROLLER].reference.costs for each in (self.record, record))
            return theirs is None or np.mean(np.abs(theirs / ours - 1)) > _SAME

        return [
            task for task in self.record.entries if BEST_CONTROLLER in record.entries.get(task, {}) and differs(task)
        ]

    def measure(self, recompute: bool) -> "SuiteMeasure":
        fixed = [task for task in self.record.entries if self.suite.tasks[task].has_fixed_yardstick]
        used = fixed if recompute else self.record.entries
        return SuiteMeasure(shipped={task: self.record.entries[task][BEST_CONTROLLER] for task in used}, fixed=fixed)


@dataclass(frozen=True)
class SuiteMeasure(ScoreMeasure):
    """Scores that do not depend on who else takes part, so that those of different users can be compared.

    A task's yardstick is its opponent's. A policy with another timing is also held against the yardstick of that.
    """

    follows_policies: bool = False
    # By task, the opponent's entry whose yardstick is to be used.
    shipped: Mapping[str, Entry] = field(default_factory=dict)
    # The tasks whose yardstick is never searched for again.
    fixed: Sequence[str] = ()

    standing = ByOwnYardstick

    def stored(self, cell: Cell, result: Result) -> Yardstick | None:
        opponent = self.shipped.get(task := str(cell.point["task"]))
        holds = opponent and (task in self.fixed or opponent.results[0].timing == result.timing)
        return opponent.reference if opponent and holds else None

    def references(self, rows: Sequence[Row], run: Run) -> list[Yardstick]:
        found = list(zip((next(iter(row)) for row in rows), super().references(rows, run), strict=True))
        common = {cell.point["task"]: own for cell, own in found if cell.contender.label == BEST_CONTROLLER}
        common |= {task: each.reference for task, each in self.shipped.items()}
        return [_lower(own, common.get(cell.point["task"], own)) for cell, own in found]


def _lower(own: Yardstick, common: Yardstick) -> Yardstick:
    if own.costs is None or common.costs is None:
        return own if common.costs is None else common
    return replace(common, costs=np.minimum(own.costs, common.costs))
