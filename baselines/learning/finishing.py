"""Trains a run to its end, and scores it on unseen episodes."""

from pathlib import Path
from typing import Any

from baselines.learning.checkpoints import Progress
from baselines.learning.recipe import SCORE_FILE, Recipe
from baselines.storage.files import write_record
from baselines.storage.progress import progress_bar
from baselines.storage.staging import replacing


def finish(run: Path) -> tuple[dict[str, Any], str, Progress]:
    """Return the score as score.json holds it, the score in words, and how the training went."""
    from baselines.learning.agent import open_run
    from baselines.learning.training import train

    recipe = Recipe.read(run)
    total = recipe.chosen.timesteps
    with progress_bar(f"training {recipe.algorithm}", total, "steps", keep=True) as bar:
        progress = train(run, lambda done: bar.update(min(done, total) - bar.n), tensorboard=True)
    score, said = recipe.scoring_ground.score(open_run(run, recipe), on_model=recipe.access == "model")
    score |= {"timesteps": progress.timesteps, "training_seconds": progress.seconds}
    with replacing(run) as stage:
        write_record(stage / SCORE_FILE, score)
    return score, f"{said}; trained in {progress.seconds:.0f} s", progress
