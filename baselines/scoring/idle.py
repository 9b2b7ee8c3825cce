"""Holds a trained policy against doing nothing."""

import warnings
from collections.abc import Sequence

from baselines.tasks.rollout import idle_costs
from delay_gym import Settings
from delay_gym.values import Array


def warn_if_worse_than_idle(settings: Settings, seeds: Sequence[int], costs: Array) -> None:
    """Warn if these episodes cost more than they do with the command left at its trim."""
    if costs.mean() > (idle := idle_costs(settings, seeds).mean()) * (1 + 1e-6):
        warnings.warn(
            f"the training ended worse than doing nothing, at a mean cost of {costs.mean():.4g} against {idle:.4g}: "
            "look at its learning curve, and train for longer or with other hyperparameters",
            stacklevel=2,
        )
