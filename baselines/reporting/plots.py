"""The pictures of a comparison."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from baselines.reporting.context import Context
from baselines.reporting.episode_plot import plot_episode
from baselines.reporting.figures import COLOURS, Palette, figure, shared_legend
from baselines.reporting.tables import marked, point_title, shortened
from baselines.scoring.standings import Ranking, Standing
from baselines.scoring.statistics import Estimate
from baselines.storage.files import plain
from delay_gym.settings.traces import LatencyTrace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
_LOG_COLUMNS = 1000
_OF_CHUNKS = {"stale": "share of time without a fresh entry", "jump": "mean jump between chunks"}


def draw_comparison(out: Path, rankings: Sequence[Ranking], context: Context) -> dict[str, Path]:
    """Returns the files by their titles."""
    pictures = {"Score and cost": out / "costs.png"}
    first = next(iter(rankings[0].point), None)
    if first is not None and all(isinstance(each.point[first], int | float) for each in rankings):
        _plot_curves(out / "costs.png", rankings, first, context.palette)
    else:
        _plot_rankings(out / "costs.png", rankings[:MOST_PANELS], context.palette)
    if len(rankings) == 1:
        pictures[f"The episode with seed {rankings[0].episodes.start}"] = out / "tracking.png"
        plot_episode(out / "tracking.png", rankings[0], context.palette)
    return pictures | draw_log(out, context.log)


def draw_log(out: Path, log: LatencyTrace | None) -> dict[str, Path]:
    if not log:
        return {}
    _plot_log(out / "latency.png", log)
    return {"The latency log": out / "latency.png"}


def _least_cost(ranking: Ranking) -> float | None:
    yardsticks = [each.entry.yardstick.costs for each in ranking.standings if each.ratio]
    return min((float(costs.mean()) for costs in yardsticks if costs is not None), default=None)


def _fit_costs(axes: "Axes", along: str, rankings: Sequence[Ranking]) -> None:
    """A logarithmic axis that holds every mean, interval and yardstick, unless a cost is 0."""
    costs = [row.cost for each in rankings for row in each.standings]
    shown = [cost.value for cost in costs] + [end for cost in costs for end in (cost.low, cost.high) if end > 0]
    shown += [least for least in map(_least_cost, rankings) if least is not None]
    if min(shown) > 0:
        axes.set(**{f"{along}scale": "log", f"{along}lim": (min(shown) / 1.3, 1.5 * max(shown))})


def _marker(row: Standing) -> str:
    return "o" if row.entry.is_controller else "s"


def dot_with_interval(axes: "Axes", place: float, value: Estimate, colour: str, marker: str = "o") -> None:
    axes.plot([value.low, value.high], [place, place], color=colour)
    axes.plot(value.value, place, marker, color=colour, clip_on=False)


def _plot_rankings(path: Path, rankings: Sequence[Ranking], palette: Palette) -> None:
    height = min(1.1 + 0.25 * max(len(each.distinct) for each in rankings), 30)
    with figure(path, len(rankings), 2, size=(10, len(rankings) * height), sharex="col", sharey="row") as grid:
        for (scores, costs), ranking in zip(grid, rankings, strict=True):
            for place, row in enumerate(ranking.distinct):
                for axes, value in ((scores, row.score), (costs, row.cost)):
                    dot_with_interval(axes, place, value, palette.colour(row.label), _marker(row))
            scores.set_yticks(range(len(ranking.distinct)), [shortened(marked(row)) for row in ranking.distinct])
            for place, (name, row) in enumerate(zip(scores.get_yticklabels(), ranking.distinct, strict=True)):
                if row.is_users:
                    name.set_fontweight("bold")
                    for axes in (scores, costs):
                        axes.axhspan(place - 0.5, place + 0.5, color="#fdf0e6", zorder=0, linewidth=0)
            scores.set(title=point_title(ranking.point), xlim=(0, 1), ylim=(len(ranking.distinct) - 0.5, -1.2))
            if least := _least_cost(ranking):
                costs.axvline(least, color="black", linestyle="--", lw=1)
                costs.text(least, -0.7, f" {ranking.yardstick}", va="center", fontsize=9)
        _fit_costs(costs, "x", rankings)
        scores.set(xlabel="score, with 95% interval (higher is better)")
        costs.set(xlabel="mean cost, with 95% interval")


def _plot_curves(path: Path, rankings: Sequence[Ranking], setting: str, palette: Palette) -> None:
    panels: dict[str, list[Ranking]] = {}
    for ranking in sorted(rankings, key=lambda each: float(each.point[setting])):  # type: ignore[arg-type]
        others = json.dumps(plain({key: value for key, value in ranking.point.items() if key != setting}))
        panels.setdefault(others, []).append(ranking)
    shown = list(panels.items())[:MOST_PANELS]
    of_chunks = _OF_CHUNKS if any(row.first.every for each in rankings for row in each.standings) else {}
    size = (14, 3.4 * len(shown) + 0.4) if of_chunks else (11, 4.2 * len(shown))
    with figure(path, len(shown), 2 + len(of_chunks), size=size, sharex=True, sharey="col") as grid:
        for (scores, costs, *further), (others, panel) in zip(grid, shown, strict=True):
            for label in palette.labels:
                own = [(each.point[setting], row) for each in panel for row in each.standings if row.label == label]
                for axes, name in ((scores, "score"), (costs, "cost")) if own else ():
                    x, rows = zip(*own, strict=True)
                    mean, low, high = zip(*(vars(getattr(row, name)).values() for row in rows), strict=True)
                    style = palette.style(label)
                    axes.plot(x, mean, marker=_marker(rows[0]), markersize=4, gid=marked(rows[0]), **style)
                    axes.fill_between(x, low, high, color=palette.colour(label), alpha=0.1, linewidth=0)
                for axes, (name, words) in zip(further, of_chunks.items(), strict=True):
                    heights = np.array([row.mean(name) for _, row in own], float)
                    axes.plot([x for x, _ in own], heights, marker=".", **palette.style(label))
                    axes.set(xlabel=setting, ylabel=words)
            if bounds := [(each.point[setting], least) for each in panel if (least := _least_cost(each))]:
                costs.plot(*zip(*bounds, strict=True), "k--", lw=1, gid=panel[-1].yardstick)
            title = point_title(json.loads(others))
            scores.set(title=title, xlabel=setting, ylabel="score, with 95% interval", ylim=(0, 1.02))
            costs.set(xlabel=setting, ylabel="mean cost, with 95% interval")
        _fit_costs(costs, "y", rankings)
        shared_legend(grid[0, 0])


def _plot_log(path: Path, log: LatencyTrace) -> None:
    """A long log is drawn as the least and the most of each stretch, so that no spike or loss vanishes."""
    count = len(log.array)
    interval = log.summary.interval
    starts = np.arange(0, count, math.ceil(count / _LOG_COLUMNS))
    x = log.times[starts] if len(log.times) else starts * (interval or 1)
    delays = np.where(np.isfinite(log.array), 1000 * log.array, np.nan)
    low, high = np.fmin.reduceat(delays, starts), np.fmax.reduceat(delays, starts)
    with figure(path, size=(10, 2.4)) as grid:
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
