"""What a learner asks of a task. grounds/ answers for our own environments, and for all others."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from baselines.policies.adapters import Adapter, Features, Network
from baselines.tasks.rollout import Flags
from baselines.tasks.task import Task
from delay_gym import Settings
from delay_gym.values import Array

SomeTask = TypeVar("SomeTask", bound=Task)


@dataclass(frozen=True)
class Played:
    """A batch of played episodes. Arrays are by (steps, episodes), and `features` has one more step."""

    features: Features
    actions: NDArray[np.float32]
    # The true values at each action's arrival. Their `rows` are a Markov state without the delay, for one more step.
    arrivals: Any
    cost: Array  # of the action, and of what follows its arrival
    fatal: Flags  # the episode was terminated then
    valid: Flags  # it had not ended before
    steps_taken: int


class TrainingGround(ABC, Generic[SomeTask]):
    """A task as a learner with the hyperparameters `chosen` meets it."""

    def __init__(self, task: SomeTask, chosen: Any) -> None:
        self.task = task
        self.chosen = chosen

    @classmethod
    @abstractmethod
    def fitted(
        cls, task: SomeTask, chosen: Any, observation: str | None, keeps_changes: bool, tuned: bool
    ) -> "TrainingGround[SomeTask]":
        """Return the ground with this kind of observation, and with what was left to the task filled in.

        `keeps_changes` says that the user chose that hyperparameter. If `tuned`, a controller that the agent corrects
        or imitates is tuned.
        """

    @property
    def settings(self) -> Settings | None:
        """The settings with the agent's own Δc. None in somebody else's environment."""
        return None

    @property
    @abstractmethod
    def record(self) -> dict[str, object]:
        """What run.json holds of the task, besides the settings that were given."""

    @property
    @abstractmethod
    def spaces(self) -> tuple[Any, Any]:
        """The spaces of the observations and of the actions."""

    @property
    @abstractmethod
    def truth_size(self) -> int:
        """The number of values in a row of `Played.arrivals`."""

    @abstractmethod
    def adapter(self) -> Adapter:
        """Return what stands between the environment and the network."""

    @abstractmethod
    def in_task(self, task: Task) -> tuple[Any, list[str]]:
        """Return the `Settings` or the `GymTask` in which the trained agent plays a task, and what has changed."""

    @abstractmethod
    def vec_env(self) -> Any:
        """Return the `VecEnv` that Stable-Baselines3 trains on."""

    @abstractmethod
    def play(self, network: Network, first_seed: int, most_steps: int) -> Played:
        """Play `n_envs` episodes with hindsight. Where episodes are long, they end after `most_steps` in all."""

    def probe(self, first_seed: int) -> tuple[Features, Features] | None:
        """Return rows of features and of true values that show their scales, if the task gives those for free."""
        return None

    @abstractmethod
    def rewards(self, played: Played) -> Array:
        """Return the training reward of each action."""

    @abstractmethod
    def teacher(self) -> Callable[[Played], Array]:
        """Return a function that gives an undelayed policy's action at each valid arrival, a row for each."""

    @abstractmethod
    def validate(self, agent: Any) -> dict[str, float]:
        """Return a point of the learning curve. It has the task's `curve_measure`."""

    @abstractmethod
    def levels(self, tuned: bool) -> dict[str, float]:
        """Return the levels to draw beside the learning curve, by their labels. `tuned` ones take a while."""

    @abstractmethod
    def score(self, agent: Any, on_model: bool) -> tuple[dict[str, Any], str]:
        """Return the score on unseen episodes, as score.json holds it and in words. Warn if it is of no use."""
