"""What the studies share: the paper's task, and the way that claims are judged."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from baselines.controllers.runge_kutta import UnstableSchemeWarning
from baselines.scoring.evaluation import evaluate

Row = dict[str, Any]
PERIODS: tuple[Any, ...] = (0.1, "asap")
MODEL_ERRORS = (0.0, 0.2, 0.5)
ORDERS = (1, 2, 3, 4)
# The rmse of a plant that stays at rest while the reference is a unit sine. Worse than this has failed.
AT_REST = 0.5**0.5


def paper_task(omega: float = 1.0, **settings: Any) -> dict[str, Any]:
    """r = sin(ωt), without limits."""
    return {
        "reference": {"amplitude": 1, "omega": omega, "phase": 0},
        "max_command": 1e6,
        "max_error": None,
        **settings,
    }


def rmse(controller: str, options: Mapping[str, Any], settings: dict[str, Any]) -> Row:
    """From rest."""
    with warnings.catch_warnings(action="ignore", category=UnstableSchemeWarning):
        scores = evaluate(controller, episodes=1, options=options, state=[0, 0, 0], **settings)
    return {"computation_delay": scores.computation_delay, "rmse": scores.rmse.item()}


def where(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def period_name(period: Any) -> str:
    return "T = Δc" if period == "asap" else f"T = {period} s"


def claim(text: str, cases: Iterable[bool], measured: str) -> Row:
    outcomes = list(cases)
    verdict = "holds" if all(outcomes) else "holds in part" if any(outcomes) else "does not hold"
    return {"claim": text, "measured": measured, "verdict": verdict}


def counted(outcomes: list[bool], what: str) -> str:
    return f"{sum(outcomes)} of {len(outcomes)} {what}"


def rises(curve: list[Row], key: str) -> bool:
    """Whether the scheme that computes longest is worse than the quickest."""
    ordered = sorted(curve, key=lambda row: row["computation_delay"])
    return bool(ordered[-1][key] > ordered[0][key])


def trend_claims(rows: list[Row], key: str, what: str, settings: list[dict[str, Any]]) -> list[Row]:
    """The four statements that the paper makes of both the bound and the simulation."""

    def trends(period: Any, errors: Iterable[float]) -> list[bool]:
        cases = [
            {"sample_period": period, "model_error": w, "order": p, **each}
            for w in errors
            for p in ORDERS
            for each in settings
        ]
        return [rises(curve, key) for case in cases if (curve := where(rows, **case))]

    falling, reversed_, quick = (
        [not up for up in trends(0.1, [0.0])],
        trends(0.1, MODEL_ERRORS[1:]),
        trends("asap", MODEL_ERRORS),
    )
    winners = {
        f"{period_name(period)}, w = {w}": min(
            where(rows, sample_period=period, model_error=w, **settings[0]), key=lambda row: row[key]
        )["order"]
        for period in PERIODS
        for w in MODEL_ERRORS[1:]
    }
    best = "; ".join(f"{case}: {order}" for case, order in winners.items())
    return [
        claim(
            f"At fixed T without model error, more computation lowers {what}",
            falling,
            counted(falling, "curves end lower than they start"),
        ),
        claim(
            f"At fixed T with model error, more computation raises {what}",
            reversed_,
            counted(reversed_, "curves end higher than they start"),
        ),
        claim(
            f"With T = Δc, quick computation lowers {what}", quick, counted(quick, "curves end higher than they start")
        ),
        claim(
            f"With model error, Euler's method has the least value of {what}",
            [order == 1 for order in winners.values()],
            f"best order at {best}",
        ),
    ]
