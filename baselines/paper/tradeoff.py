"""The paper's trade-off for networks: a larger one decides better, but later."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from baselines.comparison import running
from baselines.comparison.base import Contender
from baselines.comparison.cells import Cell
from baselines.comparison.contenders import named, palette_of
from baselines.comparison.laws import NamedController
from baselines.comparison.measures import ScoreMeasure
from baselines.comparison.scheduling import Workers
from baselines.comparison.trained import OwnLearner
from baselines.learning import presets
from baselines.learning.recipe import Recipe
from baselines.reporting.figures import figure
from baselines.reporting.tables import percent
from baselines.scoring.by_score import ByScore
from baselines.storage.files import write_csv
from baselines.storage.folders import Workplace
from baselines.tasks.plant_task import PlantTask, TooSlowError
from baselines.yardsticks.yardstick import BEST_HERE, Yardstick
from delay_gym import ComputationModel, InputError

FILES = ["tradeoff.csv", "tradeoff.png"]
_CONTROLLERS = ("tuned-predictive", "tuned-mpc", "adaptive")
_BESIDE_A_POINT = {
    "textcoords": "offset points",
    "ha": "center",
    "fontsize": 8,
    "bbox": {"color": "white", "alpha": 0.8, "pad": 1},
}


class _WithoutYardstick(ScoreMeasure):
    def stored(self, *_: object) -> Yardstick:
        return Yardstick(BEST_HERE, None)


@dataclass(frozen=True)
class Study:
    task: PlantTask
    agent: str
    widths: Sequence[int]
    operation_times: Sequence[float]
    timesteps: int | None
    training_seeds: range
    episodes: range


@dataclass(frozen=True)
class Measured:
    operation_time: float
    policy: str
    width: int | None
    operations: int | None
    computation_delay: float
    sample_period: float
    cost: float
    cost_low: float
    cost_high: float
    median_cost: float
    diverged: float
    privileged: bool

    @property
    def marked(self) -> str:
        return self.policy + "*" * self.privileged


def measure(study: Study, place: Workplace, workers: Workers) -> tuple[list[Measured], running.Findings]:
    """Return the rows, and the findings behind them. Every policy pays by its operations alone, on top of C_η."""
    if study.task.hardware is None:
        raise InputError("the trade-off needs hardware: leave out computation_delay, or give it as a dict")
    contenders = [_network(study, width) for width in study.widths]
    contenders += [named(name, name, {}) for name in _CONTROLLERS]
    cells: list[Cell] = []
    for time in study.operation_times:
        hardware = dataclasses.replace(study.task.hardware, model_time=0.0, overhead=0.0, operation_time=time)
        for contender in contenders:
            point = {"operation_time": time, "policy": contender.label}
            task = _fitting(study.task, hardware, contender)
            cells += running.cells_at(point, task, [contender], study.training_seeds, study.episodes)
    found = running.find(cells, place.folder, workers, _WithoutYardstick())
    rows = [_row(study, float(each.point["operation_time"]), each.standings[0]) for each in found.rankings]  # type: ignore[arg-type]
    write_csv(place.stage / "tradeoff.csv", [dataclasses.asdict(row) for row in rows])
    _draw(place.stage / "tradeoff.png", study, rows)
    return rows, found


def _network(study: Study, width: int) -> Contender:
    sizes = presets.choose(study.agent, {}).at_width(width)
    steps = {} if study.timesteps is None else {"timesteps": study.timesteps}
    return OwnLearner(f"{study.agent} {width}", study.agent, sizes | steps)


def _fitting(task: PlantTask, hardware: ComputationModel, contender: Contender) -> PlantTask:
    """Return the task on this hardware. A policy that does not fit the period runs as often as it can."""
    fixed = PlantTask(task, {"computation_delay": hardware})
    try:
        if isinstance(contender, NamedController):
            fixed.settings_for(contender.untuned)
        else:
            Recipe.of(contender.source, fixed, 0, contender.options, tuned=False).settings_in(fixed)
    except TooSlowError:
        return PlantTask(fixed, {"sample_period": "asap"})
    return fixed


def _row(study: Study, time: float, row: ByScore) -> Measured:
    width = None if row.entry.is_controller else int(row.label.rpartition(" ")[2])
    paid = row.first.operations, row.first.computation_delay, row.first.sample_period
    costs = row.cost.value, row.cost.low, row.cost.high, row.median("cost") or 0.0
    policy = study.agent if width else row.label
    return Measured(time, policy, width, *paid, *costs, row.diverged.value, row.first.privileged)


def _notes(row: Measured, period: float) -> list[str]:
    """Return the labels of a point: the Δc that it paid, and what else may explain its cost."""
    slowed = [f"T = {1000 * row.sample_period:.3g} ms"] * (row.sample_period > period)
    diverged = [f"{percent(row.diverged)} diverged"] * bool(row.diverged)
    return [f"{1000 * row.computation_delay:.3g} ms", *slowed, *diverged]


def _draw(path: Path, study: Study, rows: list[Measured]) -> None:
    palette = palette_of(named(name, name, {}) for name in (study.agent, *_CONTROLLERS))
    period = study.task.settings().period
    with figure(path, 1, len(study.operation_times), size=(11, 4.8), sharey=True) as grid:
        for axes, time in zip(grid.flat, study.operation_times, strict=True):
            own = [row for row in rows if row.operation_time == time]
            if networks := [row for row in own if row.width]:
                points = [row.width for row in networks], [row.cost for row in networks]
                axes.plot(*points, marker="s", label=networks[0].marked, **palette.style(study.agent))
            for row in own:
                notes = _notes(row, period)
                if row.width:
                    axes.annotate("\n".join(notes), (row.width, row.cost), (0, 8), **_BESIDE_A_POINT)
                else:
                    axes.axhline(row.cost, label=", ".join([row.policy, *notes]), **palette.style(row.policy))
            axes.set(xscale="log", yscale="log", xlabel="network width", title=f"{time * 1e9:,.4g} ns per multiply-add")
            axes.set_xticks(study.widths)
            axes.margins(x=0.1, y=0.12)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize=9)
        grid[0, 0].set(ylabel="mean cost (labels: computation delay)")
