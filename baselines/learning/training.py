"""Trains a recipe into a run's folder, from the start or from its last whole checkpoint."""

import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from baselines.learning import checkpoints
from baselines.learning.agent import Agent, new_trainee
from baselines.learning.checkpoints import Progress
from baselines.learning.networks import one_thread
from baselines.learning.recipe import Recipe
from baselines.storage.files import write_csv

_STAGES = 10
_LONGEST_STAGE = 1_000_000
# A last validation cost of so many times the least is more than noise.
_RELAPSE = 2.0


@one_thread()
def train(
    run: Path,
    on_progress: Callable[[int], object] = lambda timesteps: None,
    tensorboard: bool = False,
    recipe: Recipe | None = None,
) -> Progress:
    """Continue the run in the folder. `recipe` stands in for the stored one where the plant is an object.

    Training goes in stages. Each starts from fresh seeds and new episodes and ends in a checkpoint, so a run that
    was interrupted ends with the same weights as one that was not.
    """
    recipe = recipe or Recipe.read(run)
    total = recipe.chosen.timesteps
    folder, trainee, progress = checkpoints.resume(run, lambda: new_trainee(recipe, for_training=True), total)
    logged = tensorboard and importlib.util.find_spec("tensorboard") is not None
    logger = Logger(None, [TensorBoardOutputFormat(str(run / "tensorboard"))] if logged else [])
    length = min(math.ceil(total / _STAGES), _LONGEST_STAGE)
    measure = recipe.task.curve_measure
    try:
        while folder is None or trainee.timesteps < total:
            began = time.perf_counter()
            done = trainee.timesteps
            trainee.train(len(progress.curve), min(length - done % length, total - done), on_progress, logger)
            point = {"timesteps": trainee.timesteps, **recipe.ground.validate(Agent(recipe, trainee))}
            logger.record(f"validation/{measure}", point[measure])
            logger.dump(trainee.timesteps)
            seconds = progress.seconds + time.perf_counter() - began
            progress = Progress((*progress.curve, point), seconds, trainee.timesteps)
            folder = checkpoints.save(run, trainee, progress)
            write_csv(run / "curve.csv", progress.curve)
    finally:
        logger.close()
    checkpoints.publish(run, folder)
    if measure == "cost":
        warn_if_relapsed(progress)
    return progress


def warn_if_relapsed(progress: Progress) -> None:
    """Warn if the last checkpoint, which is the one that is scored, costs far more than an earlier one."""
    best, last = min(progress.curve, key=lambda point: point["cost"]), progress.curve[-1]
    if last["cost"] > _RELAPSE * best["cost"]:
        warnings.warn(
            f"the training lost what it had learned: its validation cost ended at {last['cost']:.4g}, and was "
            f"{best['cost']:.4g} after {best['timesteps']:,} steps. Try a lower learning_rate, or a longer training",
            stacklevel=2,
        )
