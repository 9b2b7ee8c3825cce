"""Study 1: the theoretical error bound against Δc."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from baselines import theory
from baselines.paper.setup import MODEL_ERRORS, ORDERS, Claim, Period, period_name, trend_claims, where
from baselines.reporting.figures import figure, line_style, shared_legend

_CASES: tuple[tuple[Period, float], ...] = ((0.1, 0.2), (0.1, 0.3), ("asap", 0.2))


@dataclass(frozen=True)
class Row:
    sample_period: Period
    system_delay: float
    order: int
    step_size: float
    smoothness: float
    lipschitz: float
    model_error: float
    computation_delay: float
    prediction_bound: float
    total_bound: float


def measure() -> list[Row]:
    certificate = theory.sampled_certificate(theory.loop_constants())
    rows = []
    for (period, system_delay), order in itertools.product(_CASES, ORDERS):
        # Both kinds of T are drawn up to Δc = 0.1 s.
        for step_size in np.geomspace(*theory.feasible_step_sizes(order, system_delay, 0.1), 25).tolist():
            smoothness, lipschitz = theory.prediction_constants(order, step_size)
            computation = theory.computation_delay(order, step_size, system_delay)
            for w in MODEL_ERRORS:
                constants = {"smoothness": smoothness, "lipschitz": lipschitz, "model_error": w}
                bound = theory.prediction_error_bound(order, step_size, computation + system_delay, **constants)
                total = certificate.total_error(computation if period == "asap" else float(period), bound)
                case = period, system_delay, order, step_size, smoothness, lipschitz, w
                rows.append(Row(*case, computation, bound, total))
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    with figure(path, len(_CASES), len(MODEL_ERRORS), size=(11, 8), sharex=True, sharey="row") as grid:
        for axes, ((period, delay), w) in zip(grid.flat, itertools.product(_CASES, MODEL_ERRORS), strict=True):
            for order in ORDERS:
                curve = where(rows, sample_period=period, system_delay=delay, model_error=w, order=order)
                delays = [row.computation_delay for row in curve]
                axes.plot(delays, [row.total_bound for row in curve], gid=f"order {order}", **line_style(order - 1))
            title = f"{period_name(period)}, Δs = {delay} s, w = {w}"
            axes.set(title=title, yscale="log", xlabel="Δc (s)", ylabel="total error bound")
            axes.label_outer()
        shared_legend(grid[0, 0])


def judge(rows: list[Row]) -> list[Claim]:
    return trend_claims([where(rows, system_delay=delay) for delay in (0.2, 0.3)], "total_bound", "the error bound")
