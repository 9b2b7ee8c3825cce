"""Trains a run to its end, and scores it on unseen episodes."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from baselines.learning.curve import write_curve
from baselines.learning.recipe import SCORE_FILE, Recipe
from baselines.scoring.evaluation import evaluate
from baselines.scoring.idle import warn_if_worse_than_idle
from baselines.storage.files import write_record
from baselines.storage.progress import progress_bar
from baselines.storage.staging import replacing
from baselines.yardsticks.yardstick import BEST_KNOWN, yardstick


@dataclass(frozen=True)
class FinalScore:
    episodes: int
    episode_seed: int
    cost: float
    rmse: float
    returns: float
    diverged: float
    timesteps: int
    training_seconds: float
    yardstick: str
    yardstick_cost: float | None
    optimal_cost: float | None


def finish(run: Path) -> FinalScore:
    from baselines.learning.agent import open_run
    from baselines.learning.training import train

    recipe = Recipe.read(run)
    total = recipe.chosen.timesteps
    with progress_bar(f"training {recipe.algorithm}", total, "steps", keep=True) as bar:
        progress = train(run, lambda done: bar.update(min(done, total) - bar.n), tensorboard=True)
    scores = evaluate(open_run(run, recipe), recipe.task)
    warn_if_worse_than_idle(scores.settings, scores.seed.tolist(), scores.cost)
    best = yardstick(recipe.task, scores.settings.period, scores.seed.tolist())
    least = None if best.costs is None else float(best.costs.mean())
    score = FinalScore(
        episodes=len(scores.seed),
        episode_seed=int(scores.seed[0]),
        **{name: float(getattr(scores, name).mean()) for name in ("cost", "rmse", "returns", "diverged")},
        timesteps=progress.timesteps,
        training_seconds=progress.seconds,
        yardstick=best.name,
        yardstick_cost=least,
        optimal_cost=None if best.name == BEST_KNOWN else least,
    )
    with replacing(run) as stage:
        write_record(stage / SCORE_FILE, dataclasses.asdict(score))
        write_curve(stage, recipe, progress.curve)
    return score
