"""`delay-gym compare` and `delay-gym sweep`: a comparison is a sweep of one point."""

import os
from pathlib import Path
from typing import Any

from baselines import learning, seeds
from baselines.cli import grid
from baselines.cli.request import Outcome, Request
from baselines.comparison import plots, statistics, tables
from baselines.comparison.cells import Cell, Result
from baselines.comparison.contenders import Contender, controllers_for, parse_contenders
from baselines.comparison.report import write_report
from baselines.comparison.scheduling import run_cells
from baselines.files import write_csv
from baselines.task import Task
from delay_gym import InputError, limits

RESULT_FILES = ["results.csv", "summary.csv", "report.html", "costs.png", "tracking.png"]
_QUICK_TIMESTEPS = 150_000
_SWEPT = ("baseline", "predictive", "tuned-predictive", "tuned-lqg")
_MOST_EPISODES, _MOST_ROWS = 100_000, 5_000_000


def run(request: Request) -> Outcome:
    sweeping, task = request.command == "sweep", request.task()
    axes = grid.parse_axes(request["vary"])
    contenders, options, notes = _contenders(request, task)
    first_seed = request.whole("seed", 0, seeds.MOST_TRAINING_SEED)
    training_seeds = range(first_seed, first_seed + request.whole("seeds", 1, 1000, 3 if sweeping else 1))
    episodes, points = scored_episodes(request), grid.points(axes)
    runs = [
        (contender, seed)
        for contender in contenders
        for seed in (training_seeds if contender.kind == "agent" else [None])
    ]
    _check_size(len(points) * len(runs), len(episodes))
    tasks = [grid.task_at(task, point) for point in points]
    for contender in contenders:
        contender.check(tasks[0])
    cells = [Cell(point, own.given, *run, episodes) for point, own in zip(points, tasks, strict=True) for run in runs]
    jobs, out = request.whole("jobs", 1, 1024, os.cpu_count() if sweeping else 1), request.new_folder()
    asked: dict[str, Any] = {
        "settings": task.given,
        "vary": axes,
        "policies": [contender.written for contender in contenders],
        "options": options,
    }
    asked |= {
        "episodes": len(episodes),
        "episode_seed": episodes.start,
        "seed": first_seed,
        "seeds": len(training_seeds),
    }
    record = request.claim(out, asked, RESULT_FILES)
    try:
        results = run_cells(cells, out, jobs, request["scheduler"])
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Finished work is kept. To continue: delay-gym {request.command} --config "
            f"{out / 'settings.json'} --out {out}"
        ) from None
    return present(cells, results, out, record, notes)


def scored_episodes(request: Request) -> range:
    first = request.whole("episode_seed", 0, int(limits.MAGNITUDE))
    return range(first, first + request.whole("episodes", 1, _MOST_EPISODES))


def present(
    cells: list[Cell], results: list[Result], out: Path | None, record: dict[str, Any], notes: list[str]
) -> Outcome:
    rows, both = statistics.summarise(cells, results), list(zip(cells, results, strict=True))
    failures = [f"failed: {cell.title}: {result['error']}" for cell, result in both if "error" in result]
    if not rows:
        raise InputError(failures[0].removeprefix("failed: "))
    warned = list(
        dict.fromkeys(f"warning: {cell.title}: {text}" for cell, result in both for text in result.get("warnings", []))
    )
    lines = []
    for point in statistics.by_point(rows):
        lines += [
            tables.point_title(point[0]["point"]) or f"{point[0]['episodes']} episodes",
            tables.as_text(tables.ranked_table(point)),
            "",
        ]
    lines += [tables.METHOD, *failures, *warned, *notes]
    if out is not None:
        write_csv(out / "results.csv", statistics.episode_rows(cells, results))
        write_csv(out / "summary.csv", statistics.summary_csv_rows(rows))
        pictures = {"Mean cost of each policy": out / "costs.png"}
        plots.plot_costs(out / "costs.png", rows)
        (out / "tracking.png").unlink(missing_ok=True)
        if len(statistics.by_point(rows)) == 1:
            pictures["Tracking, error and command in one episode"] = out / "tracking.png"
            first_runs = {cell.contender.label: result for cell, result in reversed(both) if "error" not in result}
            plots.plot_tracking(out / "tracking.png", rows, first_runs)
        write_report(out / "report.html", rows, failures + warned, pictures, record)
        lines.append(f"Results are in {out}; open {out / 'report.html'}")
    data = {"out": out, "summary": rows, "failures": failures, "warnings": warned, "notes": notes}
    return Outcome("\n".join(lines), data, 1 if failures else 0)


def _contenders(request: Request, task: Task) -> tuple[list[Contender], dict[str, Any], list[str]]:
    usual = controllers_for(task)
    notes: list[str] = []
    if request.command == "sweep":
        usual = [name for name in usual if name in _SWEPT]
    elif request["policies"] is None:
        usual, notes = _feasible(usual, task, request.options().get("predictive", {}))
    timesteps = None if request["timesteps"] is None else request.whole("timesteps", 0, 10**10)
    if learning.is_available():
        usual.append("ppo")
    elif request["policies"] is None and timesteps != 0:
        notes.append(f"To add a trained agent: {learning.INSTALL_HINT}")
    texts, options = request.policies(usual), request.options()
    agents = [contender for contender in parse_contenders(texts, options) if contender.kind == "agent"]
    for agent in agents:
        if timesteps == 0:
            options.pop(agent.label, None)
            options.pop(agent.source.partition("-")[0], None)
            continue
        learning.require()
        if timesteps is not None:
            options.setdefault(agent.label, {})["timesteps"] = timesteps
        elif request.command == "compare" and "timesteps" not in agent.options and agent.source.startswith("ppo"):
            options.setdefault(agent.label, {})["timesteps"] = _QUICK_TIMESTEPS
    texts = [text for text in texts if timesteps != 0 or Contender.parse(text).kind != "agent"]
    return parse_contenders(texts, options), options, notes


def _feasible(usual: list[str], task: Task, options: dict[str, Any]) -> tuple[list[str], list[str]]:
    """A predictor that was not asked for by name, and does not fit the period, is no failure."""
    notes = []
    for name, scheme in (("predictive", {}), ("tuned-predictive", {"order": 1, "steps": 1})):
        try:
            task.settings(scheme)
        except InputError as error:
            if name in usual and not options:
                usual.remove(name)
                notes.append(f"left out: {name}: {error}")
    return usual, notes


def _check_size(cells: int, episodes: int) -> None:
    if cells > limits.SWEEP_CELLS or cells * episodes > _MOST_ROWS:
        raise InputError(
            f"vary × policies × seeds gives {cells:,} cells of {episodes:,} episodes; the limit is "
            f"{limits.SWEEP_CELLS:,} cells and {_MOST_ROWS:,} episodes in all"
        )
