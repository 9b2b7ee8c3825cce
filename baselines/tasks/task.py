"""What every task is asked, whether its world is ours or any other Gymnasium environment."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

import gymnasium

from baselines.controllers.law import Options
from baselines.controllers.tunable import Tunable
from baselines.storage.fingerprints import Digest
from delay_gym.settings.traces import LatencyTrace

# Settings as users write them.
Given = dict[str, Any]
# The key of a point that names its environment, in a comparison of several.
ENV = "env"


class Task(ABC):
    """A world and its settings. `type(task)(task.world, task.given)` makes it again."""

    world: Any
    given: Given

    setting_names: ClassVar[Collection[str]]
    # The settings that one policy may choose for itself, among its options.
    policy_settings: ClassVar[tuple[str, ...]]
    # Whether playing takes so long that the results of a ready-made policy are worth storing.
    plays_slowly: ClassVar[bool]

    # What a learning curve shows: the "cost" or the "return".
    curve_measure: ClassVar[str]

    @abstractmethod
    def __init__(self, world: Any, settings: Mapping[str, Any] | None = None) -> None: ...

    @property
    @abstractmethod
    def env_id(self) -> str:
        """The id that gives these episodes, or a description of the environment if it has none."""

    @property
    @abstractmethod
    def period(self) -> float | None:
        """The seconds of one step, if they are known."""

    @property
    @abstractmethod
    def latency_log(self) -> LatencyTrace | None:
        """The log that the user gave, if any."""

    @property
    def in_effect(self) -> Given:
        """The settings that make a difference, so that equal tasks look equal."""
        return self.given

    @property
    def is_portable(self) -> bool:
        """Whether another process can make the same task."""
        return True

    @property
    def record(self) -> dict[str, object]:
        """The keys of a settings file that state this task."""
        return {"settings": self.given}

    def changed(self, **changes: object) -> Self:
        return type(self)(self.world, self.given | changes) if changes else self

    @abstractmethod
    def opened(self) -> AbstractContextManager[gymnasium.Env[Any, Any]]:
        """Return a context that holds the task's environment."""

    def made_by(self, tunable: Tunable, gains: Options | None) -> Any:
        """Return the policy that a `Tunable` makes for this task."""
        with self.opened() as env:
            return tunable.policy(env, gains or {})

    def for_training(self) -> tuple[str, Given]:
        """Return the id and the settings from which a user's training makes this task's environment."""
        return self.env_id, dict(self.given)

    def checked(self) -> Self:
        """Return the task with all settings checked and settled, before any long work."""
        return self

    def warnings(self) -> list[str]:
        """Return what a report should say against this task."""
        if not (log := self.latency_log):
            return []
        said = *log.summary.warnings, self.period and log.replay_warning(self.period)
        return [f"latency_trace: {each}" for each in said if each]

    @abstractmethod
    def digest(self) -> Digest | None:
        """Return a digest of the code that the world holds beyond ours, or None if it holds none."""
