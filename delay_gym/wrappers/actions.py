"""Actions of any space: checking them, the neutral one, and the mean of those that share a step."""

import copy
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from delay_gym import values
from delay_gym.wrappers.channel import Piece


def can_be_mixed(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def mean_action(pieces: list[Piece], lag: Any, output: Any) -> tuple[Any, Any]:
    """Return the step's mean action behind a lag of so many steps, and the lag's `output` at the step's end."""
    first = pieces[0][2]
    if not lag and len(pieces) == 1:
        return first, output
    mean = np.zeros(first.shape)
    for length, _, action in pieces:
        mean += length * action.astype(float)
        if lag:
            expm1: Any = np.expm1 if isinstance(length, np.ndarray) else math.expm1
            change = (action.astype(float) - output) * -expm1(-length / lag)
            mean = mean - lag * change
            output = output + change
    return mean.astype(first.dtype), output


def copied(action: Any) -> Any:
    if isinstance(action, np.ndarray):
        return action.copy()
    return action if isinstance(action, int | np.number) else copy.deepcopy(action)


def checked_neutral(space: spaces.Space[Any], given: Any) -> Any:
    if isinstance(given, str) and given == "hold" and not isinstance(space, spaces.Text):
        raise values.refuse(
            "neutral_action", given, "an action, or a function of the first observation: only DelayMujoco knows a pose"
        )
    neutral = _nearest_to_zero(space) if given is None else checked_action(space, "neutral_action", given)
    if not space.contains(neutral):
        raise values.refuse("neutral_action", given, f"in {space}")
    return neutral


def checked_action(space: spaces.Space[Any], name: str, action: Any) -> Any:
    """Return a checked copy of the action. What lies beyond a `Box`'s bounds is left to the environment."""
    try:
        if isinstance(space, spaces.Box):
            own = np.array(action, space.dtype)
            if own.shape == space.shape and np.isfinite(own).all():
                return own
        elif space.contains(own := np.array(action) if space.shape and isinstance(action, list) else copied(action)):
            return own
    except (TypeError, ValueError):
        pass
    raise values.refuse(name, action, f"a finite element of {space}")


def _nearest_to_zero(space: spaces.Space[Any]) -> Any:
    if isinstance(space, spaces.Box):
        return np.asarray(np.clip(0, space.low, space.high), space.dtype)
    if isinstance(space, spaces.Discrete):
        return int(np.clip(0, space.start, space.start + space.n - 1))
    if isinstance(space, spaces.MultiDiscrete):
        return np.clip(0, space.start, space.start + space.nvec - 1).astype(space.dtype)
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, space.dtype)
    if isinstance(space, spaces.Tuple):
        return tuple(_nearest_to_zero(part) for part in space)
    if isinstance(space, spaces.Dict):
        return {key: _nearest_to_zero(part) for key, part in space.items()}
    raise values.refuse("neutral_action", None, f"given for {space}, which has no zero")
