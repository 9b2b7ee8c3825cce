"""A trained agent as a policy."""

import os
import warnings
from pathlib import Path
from typing import Any

from baselines import learning
from baselines.learning import checkpoints
from baselines.learning.grounds import plant
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.learning.trainee import Trainee
from baselines.policies.adapters import AdaptedPolicy
from baselines.tasks.task import Task
from delay_gym import values

learning.require()

import torch  # noqa: E402

from baselines.learning import foreign_models  # noqa: E402
from baselines.learning.networks import one_thread  # noqa: E402


class Agent(AdaptedPolicy):
    """A trained policy, whose `predict` takes the plain environment's observations, one or a row each.

    `model` is the Stable-Baselines3 or torch model inside. It was trained for `num_timesteps` steps, on true states too
    if `privileged`. In our own environments, `settings` are those of its training, and `operations` counts the
    multiply-adds of one decision. In any other, it takes the observations of a delay wrapper with `recipe.settings`.
    """

    def __init__(self, recipe: Recipe, trainee: Trainee) -> None:
        self.recipe = recipe
        self.model = trainee.model
        self._ground = ground = recipe.scoring_ground
        self.settings = ground.settings
        self.num_timesteps = trainee.timesteps
        self.privileged = recipe.learner.privileged
        self.knowledge = recipe.knowledge
        self.operations = self.settings and plant.operations(recipe.chosen, self.settings)
        if self.settings is None:
            self.observation_space, self.action_space = ground.spaces
        super().__init__(one_thread()(trainee.act), trainee.ground.adapter(), trainee.recurrent)

    def changes_in(self, task: Task) -> list[str]:
        """Return how a task differs from that of its training."""
        return self._ground.in_task(task)[1]

    def settings_in(self, task: Task) -> Any:
        """Return its `Settings` in a task of ours, or any other task as it observes it. Warn of what has changed."""
        own, changes = self._ground.in_task(task)
        if changes:
            said = "; ".join(changes)
            warnings.warn(f"the agent runs under other settings than it was trained on: {said}", stacklevel=2)
        return own


@one_thread()
def new_trainee(recipe: Recipe, *, for_training: bool) -> Trainee:
    # Merely opening a run must leave the global random numbers as they are.
    with torch.random.fork_rng(devices=[], enabled=not for_training):
        torch.manual_seed(recipe.seed)
        return recipe.learner.trainee(recipe.ground, recipe.seed, for_training)


def open_run(run: Path, recipe: Recipe) -> Agent:
    return Agent(recipe, checkpoints.open_latest(run, lambda: new_trainee(recipe, for_training=False)))


def load_agent(
    run: str | os.PathLike[str], *, statistics: str | os.PathLike[str] | None = None
) -> Agent | foreign_models.ForeignAgent:
    """Opens a trained agent as a policy for `evaluate` and `compare`.

    `run` is a folder of `delay-gym train`, of which nothing is unpickled; or an RL Zoo folder or a model's zip, which
    are unpickled and so must be trusted. `statistics` names the file that `VecNormalize.save` wrote for a zip.
    The result has Stable-Baselines3's `predict`, the `model` inside, and the `settings` of its training, if known.
    """
    for name, given in (("run", run), ("statistics", "" if statistics is None else statistics)):
        if not isinstance(given, str | os.PathLike):
            raise values.refuse(name, given, "a path")
    path = Path(run)
    # As `model.save` adds it.
    if not path.exists() and (zipped := Path(f"{path}.zip")).is_file():
        path = zipped
    if path.is_file() or statistics is not None or (not (path / RUN_FILE).exists() and foreign_models.zoo_config(path)):
        return foreign_models.load(path, None if statistics is None else Path(statistics))
    return open_run(path, Recipe.read(path))
