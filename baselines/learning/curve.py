"""A run's learning curve, drawn against what other policies get on the same episodes."""

from collections.abc import Sequence
from pathlib import Path

from baselines.controllers import CONTROLLERS
from baselines.learning.checkpoints import CurvePoint
from baselines.learning.presets import style_of
from baselines.learning.recipe import Recipe
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.scoring.standings import Style
from baselines.storage.files import write_csv


def write_curve(run: Path, recipe: Recipe, curve: Sequence[CurvePoint]) -> None:
    levels = recipe.ground.levels()
    measure = recipe.task.curve_measure
    write_csv(run / "curve.csv", [point | levels for point in curve])
    with figure(run / "curve.png", size=(9, 4.5)) as grid:
        axes = grid[0, 0]
        palette = Palette({recipe.algorithm: style_of(recipe.algorithm)} | {name: _style(name) for name in levels})
        means = [point[measure] for point in curve]
        axes.plot(
            [point["timesteps"] for point in curve],
            means,
            marker="o",
            gid=recipe.algorithm,
            **palette.style(recipe.algorithm),
        )
        for name, level in levels.items():
            axes.axhline(level, gid=name, **palette.style(name))
        where = ", on the model" * bool(recipe.access)
        axes.set(xlabel="training steps", ylabel=f"mean validation {measure}{where}", xlim=(0, None))
        if measure == "cost" and min([*means, *levels.values()]) > 0:
            axes.set_yscale("log")
        shared_legend(axes)


def _style(level: str) -> Style:
    name = level.removeprefix("tuned-")
    return Style(CONTROLLERS[name].colour if name in CONTROLLERS else "black", "--" if name == level else ":")
