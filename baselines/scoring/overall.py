"""A policy's mean score over several tasks that share their episode seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.scoring.standings import Ranking, Standing
from baselines.scoring.statistics import Estimate, interval
from delay_gym.values import Array

BEST_CONTROLLER = "best controller"


@dataclass(frozen=True)
class Overall:
    """Without `scores` and `mean` unless every task was played with every seed."""

    label: str
    tasks: dict[str, Standing]
    scores: Array | None
    mean: Estimate | None

    @property
    def training_steps(self) -> int | None:
        """Of one seed, over all tasks."""
        steps = [each.first.training_steps for each in self.tasks.values()]
        return sum(filter(None, steps)) if steps and all(steps) else None

    @property
    def privileged(self) -> bool:
        return any(each.first.privileged for each in self.tasks.values())

    def lines(self, everyone: Sequence["Overall"]) -> list[dict[str, object]]:
        """Rows of the suite's summary.csv."""
        opponent = next(each for each in everyone if each.label == BEST_CONTROLLER)

        def line(task: str, score: Estimate | None, best: Estimate | None, steps: int | None) -> dict[str, object]:
            ends = dict(
                zip(("score", "score_low", "score_high"), vars(score).values() if score else [None] * 3, strict=True)
            )
            return {
                "policy": self.label,
                "task": task,
                **ends,
                "best_controller_score": best and best.value,
                "training_steps": steps,
                "privileged": self.privileged,
            }

        rows = [line("mean", self.mean, opponent.mean, self.training_steps)]
        for name, own in self.tasks.items():
            more = {
                "cost": own.cost.value,
                "ratio": own.ratio and own.ratio.value,
                "diverged": own.diverged.value,
                "training_seeds": own.seeds,
            }
            rows.append(
                line(
                    name,
                    own.score,
                    opponent.tasks[name].score if name in opponent.tasks else None,
                    own.first.training_steps,
                )
                | more
            )
        return rows


def overall(rankings: Sequence[Ranking], labels: Sequence[str], tasks: int) -> list[Overall]:
    rows = []
    for label in labels:
        own = {
            str(ranking.point["task"]): each
            for ranking in rankings
            for each in ranking.standings
            if each.label == label
        }
        complete = len(own) == tasks and len({each.seeds for each in own.values()}) == 1
        scores = np.mean([each.scores for each in own.values()], axis=0) if complete else None
        rows.append(Overall(label, own, scores, None if scores is None else interval(scores).within(0.0, 1.0)))
    return rows
