"""The units of work: one policy, under one set of settings, with one training seed; or one yardstick."""

import dataclasses
import hashlib
import json
import secrets
import shutil
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from baselines.comparison.contenders import Contender
from baselines.learning import presets
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.scoring.evaluation import evaluate_player
from baselines.scoring.players import changes_between, prepare
from baselines.scoring.results import Result, TimeSeries
from baselines.scoring.standings import Point
from baselines.scoring.task import Given, Task
from baselines.scoring.yardstick import Yardstick, yardstick
from baselines.storage import fingerprints
from baselines.storage.files import library_versions, plain, read_record
from baselines.storage.fingerprints import Digest
from baselines.storage.progress import progress_bar
from delay_gym import InputError, Settings

_LIBRARIES = library_versions()


@dataclass(frozen=True)
class Failure:
    error: str
    # The worker holds other code than the client.
    stale: bool = False


@dataclass(frozen=True, eq=False)
class TaskSnapshot:
    """A task, with a digest of the user's code in it as the client saw that."""

    settings: Given
    digest: Digest
    own_code: str

    @classmethod
    def of(cls, task: Task) -> "TaskSnapshot":
        settings = task.settings()
        return cls(task.given, fingerprints.digest([settings.plant, settings.reference]), fingerprints.own_code())

    @property
    def imports(self) -> list[str]:
        return [
            each for each in map(self.settings.get, ("plant", "reference")) if isinstance(each, str) and ":" in each
        ]

    @cached_property
    def key(self) -> str:
        """Where we cannot be sure what the result depends on, it is never the same twice."""
        return _hashed(self.settings, self.digest.text if self.digest.certain else secrets.token_hex())

    def staleness(self) -> str | None:
        if self.own_code != fingerprints.own_code():
            return "a worker holds another version of delay-gym than this process"
        if self.imports and TaskSnapshot.of(Task(settings=self.settings)).digest.text != self.digest.text:
            return (
                f"a worker holds another copy of {' or '.join(self.imports)}, or of what it imports, than this process"
            )
        return None


def _hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True, eq=False)
class YardstickCell:
    world: TaskSnapshot
    period: float
    episodes: range
    title, is_slow, is_kept, stays_here, travels = "the yardstick", False, True, False, True

    @cached_property
    def name(self) -> str:
        return f"yardstick-{_hashed(self.world.key, self.period, str(self.episodes), self.world.own_code, _LIBRARIES)}"

    def staleness(self) -> None:
        """It holds no code of the user's besides the world's."""

    def run(self, out: Path, show_progress: bool) -> Yardstick:
        return yardstick(Task(settings=self.world.settings), self.period, self.episodes)

    @staticmethod
    def read(record: Mapping[str, Any]) -> Yardstick:
        costs = None if record["costs"] is None else np.array(record["costs"], float)
        return Yardstick(record["name"], costs, record["problem"], record["clairvoyant"])


