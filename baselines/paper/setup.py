"""What the studies share: the paper's task, and the way that claims are judged."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from baselines.controllers.paper.runge_kutta import UnstableLoopWarning
from baselines.scoring.evaluation import evaluate

Row = TypeVar("Row")
Period = float | str  # T in seconds, or "asap" for T = Δc
PERIODS: tuple[Period, ...] = (0.1, "asap")
MODEL_ERRORS = (0.0, 0.2, 0.5)
ORDERS = (1, 2, 3, 4)
# The rmse of a plant that stays at rest while the reference is a unit sine. Worse than this has failed.
AT_REST = 0.5**0.5


@dataclass(frozen=True)
class Claim:
    claim: str
    measured: str
    verdict: str

    @classmethod
    def judged(cls, text: str, cases: Iterable[bool], measured: str) -> "Claim":
        outcomes = list(cases)
        return cls(text, measured, "holds" if all(outcomes) else "holds in part" if any(outcomes) else "does not hold")


def paper_task(omega: float = 1.0, **settings: Any) -> dict[str, Any]:
    """Return the settings of the paper's task: r = sin(ωt), without limits."""
    reference = {"amplitude": 1, "omega": omega, "phase": 0}
    return {"reference": reference, "max_command": 1e6, "max_error": None, **settings}


def simulate(controller: str, options: Mapping[str, Any], settings: dict[str, Any]) -> tuple[float, float]:
    """Return the controller's Δc, and its rmse in an episode that starts from rest."""
    with warnings.catch_warnings(action="ignore", category=UnstableLoopWarning):
        scores = evaluate(controller, episodes=1, options=options, state=[0, 0, 0], **settings)
    return scores.computation_delay, scores.rmse.item()


def where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(getattr(row, name) == value for name, value in wanted.items())]


def period_name(period: Period) -> str:
    return "T = Δc" if period == "asap" else f"T = {period} s"


def counted(outcomes: list[bool], what: str) -> str:
    return f"{sum(outcomes)} of {len(outcomes)} {what}"


def trend_claims(groups: Sequence[Sequence[Any]], column: str, what: str) -> list[Claim]:
    """Return the four statements that the paper makes of both the bound and the simulation.

    Each group of rows has one system delay. The best order is judged on the first group.
    """

    def trend(text: str, period: Period, errors: Iterable[float], ending: str) -> Claim:
        outcomes = []
        for rows, w, order in itertools.product(groups, errors, ORDERS):
            if curve := where(rows, sample_period=period, model_error=w, order=order):
                curve.sort(key=lambda row: row.computation_delay)
                rises = getattr(curve[-1], column) > getattr(curve[0], column)
                outcomes.append(rises == (ending == "higher"))
        return Claim.judged(f"{text} {what}", outcomes, counted(outcomes, f"curves end {ending} than they start"))

    winners = {}
    for period, w in itertools.product(PERIODS, MODEL_ERRORS[1:]):
        best = min(where(groups[0], sample_period=period, model_error=w), key=lambda row: getattr(row, column))
        winners[f"{period_name(period)}, w = {w}"] = best.order
    return [
        trend("At fixed T without model error, more computation lowers", 0.1, [0.0], "lower"),
        trend("At fixed T with model error, more computation raises", 0.1, MODEL_ERRORS[1:], "higher"),
        trend("With T = Δc, quick computation lowers", "asap", MODEL_ERRORS, "higher"),
        Claim.judged(
            f"With model error, Euler's method has the least value of {what}",
            [order == 1 for order in winners.values()],
            "best order at " + "; ".join(f"{case}: {order}" for case, order in winners.items()),
        ),
    ]
