"""The pictures of returns in somebody else's environment."""

from pathlib import Path

from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.gym_view import GymView
from baselines.reporting.plots import MOST_PANELS, dot_with_interval, draw_log
from baselines.reporting.tables import point_title, shortened
from baselines.scoring.gym_standings import ENOUGH, Row

_RETURN = "mean return, with 95% interval"
_RANDOM = {"color": "black", "linestyle": "--", "lw": 1, "gid": "random policy"}
_UNITS = {"s": " (s)", "steps": " (steps)", "": ""}


def draw_returns(out: Path, view: GymView) -> dict[str, Path]:
    """Returns the files by their titles."""
    plot = _plot_curves if view.curves and len(view.points) > 1 else _plot_rankings
    plot(out / "returns.png", view, Palette(view.labels))
    return {"Return": out / "returns.png"} | draw_log(out, view.task.log)


def _enough(row: Row) -> float:
    assert row.undelayed is not None and row.random is not None
    return row.random + ENOUGH * (row.undelayed - row.random)


def _plot_curves(path: Path, view: GymView, palette: Palette) -> None:
    shown = view.curves[:MOST_PANELS]
    with figure(path, len(shown), size=(10, 0.6 + 3.6 * len(shown)), sharex=True, sharey=True) as grid:
        for (axes,), curve in zip(grid, shown, strict=True):
            random: dict[float, float] = {}
            for label in view.labels:
                if not (own := curve.rows_of(label)):
                    continue
                x, rows = zip(*own, strict=True)
                mean, low, high = zip(*(vars(row.mean).values() for row in rows), strict=True)
                colour = palette.colour(label)
                axes.plot(x, mean, marker="o", markersize=4, gid=label, **palette.style(label))
                axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
                random |= {position: row.random for position, row in own if row.random is not None}
                if curve.is_of_delay and (levels := [(position, _enough(row)) for position, row in own if row.kept]):
                    axes.plot(*zip(*levels, strict=True), ":", color=colour, lw=1, gid=f"{ENOUGH:.0%} for {label}")
            if random:
                axes.plot(*zip(*sorted(random.items()), strict=True), **_RANDOM)
            axes.set(title=point_title(curve.others), ylabel=_RETURN)
        axes.set(xlabel=curve.setting + _UNITS[curve.unit])
        shared_legend(axes)


def _plot_rankings(path: Path, view: GymView, palette: Palette) -> None:
    shown = view.rankings[:MOST_PANELS]
    height = min(0.7 + 0.3 * len(view.labels), 30)
    with figure(path, len(shown), size=(10, 0.6 + len(shown) * height), sharex=True) as grid:
        for (axes,), ranking in zip(grid, shown, strict=True):
            for place, row in enumerate(ranking.rows):
                if ranking.is_delayed and row.undelayed is not None:
                    axes.plot(row.undelayed, place, "o", color="grey", fillstyle="none", ms=9, gid="without delay")
                dot_with_interval(axes, place, row.mean, palette.colour(row.label))
            if (random := ranking.rows[0].random) is not None:
                axes.axvline(random, **_RANDOM)
            axes.set_yticks(range(len(ranking.rows)), [shortened(row.label) for row in ranking.rows])
            axes.set(title=point_title(ranking.point), ylim=(len(ranking.rows) - 0.5, -0.5))
        axes.set(xlabel=_RETURN)
        shared_legend(axes)
