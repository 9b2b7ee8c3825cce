"""Reads a suite folder of release 0.2, which has only CSV files."""

import csv
import io
from collections import defaultdict
from pathlib import Path

import numpy as np

from baselines.scoring.overall import BEST_CONTROLLER
from baselines.scoring.results import Result
from baselines.scoring.standings import Entry
from baselines.storage.folders import SETTINGS_FILE, stored_settings
from baselines.suite import frozen
from baselines.suite.record import RECORD_FILE, Record
from baselines.yardsticks.yardstick import BEST_KNOWN, OPTIMUM, Yardstick
from delay_gym import InputError
from delay_gym.text_files import read_text

Line = dict[str, str]


def record_of_tables(folder: Path) -> Record:
    settings = stored_settings(folder)
    if settings.get("command") != "suite" or settings.get("merge") or not (folder / "results.csv").exists():
        raise InputError(
            f"{folder} is not the folder of a finished run of the suite: it has no {RECORD_FILE}, nor such a run's "
            f"{SETTINGS_FILE} and results.csv"
        )
    try:
        summary = {(line["policy"], line["task"]): line for line in _lines(folder / "summary.csv")}
        runs: dict[tuple[str, str], dict[str, list[Line]]] = defaultdict(lambda: defaultdict(list))
        for line in _lines(folder / "results.csv"):
            runs[line["policy"], line["task"]][line["training_seed"]].append(line)
        entries: dict[str, dict[str, Entry]] = defaultdict(dict)
        for (label, task), by_seed in runs.items():
            entries[task][label] = _entry(summary[label, task], by_seed)
        first = next(iter(summary.values()))
        suite = frozen.SUITES[f"v{first['suite']}"]
        (episodes,) = {len(lines) for by_seed in runs.values() for lines in by_seed.values()}
        return Record(
            version=suite.version,
            episodes=episodes,
            definitions={task: suite.definition(task) for task in entries},
            entries=entries,
            styles=dict.fromkeys(label for label, _ in summary if label != BEST_CONTROLLER),
            shortcut=None if first["citable"] == "True" else "its summary.csv says so",
            command="",
            versions=settings.get("versions", {}),
        )
    except (LookupError, ValueError, TypeError, StopIteration) as error:
        raise InputError(f"the CSV files in {folder} cannot be read as a suite's results: {error!r}") from error


def _lines(path: Path) -> list[Line]:
    return list(csv.DictReader(io.StringIO(read_text(path))))


def _entry(summary: Line, by_seed: dict[str, list[Line]]) -> Entry:
    def column(lines: list[Line], name: str) -> np.ndarray:
        return np.array([line[name] for line in lines], float)

    results = []
    for lines in by_seed.values():
        cost, diverged = column(lines, "cost"), np.array([line["diverged"] == "True" for line in lines])
        results.append(
            Result(
                per_episode={"seed": column(lines, "seed").astype(int), "cost": cost, "diverged": diverged},
                privileged=summary["privileged"] == "True",
                training_steps=int(summary["training_steps"] or 0) or None,
                signature=cost.tobytes().hex(),
                computation_delay=float(lines[0]["computation_delay"]),
                sample_period=float(lines[0]["sample_period"]),
                # Only an unstable loop scores 0 in an episode that did not diverge.
                stable=False if np.any((column(lines, "score") == 0) & ~diverged) else None,
            )
        )
    yardstick = Yardstick(OPTIMUM if lines[0]["optimal_cost"] else BEST_KNOWN, column(lines, "yardstick_cost"))
    seeds = [int(seed) if seed else None for seed in by_seed]
    is_trained = seeds != [None]
    return Entry(summary["policy"], "agent" if is_trained else "controller", not is_trained, seeds, results, yardstick)
