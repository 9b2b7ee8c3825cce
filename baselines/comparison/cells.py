"""The units of work: one policy, under one set of settings, with one training seed; or one yardstick."""

import dataclasses
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from baselines.comparison.base import Contender, Job
from baselines.comparison.snapshot import TaskSnapshot
from baselines.scoring.evaluation import evaluate_player
from baselines.scoring.players import changes_between
from baselines.scoring.results import PER_EPISODE, Result, TimeSeries
from baselines.scoring.standings import Point
from baselines.scoring.yardstick import Yardstick, yardstick
from baselines.storage.files import plain
from delay_gym import InputError, Settings


@dataclass(frozen=True)
class Failure:
    error: str
    # The worker holds other code than the client.
    stale: bool = False


@dataclass(frozen=True, eq=False)
class YardstickCell:
    snapshot: TaskSnapshot
    period: float
    episodes: range
    title = "the yardstick"
    is_slow = stays_here = False
    is_kept = True

    @cached_property
    def name(self) -> str:
        return self.snapshot.cell_name("yardstick", self.period, str(self.episodes))

    def staleness(self) -> str | None:
        return self.snapshot.staleness()

    def run(self, out: Path, show_progress: bool) -> Yardstick:
        return yardstick(self.snapshot.task, self.period, self.episodes)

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
        return self.contender.is_kept

    @property
    def stays_here(self) -> bool:
        return self.contender.stays_here

    @cached_property
    def name(self) -> str:
        """Changes with all that the result depends on."""
        contender = self.contender
        if not self.is_kept:
            return f"{contender.kind}-{secrets.token_hex(6)}"
        policy = contender.source, contender.options, contender.fingerprint(Job(self.snapshot, self.training_seed))
        return self.snapshot.cell_name(contender.kind, *policy, self.training_seed, str(self.episodes))

    def staleness(self) -> str | None:
        return self.snapshot.staleness() or self.contender.staleness()

    def run(self, out: Path, show_progress: bool) -> Result:
        job = Job(self.snapshot, self.training_seed, out / "runs", show_progress)
        player, options, training_seconds = self.contender.prepare(job)
        evaluation = evaluate_player(player, self.episodes)
        settings = player.settings
        trained_under = getattr(player.source, "settings", None)
        steps = getattr(player.source, "num_timesteps", None)
        revealing = not self.contender.is_controller and (settings.observation == "state" or settings.reveal)
        return Result(
            **{name: getattr(evaluation, name) for name in PER_EPISODE},
            computation_delay=settings.computation_time,
            sample_period=settings.period,
            operations=player.operations,
            options=plain(options),
            trace=TimeSeries.of(player, self.episodes.start),
            privileged=revealing or getattr(player.source, "privileged", False) is True,
            training_steps=int(steps) if isinstance(steps, int | np.integer) and steps else None,
            training_seconds=training_seconds,
            as_trained=isinstance(trained_under, Settings) and not changes_between(trained_under, settings),
        )


AnyCell = Cell | YardstickCell
Outcome = Result | Yardstick | Failure


def run_cell(cell: AnyCell, out: Path, show_progress: bool = False, remote: bool = False) -> Outcome:
    """Never raises for a fault of the cell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if remote and (problem := cell.staleness()):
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
