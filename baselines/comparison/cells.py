"""One policy, under one set of settings, with one training seed."""

import dataclasses
import functools
import hashlib
import importlib
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import learning
from baselines.comparison.contenders import Contender
from baselines.evaluation import evaluate, prepare
from baselines.files import library_versions, plain
from baselines.learning import presets
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.optimum import optimal_costs
from baselines.progress import progress_bar
from baselines.rollout import play
from baselines.task import Task, is_clairvoyant
from baselines.tuning import tune_for
from delay_gym import InputError, Settings

_RELEASE = library_versions().get("delay-gym")
_MOST_TRACE_POINTS = 1000
Result = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    point: dict[str, Any]  # the settings that a sweep varies
    settings: dict[str, Any]
    contender: Contender
    training_seed: int | None
    episodes: range

    @property
    def title(self) -> str:
        seed = [] if self.training_seed is None else [f"seed {self.training_seed}"]
        return ", ".join([self.contender.label, *(f"{key}={value}" for key, value in self.point.items()), *seed])

    @functools.cached_property
    def name(self) -> str:
        """Changes with all that the result depends on, the user's files included."""
        contender = self.contender
        options = (
            presets.hyperparameters(contender.source, contender.options)
            if contender.kind == "agent"
            else contender.options
        )
        inputs = [
            self.settings,
            contender.kind,
            contender.source,
            options,
            self.training_seed,
            str(self.episodes),
            _RELEASE,
        ]
        digest = hashlib.sha256(json.dumps(plain(inputs), sort_keys=True).encode())
        for path in self._users_files():
            digest.update(path.read_bytes())
        return f"{contender.source if contender.kind == 'agent' else contender.kind}-{digest.hexdigest()[:12]}"

    def _users_files(self) -> list[Path]:
        source, kind = Path(self.contender.source), self.contender.kind
        files = (
            [source]
            if kind == "model"
            else sorted(source.glob("checkpoints/[0-9]*/model.zip"))[-1:]
            if kind == "run"
            else []
        )
        for named in (self.settings.get("plant"), self.settings.get("reference")):
            if (
                isinstance(named, str)
                and ":" in named
                and (file := importlib.import_module(named.partition(":")[0]).__file__)
            ):
                files.append(Path(file))
        return files


def run_cell(cell: Cell, out: Path, show_progress: bool = False) -> Result:
    """Never raises for a fault of the cell: the result then has `error`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            # What libraries tell each other does not belong in a report.
            warnings.simplefilter("ignore", DeprecationWarning)
            result = _run(cell, out, show_progress)
    except Exception as error:
        return {"error": str(error) if isinstance(error, InputError) else repr(error)}
    return result | {"warnings": list(dict.fromkeys(str(warning.message) for warning in caught))}


def ready_policy(contender: Contender, task: Task, show_progress: bool) -> tuple[Any, dict[str, Any]]:
    """What `evaluate` takes as policy and options, for any contender but an agent that is still to be trained."""
    if contender.kind == "tuned":
        with progress_bar(f"tuning {contender.source}", unit="rounds", shown=show_progress) as bar:
            return contender.source, tune_for(contender.source, task, contender.options, tick=bar.update)
    return (contender.source, contender.options) if contender.kind == "controller" else (contender.load(), {})


def _run(cell: Cell, out: Path, show_progress: bool) -> Result:
    task, contender, began = Task(settings=cell.settings), cell.contender, time.perf_counter()
    details: Result = {}
    if contender.kind == "agent":
        run = out / "runs" / cell.name
        details = {"run": f"runs/{cell.name}", "training_seconds": _train(cell, task, run, show_progress)}
        contender = dataclasses.replace(contender, kind="run", source=str(run))
    policy, options = ready_policy(contender, task, show_progress)
    if cell.contender.kind == "agent":
        task = policy.recipe.task
    scores = evaluate(policy, task, episodes=len(cell.episodes), seed=cell.episodes.start, options=options)
    if contender.kind == "run":
        details["as_trained"] = not policy.changes(scores.settings)
    try:
        optimum = _optimum(json.dumps(plain(cell.settings), sort_keys=True), scores.settings.period, cell.episodes)
    except InputError as error:
        optimum = None
        warnings.warn(str(error), stacklevel=1)
    return details | {
        **{name: getattr(scores, name).tolist() for name in ("seed", "cost", "rmse", "returns", "diverged")},
        "optimal_cost": optimum,
        "clairvoyant": is_clairvoyant(scores.settings),
        "computation_delay": scores.computation_delay,
        "sample_period": scores.settings.period,
        "options": options or cell.contender.options,
        "trace": _trace(*prepare(policy, task, options), cell.episodes.start),
        "seconds": time.perf_counter() - began,
    }


def _train(cell: Cell, task: Task, run: Path, show_progress: bool) -> float:
    learning.require()
    from baselines.learning.training import train

    if not (run / RUN_FILE).exists():
        Recipe.of(cell.contender.source, task, cell.training_seed, cell.contender.options).write(run)
    total = Recipe.read(run).hyperparameters["timesteps"]
    with progress_bar(f"training {cell.contender.label}", total, "steps", show_progress) as bar:
        return train(run, lambda done: bar.update(min(done, total) - bar.n))["seconds"]


@functools.lru_cache(maxsize=64)
def _optimum(settings: str, period: float, episodes: range) -> list[float] | None:
    costs = optimal_costs(Task(settings=json.loads(settings)), period, episodes)
    return None if costs is None else costs.tolist()


def _trace(policy: Any, settings: Settings, seed: int) -> dict[str, list[float]]:
    """The first output and input during the start of one episode."""
    output, rows = settings.plant.output[0], []
    for simulator in play(policy, settings, [seed]):
        w = simulator.world
        rows.append(
            (w.time.item(), output @ w.state[: len(output), 0], output @ w.target[:, 0], simulator.command()[0, 0])
        )
        if w.terminated[0] or len(rows) > _MOST_TRACE_POINTS:
            break
    return dict(zip(("time", "output", "reference", "command"), plain(list(zip(*rows, strict=True))), strict=True))
