"""Study 2: the simulated rmse against Δc, by order and number of steps."""

import itertools
from pathlib import Path

from baselines.reporting.figures import figure, line_style, shared_legend
from baselines.studies.setup import (
    MODEL_ERRORS,
    ORDERS,
    PERIODS,
    Row,
    paper_task,
    period_name,
    rmse,
    trend_claims,
    where,
)
from delay_gym import ComputationModel, Settings


def measure() -> list[Row]:
    truth, rows = Settings().nominal_model, []
    for period, w, order in itertools.product(PERIODS, MODEL_ERRORS, ORDERS):
        believed = {"gain": (1 + w) * truth.gain, "actuator_rate": (1 + w) * truth.actuator_rate[0]}
        model = ComputationModel(order, 1)
        for steps in range(1, int((truth.period - model.control_time) / model.step_time + 1e-9) + 1):
            scheme = {"order": order, "steps": steps}
            measured = rmse("predictive", scheme, paper_task(sample_period=period, nominal=believed))
            rows.append({"sample_period": period, "model_error": w, **scheme, **measured})
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    with figure(path, len(PERIODS), len(MODEL_ERRORS), size=(11, 6), sharex=True) as grid:
        for axes, (period, w) in zip(grid.flat, itertools.product(PERIODS, MODEL_ERRORS), strict=True):
            for order in ORDERS:
                curve = where(rows, sample_period=period, model_error=w, order=order)
                x, y = ([row[key] for row in curve] for key in ("computation_delay", "rmse"))
                axes.plot(x, y, marker="o", markersize=4, gid=f"order {order}", **line_style(order - 1))
            axes.set(title=f"{period_name(period)}, w = {w}", xlabel="Δc (s)", ylabel="rmse")
        shared_legend(grid[0, 0])


def judge(rows: list[Row]) -> list[Row]:
    return trend_claims(rows, "rmse", "the simulated rmse", [{}])
