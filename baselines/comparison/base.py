"""What a comparison asks of a policy that takes part, whether that is ready-made, tuned or trained."""

import secrets
import warnings
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from baselines.comparison.snapshot import TaskSnapshot
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.policies.players import Player
from baselines.scoring.idle import warn_if_no_better_than_random, warn_if_worse_than_idle
from baselines.scoring.results import Curve, Result
from baselines.scoring.standings import Point, Style
from baselines.storage.files import plain
from baselines.storage.fingerprints import Digest, digest
from baselines.storage.inputs import Inputs
from baselines.tasks.access import Access, Knowledge, practice_task
from baselines.tasks.gym_task import GymTask
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Given, Task
from delay_gym import values
from delay_gym.settings.time import ROUNDING


@dataclass(frozen=True)
class Job:
    """What a contender is prepared for. A learner keeps its training in a folder under `runs`."""

    snapshot: TaskSnapshot
    training_seed: int | None = None
    runs: Path = Path("runs")
    show_progress: bool = True
    episodes: range = range(0)  # that it will be reported on
    one_by_one: bool = False
    # What its work has read so far.
    inputs: Inputs = field(default_factory=Inputs)
    # The settings that the contender has chosen for itself.
    own_settings: Given = field(default_factory=dict)
    access: Access | None = None

    @property
    def task(self) -> Task:
        return self.snapshot.task.changed(**self.own_settings)

    @property
    def practice(self) -> Task:
        """The task in which tuning and training play."""
        return practice_task(self.task, self.access)


class Prepared(NamedTuple):
    player: Player
    options: Options
    knowledge: Knowledge
    training_seconds: float | None = None
    privileged: bool = False  # by the user's word
    leaked: int = 0  # how many of the reported episodes its training played
    trained_at: datetime | None = None  # if its training was found stored
    curve: Curve = ()


