"""A trained agent as a policy."""

import os
import warnings
from pathlib import Path
from typing import Any

from baselines import learning
from baselines.adapters import AdaptedPolicy
from baselines.evaluation import describe_observation
from baselines.learning.recipe import Recipe
from baselines.rollout import normalised_for
from baselines.task import Task
from delay_gym import InputError, Settings
from delay_gym.observation import observation_layout

learning.require()

from baselines.learning import checkpoints  # noqa: E402
from baselines.learning.models import ALGORITHMS, make_model, one_thread  # noqa: E402


class Agent(AdaptedPolicy):
    """`predict` takes the plain environment's observations. `model` is the Stable-Baselines3 model inside."""

    def __init__(self, recipe: Recipe, model: Any) -> None:
        self.recipe, self.model, self.settings = recipe, model, recipe.settings_in(recipe.task)
        super().__init__(self._act, recipe.adapter(self.settings))

    @one_thread()
    def _act(self, features: Any, deterministic: bool) -> Any:
        return self.model.predict(normalised_for(self.model, features), deterministic=deterministic)[0]

    def settings_in(self, task: Task) -> Settings:
        """The agent keeps its kind of observation unless the task names one. Warns of what has changed."""
        own = {"observation": self.settings.observation, "reveal": self.settings.reveal}
        settings = self.recipe.settings_in(task, **{key: value for key, value in own.items() if key not in task.given})
        changes = "; ".join(self.changes(settings))
        fits = observation_layout(settings) == observation_layout(self.settings)
        if not fits or settings.plant.inputs != self.settings.plant.inputs:
            raise InputError(
                f"the agent's observation no longer fits after {changes}. In training, "
                f"{describe_observation(self.settings)}. Now {describe_observation(settings)}. Train with "
                "observation='predicted' or 'measured' for a size that does not depend on the delay"
            )
        if changes:
            warnings.warn(f"the agent runs under other settings than it was trained on: {changes}", stacklevel=2)
        return settings

    def changes(self, settings: Settings) -> list[str]:
        before, now = self.settings.to_dict(), settings.to_dict()
        return [
            f"{name}: {_brief(before[name])} -> {_brief(now[name])}" for name in before if before[name] != now[name]
        ]


def load_agent(run: str | os.PathLike[str]) -> Agent:
    """The latest checkpoint of a folder made by `delay-gym train`. Nothing is unpickled."""
    recipe, folder = Recipe.read(Path(run)), checkpoints.latest(Path(run))
    if folder is None:
        raise InputError(f"{run} has no checkpoint yet: continue it with delay-gym train --resume {run}")
    model = make_model(recipe, for_training=False)
    checkpoints.restore(folder, model, for_training=False)
    return Agent(recipe, model)


def load_model(path: Path) -> Any:
    """A user's own model.zip. Stable-Baselines3 unpickles it, so it must be trusted."""
    from stable_baselines3.common.save_util import load_from_zip_file

    if (path.parent / "normalization.json").exists():
        raise InputError(f"{path} belongs to a run and needs that run's statistics: name the run's folder instead")
    try:
        data = load_from_zip_file(path, device="cpu")[0] or {}
        # A2C's and DDPG's policies are PPO's and TD3's.
        family = data["policy_class"].__module__.split(".")[1]
        return ALGORITHMS.get(family, ALGORITHMS["ppo"]).load(path, device="cpu").policy
    except Exception as error:
        raise InputError(f"{path} is not a model of PPO, A2C, SAC, TD3 or DDPG: {error!r}") from error


def _brief(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."
