"""The measure of our own environments: each episode's cost against its yardstick, as a score from 0 to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from baselines.scoring.results import MARGINS
from baselines.scoring.standings import Entry, Ranking, Standing
from baselines.scoring.statistics import Estimate, columns, interval, share_interval
from baselines.yardsticks.yardstick import BEST_HERE, BEST_KNOWN, Yardstick
from delay_gym.values import Array

# Costs that agree this closely in every episode cannot be told apart.
_SAME = 1e-3
_FURTHER = ("overshoot", "settling_time", "iae", "travel", "stale", "jump", "violation", "at_limit")


@dataclass(frozen=True)
class ByScore(Standing):
    """A score is min(1, yardstick / cost), and 0 for an episode that diverged, or if the loop is unstable."""

    # The name of the yardstick that all the scores at this point are measured against.
    against: str = BEST_HERE
    before_zeroing: Array | None = None

    bounds = 0.0, 1.0

    @classmethod
    def of_all(cls, entries: Sequence[Entry]) -> list[Self]:
        rows: dict[str, Self] = {}
        for entry, (against, least) in zip(entries, cls._least_costs(entries), strict=True):
            twin = next((label for label, row in rows.items() if not row.same_as and _alike(entry, row.entry)), None)
            scores = _scores(entry, least)
            rows[entry.label] = cls(entry, 0 * scores if entry.is_unstable else scores, twin, against, scores)

        def place(row: Self) -> tuple[bool, float, float, bool]:
            head = rows[row.same_as or row.label]
            return head.entry.is_unstable, -head.scores.mean(), head.entry.table("cost").mean(), head is not row

        return sorted(rows.values(), key=place)

    @classmethod
    def _least_costs(cls, entries: Sequence[Entry]) -> list[tuple[str, Array]]:
        """Return the name and the costs of the yardstick that each entry is scored against."""
        measured = [entry.reference for entry in entries if entry.reference.costs is not None]
        # A policy that samples more slowly must not get an easier yardstick.
        least = np.min(
            [each.costs for each in measured] or np.vstack([entry.table("cost") for entry in entries]), axis=0
        )
        return [(measured[0].name if measured else BEST_HERE, least)] * len(entries)

    @property
    def raw_scores(self) -> Array:
        return self.scores if self.before_zeroing is None else self.before_zeroing

    @property
    def yardstick(self) -> Yardstick:
        """The yardstick at this policy's own sample period."""
        return self.entry.reference

    @cached_property
    def cost(self) -> Estimate:
        return interval(self.entry.table("cost")).within(0.0)

    @cached_property
    def ratio(self) -> Estimate | None:
        """The mean cost over the mean yardstick. An optimum of 0, for a plant that starts at rest, gives none."""
        cost, least = self.entry.table("cost"), self.yardstick.costs
        has_ratio = least is not None and least.mean() > 1e-14 * cost.mean() and cost.any()
        return interval(cost, least).within(0.0) if has_ratio else None

    @cached_property
    def diverged(self) -> Estimate:
        return share_interval(self.entry.table("diverged"))

    @property
    def median_ratio(self) -> float:
        assert self.yardstick.costs is not None
        return float(np.median(self.entry.table("cost") / np.maximum(self.yardstick.costs, 1e-300)))

    @property
    def delay_tolerance(self) -> float | None:
        """The least share by which the true system delay must differ from the assumed one to make it unstable."""
        if self.first.tolerated is None or not self.first.tolerated[0]:
            return None
        assumed, low, high = self.first.tolerated
        return min(high / assumed - 1, 1 - low / assumed if low else math.inf)

    def score_less(self, other: Standing | None) -> Estimate | None:
        """Return the paired difference of the scores, or None if there is no other policy."""
        return None if other is None or other is self else interval(self.scores - other.scores)

    def cost_less(self, other: Standing | None) -> Estimate | None:
        return (
            None if other is None or other is self else interval(self.entry.table("cost") - other.entry.table("cost"))
        )

    def largest(self, name: str) -> float | None:
        return float(self.entry.table(name).max()) if self.entry.has(name) else None

    def median(self, name: str) -> float | None:
        if not self.entry.has(name):
            return None
        # Either of the middle two settling times may be inf, so they are not averaged.
        return float(np.quantile(self.entry.table(name), 0.5, method="higher" if name == "settling_time" else "linear"))

    def summary(self, ranking: Ranking[Any]) -> dict[str, object]:
        entry = self.entry
        first = self.first
        yardstick = self.yardstick
        best = ranking.best_controller
        mean = None if yardstick.costs is None else float(yardstick.costs.mean())
        steps = {name: self.median(name) for name in ("overshoot", "settling_time") if entry.has(name)}
        limits = {"violation": self.largest("violation"), "at_limit": self.mean("at_limit")}
        chunks = {"every": first.every, "repeats": first.repeats} | {
            name: self.mean(name) for name in ("stale", "jump")
        }
        return {
            "policy": entry.label,
            "kind": entry.kind,
            "training_seeds": self.training_seeds,
            "episodes": self.episodes,
            "computation_delay": first.computation_delay,
            "sample_period": first.sample_period,
            **columns("cost", self.cost),
            "median_cost": self.median("cost"),
            "worst_seed_cost": float(entry.table("cost").mean(axis=1).max()),
            "optimal_cost": None if yardstick.name == BEST_KNOWN else mean,
            "clairvoyant": yardstick.clairvoyant,
            **columns("ratio", self.ratio),
            "best_controller": best and best.label,
            **columns("difference", self.cost_less(best)),
            "rmse": self.mean("rmse"),
            "diverged": self.diverged.value,
            "training_seconds": max(result.training_seconds or 0 for result in entry.results) or None,
            "options": first.options,
            **columns("score", self.score),
            **columns("score_difference", self.score_less(best)),
            **columns("diverged", self.diverged),
            "yardstick": self.against,
            "yardstick_cost": mean,
            "operations": first.operations,
            "training_steps": first.training_steps,
            "privileged": first.privileged,
            "stochastic": self.is_stochastic,
            **steps,
            "stable": first.stable,
            "iae": self.mean("iae"),
            "travel": self.mean("travel"),
            "return": self.mean("returns"),
            "tolerated_delay_low": first.tolerated and first.tolerated[1],
            "tolerated_delay_high": first.tolerated and first.tolerated[2],
            "uses_preview": first.uses_preview,
            **{name: first.margins.get(name) for name in MARGINS},
            "standard_error": self.standard_error,
            "raw_score": float(self.raw_scores.mean()),
            **(chunks if first.every else {}),
            **(limits if entry.has("at_limit") else {}),
            **first.knowledge._asdict(),
        }

    def columns(self, seed: int) -> dict[str, Any]:
        result = self.entry.results[seed]
        own = result.per_episode
        return {
            "computation_delay": result.computation_delay,
            "sample_period": result.sample_period,
            "cost": own["cost"],
            "optimal_cost": None if self.yardstick.name == BEST_KNOWN else self.yardstick.costs,
            "rmse": own.get("rmse"),
            "return": own.get("returns"),
            "diverged": own["diverged"],
            "score": self.scores[seed],
            "yardstick_cost": self.yardstick.costs,
            **{name: own[name] for name in _FURTHER if name in own},
        }


class ByOwnYardstick(ByScore):
    """A score that no other policy can change, as it is against the entry's own yardstick."""

    @classmethod
    def _least_costs(cls, entries: Sequence[Entry]) -> list[tuple[str, Array]]:
        return [
            common if entry.reference.costs is None else (entry.reference.name, entry.reference.costs)
            for entry, common in zip(entries, super()._least_costs(entries), strict=True)
        ]


def _scores(entry: Entry, least: Array) -> Array:
    cost = entry.table("cost")
    return np.where(cost > least, least / np.where(cost > 0, cost, 1.0), 1.0) * (1 - entry.table("diverged"))


def _alike(entry: Entry, other: Entry) -> bool:
    same_delay = entry.results[0].computation_delay == other.results[0].computation_delay
    comparable = entry.is_controller and other.is_controller and same_delay and entry.is_unstable == other.is_unstable
    return comparable and np.allclose(entry.table("cost"), other.table("cost"), rtol=_SAME, atol=0)
