"""Holds a trained policy against doing nothing, or against acting at random."""

import warnings
from collections.abc import Sequence

from baselines.tasks.gym_task import GymTask
from baselines.tasks.rollout import idle_costs
from delay_gym import Settings
from delay_gym.values import Array

_ADVICE = "look at its learning curve, and train for longer or with other hyperparameters"
_ADVICE_ON_MODEL = (
    "it was trained on the nominal model and scored on the truth. If its learning curve has settled, longer training "
    "will not help: give `nominal` ranges that hold the truth"
)
_MOST_RANDOM_EPISODES = 20


def warn_if_worse_than_idle(settings: Settings, seeds: Sequence[int], costs: Array, on_model: bool) -> None:
    """Warn if these episodes cost more than with the command left at its trim. `on_model` tells where it trained."""
    if costs.mean() > (idle := idle_costs(settings, seeds).mean()) * (1 + 1e-6):
        warnings.warn(
            f"the training ended worse than doing nothing, at a mean cost of {costs.mean():.4g} against {idle:.4g}: "
            f"{_ADVICE_ON_MODEL if on_model else _ADVICE}",
            stacklevel=2,
        )


def warn_if_no_better_than_random(task: GymTask, seeds: Sequence[int], returns: Array) -> None:
    """Warn if the first of these episodes return no more than they do under random actions."""
    random = task.random_returns(seeds[:_MOST_RANDOM_EPISODES]).returns
    if (own := returns[: len(random)].mean()) <= random.mean():
        warnings.warn(
            f"the training ended no better than a random policy, at a mean return of {own:.4g} against "
            f"{random.mean():.4g} in {len(random)} episodes: {_ADVICE}",
            stacklevel=2,
        )
