"""A run's learning curve, drawn against what other policies get on the same episodes."""

from collections.abc import Sequence
from pathlib import Path

from baselines.controllers import CONTROLLERS
from baselines.learning.checkpoints import CurvePoint, Progress
from baselines.learning.presets import style_of
from baselines.learning.recipe import Recipe
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.scoring.standings import Style
from baselines.storage.files import write_csv
from baselines.storage.staging import replacing

# Tuning a controller for its line takes some seconds, which only a training of so many seconds makes negligible.
_LONG_RUN = 120.0


def write_curve(run: Path, recipe: Recipe, progress: Progress) -> None:
    """Replace the run's curve.csv and curve.png together."""
    levels = recipe.ground.levels(tuned=progress.seconds >= _LONG_RUN)
    with replacing(run) as stage:
        _write(stage, recipe, progress.curve, levels)


def _write(run: Path, recipe: Recipe, curve: Sequence[CurvePoint], levels: dict[str, float]) -> None:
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
