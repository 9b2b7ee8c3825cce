"""The learning curves of the policies that a comparison has trained."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.plots import MOST_PANELS
from baselines.reporting.tables import marked, point_title
from baselines.scoring.standings import Ranking
from baselines.storage.files import write_csv

LEARNING_FILES = ["learning.png", "learning.csv"]


def draw_learning(folder: Path, rankings: Sequence[Ranking[Any]], measure: str, palette: Palette) -> dict[str, Path]:
    """Write the curves as a table and as a picture with a panel for each point, and return that by its title."""
    picture, table = (folder / name for name in LEARNING_FILES)
    rows = [
        {"policy": row.label, **ranking.point, "training_seed": seed, "timesteps": steps, measure: mean}
        for ranking in rankings
        for row in ranking.standings
        for seed, result in zip(row.entry.training_seeds, row.entry.results, strict=True)
        for steps, mean in result.curve
    ]
    if not rows:
        return {}
    write_csv(table, rows)
    shown = [each for each in rankings if any(row.first.curve for row in each.standings)][:MOST_PANELS]
    across = min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    with figure(picture, down, across, size=(10, 0.6 + 3 * down), pdf=True) as grid:
        for axes in grid.flat[len(shown) :]:
            axes.set_visible(False)
        for axes, ranking in zip(grid.flat, shown, strict=False):
            curves = [(row, result.curve) for row in ranking.standings for result in row.entry.results if result.curve]
            for row, curve in curves:
                axes.plot(*zip(*curve, strict=True), marker=".", gid=marked(row), **palette.style(row.label))
            axes.set(title=point_title(ranking.point), xlabel="training steps", xlim=(0, None))
            axes.locator_params(axis="x", nbins=4)
            if measure == "cost" and all(mean > 0 for _, curve in curves for _, mean in curve):
                axes.set_yscale("log")
        on_model = any(row.first.practice == "model" for each in shown for row in each.standings)
        for axes in grid[:, 0]:
            axes.set(ylabel=f"mean validation {measure}" + ", on the model" * on_model)
        shared_legend(grid[0, 0])
    return {"Learning, with a line for each training seed": picture}
