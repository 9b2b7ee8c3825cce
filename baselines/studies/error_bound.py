"""Study 1: the theoretical error bound against Δc."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from baselines import theory
from baselines.reporting.figures import figure, line_style, shared_legend
from baselines.studies.setup import MODEL_ERRORS, ORDERS, Row, period_name, trend_claims, where

_CASES: tuple[tuple[Any, float], ...] = ((0.1, 0.2), (0.1, 0.3), ("asap", 0.2))


def measure() -> list[Row]:
    certificate, rows = theory.sampled_certificate(theory.loop_constants()), []
    for (period, system_delay), order in itertools.product(_CASES, ORDERS):
        # Both kinds of T are drawn up to Δc = 0.1 s.
        for step_size in np.geomspace(*theory.feasible_step_sizes(order, system_delay, 0.1), 25).tolist():
            smoothness, lipschitz = theory.prediction_constants(order, step_size)
            computation = theory.computation_delay(order, step_size, system_delay)
            for w in MODEL_ERRORS:
                constants = {"smoothness": smoothness, "lipschitz": lipschitz, "model_error": w}
                bound = theory.prediction_error_bound(order, step_size, computation + system_delay, **constants)
                total = certificate.total_error(computation if period == "asap" else period, bound)
                case = {"sample_period": period, "system_delay": system_delay, "order": order, "step_size": step_size}
                rows.append(
                    case
                    | constants
                    | {"computation_delay": computation, "prediction_bound": bound, "total_bound": total}
                )
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    with figure(path, len(_CASES), len(MODEL_ERRORS), size=(11, 8), sharex=True, sharey="row") as grid:
        for axes, ((period, delay), w) in zip(grid.flat, itertools.product(_CASES, MODEL_ERRORS), strict=True):
            for order in ORDERS:
                curve = where(rows, sample_period=period, system_delay=delay, model_error=w, order=order)
                x, y = ([row[key] for row in curve] for key in ("computation_delay", "total_bound"))
                axes.plot(x, y, gid=f"order {order}", **line_style(order - 1))
            axes.set(
                title=f"{period_name(period)}, Δs = {delay} s, w = {w}",
                yscale="log",
                xlabel="Δc (s)",
                ylabel="total error bound",
            )
            axes.label_outer()
        shared_legend(grid[0, 0])


def judge(rows: list[Row]) -> list[Row]:
    return trend_claims(rows, "total_bound", "the error bound", [{"system_delay": 0.2}, {"system_delay": 0.3}])
