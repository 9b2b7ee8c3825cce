"""The measure of other people's environments: the return, against that without delay and that of random play."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from baselines.scoring.curves import Curve
from baselines.scoring.standings import Entry, Ranking, Standing
from baselines.scoring.statistics import Estimate, columns, interval
from delay_gym.values import Array

# A policy bears a delay at which it keeps this share of its undelayed return.
ENOUGH = 0.9


@dataclass(frozen=True)
class WithoutDelay:
    """The returns of a policy, by training seed, and of a random one. Either is None if it could not be had."""

    own: Array | None
    random: Array | None
    # Whether the policy's own task differs from that at all.
    is_delayed: bool


@dataclass(frozen=True)
class ByReturn(Standing):
    """The scores are the returns themselves."""

    @classmethod
    def of_all(cls, entries: Sequence[Entry]) -> list[Self]:
        return sorted((cls(entry, entry.table("returns")) for entry in entries), key=lambda row: -row.scores.mean())

    @classmethod
    def normalised(cls, rows: Sequence[Self]) -> dict[str, Array]:
        """Return the returns on a scale from the random policy's, 0, to the best without delay, 1.

        Against its own undelayed return, a policy would gain by being poor to begin with.
        """
        random = rows[0].random
        best = max(float(row.scores.mean()) if row.undelayed is None else row.undelayed for row in rows)
        if random is None or not best > random:
            return {}
        return {row.label: (row.scores - random) / (best - random) for row in rows}

    @property
    def reference(self) -> WithoutDelay:
        return self.entry.reference

    @property
    def undelayed(self) -> float | None:
        return None if self.reference.own is None else float(self.reference.own.mean())

    @property
    def random(self) -> float | None:
        return None if self.reference.random is None else float(self.reference.random.mean())

    @cached_property
    def kept(self) -> Estimate | None:
        """The share of its undelayed return, counted from the random policy's. None unless it surely beats that."""
        before, random = self.reference.own, self.reference.random
        if before is None or random is None or not interval(before - random).low > 0:
            return None
        # Through the loss, which pairs each training seed and episode with itself.
        lost = interval(before - self.scores, before.mean(axis=0) - random)
        return Estimate(1 - lost.value, 1 - lost.high, 1 - lost.low)

    @property
    def has_too_few_seeds(self) -> bool:
        """Whether there are only two, or so few that the interval reaches beyond every return that was seen."""
        is_beyond = self.score.low < self.scores.min() or self.score.high > self.scores.max()
        return self.distinct_seeds == 2 or (self.distinct_seeds > 2 and is_beyond)

    def summary(self, ranking: Ranking[Any]) -> dict[str, object]:
        return {
            "policy": self.label,
            "training_seeds": self.training_seeds,
            "episodes": self.episodes,
            **columns("return", self.score),
            **columns("lead", ranking.verdict.lead if self is ranking.verdict.winner else None),
            **columns("kept", self.kept),
            "undelayed_return": self.undelayed,
            "random_return": self.random,
            "steps": self.mean("steps"),
            "terminated": self.mean("terminated"),
            "stochastic": self.is_stochastic,
            "standard_error": self.standard_error,
            "training_steps": self.first.training_steps,
            "privileged": self.first.privileged,
            "prediction_delay": self.first.prediction_delay,
            **self.first.knowledge._asdict(),
        }

    def columns(self, seed: int) -> dict[str, Any]:
        own = self.entry.results[seed].per_episode
        return {"return": own["returns"], "steps": own["steps"], "terminated": own["terminated"]}


def largest_borne(curve: Curve[ByReturn], label: str, surely: bool = False) -> float | None:
    """Return the largest position up to which the policy keeps enough at every one. A failed point ends the run."""
    kept = {position: row.kept for position, row in curve.rows_of(label).items()}

    def is_enough(position: float) -> bool:
        share = kept.get(position)
        return share is not None and (share.low if surely else share.value) >= ENOUGH - 1e-12

    return max(itertools.takewhile(is_enough, curve.positions), default=None)
