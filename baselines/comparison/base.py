"""What a comparison asks of a policy that takes part. `kinds.py` has the answers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, NamedTuple

from baselines.comparison.snapshot import TaskSnapshot
from baselines.controllers.law import Options
from baselines.policies.players import Player
from baselines.scoring.results import Result
from baselines.storage.fingerprints import Digest
from baselines.storage.inputs import Inputs
from baselines.tasks.task import Given, Task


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


class Prepared(NamedTuple):
    player: Player
    options: Options
    training_seconds: float | None = None
    privileged: bool = False  # by the user's word
    leaked: int = 0  # how many of the reported episodes its training played
    resumed: bool = False


def is_privileged(value: object) -> bool:
    """Whether a policy, or a way of training, declares that its training saw true values."""
    return getattr(value, "privileged", False) is True


@dataclass(frozen=True, eq=False)
class Contender:
    """A policy that takes part. Several that share a label are the training seeds of one row."""

    label: str
    source: str
    options: Options = field(default_factory=dict)
    # Only a word for summary.csv and the names of cells.
    kind: ClassVar[str]
    is_trained_here: ClassVar[bool] = False
    may_share_label: ClassVar[bool] = False
    # Whether it runs code of the user's, whose imports and files a kept result depends on.
    is_watched: ClassVar[bool] = False

    @property
    def written(self) -> str:
        """As a command line names it."""
        source = self._written_source()
        return source if self.label == source else f"{self.label}={source}"

    def _written_source(self) -> str:
        return self.source

    @property
    def identity(self) -> object:
        """Equal for a policy that is named twice."""
        return self.source

    @property
    def algorithm(self) -> str | None:
        """Of one of our learners."""
        return None

    @property
    def gist(self) -> str | None:
        """What one of our own policies is, in a few words. None for a user's."""
        return None

    @property
    def is_controller(self) -> bool:
        return False

    @property
    def is_kept(self) -> bool:
        """Whether its result is stored for reuse. An option that names an object may depend on anything."""
        return not any(callable(each) or (isinstance(each, str) and ":" in each) for each in self.options.values())

    @property
    def digest(self) -> Digest | None:
        """The digest of the user's code that it runs, if it `is_watched`."""
        return None

    @property
    def is_certain(self) -> bool:
        """Whether `fingerprint` covers all that it holds."""
        return True

    @property
    def stays_here(self) -> bool:
        """Whether it must play in this process."""
        return False

    def as_seed(self, index: int, count: int) -> "Contender":
        """As one of the `count` that share its label."""
        return self

    def check(self, task: Task) -> None:
        """Finds the mistakes that need no long work to be found."""

    def prepare(self, job: Job) -> Prepared:
        """Tunes, trains or loads the policy."""
        raise NotImplementedError

    def tuned_options(self, task: Task, show_progress: bool) -> Options:
        return self.options

    def fingerprint(self, job: Job) -> str | None:
        """What a kept result depends on, besides the task, the source, the options and the seed."""
        return None

    def staleness(self) -> str | None:
        """Asked in a worker: says so if that holds other code for this policy than the client."""
        return None

    def for_suite(self, timesteps: int | None) -> "Contender":
        """As a way of making a policy for any task. `timesteps` shortens our own learners' training."""
        return self

    def trained_on(self) -> Given | None:
        """The settings that a saved policy states."""
        return None

    def notes(self, result: Result, episodes: range) -> list[str]:
        """What the report should add about its only result."""
        return []
