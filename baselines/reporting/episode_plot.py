"""One episode of the leading policies: every tracked output, its error, every command, and the path in the plane."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.score_tables import of_the_paper
from baselines.reporting.tables import marked
from baselines.scoring.by_score import ByScore
from baselines.scoring.standings import Ranking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACES = 5
_MOST_LINEAR = 10
_LIMIT: dict[str, Any] = {"color": "#B2182B", "linestyle": ":", "linewidth": 1.2, "zorder": 4}


def plot_episode(path: Path, ranking: Ranking[ByScore], palette: Palette, truth: NominalModel) -> None:
    """Draw the two of the verdict, the user's, the agents, the paper's, and then other controllers."""
    rows = ranking.distinct
    verdict = ranking.verdict
    controllers = [each for each in rows if each.entry.is_controller]
    spread = controllers[:: max(1, len(controllers) // 3)] if len(rows) > _MOST_TRACES else controllers
    wanted = [
        verdict.winner,
        verdict.rival,
        *(each for each in rows if each.is_users),
        *(each for each in rows if not each.entry.is_controller),
        *of_the_paper(ranking),
        *spread,
    ]
    shown = list({each.label: each for each in wanted if each}.values())[:_MOST_TRACES]
    traces = {each.label: each.first.trace for each in shown if each.first.trace}
    longest = max(traces.values(), key=lambda trace: trace.time[-1])
    outputs, inputs = len(longest.outputs), len(longest.commands)
    planar = outputs == 2
    across = min(max(outputs, inputs), 3)
    bands = math.ceil(max(outputs, inputs) / across)
    limited = _limited(truth)
    height = 3 * bands + math.ceil(len(limited) / across)
    with figure(
        path, height + planar, across, size=(10, 2.2 * (height + 1.3 * planar)), sharey="row", pdf=True
    ) as grid:
        further = list(grid[3 * bands : height].flat)
        tracking, errors, commands = (list(grid[kind * bands : (kind + 1) * bands].flat) for kind in range(3))
        for axes in (*tracking[outputs:], *errors[outputs:], *commands[inputs:], *further[len(limited) :]):
            axes.set_visible(False)
        for k in range(outputs):
            tracking[k].plot(longest.time, longest.references[k], "k--", gid="reference", zorder=3, lw=1)
            for row in shown:
                trace = traces[row.label]
                tracking[k].plot(trace.time, trace.outputs[k], gid=marked(row), **palette.style(row.label))
                errors[k].plot(trace.time, trace.outputs[k] - trace.references[k], **palette.style(row.label))
            number = f" {k + 1}" * (outputs > 1)
            tracking[k].set(ylabel=f"output{number}")
            errors[k].set(ylabel=f"error{number}")
        for j in range(inputs):
            for row in shown:
                trace = traces[row.label]
                held = [trace.commands[j, 1], *trace.commands[j, 1:]]
                commands[j].step(trace.time, held, where="pre", **palette.style(row.label))
            commands[j].set(ylabel="command" + f" {j + 1}" * (inputs > 1), xlabel="time (s)")
        for axes, (label, part, index, ends) in zip(further, limited, strict=False):
            for row in shown:
                axes.plot(traces[row.label].time, getattr(traces[row.label], part)[index], **palette.style(row.label))
            axes.set(ylabel=label, xlabel="time (s)")
            _draw_limits(axes, ends)
        if truth.constraints.limits_plans or truth.constraints.has_deadband:
            _draw_ranges(truth, tracking, commands)
        best = traces[verdict.winner.label]
        _keep_in_view(errors[:outputs], best.outputs - best.references)
        if planar:
            cell = grid[-1, 0].get_gridspec()[-1, :]
            for axes in grid[-1]:
                axes.remove()
            plane = grid[0, 0].figure.add_subplot(cell)
            plane.plot(*longest.references, "k--", lw=1, zorder=3)
            for row in shown:
                plane.plot(*traces[row.label].outputs, **palette.style(row.label))
            plane.set(xlabel="output 1", ylabel="output 2")
            plane.set_aspect("equal", adjustable="datalim")
        shared_legend(tracking[0])


def _limited(truth: NominalModel) -> list[tuple[str, str, int, Array]]:
    """Return the label, the trace's part and row, and the limits of all that is limited and has no panel yet."""
    bounded = truth.bounded_outputs
    panels = [
        (f"bounded output {k + 1}", "bounded", k, np.append(bounded.low[k], bounded.high[k]))
        for k, row in enumerate(bounded.matrix)
        if not (truth.plant.output == row).all(axis=1).any()
    ]
    rates = [(j, limit) for j, limit in enumerate(truth.constraints.rate_limit) if limit < math.inf]
    for k, (j, limit) in enumerate(rates):
        panels.append(
            ("rate of command" + f" {j + 1}" * (truth.plant.inputs > 1), "rates", k, limit * np.array([-1, 1]))
        )
    return panels


def _draw_ranges(truth: NominalModel, tracking: list["Axes"], commands: list["Axes"]) -> None:
    bounded = truth.bounded_outputs
    for axes, output in zip(tracking, truth.plant.output, strict=False):
        own = (bounded.matrix == output).all(axis=1)
        _draw_limits(axes, np.append(bounded.low[own], bounded.high[own]))
    for axes, ends, trim, deadband in zip(commands, np.hstack(truth.limits), truth.trim, truth.deadband, strict=False):
        _draw_limits(axes, ends)
        if deadband:
            axes.axhspan(*(trim - deadband), *(trim + deadband), color="0.85", zorder=0)


def _draw_limits(axes: "Axes", ends: Array) -> None:
    """Draw the limits that lie near what the panel shows. One far away would flatten the curves."""
    low, high = axes.get_ylim()
    for end in ends[(ends > 2 * low - high) & (ends < 2 * high - low)]:
        axes.axhline(end, **_LIMIT)


def _keep_in_view(panels: list["Axes"], values: Array) -> None:
    """Make the scale logarithmic beyond the winner's errors, so that a policy that runs away cannot flatten them."""
    size = float(np.abs(values).max()) or 1.0
    for axes in panels:
        if np.abs(axes.get_ylim()).max() > _MOST_LINEAR * size:
            linear = 10.0 ** math.floor(math.log10(size))
            axes.set_yscale("symlog", linthresh=linear, subs=range(2, 10))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylabel(f"{axes.get_ylabel()}\n(logarithmic beyond ±{linear:g})")
            axes.autoscale(axis="y")
