"""A policy's mean score over several tasks that share their episode seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.scoring.by_score import ByScore
from baselines.scoring.standings import Ranking
from baselines.scoring.statistics import Estimate, columns, interval
from delay_gym.values import Array

BEST_CONTROLLER = "best controller"


@dataclass(frozen=True)
class Overall:
    """A policy over all tasks. It has no `scores` and no `mean` unless every task was played with every seed."""

    label: str
    tasks: dict[str, ByScore]
    scores: Array | None
    mean: Estimate | None

    @property
    def training_steps(self) -> int | None:
        """The training steps of one seed, summed over the tasks."""
        steps = [each.first.training_steps for each in self.tasks.values()]
        return sum(filter(None, steps)) if steps and all(steps) else None

    @property
    def privileged(self) -> bool:
        return any(each.first.privileged for each in self.tasks.values())

    def lines(self, opponent: "Overall") -> list[dict[str, object]]:
        """Return its rows of the suite's summary.csv."""

        def line(task: str, score: Estimate | None, best: Estimate | None, steps: int | None) -> dict[str, object]:
            scores = columns("score", score) | {"best_controller_score": best and best.value}
            return {
                "policy": self.label,
                "task": task,
                **scores,
                "training_steps": steps,
                "privileged": self.privileged,
            }

        rows = [line("mean", self.mean, opponent.mean, self.training_steps)]
        for name, own in self.tasks.items():
            best = opponent.tasks[name].score if name in opponent.tasks else None
            row = line(name, own.score, best, own.first.training_steps)
            row.update(cost=own.cost.value, ratio=own.ratio and own.ratio.value)
            row.update(diverged=own.diverged.value, training_seeds=own.seeds)
            rows.append(row)
        return rows


def overall(rankings: Sequence[Ranking[ByScore]], labels: Sequence[str], tasks: int) -> list[Overall]:
    """Return each policy's scores over the tasks, in the order of `labels`."""
    rows = []
    for label in labels:
        own = {str(each.point["task"]): row for each in rankings for row in each.standings if row.label == label}
        complete = len(own) == tasks and len({each.seeds for each in own.values()}) == 1
        scores = np.mean([each.scores for each in own.values()], axis=0) if complete else None
        rows.append(Overall(label, own, scores, None if scores is None else interval(scores).within(0.0, 1.0)))
    return rows
