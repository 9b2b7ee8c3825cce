"""Ranks policies by their returns, and finds how much delay each one bears."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.policies.gym_play import Returns
from baselines.scoring.standings import Point, paired_difference
from baselines.scoring.statistics import Estimate, columns, interval
from baselines.tasks.gym_task import DELAYS, EVERY
from delay_gym.settings.delays import steps_in
from delay_gym.values import Array

# A policy bears a delay at which it keeps this share of its undelayed return.
ENOUGH = 0.9


@dataclass(frozen=True)
class Row:
    """A policy at one point, with a result for each training seed."""

    label: str
    training_seeds: list[int | None]
    results: list[Returns]
    mean: Estimate
    undelayed: float | None
    random: float | None
    # Of its undelayed return, counted from the random policy's. None unless it surely beats that without delay.
    kept: Estimate | None

    @classmethod
    def of(
        cls,
        label: str,
        training_seeds: list[int | None],
        results: list[Returns],
        undelayed: list[Returns] | None,
        random: Returns | None,
    ) -> "Row":
        table = _table(results)
        before = None if undelayed is None else _table(undelayed)
        kept = None
        if before is not None and random is not None and interval(before - random.returns).low > 0:
            # Through the loss, which pairs each training seed and episode with itself.
            lost = interval(before - table, before.mean(axis=0) - random.returns)
            kept = Estimate(1 - lost.value, 1 - lost.high, 1 - lost.low)
        mean_before = None if before is None else float(before.mean())
        mean_random = None if random is None else float(random.returns.mean())
        return cls(label, training_seeds, results, interval(table), mean_before, mean_random, kept)

    def mean_of(self, name: str) -> float:
        return float(np.mean([getattr(each, name) for each in self.results]))


def _table(results: list[Returns]) -> Array:
    return np.array([each.returns for each in results], float)


@dataclass(frozen=True)
class GymRanking:
    """`rows` has the best first. `lead` is its return less the second's, allowing for its being the best of several."""

    point: Point
    is_delayed: bool
    rows: list[Row]
    lead: Estimate | None

    @classmethod
    def of(cls, point: Point, is_delayed: bool, rows: Sequence[Row]) -> "GymRanking":
        ranked = sorted(rows, key=lambda each: -each.mean.value)
        lead = paired_difference(_table(ranked[0].results), _table(ranked[1].results), len(rows)) if rows[1:] else None
        return cls(point, is_delayed, ranked, lead)

    @property
    def is_clear(self) -> bool:
        return self.lead is not None and self.lead.low > 0


@dataclass(frozen=True)
class Curve:
    """The rankings along one setting, in rising order, while the `others` that are varied stay."""

    setting: str
    unit: str  # "s", "steps" or none
    others: Point
    positions: list[float]
    rankings: list[GymRanking]

    @property
    def is_of_delay(self) -> bool:
        return _delays(self.setting)

    def rows_of(self, label: str) -> list[tuple[float, Row]]:
        pairs = zip(self.positions, self.rankings, strict=True)
        return [(position, row) for position, ranking in pairs for row in ranking.rows if row.label == label]

    def borne(self, label: str, surely: bool = False) -> float | None:
        """The largest position up to which the policy keeps enough at every one. A failed point ends the run."""
        kept = {position: row.kept for position, row in self.rows_of(label)}

        def is_enough(position: float) -> bool:
            share = kept.get(position)
            return share is not None and (share.low if surely else share.value) >= ENOUGH - 1e-12

        return max(itertools.takewhile(is_enough, self.positions), default=None)


def _delays(setting: str) -> bool:
    return setting.partition(".")[0] in DELAYS or setting == EVERY


def curves(rankings: Sequence[GymRanking], period: float | None) -> list[Curve]:
    """Along the first varied delay whose values are all numbers, or else the first such setting; or none."""
    for setting in sorted(rankings[0].point, key=lambda name: not _delays(name)):
        if (found := _positions(setting, [each.point[setting] for each in rankings], period)) is None:
            continue
        unit, positions = found
        grouped: dict[str, Curve] = {}
        for position, ranking in sorted(zip(positions, rankings, strict=True), key=lambda pair: pair[0]):
            others = {name: value for name, value in ranking.point.items() if name != setting}
            curve = grouped.setdefault(repr(others), Curve(setting, unit, others, [], []))
            curve.positions.append(position)
            curve.rankings.append(ranking)
        return list(grouped.values())
    return []


def _positions(setting: str, listed: list[object], period: float | None) -> tuple[str, list[float]] | None:
    steps = [steps_in(setting, each) for each in listed]
    numbers = [float(each) if isinstance(each, int | float) else None for each in listed]
    pairs = list(zip(steps, numbers, strict=True))
    if (None, None) in pairs:
        return None
    if any(steps) and not any(numbers):
        return "steps", [each or 0.0 for each in steps]
    if any(steps) and period is None:
        return None
    if setting == EVERY:
        return "steps", [each or 0.0 for each in numbers]
    is_time = setting.endswith(("_delay", "jitter", "duration", "period")) or any(steps)
    return "s" * is_time, [number or (count or 0.0) * (period or 0.0) for count, number in pairs]


def summary_row(ranking: GymRanking, row: Row) -> dict[str, object]:
    """A row of summary.csv, without the varied settings."""
    return {
        "policy": row.label,
        "training_seeds": None if row.training_seeds[0] is None else len(row.results),
        "episodes": len(row.results[0].seed),
        **columns("return", row.mean),
        **columns("lead", ranking.lead if row is ranking.rows[0] else None),
        **columns("kept", row.kept),
        "undelayed_return": row.undelayed,
        "random_return": row.random,
        "steps": row.mean_of("steps"),
        "terminated": row.mean_of("terminated"),
        "stochastic": any(each.stochastic for each in row.results),
    }


def episode_rows(row: Row) -> Iterator[dict[str, object]]:
    """Rows of results.csv, without the policy and the varied settings."""
    for training_seed, result in zip(row.training_seeds, row.results, strict=True):
        for seed, total, steps, ended in zip(result.seed, result.returns, result.steps, result.terminated, strict=True):
            yield {"training_seed": training_seed, "seed": seed, "return": total, "steps": steps, "terminated": ended}
