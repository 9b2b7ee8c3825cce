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
        self.privileged = recipe.privileged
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
    """Open a trained agent as a policy for `evaluate` and `compare`.

    A folder of `delay-gym train` is opened without unpickling, at its last whole checkpoint. A zip, a statistics file
    and an RL Zoo folder are unpickled, so open only those that you trust. It needs the `train` extra.

    Args:
        run: the path of a folder of `delay-gym train`, of an RL Zoo folder, or of a model's zip from
            Stable-Baselines3, sb3-contrib or SBX.
        statistics: for a zip, the file that `VecNormalize.save` wrote. None means that there is no such file.

    Returns:
        A policy with Stable-Baselines3's `predict`. It has the `model` inside, the `num_timesteps` of its training,
        and the `settings` of its training in one of our environments, or None if those are not known.

        An agent of `delay-gym train` needs no wrappers, and has all its hyperparameters in `recipe.hyperparameters`.
        If it was trained in an environment that is not ours, score it with
        `evaluate(agent, agent.recipe.env, **agent.recipe.settings)`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> import baselines
        >>> PPO("MlpPolicy", baselines.make_vec_env(), n_steps=64).learn(64).save("model.zip")
        >>> agent = baselines.load_agent("model.zip")
        >>> agent.num_timesteps
        64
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