@dataclass(frozen=True, eq=False)
class Contender:
    """A way to get a player for a task and a seed. Several that share a label are the training seeds of one row."""

    label: str
    source: str
    options: Options = field(default_factory=dict)

    # Only a word for summary.csv and the names of cells.
    kind: ClassVar[str]
    is_trained_here: ClassVar[bool] = False
    # Whether it exists already. Then it may share its label, and is scored again wherever that is quick.
    is_ready: ClassVar[bool] = False

    @property
    def written(self) -> str:
        """The text by which a command line names it."""
        source = self._written_source()
        return source if self.label == source else f"{self.label}={source}"

    def _written_source(self) -> str:
        return self.source

    @property
    def identity(self) -> object:
        """A value that is equal for a policy that is named twice."""
        return self.source

    @property
    def algorithm(self) -> str | None:
        """The name of our learner, if it is one."""
        return None

    @property
    def gist(self) -> str | None:
        """What one of our own policies is, in a few words. None for a user's."""
        return None

    @property
    def style(self) -> Style | None:
        """How one of our own policies is drawn. None for a user's."""
        return None

    @property
    def is_controller(self) -> bool:
        return False

    @property
    def is_kept(self) -> bool:
        """Whether its result may be stored for reuse. An option that names an object may depend on anything."""
        return not any(callable(each) or (isinstance(each, str) and ":" in each) for each in self.options.values())

    @property
    def digest(self) -> Digest | None:
        """The digest of the user's code and objects that it runs, as the client saw them. None if it runs none."""
        return None

    @property
    def stays_here(self) -> bool:
        """Whether it must play in this process."""
        return False

    def as_seed(self, index: int, count: int) -> "Contender":
        """Return it as one of the `count` that share its label."""
        return self

    def at(self, point: Point) -> list["Contender"]:
        """Return what takes part for it at one point of a sweep: itself, unless it has a model for each point."""
        return [self]

    def check(self, task: Task) -> None:
        """Find the mistakes that need no long work to be found."""

    def own_settings(self, task: Task) -> Given:
        """Return the settings that its options choose, such as its kind of observation."""
        chosen = {key: value for key, value in self.options.items() if key in task.policy_settings and self.is_ready}
        return {key: task.changed(**chosen).checked().given.get(key) for key in chosen}

    def prepare(self, job: Job) -> Prepared:
        """Tune, train or load the policy."""
        raise NotImplementedError

    def play(self, job: Job) -> Result:
        """Prepare the policy, and play the job's episodes."""
        prepared = self.prepare(job)
        result = Result.of(prepared.player, job.episodes)
        if self.is_trained_here and prepared.player.paid:
            on_model = prepared.knowledge.practice == "model"
            warn_if_worse_than_idle(prepared.player.paid, job.episodes, result.cost, on_model)
        elif self.is_trained_here and isinstance(task := job.task, GymTask):
            warn_if_no_better_than_random(task, job.episodes, result.per_episode["returns"])
        return replace(
            result,
            **prepared.knowledge._asdict(),
            options=plain(prepared.options),
            privileged=result.privileged or prepared.privileged,
            training_seconds=prepared.training_seconds,
            curve=prepared.curve,
            guessed_observation=_guessed_observation(prepared.player, job.task),
            advantages=_advantages(prepared, job.snapshot.task),
            trained_at=prepared.trained_at.isoformat() if prepared.trained_at else None,
        )

    def design(self, task: PlantTask, show_progress: bool) -> Design:
        """Return the design of a contender that `is_controller`, tuned if it is to be."""
        raise NotImplementedError

    def fingerprint(self, job: Job) -> object:
        """Return what a kept result depends on, besides the task, the source, the options and the seed."""
        if self.digest is None:
            return None
        return (self.digest.text, job.one_by_one) if self.digest.certain else secrets.token_hex()

    def staleness(self) -> str | None:
        """Say so if this worker holds other code for the policy than the client. Modules travel by their names."""
        if replace(self).digest != self.digest:
            return f"a worker holds another copy of {self.label}, or of what it imports, than this process"
        return None

    def for_suite(self, timesteps: int | None) -> "Contender":
        """Return it as a way of making a policy for any task. `timesteps` shortens our own learners' training."""
        return self

    def trained_on(self) -> Given | None:
        """Return the settings that a saved policy states, with "env" if that is not one of ours."""
        return None

    def notes(self, result: Result, episodes: range) -> list[str]:
        """Return what the report should add about its only result."""
        return []


@dataclass(frozen=True, eq=False)
class UsersObject(Contender):
    """A contender that holds the object `given`, or else the one that `source` names as module:object."""

    given: Any = field(default=None, kw_only=True)

    def find(self) -> Any:
        return values.import_object("policy", self.source) if self.given is None else self.given

    @property
    def identity(self) -> object:
        return self.source, id(self.given)

    @cached_property
    def digest(self) -> Digest:
        return digest(self.find())


def _guessed_observation(player: Player, task: Task) -> str | None:
    if not isinstance(task, PlantTask) or player.profile.trained_on is not None:
        return None
    return None if player.settings.observation == task.settings().observation else player.settings.observation


def _advantages(prepared: Prepared, task: Task) -> tuple[str, ...]:
    found = []
    if isinstance(task, PlantTask):
        paid, least = prepared.player.settings.computation_time, task.settings().computation_time
        if paid < least * (1 - ROUNDING):
            found.append(f"pays a computation delay of {1000 * paid:g} ms, below the task's {1000 * least:g} ms")
    if prepared.player.sees_truth:
        found.append("sees true states or parameters while it plays")
    if prepared.leaked:
        warnings.warn(
            "its training played episodes that it is reported on, so its score may be too high. Choose "
            'checkpoints with evaluate(..., split="validation"), and keep training seeds below 1,000,000',
            stacklevel=2,
        )
        found.append("played test episodes in training")
    return tuple(found)
