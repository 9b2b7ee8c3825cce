"""The units of work in somebody else's environment. Playing there is slow, so a ready policy's results are kept."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gymnasium.envs.registration import load_env_creator

from baselines.comparison.base import Contender, Job
from baselines.comparison.cells import Cell
from baselines.comparison.kinds import PythonObject, ReadyPolicy
from baselines.comparison.snapshot import TaskSnapshot
from baselines.policies.gym_play import Returns, play_returns, random_returns
from baselines.storage import fingerprints, origins
from baselines.storage.inputs import Inputs
from baselines.tasks.gym_source import GymSource
from baselines.tasks.gym_task import GymTask


def _digest_of(source: GymSource, neutral_action: object) -> fingerprints.Digest:
    """An environment that is given as an object may hold anything."""
    if (spec := source.spec) is None:
        return fingerprints.Digest("an object", False)
    makers = [spec.entry_point, *(each.entry_point for each in spec.additional_wrappers)]
    code = [load_env_creator(each) if isinstance(each, str) else each for each in makers]
    physics = origins.version_of("mujoco") if source.is_mujoco else None
    found = fingerprints.digest([spec, code, physics, source.trial, neutral_action])
    return found if source.repeats else fingerprints.Digest("not repeatable", False)


@dataclass(frozen=True, eq=False)
class GymSnapshot(TaskSnapshot):
    gym_task: GymTask

    @classmethod
    def of_gym(cls, task: GymTask) -> "GymSnapshot":
        digest = _digest_of(task.source, task.given.get("neutral_action"))
        return cls(task.in_effect, digest, origins.own_code(), task)

    def staleness(self) -> str | None:
        now = GymSnapshot.of_gym(self.gym_task)
        if (now.own_code, now.digest) != (self.own_code, self.digest):
            return f"a worker holds another copy of delay-gym or of {self.gym_task.source.name} than this process"
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class GymContender(Contender):
    """`ready` is the user's policy, or None for the random one."""

    ready: ReadyPolicy | None = None
    kind = "returns"
    is_watched = True

    @cached_property
    def digest(self) -> fingerprints.Digest:
        """Taken by the client before any play. The files that a saved model is read from are watched."""
        if isinstance(self.ready, PythonObject):
            return fingerprints.digest(self.ready.find())
        return fingerprints.Digest(repr(self.ready and (os.path.abspath(self.source), self.ready.index)), True)

    @property
    def is_kept(self) -> bool:
        return self.digest.certain

    @property
    def stays_here(self) -> bool:
        return self.ready is not None and self.ready.stays_here

    def fingerprint(self, job: Job) -> str:
        return self.digest.text

    def staleness(self) -> str | None:
        ready = self.ready
        if (
            isinstance(ready, PythonObject)
            and ready.given is None
            and self.is_kept
            and fingerprints.digest(ready.find()) != self.digest
        ):
            return f"a worker holds another copy of {self.source}, or of what it imports, than this process"
        return None


@dataclass(frozen=True, eq=False)
class GymCell(Cell):
    snapshot: GymSnapshot
    contender: GymContender
    read = Returns.from_record  # type: ignore[assignment]

    @property
    def is_kept(self) -> bool:
        return self.contender.is_kept and self.snapshot.is_certain

    @property
    def stays_here(self) -> bool:
        return self.contender.stays_here or self.snapshot.gym_task.source.spec is None

    def run(self, out: Path, show_progress: bool, inputs: Inputs) -> Returns:
        task = self.snapshot.gym_task
        if (ready := self.contender.ready) is None:
            return random_returns(task, self.episodes)
        policy = ready.load()
        ready.warn_of_shared_statistics(policy)
        return play_returns(policy, task, self.episodes)
