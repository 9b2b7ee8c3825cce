"""A run's learning curve, drawn against the optimum and the controllers on the same episodes."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

from baselines.controllers import CONTROLLERS
from baselines.learning.checkpoints import CurvePoint
from baselines.learning.presets import style_of
from baselines.learning.recipe import Recipe
from baselines.policies.players import prepare
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.scoring.standings import Style
from baselines.scoring.tuning import tune_for
from baselines.storage.files import write_csv
from baselines.tasks import seeds
from baselines.yardsticks.yardstick import yardstick
from delay_gym import InputError


def write_curve(run: Path, recipe: Recipe, curve: Sequence[CurvePoint]) -> None:
    levels = _levels(recipe)
    write_csv(run / "curve.csv", [dataclasses.asdict(point) | levels for point in curve])
    with figure(run / "curve.png", size=(9, 4.5)) as grid:
        axes = grid[0, 0]
        palette = Palette({recipe.algorithm: style_of(recipe.algorithm)} | {name: _style(name) for name in levels})
        costs = [point.cost for point in curve]
        axes.plot(
            [point.timesteps for point in curve],
            costs,
            marker="o",
            gid=recipe.algorithm,
            **palette.style(recipe.algorithm),
        )
        for name, cost in levels.items():
            axes.axhline(cost, gid=name, **palette.style(name))
        axes.set(xlabel="training steps", ylabel=f"mean cost of {len(seeds.VALIDATION_EPISODES)} validation episodes")
        axes.set(yscale="log" if min([*costs, *levels.values()]) > 0 else "linear", xlim=(0, None))
        shared_legend(axes)


def _style(level: str) -> Style:
    name = level.removeprefix("tuned-")
    return Style(CONTROLLERS[name].colour if name in CONTROLLERS else "black", "--" if name == level else ":")


def _levels(recipe: Recipe) -> dict[str, float]:
    """Return the mean costs to draw for scale. Whatever does not suit the plant or the period is left out."""
    levels = {}
    task = recipe.task
    for label in ("baseline", "predictive", "tuned-predictive"):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            name = label.removeprefix("tuned-")
            options = {} if name == label else tune_for(name, task, {}, show_progress=True)
            levels[label] = float(prepare(name, task, options).score(seeds.VALIDATION_EPISODES).cost.mean())
    if (best := yardstick(task, recipe.settings_in(task).period, seeds.VALIDATION_EPISODES)).costs is not None:
        levels[best.name] = float(best.costs.mean())
    return levels
