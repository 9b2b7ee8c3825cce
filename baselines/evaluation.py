"""Scores any policy on seeded episodes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines import seeds
from baselines.controllers import find_controller
from baselines.controllers.base import Controller
from baselines.rollout import Flags, Scores, score
from baselines.task import DEFAULT_ENV, Task
from delay_gym import InputError, Settings, limits, values
from delay_gym.observation import observation_layout, spaces
from delay_gym.values import Array

_BATCH = 4096


@dataclass(frozen=True)
class Evaluation:
    """One entry per episode, and the settings that the policy ran under."""

    seed: NDArray[np.int64]
    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags
    settings: Settings

    @property
    def computation_delay(self) -> float:
        """The Δc that the policy paid, in seconds."""
        return self.settings.computation_time


def evaluate(
    policy: Any,
    env: Any = DEFAULT_ENV,
    *,
    episodes: int = 100,
    seed: int = seeds.REPORTING,
    options: Mapping[str, Any] | None = None,
    state: Any = None,
    **settings: Any,
) -> Evaluation:
    """Plays the episodes with seeds `seed`, `seed` + 1, ... as one batch.

    Args:
        policy: a controller's name, a Stable-Baselines3 model, or any object whose `predict` takes a batch.
        env: an id or an environment. Only its settings are used.
        options: of a controller given by name.
        state: [x, η] at the start of every episode, instead of a drawn one.
        settings: changes to the environment's. The policy pays its own Δc unless `computation_delay` is seconds.

    An episode has diverged if its error passed `max_error` (the plant's default if that is None). The steps
    that it misses are charged, so that failing early is never cheap.
    """
    episodes = values.whole("episodes", episodes, 1, limits.ENVIRONMENTS)
    first = values.whole("seed", seed, 0, int(limits.MAGNITUDE))
    player, charged = prepare(policy, Task(env, settings), options)
    batches = [range(first, first + episodes)[at : at + _BATCH] for at in range(0, episodes, _BATCH)]
    parts = [score(player, charged, batch, state) for batch in batches]
    joined = {
        field.name: np.concatenate([vars(part)[field.name] for part in parts]) for field in dataclasses.fields(Scores)
    }
    return Evaluation(np.arange(first, first + episodes), settings=charged, **joined)


def prepare(policy: Any, task: Task, options: Mapping[str, Any] | None = None) -> tuple[Any, Settings]:
    """The object that acts, and the settings with its Δc."""
    if isinstance(policy, str):
        kind = find_controller(policy)
        charged = task.settings_for(policy, options or {})
        return kind(charged, options or {}), charged
    if options:
        raise values.refuse("options", options, "left out unless the policy is a controller's name")
    if isinstance(policy, Controller):
        return _prepare_controller(policy, task)
    if not callable(getattr(policy, "predict", None)):
        raise values.refuse("policy", policy, "a controller's name or an object with a predict method")
    if hasattr(policy, "settings_in"):
        return policy, policy.settings_in(task)
    charged = task.settings()
    expected, given = getattr(policy, "observation_space", None), spaces(charged)[0]
    if expected is not None and expected.shape != given.shape:
        raise InputError(
            f"the policy expects observations of shape {expected.shape}, but {describe_observation(charged)}"
        )
    return policy, charged


def describe_observation(settings: Settings) -> str:
    parts = ", ".join(f"{name} {part.stop - part.start}" for name, part in observation_layout(settings).items())
    return (
        f"observation={settings.observation!r} gives {spaces(settings)[0].shape} here ({parts}); the number of "
        "commands in flight follows the delay over the sample period"
    )


def _prepare_controller(controller: Controller, task: Task) -> tuple[Controller, Settings]:
    """One that was made for this very task is made again for its own Δc. Any other keeps its beliefs."""
    options = controller.options
    if scheme := getattr(controller, "scheme", None):
        options = options | {"order": scheme.order, "steps": scheme.steps, "step_size": scheme.step_size}
    charged = task.settings_for(controller.name, options)
    if controller.known in (charged.known, _nominal_as_given(task)):
        return type(controller)(charged, options), charged
    if controller.known.period != charged.period:
        made_for = controller.known.period
        raise InputError(f"the controller was made for sample_period={made_for:g}, not {charged.period:g}")
    return controller, charged


def _nominal_as_given(task: Task) -> Any:
    try:
        return Settings(**task.given).known
    except InputError:
        return None
