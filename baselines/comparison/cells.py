"""The units of work: one policy, under one set of settings, with one training seed; or one yardstick."""

import contextlib
import dataclasses
import secrets
import traceback
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from baselines.comparison.base import Contender, Job
from baselines.comparison.snapshot import TaskSnapshot
from baselines.scoring.results import Result
from baselines.scoring.standings import Point
from baselines.storage.inputs import Inputs
from baselines.storage.origins import is_users
from baselines.tasks.access import Access
from baselines.tasks.choosing import with_model
from baselines.tasks.task import Given
from baselines.yardsticks.yardstick import Yardstick, yardstick
from delay_gym import InputError
from delay_gym.compiling.functions import MiscompiledError
from delay_gym.values import Array


@dataclass(frozen=True)
class Failure:
    error: str
    # How the worker's code differs from the client's, if that is the cause.
    stale: str | None = None
    # If it passes through the user's code.
    traceback: str | None = None

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        first = next((index for index, frame in enumerate(frames) if is_users(frame.f_globals)), None)
        lines = [] if first is None else traceback.format_exception(error, limit=first - len(frames))
        return cls(
            str(error) if isinstance(error, InputError) else repr(error), traceback="".join(lines).rstrip() or None
        )

    @classmethod
    def of_stale(cls, problem: str) -> "Failure":
        return cls(f"{problem}: update and restart the workers", stale=problem)


@dataclass(frozen=True, eq=False)
class YardstickCell:
    snapshot: TaskSnapshot
    period: float
    computation_time: float | None  # a policy's own, if it sends chunks
    episodes: range
    # The paths of the best policy in each episode, from which the search for the best known then starts.
    paths: Array | None = None
    title = "the yardstick"
    is_slow = stays_here = False
    is_kept = True

    @cached_property
    def name(self) -> str:
        paths = [] if self.paths is None else [Result.packed(self.paths)]
        return self.snapshot.cell_name("yardstick", self.period, self.computation_time, str(self.episodes), *paths)

    @property
    def parts(self) -> list[TaskSnapshot | Contender]:
        return [self.snapshot]

    def run(self, out: Path, show_progress: bool, inputs: Inputs) -> Yardstick:
        return yardstick(
            with_model(self.snapshot.task, self.title), self.period, self.episodes, self.paths, self.computation_time
        )

    @staticmethod
    def read(record: Mapping[str, Any]) -> Yardstick:
        costs = None if record["costs"] is None else np.array(record["costs"], float)
        return Yardstick(record["name"], costs, record["problem"], record["clairvoyant"])


@dataclass(frozen=True, eq=False)
class Cell:
    point: Point
    snapshot: TaskSnapshot
    contender: Contender
    training_seed: int | None
    episodes: range
    one_by_one: bool = False
    # The settings that the contender has chosen for itself.
    own_settings: Given = field(default_factory=dict)
    access: Access | None = None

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
        # A ready-made policy may depend on anything, so it is scored again wherever that is quick.
        is_worthwhile = self.snapshot.kind.plays_slowly or not self.contender.is_ready
        return is_worthwhile and self.snapshot.is_portable and self.contender.is_kept

    @property
    def stays_here(self) -> bool:
        return self.contender.stays_here or not self.snapshot.is_portable

    @cached_property
    def name(self) -> str:
        """A name that changes with all that the result depends on."""
        contender = self.contender
        if not self.is_kept:
            return f"{contender.kind}-{secrets.token_hex(6)}"
        job = Job(self.snapshot, self.training_seed, one_by_one=self.one_by_one, access=self.access)
        policy = contender.source, contender.options, contender.fingerprint(job), self.own_settings, self.access
        return self.snapshot.cell_name(contender.kind, *policy, self.training_seed, str(self.episodes))

    @property
    def parts(self) -> list[TaskSnapshot | Contender]:
        """The parts whose code a stored result depends on."""
        return [self.snapshot, self.contender] if self.is_kept else [self.snapshot]

    def run(self, out: Path, show_progress: bool, inputs: Inputs) -> Result:
        where = self.snapshot, self.training_seed, out / "runs", show_progress
        return self.contender.play(Job(*where, self.episodes, self.one_by_one, inputs, self.own_settings, self.access))


AnyCell = Cell | YardstickCell
Outcome = Result | Yardstick | Failure


class Done(NamedTuple):
    outcome: Outcome
    inputs: Inputs


class Runner:
    """Runs the cells of one command in one process. A cell may use what an earlier one has read, or change it."""

    def __init__(self, out: Path, is_remote: bool) -> None:
        self._out = out
        self._is_remote = is_remote
        self._staleness: dict[object, str | None] = {}
        self._inputs: dict[object, Inputs] = defaultdict(Inputs)

    def run(self, cell: AnyCell) -> Done:
        """Run a cell, and return its fault as a `Failure`. Only a miscompiled function stops the whole command."""
        inputs = self._inputs[
            cell.contender if isinstance(cell, Cell) and cell.is_kept and cell.contender.digest else None
        ]
        try:
            if self._is_remote and (problem := next(filter(None, map(self._stale, cell.parts)), None)):
                return Done(Failure.of_stale(problem), Inputs())
            with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as watch:
                warnings.simplefilter("always", UserWarning)
                # What libraries tell each other does not belong in a report.
                warnings.simplefilter("ignore", DeprecationWarning)
                if cell.is_kept and any(each.digest for each in cell.parts):
                    watch.enter_context(inputs.watching(self._out, [each.digest for each in cell.parts]))
                outcome = cell.run(self._out, not self._is_remote, inputs)
        except MiscompiledError:
            raise
        except Exception as error:
            return Done(Failure.of(error), Inputs())
        said = tuple(dict.fromkeys(str(warning.message) for warning in caught))
        return Done(
            dataclasses.replace(outcome, warnings=said) if isinstance(outcome, Result) else outcome,
            inputs.copy(),
        )

    def _stale(self, part: TaskSnapshot | Contender) -> str | None:
        if part not in self._staleness:
            with warnings.catch_warnings(action="ignore"):
                self._staleness[part] = part.staleness()
        return self._staleness[part]
