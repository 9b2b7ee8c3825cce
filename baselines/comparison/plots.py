"""The pictures of a comparison."""

import json
import math
from pathlib import Path

import numpy as np

from baselines.comparison.cells import Result
from baselines.comparison.statistics import Row, by_point
from baselines.comparison.tables import bound_name, point_title
from baselines.figures import COLOURS, figure, line_style, shared_legend, shortened

_MOST_TRACES = 6
_MOST_PANELS = 12
# A diverged policy costs thousands of times more, and would flatten all the others.
_WIDEST_RANGE = 300


def plot_tracking(path: Path, rows: list[Row], results: dict[str, Result]) -> None:
    """The paper's two main controllers, the best one, and the other policies as far as room allows."""
    wanted = ["baseline", "predictive", rows[0]["best_controller"]]
    wanted += [row["policy"] for row in rows if len(rows) <= _MOST_TRACES or row["kind"] not in ("controller", "tuned")]
    traces = {label: results[label]["trace"] for label in wanted if label in results}
    with figure(path, 3, size=(10, 7), sharex=True) as grid:
        tracking, error, command = grid[:, 0]
        longest = max(traces.values(), key=lambda trace: trace["time"][-1])
        tracking.plot(
            longest["time"], longest["reference"], color="black", linestyle="--", gid="reference", zorder=3, lw=1
        )
        for index, (label, trace) in enumerate(list(traces.items())[:_MOST_TRACES]):
            tracking.plot(trace["time"], trace["output"], gid=label, **line_style(index))
            error.plot(trace["time"], np.subtract(trace["output"], trace["reference"]), **line_style(index))
            command.step(trace["time"], [trace["command"][1], *trace["command"][1:]], where="pre", **line_style(index))
        tracking.set(ylabel="output", title=f"The episode with seed {next(iter(results.values()))['seed'][0]}")
        error.set(ylabel="tracking error")
        command.set(ylabel="command issued", xlabel="time (s)")
        shared_legend(tracking)


def plot_costs(path: Path, rows: list[Row]) -> None:
    """Cost against the first varied setting if that is a number, or else a ranking per point."""
    first = next(iter(rows[0]["point"]), None)
    if first is not None and all(isinstance(row["point"][first], int | float) for row in rows):
        _plot_curves(path, rows, first)
    else:
        _plot_rankings(path, by_point(rows)[:_MOST_PANELS])


def _panels(count: int) -> tuple[int, int]:
    return math.ceil(count / 2), min(count, 2)


def _plot_rankings(path: Path, points: list[list[Row]]) -> None:
    down, across = _panels(len(points))
    height = min(1.2 + 0.26 * max(map(len, points)), 30)
    with figure(path, down, across, size=(5 + 3.5 * across, down * height)) as grid:
        for axes in grid.flat[len(points) :]:
            axes.remove()
        for axes, rows in zip(grid.flat, points, strict=False):
            for place, row in enumerate(rows):
                colour = COLOURS[row["kind"] not in ("controller", "tuned")]
                axes.plot([row["cost_low"], row["cost_high"]], [place, place], color=colour)
                axes.plot(row["cost"], place, "o", color=colour)
            axes.set_yticks(range(len(rows)), [shortened(row["policy"]) for row in rows])
            axes.set(
                title=point_title(rows[0]["point"]), xlabel="mean cost, with 95% interval", ylim=(len(rows) - 0.5, -1.2)
            )
            if min(row["cost_low"] for row in rows) > 0:
                axes.set_xscale("log")
            if optimum := min((row["optimal_cost"] for row in rows if row["ratio"]), default=None):
                axes.axvline(optimum, color="black", linestyle="--", lw=1)
                axes.text(optimum, -0.7, f" {bound_name(rows[0])}", va="center", fontsize=9)


def _plot_curves(path: Path, rows: list[Row], setting: str) -> None:
    panels: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row["point"][setting]):
        panels.setdefault(json.dumps({key: value for key, value in row["point"].items() if key != setting}), []).append(
            row
        )
    labels, shown = sorted({row["policy"] for row in rows}), list(panels.items())[:_MOST_PANELS]
    down, across = _panels(len(shown))
    with figure(path, down, across, size=(5 + 4.5 * across, 5.2 * down)) as grid:
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        for axes, (others, panel) in zip(grid.flat, shown, strict=False):
            for index, label in enumerate(labels):
                own = [row for row in panel if row["policy"] == label]
                x, (mean, low, high) = (
                    [row["point"][setting] for row in own],
                    ([row[key] for row in own] for key in ("cost", "cost_low", "cost_high")),
                )
                marker = "o" if own and own[0]["kind"] in ("controller", "tuned") else "s"
                axes.plot(x, mean, marker=marker, markersize=4, gid=label, **line_style(index))
                axes.fill_between(x, low, high, color=line_style(index)["color"], alpha=0.1, linewidth=0)
            bounds = [
                min(point, key=lambda row: row["optimal_cost"])
                for point in by_point([row for row in panel if row["ratio"]])
            ]
            if bounds:
                x = [row["point"][setting] for row in bounds]
                axes.plot(x, [row["optimal_cost"] for row in bounds], "k--", lw=1, gid=bound_name(bounds[-1]))
            axes.set(title=point_title(json.loads(others)), xlabel=setting, ylabel="mean cost, with 95% interval")
            if (least := min(row["cost_low"] for row in panel)) > 0:
                axes.set_yscale("log")
                if max(row["cost"] for row in panel) > _WIDEST_RANGE * least:
                    best = max(min(row["cost_high"] for row in point) for point in by_point(panel))
                    floor = min([least, *(row["optimal_cost"] for row in bounds)])
                    axes.set_ylim(0.8 * floor, max(_WIDEST_RANGE * least, 2 * best))
        shared_legend(grid[0, 0])