@dataclass(frozen=True, eq=False)
class Cell:
    point: Point
    world: TaskSnapshot
    contender: Contender
    training_seed: int | None
    episodes: range
    read = Result.from_record

    @property
    def title(self) -> str:
        seed = [] if self.training_seed is None else [f"seed {self.training_seed}"]
        return ", ".join([self.contender.label, *(f"{key}={value}" for key, value in self.point.items()), *seed])

    @property
    def is_slow(self) -> bool:
        return self.contender.is_trained_here

    @property
    def is_kept(self) -> bool:
        """A model or an object may depend on anything, and so may an option that names one. Scoring them is quick."""
        named = any(
            callable(each) or (isinstance(each, str) and ":" in each) for each in self.contender.options.values()
        )
        return self.contender.kind in ("controller", "tuned", "agent", "trainer") and not named

    @property
    def stays_here(self) -> bool:
        return self.contender.kind == "object" and self.contender.given is not None

    @property
    def travels(self) -> bool:
        """Whether another machine can be trusted to find the same policy. Files and paths are the client's."""
        return self.is_kept

    @cached_property
    def name(self) -> str:
        """Changes with all that the result depends on."""
        contender = self.contender
        if not self.is_kept:
            return f"{contender.kind}-{secrets.token_hex(6)}"
        own = self._run_name if contender.kind == "agent" else self._trainer_digest
        parts = contender.source, contender.options, own, self.training_seed, str(self.episodes)
        return f"{contender.kind}-{_hashed(self.world.key, *parts, self.world.own_code, _LIBRARIES)}"

    @cached_property
    def _run_name(self) -> str:
        contender = self.contender
        chosen = presets.hyperparameters(contender.source, contender.options, contender.generation)
        return f"{contender.source}-{_hashed(self.world.key, chosen, self.training_seed)}"

    def staleness(self) -> str | None:
        """A function from a module travels by its name."""
        trainer = self.contender.given
        by_name = (
            getattr(sys.modules.get(getattr(trainer, "__module__", "")), getattr(trainer, "__name__", ""), None)
            is trainer
        )
        if self.contender.kind == "trainer" and by_name and fingerprints.digest(trainer).text != self._trainer_digest:
            return f"a worker holds another copy of {self.contender.label} than this process"
        return None

    @cached_property
    def _trainer_digest(self) -> str:
        """Taken by the client, with the name, before the cell is sent."""
        return fingerprints.digest(self.contender.given).text

    def run(self, out: Path, show_progress: bool) -> Result:
        task, contender, seconds = Task(settings=self.world.settings), self.contender, None
        if contender.kind == "agent":
            agent, seconds = self._train(task, out / "runs", show_progress)
            player, options = prepare(agent, agent.recipe.task), contender.options
        elif contender.kind == "trainer":
            player, options = prepare(self._ask_trainer(task), task), {}
        else:
            player, options = contender.player(task, show_progress)
        scores, policy = evaluate_player(player, self.episodes), player.source
        trained_under, settings = getattr(policy, "settings", None), player.settings
        revealing = not contender.is_controller and (settings.observation == "state" or settings.reveal)
        return Result(  # type: ignore[misc]
            *(getattr(scores, name) for name in ("cost", "rmse", "returns", "diverged", "overshoot", "settling_time")),
            computation_delay=settings.computation_time,
            sample_period=settings.period,
            operations=player.operations,
            options=plain(options),
            trace=TimeSeries.of(player, self.episodes.start),
            privileged=revealing or getattr(policy, "privileged", False) is True,
            training_steps=_steps_of(policy),
            training_seconds=seconds,
            as_trained=isinstance(trained_under, Settings) and not changes_between(trained_under, settings),
        )

    def _ask_trainer(self, task: Task) -> object:
        return self.contender.given(
            task.env_id,
            {name: value for name, value in plain(task.given).items() if name != "plant"},
            self.training_seed,
        )

    def _train(self, task: Task, runs: Path, show_progress: bool) -> tuple[Any, float]:
        from baselines.learning.agent import open_run
        from baselines.learning.training import train

        contender = self.contender
        asked = contender.source, task, self.training_seed, contender.options, contender.generation
        untuned = Recipe.of(*asked, tuned=False)
        run = self._first_format_run(runs, untuned) or runs / self._run_name
        if (run / RUN_FILE).exists():
            recipe = dataclasses.replace(untuned, hyperparameters=Recipe.read(run).hyperparameters)
        else:
            shutil.rmtree(run, ignore_errors=True)
            (recipe := Recipe.of(*asked)).write(run)
        total = recipe.hyperparameters["timesteps"]
        with progress_bar(f"training {contender.label}", total, "steps", show_progress) as bar:
            progress = train(run, lambda done: bar.update(min(done, total) - bar.n), recipe=recipe)
        return open_run(run, recipe), progress.seconds

    def _first_format_run(self, runs: Path, wanted: Recipe) -> Path | None:
        """Those were named by another rule, and do not tell which code of the user's they were trained on."""
        stated = {key: value for key, value in wanted.hyperparameters.items() if value is not None}
        for run in (
            []
            if self.world.imports or self.contender.generation != 1
            else sorted(runs.glob(f"{self.contender.source}-*"))
        ):
            try:
                stored, version = Recipe.read(run), read_record(run / RUN_FILE)["format_version"]
            except InputError:
                continue
            alike = plain(stored.settings) == plain(wanted.settings) and stored.seed == wanted.seed
            if version == 1 and alike and all(stored.hyperparameters[key] == value for key, value in stated.items()):
                return run
        return None


def _steps_of(policy: object) -> int | None:
    steps = getattr(policy, "num_timesteps", None)
    return int(steps) if isinstance(steps, int | np.integer) and steps else None


AnyCell = Cell | YardstickCell
Outcome = Result | Yardstick | Failure


def run_cell(cell: AnyCell, out: Path, show_progress: bool = False, remote: bool = False) -> Outcome:
    """Never raises for a fault of the cell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if remote and (problem := cell.world.staleness() or cell.staleness()):
                return Failure(f"{problem}: update and restart the workers", stale=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            # What libraries tell each other does not belong in a report.
            warnings.simplefilter("ignore", DeprecationWarning)
            outcome = cell.run(out, show_progress)
    except Exception as error:
        return Failure(str(error) if isinstance(error, InputError) else repr(error))
    said = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    return dataclasses.replace(outcome, warnings=said) if isinstance(outcome, Result) else outcome
