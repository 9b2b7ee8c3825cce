"""Notices the commonest mistake: calling a policy with memory without carrying its `state` along."""

import warnings

import numpy as np
from numpy.typing import ArrayLike


class StateWatch:
    def __init__(self, who: str) -> None:
        self._who = who
        self._calls_without_state = 0

    def __call__(self, state: object, episode_start: ArrayLike | None) -> None:
        dropped = state is None and not (episode_start is not None and np.all(episode_start))
        self._calls_without_state = self._calls_without_state + 1 if dropped else 0
        if self._calls_without_state > 1:
            warnings.warn(
                f"{self._who} was called repeatedly without its state, so it forgets its commands in flight and acts "
                "wrongly. Write: action, state = policy.predict(observation, state)",
                stacklevel=3,
            )
