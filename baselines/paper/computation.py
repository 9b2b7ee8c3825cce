"""Study 2: the simulated rmse against Δc, by order and number of steps."""

import itertools
from dataclasses import dataclass
from pathlib import Path

from baselines.paper import setup
from baselines.paper.setup import MODEL_ERRORS, ORDERS, PERIODS
from baselines.reporting.figures import figure, line_style, shared_legend
from delay_gym import ComputationModel, Settings


@dataclass(frozen=True)
class Row:
    sample_period: setup.Period
    model_error: float
    order: int
    steps: int
    computation_delay: float
    rmse: float


def measure() -> list[Row]:
    truth = Settings().nominal_model
    rows = []
    for period, w, order in itertools.product(PERIODS, MODEL_ERRORS, ORDERS):
        believed = {"gain": (1 + w) * truth.gain, "actuator_rate": (1 + w) * truth.actuator_rate[0]}
        model = ComputationModel(order, 1)
        for steps in range(1, int((truth.period - model.control_time) / model.step_time + 1e-9) + 1):
            settings = setup.paper_task(sample_period=period, nominal=believed)
            measured = setup.simulate("predictive", {"order": order, "steps": steps}, settings)
            rows.append(Row(period, w, order, steps, *measured))
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    with figure(path, len(PERIODS), len(MODEL_ERRORS), size=(11, 6), sharex=True) as grid:
        for axes, (period, w) in zip(grid.flat, itertools.product(PERIODS, MODEL_ERRORS), strict=True):
            for order in ORDERS:
                curve = setup.where(rows, sample_period=period, model_error=w, order=order)
                points = [row.computation_delay for row in curve], [row.rmse for row in curve]
                axes.plot(*points, marker="o", markersize=4, gid=f"order {order}", **line_style(order - 1))
            axes.set(title=f"{setup.period_name(period)}, w = {w}", xlabel="Δc (s)", ylabel="rmse")
        shared_legend(grid[0, 0])


def judge(rows: list[Row]) -> list[setup.Claim]:
    return setup.trend_claims([rows], "rmse", "the simulated rmse")
