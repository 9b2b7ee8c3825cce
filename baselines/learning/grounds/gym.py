"""Training in somebody else's environment, behind the task's delay wrapper."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from baselines.learning.ground import Played, TrainingGround
from baselines.learning.grounds.gym_hindsight import Hindsight
from baselines.learning.grounds.gym_teacher import GymTeacher
from baselines.policies.adapters import Adapter, Network, Rescaled
from baselines.policies.players import prepare
from baselines.scoring.evaluation import VALIDATION_RETURNS, validation_mean
from baselines.scoring.idle import warn_if_no_better_than_random
from baselines.storage.files import plain
from baselines.tasks import seeds
from baselines.tasks.gym_task import GymTask
from baselines.tasks.task import Task
from delay_gym import InputError, values
from delay_gym.values import Array

# The hyperparameters that need our model or our cost, and the values that turn them off.
_OF_PLANTS = {
    "history": 0,
    "changes": 0,
    "residual": None,
    "teacher_options": None,
    "normalize_cost": False,
    "cost_scale": 0.5,
}
# More is an image, which takes another kind of network.
_MOST_OBSERVED = 4096
_UNLIMITED_EPISODE = 1000
_SCORED = range(seeds.REPORTING, seeds.REPORTING + 100)


class GymGround(TrainingGround[GymTask]):
    @classmethod
    def fitted(cls, task: GymTask, chosen: Any, observation: str | None, keeps_changes: bool, tuned: bool) -> Self:
        if not task.is_portable:
            raise InputError("our learners train from an environment's id: register env, and give its id")
        for name, off in _OF_PLANTS.items():
            if (value := getattr(chosen, name, off)) != off:
                raise values.refuse(name, value, f"left out in {task.env_id}: it is for delay_gym's own environments")
        if hasattr(chosen, "random_steps"):
            if task.source.is_delayed:
                raise InputError(
                    f"{task.env_id} has a delay wrapper of its own, which hides the undelayed observation that this "
                    "learner trains on: give the environment without it, and the delay as settings"
                )
            # The inputs are scaled by what random actions show.
            chosen = dataclasses.replace(chosen, random_steps=max(chosen.random_steps, 1))
        if getattr(chosen, "memory_size", 0) and not chosen.episode_steps:
            # A GRU learns from whole episodes of one length.
            chosen = dataclasses.replace(chosen, episode_steps=task.step_limit or _UNLIMITED_EPISODE)
        ground = cls(_observing(task, observation), chosen)
        ground._check_spaces()
        if hasattr(chosen, "teacher"):
            ground.teacher()
        return ground

    def _check_spaces(self) -> None:
        seen, acting = self.spaces
        if not _is_flat(seen) or seen.shape[0] > _MOST_OBSERVED:
            raise InputError(
                f"our learners' networks take a vector of at most {_MOST_OBSERVED:,} numbers, and {self.task.env_id} "
                f"gives {seen}: train a network of your own with a Learner"
            )
        is_discrete = isinstance(acting, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)
        if is_discrete and self.chosen.takes_discrete_actions and not np.any(getattr(acting, "start", 0)):
            return
        if not (isinstance(acting, spaces.Box) and acting.dtype.kind == "f" and acting.is_bounded()):
            raise InputError(
                f"this learner cannot act in the {acting} of {self.task.env_id}. All take a bounded Box of floats, and "
                "ppo also takes discrete actions that count from 0"
            )

    @property
    def record(self) -> dict[str, object]:
        return {"env": self.task.env_id}

    @functools.cached_property
    def spaces(self) -> tuple[Any, Any]:
        return _spaces_of(self.task)

    @functools.cached_property
    def _hindsight(self) -> Hindsight:
        return Hindsight(self.task, self.chosen.n_envs)

    @property
    def truth_size(self) -> int:
        return self._hindsight.truth_size

    def adapter(self) -> Adapter:
        seen, acting = self.spaces
        return Rescaled(seen.shape[0], None if self.chosen.acts_in_any_box else acting)

    def in_task(self, task: Task) -> tuple[GymTask, list[str]]:
        if not isinstance(task, GymTask):
            raise InputError(f"the agent was trained in {self.task.env_id}: give that as env, and not {task.env_id}")
        own = self.task.given
        if not task.source.is_delayed:
            # Its network fits no other observation than that of its training.
            observed = {name: own.get(name) for name in task.policy_settings}
            task = task.changed(**{"neutral_action": own.get("neutral_action")} | task.given | observed)
        if (shape := _spaces_of(task)[0].shape) != self.spaces[0].shape:
            raise InputError(
                f"the agent was trained on observations of shape {self.spaces[0].shape}, in {self.task.env_id} with "
                f"{plain(own)}. They have the shape {shape} in {task.env_id} with {plain(task.given)}"
            )
        old, new = (plain({"env": each.env_id, **each.in_effect}) for each in (self.task, task))
        changed = [name for name in old | new if old.get(name) != new.get(name)]
        return task, [f"{name}: {old.get(name)!s:.120} -> {new.get(name)!s:.120}" for name in changed]

    def vec_env(self) -> Any:
        from baselines.learning.vec_env import adapted, copies_of

        return adapted(copies_of(self.task, self.chosen.n_envs, self.chosen.episode_steps), self.adapter())

    def play(self, network: Network, first_seed: int, most_steps: int) -> Played:
        return self._hindsight.play(network, self.adapter(), first_seed, most_steps, self.chosen.episode_steps)

    def rewards(self, played: Played) -> Array:
        return -played.cost

    def teacher(self) -> Callable[[Played], Array]:
        return GymTeacher(self.chosen.teacher, self.task).labels

    def validate(self, agent: Any) -> dict[str, float]:
        return {"return": validation_mean(prepare(agent, self.task))}

    def levels(self, tuned: bool) -> dict[str, float]:
        return {"random policy": float(self.task.random_returns(VALIDATION_RETURNS).returns.mean())}

    def score(self, agent: Any, on_model: bool) -> tuple[dict[str, Any], str]:
        returns = prepare(agent, self.task).score(_SCORED).returns
        warn_if_no_better_than_random(self.task, _SCORED, returns)
        score = {"episodes": len(_SCORED), "episode_seed": _SCORED.start, "returns": float(returns.mean())}
        return score, f"mean return {returns.mean():.6g} on {len(_SCORED)} unseen episodes"


def _observing(task: GymTask, observation: str | None) -> GymTask:
    """Return the task with a flat observation, which holds the actions in flight unless the user says otherwise."""
    if observation not in (None, "augmented", "measured"):
        raise values.refuse("observation", observation, f"'augmented' or 'measured' in {task.env_id}")
    if task.source.is_delayed:
        if observation:
            raise InputError(f"{task.env_id} has a delay wrapper of its own, which says what is observed")
        return task
    shown = task.given.get("observe_actions", True) if observation is None else observation == "augmented"
    bare = task.without("observe_actions").checked()
    own = _spaces_of(bare)[0]
    if shown is False and _is_flat(own):
        return bare
    # Even 0 actions flatten the observation.
    flat = bare.changed(observe_actions=shown or 0).checked()
    return bare if _is_flat(own) and _spaces_of(flat)[0].shape == own.shape else flat


def _spaces_of(task: GymTask) -> tuple[Any, Any]:
    with warnings.catch_warnings(action="ignore"), task.opened() as env:
        return env.observation_space, env.action_space


def _is_flat(space: object) -> bool:
    return isinstance(space, spaces.Box) and len(space.shape) == 1
