"""The pictures of a comparison, by any measure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.reporting.figures import COLOURS, Palette, figure, shared_legend
from baselines.reporting.tables import marked, point_title, shortened
from baselines.scoring.curves import Curve
from baselines.scoring.standings import Ranking, Standing
from baselines.scoring.statistics import Estimate
from baselines.stability.frequency import USUAL_PEAK
from delay_gym.settings.traces import LatencyTrace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
_LOG_COLUMNS = 1000
_UNITS = {"s": " (s)", "steps": " (steps)", "": ""}
_LEVEL: dict[str, Any] = {"color": "black", "linestyle": "--", "lw": 1}
# A name and a value, or None if there is none to draw.
Level = tuple[str, float] | None


@dataclass(frozen=True)
class Quantity:
    """What one axis shows of each standing."""

    label: str
    of: Callable[[Any], Estimate | None]
    limits: tuple[float, float] | None = None
    is_logarithmic: bool = False
    # What all the policies of a ranking are held against, and what one policy alone is.
    common_level: Callable[[Ranking[Any]], Level] = lambda ranking: None
    own_level: Callable[[Any], Level] = lambda row: None


def dot_with_interval(axes: "Axes", place: float, value: Estimate, colour: str, marker: str = "o") -> None:
    axes.plot([value.low, value.high], [place, place], color=colour)
    axes.plot(value.value, place, marker, color=colour, clip_on=False)


def plot_rankings(
    path: Path, rankings: Sequence[Ranking[Any]], quantities: list[Quantity], palette: Palette, one_scale: bool
) -> None:
    """Draw a row of panels for each ranking, with a line for each policy."""
    shown = rankings[:MOST_PANELS]
    height = min(1.1 + 0.25 * max(len(each.distinct) for each in shown), 30)
    with figure(
        path,
        len(shown),
        len(quantities),
        size=(10, len(shown) * height),
        sharex=one_scale and "col",
        sharey="row",
        pdf=True,
    ) as grid:
        for panels, ranking in zip(grid, shown, strict=True):
            rows = ranking.distinct
            for axes, quantity in zip(panels, quantities, strict=True):
                _draw_ranking(axes, ranking, quantity, palette)
                _fit(axes, "x", quantity, shown if one_scale else [ranking])
            panels[0].set_yticks(range(len(rows)), [shortened(marked(row)) for row in rows])
            for name, row in zip(panels[0].get_yticklabels(), rows, strict=True):
                name.set_fontweight("bold" if row.is_users else "normal")
            panels[0].set(title=point_title(ranking.point), ylim=(len(rows) - 0.5, -1.2))
        for axes, quantity in zip(grid[-1], quantities, strict=True):
            axes.set(xlabel=quantity.label)
        shared_legend(axes)


def _draw_ranking(axes: "Axes", ranking: Ranking[Any], quantity: Quantity, palette: Palette) -> None:
    is_mixed = not all(row.is_users for row in ranking.distinct)
    for place, row in enumerate(ranking.distinct):
        if row.is_users and is_mixed:
            axes.axhspan(place - 0.5, place + 0.5, color="#fdf0e6", zorder=0, linewidth=0)
        if own := quantity.own_level(row):
            axes.plot(own[1], place, "o", color="grey", fillstyle="none", ms=9, gid=own[0])
        if value := quantity.of(row):
            dot_with_interval(axes, place, value, palette.colour(row.label), _marker(row))
    if level := quantity.common_level(ranking):
        axes.axvline(level[1], **_LEVEL)
        axes.text(level[1], -0.7, f" {level[0]}", va="center", fontsize=9)


def plot_curves(
    path: Path, curves: Sequence[Curve[Any]], quantities: list[Quantity], palette: Palette, one_scale: bool
) -> None:
    """Draw a row of panels for each curve, with the varied setting across."""
    shown = curves[:MOST_PANELS]
    size = (14, 3.4 * len(shown) + 0.4) if quantities[2:] else (11, 4.2 * len(shown))
    with figure(
        path, len(shown), len(quantities), size=size, sharex=True, sharey=one_scale and "col", pdf=True
    ) as grid:
        for panels, curve in zip(grid, shown, strict=True):
            for axes, quantity in zip(panels, quantities, strict=True):
                _draw_curve(axes, curve, quantity, palette)
                scaled = shown if one_scale else [curve]
                _fit(axes, "y", quantity, [each for one in scaled for each in one.rankings.values()])
            panels[0].set(title=point_title(curve.others))
        shared_legend(axes)


def _draw_curve(axes: "Axes", curve: Curve[Any], quantity: Quantity, palette: Palette) -> None:
    def draw_levels(levels: dict[float, Level], **style: Any) -> None:
        if known := {x: level for x, level in levels.items() if level}:
            names, heights = zip(*known.values(), strict=True)
            axes.plot(list(known), heights, gid=names[-1], **style)

    for label in palette.labels:
        rows = curve.rows_of(label)
        if values := {x: value for x, row in rows.items() if (value := quantity.of(row))}:
            row = next(iter(rows.values()))
            mean, low, high = zip(*(vars(each).values() for each in values.values()), strict=True)
            axes.plot(list(values), mean, marker=_marker(row), markersize=4, gid=marked(row), **palette.style(label))
            axes.fill_between(list(values), low, high, color=palette.colour(label), alpha=0.12, linewidth=0)
            own = {x: quantity.own_level(row) for x, row in rows.items()}
            draw_levels(own, color=palette.colour(label), linestyle=":", lw=1)
    draw_levels({x: quantity.common_level(each) for x, each in curve.rankings.items()}, **_LEVEL)
    axes.set(xlabel=curve.setting + _UNITS[curve.unit], ylabel=quantity.label)


def _fit(axes: "Axes", along: str, quantity: Quantity, rankings: Sequence[Ranking[Any]]) -> None:
    """Set the limits. A logarithmic axis holds every mean, interval and level, and is linear if one of them is 0."""
    if quantity.limits:
        axes.set(**{f"{along}lim": quantity.limits})
    if quantity.is_logarithmic:
        values = [value for each in rankings for row in each.standings if (value := quantity.of(row))]
        shown = [each.value for each in values] + [end for each in values for end in (each.low, each.high) if end > 0]
        shown += [level[1] for level in map(quantity.common_level, rankings) if level]
        if shown and min(shown) > 0:
            axes.set(**{f"{along}scale": "log", f"{along}lim": (min(shown) / 1.3, 1.5 * max(shown))})


def _marker(row: Standing) -> str:
    return "o" if row.entry.is_controller else "s"


def plot_sensitivity(path: Path, rows: Sequence[Standing], palette: Palette) -> None:
    with figure(path, size=(10, 3.6), pdf=True) as grid:
        axes = grid[0, 0]
        for row in rows:
            axes.plot(*row.first.sensitivity, gid=marked(row), **palette.style(row.label))
        axes.axhline(USUAL_PEAK, gid=f"Ms = {USUAL_PEAK:g}", **_LEVEL)
        axes.set(xscale="log", yscale="log", xlabel="frequency (rad/s)", ylabel="sensitivity at the plant's input")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0.05))
        shared_legend(axes)


def plot_log(path: Path, log: LatencyTrace) -> None:
    """Draw a latency log. A long one is drawn as the least and the most of each stretch, to keep its spikes."""
    count = len(log.array)
    interval = log.summary.interval
    starts = np.arange(0, count, math.ceil(count / _LOG_COLUMNS))
    x = log.times[starts] if len(log.times) else starts * (interval or 1)
    delays = np.where(np.isfinite(log.array), 1000 * log.array, np.nan)
    low, high = np.fmin.reduceat(delays, starts), np.fmax.reduceat(delays, starts)
    with figure(path, size=(10, 2.4), pdf=True) as grid:
        axes = grid[0, 0]
        # Each delay holds until the next.
        edges = np.append(x, log.times[-1] if len(log.times) else count * (interval or 1))
        low, high = np.append(low, low[-1]), np.append(high, high[-1])
        axes.fill_between(edges, low, high, step="post", color=COLOURS[0], alpha=0.5, linewidth=0)
        axes.step(edges, high, where="post", color=COLOURS[0], lw=1, gid="delay")
        if (lost := np.logical_or.reduceat(np.isnan(delays), starts)).any():
            axes.plot(x[lost], np.zeros(lost.sum()), "|", color=COLOURS[1], markersize=10, clip_on=False, gid="lost")
        axes.set(xlabel="time (s)" if interval else "probe", ylabel="ms", ylim=(0, None))
        shared_legend(axes)
