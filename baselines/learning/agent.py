"""A trained agent as a policy."""

import os
import warnings
from pathlib import Path

from baselines import learning
from baselines.learning import checkpoints
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.learning.trainee import Trainee
from baselines.policies.adapters import AdaptedPolicy
from baselines.policies.fitting import changes_between, describe_observation
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout, spaces

learning.require()

import torch  # noqa: E402

from baselines.learning import foreign_models  # noqa: E402
from baselines.learning.networks import one_thread  # noqa: E402


class Agent(AdaptedPolicy):
    """A trained policy, whose `predict` takes the plain environment's observations, one or a row each.

    `model` is the Stable-Baselines3 or torch model inside. It was trained under `settings` for `num_timesteps` steps,
    on true states too if `privileged`. `operations` counts the multiply-adds of one decision.
    """

    def __init__(self, recipe: Recipe, trainee: Trainee) -> None:
        self.recipe = recipe
        self.model = trainee.model
        self.settings = trainee.settings
        self.num_timesteps = trainee.timesteps
        self.privileged = recipe.learner.privileged
        self.operations = recipe.operations(self.settings)
        super().__init__(one_thread()(trainee.act), recipe.chosen.adapter(self.settings), trainee.recurrent)

    def settings_in(self, task: PlantTask) -> Settings:
        """Return its settings in a task, and warn of changes. It keeps its observation unless the task names one."""
        own = {"observation": self.settings.observation, "reveal": self.settings.reveal}
        settings = self.recipe.settings_in(task, **{key: value for key, value in own.items() if key not in task.given})
        changes = "; ".join(changes_between(self.settings, settings))
        if settings.action_shape != self.settings.action_shape:
            raise InputError(f"the agent's actions no longer fit after {changes}: train it with this chunk")
        if observation_layout(settings) != observation_layout(self.settings):
            raise InputError(
                f"the agent's observation no longer fits after {changes}. In training, "
                f"it had the shape {spaces(self.settings)[0].shape}. Now {describe_observation(settings)}. "
                "Or train with observation='predicted' or 'measured' for a size that the delay does not change"
            )
        if changes:
            warnings.warn(f"the agent runs under other settings than it was trained on: {changes}", stacklevel=2)
        return settings


@one_thread()
def new_trainee(recipe: Recipe, *, for_training: bool) -> Trainee:
    # Merely opening a run must leave the global random numbers as they are.
    with torch.random.fork_rng(devices=[], enabled=not for_training):
        torch.manual_seed(recipe.seed)
        return recipe.learner.trainee(recipe.settings_in(recipe.task), recipe.chosen, recipe.seed, for_training)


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
