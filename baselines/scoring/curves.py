"""The rankings of a sweep along one of its settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

from baselines.scoring.standings import Measured, Point, Ranking
from baselines.tasks.gym_task import EVERY
from delay_gym.settings.delays import steps_in


@dataclass(frozen=True)
class Curve(Generic[Measured]):
    """The rankings along one setting, in rising order, while the `others` that are varied stay."""

    setting: str
    unit: str  # "s", "steps" or none
    others: Point
    # There is no ranking at a position where every policy failed.
    positions: list[float]
    rankings: dict[float, Ranking[Measured]]

    def rows_of(self, label: str) -> dict[float, Measured]:
        return {
            position: row for position, each in self.rankings.items() for row in each.standings if row.label == label
        }


def curves(
    points: Sequence[Point], rankings: Sequence[Ranking[Measured]], settings: Sequence[str], period: float | None
) -> list[Curve[Measured]]:
    """Return the curves along the first of the `settings` whose values are all numbers, or none."""
    ranked = {repr(each.point): each for each in rankings}
    for setting in settings:
        if (found := _positions(setting, [point[setting] for point in points], period)) is None:
            continue
        unit, positions = found
        grouped: dict[str, Curve[Measured]] = {}
        for position, point in sorted(zip(positions, points, strict=True), key=lambda pair: pair[0]):
            others = {name: value for name, value in point.items() if name != setting}
            curve = grouped.setdefault(repr(others), Curve(setting, unit, others, [], {}))
            curve.positions.append(position)
            if repr(point) in ranked:
                curve.rankings[position] = ranked[repr(point)]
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
