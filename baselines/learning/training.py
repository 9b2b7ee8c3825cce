"""Trains a recipe into a run's folder, from the start or from its latest checkpoint."""

import importlib.util
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from baselines import seeds
from baselines.learning import checkpoints
from baselines.learning.agent import Agent
from baselines.learning.models import make_model, one_thread
from baselines.learning.recipe import Recipe
from baselines.rollout import score

_STAGES = 10
_LONGEST_STAGE = 200_000


@one_thread()
def train(
    run: Path, on_progress: Callable[[int], Any] = lambda timesteps: None, tensorboard: bool = False
) -> dict[str, Any]:
    """Continues the run whose recipe is in the folder. Returns its `curve`, `seconds` and `timesteps`.

    Training goes in stages. Each starts from fresh seeds and new episodes and ends in a checkpoint, so a run that
    was interrupted ends with the same weights as one that was not.
    """
    recipe = Recipe.read(run)
    model, total = make_model(recipe, for_training=True), recipe.hyperparameters["timesteps"]
    progress: dict[str, Any] = {"curve": [], "seconds": 0.0}
    if folder := checkpoints.latest(run):
        progress = checkpoints.restore(folder, model, for_training=True)
    logged = tensorboard and importlib.util.find_spec("tensorboard") is not None
    model.set_logger(Logger(None, [TensorBoardOutputFormat(str(run / "tensorboard"))] if logged else []))
    try:
        while folder is None or model.num_timesteps < total:
            began = time.perf_counter()
            _train_stage(model, recipe, len(progress["curve"]), on_progress)
            progress["curve"].append(_validate(model, recipe))
            progress["seconds"] += time.perf_counter() - began
            folder = checkpoints.save(run, model, progress)
    finally:
        model.logger.close()
    checkpoints.publish(run, folder)
    return progress | {"timesteps": model.num_timesteps}


def _train_stage(model: Any, recipe: Recipe, stage: int, on_progress: Callable[[int], Any]) -> None:
    total, rate = recipe.hyperparameters["timesteps"], recipe.hyperparameters["learning_rate"]
    rollout = model.n_envs * recipe.hyperparameters.get("n_steps", 1)
    # The rate falls linearly, and would reach 0 one update after the last.
    model.lr_schedule = lambda _: rate * min(max(1 - (model.num_timesteps - rollout) / total, 0.0), 1.0)
    model.set_random_seed(int(np.random.SeedSequence([recipe.seed, stage]).generate_state(1)[0]))
    model.env.seed(seeds.training(recipe.seed) + stage * model.n_envs)
    model.set_env(model.env, force_reset=True)
    length = min(math.ceil(total / _STAGES), _LONGEST_STAGE)

    def report(*_: Any) -> bool:
        on_progress(model.num_timesteps)
        return True

    steps = min(length - model.num_timesteps % length, total - model.num_timesteps)
    model.learn(steps, report, log_interval=1 if recipe.algorithm == "ppo" else 100, reset_num_timesteps=False)


def _validate(model: Any, recipe: Recipe) -> dict[str, float]:
    agent = Agent(recipe, model)
    scores = score(agent, agent.settings, seeds.VALIDATION_EPISODES)
    model.logger.record("validation/cost", scores.cost.mean())
    model.logger.dump(model.num_timesteps)
    return {"timesteps": model.num_timesteps, "cost": scores.cost.mean(), "diverged": scores.diverged.mean()}
