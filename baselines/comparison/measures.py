"""What each measure holds the policies against, which takes cells of its own, and how it ranks and reports them."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from baselines.comparison.base import Contender, Job
from baselines.comparison.cells import AnyCell, Cell, Failure, Outcome, YardstickCell
from baselines.comparison.snapshot import TaskSnapshot, hashed
from baselines.reporting.report import Report
from baselines.reporting.return_report import ReturnReport
from baselines.reporting.score_report import ScoreReport
from baselines.scoring.by_return import ByReturn, WithoutDelay
from baselines.scoring.by_score import ByScore
from baselines.scoring.results import Result
from baselines.scoring.standings import Standing
from baselines.tasks.choosing import with_model
from baselines.tasks.gym_task import DELAYS, EVERY, WRAPPERS_OWN, GymTask
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import ENV, Task
from baselines.yardsticks.yardstick import BEST_HERE, Yardstick
from delay_gym.values import Array

# The cells of one policy at one point, one for each training seed, with their results.
Row = Mapping[Cell, Result]
# Runs cells, under a name for the progress bar.
Run = Callable[[Sequence[AnyCell], str], list[Outcome]]


class Measure(ABC):
    """How episodes become a number."""

    standing: ClassVar[type[Standing]]
    report: ClassVar[type[Report[Any, Any]]]

    @abstractmethod
    def references(self, rows: Sequence[Row], run: Run) -> list[Any]:
        """Return what each row is held against."""

    def warnings(self, references: Sequence[Any]) -> list[str]:
        return []


def measure_of(task: Task) -> Measure:
    return ScoreMeasure() if isinstance(task, PlantTask) else ReturnMeasure()


@dataclass(frozen=True)
class ScoreMeasure(Measure):
    """Costs against each episode's yardstick."""

    # Whether a best known cost is also searched for from the policies' paths, and is never above their costs.
    follows_policies: bool = True

    standing = ByScore
    report = ScoreReport

    def stored(self, cell: Cell, result: Result) -> Yardstick | None:
        """Return the result's yardstick if it need not be computed."""
        return None

    def references(self, rows: Sequence[Row], run: Run) -> list[Yardstick]:
        done = [pair for row in rows for pair in row.items()]
        found = {_timing(cell, result): own for cell, result in done if (own := self.stored(cell, result))}
        needed = {key: cell.episodes for cell, result in done if (key := _timing(cell, result)) not in found}
        rivals = defaultdict(list)
        for cell, result in done if self.follows_policies else []:
            rivals[_timing(cell, result)].append(result)
        searches = [YardstickCell(*key, needed[key], _best_paths(key[0].task, rivals[key])) for key in needed]
        for key, each in zip(needed, run(searches, "yardsticks"), strict=True):
            assert isinstance(each, Yardstick | Failure)
            least = Yardstick(BEST_HERE, None, each.error) if isinstance(each, Failure) else each
            found[key] = least.at_most([result.cost for result in rivals[key]])
        return [found[_timing(*next(iter(row.items())))] for row in rows]

    def warnings(self, references: Sequence[Yardstick]) -> list[str]:
        problems = dict.fromkeys(each.problem for each in references if each.problem)
        return [f"{problem}; scores are against the best policy here" for problem in problems]


def _timing(cell: Cell, result: Result) -> tuple[TaskSnapshot, float, float | None]:
    return cell.snapshot, *result.timing


def _best_paths(task: Task, results: list[Result]) -> Array | None:
    """Return, for each episode, the path of the policy that cost least in it."""
    if not (results := [each for each in results if each.packed_path]):
        return None
    plant = with_model(task, "a yardstick").plant
    paths = np.array([each.path(plant.states + 2 * plant.inputs) for each in results])
    best = np.argmin([each.cost for each in results], axis=0)
    return paths[best, np.arange(len(best))]


class _RandomPolicy(Contender):
    kind = "random"

    def play(self, job: Job) -> Result:
        task = job.task
        assert isinstance(task, GymTask)
        return Result(per_episode={"returns": task.random_returns(job.episodes).returns})


class ReturnMeasure(Measure):
    """Returns against those of the same policy without delay, and of a random policy."""

    standing = ByReturn
    report = ReturnReport

    def references(self, rows: Sequence[Row], run: Run) -> list[WithoutDelay]:
        results: dict[Cell, Outcome] = {cell: result for row in rows for cell, result in row.items()}
        known = {_key(cell): cell for cell in results}
        random = _RandomPolicy("the random policy", "random")

        def cell_like(cell: Cell, task: Task, **changes: Any) -> Cell:
            """Return one cell for each policy and task, however many points need it."""
            where = {name: value for name, value in cell.point.items() if name == ENV}
            wanted = replace(cell, point=where | {"delay": "none"}, snapshot=TaskSnapshot.of(task), **changes)
            return known.setdefault(_key(wanted), wanted)

        needs = []
        for row in rows:
            first = next(iter(row))
            task = first.snapshot.task
            assert isinstance(task, GymTask)
            at_once = task.without(*DELAYS)
            if EVERY in first.point:
                at_once = at_once.changed(chunk=task.given["chunk"] | {"every": 1})
            # An environment that came with a delay has no undelayed form.
            own = [] if task.source.is_delayed else [cell_like(cell, at_once) for cell in row]
            bare = at_once.without(*WRAPPERS_OWN, "chunk")
            drawn = cell_like(first, bare, contender=random, training_seed=None, own_settings={})
            needs.append((own, [drawn], task.is_delayed or EVERY in first.point))
        further = [cell for cell in known.values() if cell not in results]
        results |= zip(further, run(further, "without delay"), strict=True)

        def returns(cells: list[Cell]) -> Array | None:
            played = [each.per_episode["returns"] for cell in cells if isinstance(each := results[cell], Result)]
            return np.array(played) if cells and len(played) == len(cells) else None

        return [
            WithoutDelay(returns(own), None if (table := returns(drawn)) is None else table[0], is_delayed)
            for own, drawn, is_delayed in needs
        ]


def _key(cell: Cell) -> object:
    who = cell.contender
    return (
        who.label,
        who.identity,
        cell.training_seed,
        cell.snapshot.world,
        hashed(cell.snapshot.settings, cell.own_settings),
    )
