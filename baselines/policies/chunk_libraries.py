"""Policies that are called as openpi's and LeRobot's are. Neither library is imported."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from delay_gym import InputError

# What LeRobot calls the entries of a Gymnasium observation.
_LEROBOT_KEYS = {"agent_pos": "observation.state", "environment_state": "observation.environment_state"}


def planner_of(policy: Any) -> Callable[[Any], Any] | None:
    """Return a function from one observation to such a policy's actions, with the time as their first axis."""
    if callable(getattr(policy, "predict_action_chunk", None)):
        _refuse_without_processors(policy)
        return lambda observation: _ask_lerobot(policy, observation)
    if callable(getattr(policy, "infer", None)) and not callable(policy):
        return lambda observation: _ask_openpi(policy, observation)
    return None


def _ask_openpi(policy: Any, observation: Any) -> Any:
    answer = policy.infer(dict(observation) if isinstance(observation, Mapping) else {"state": observation})
    if not isinstance(answer, Mapping) or "actions" not in answer:
        raise InputError("the policy's infer must return a dict with the key 'actions', as openpi's does")
    return answer["actions"]


def _ask_lerobot(policy: Any, observation: Any) -> Any:
    # The policy has brought it in.
    torch = sys.modules["torch"]
    device = next(policy.parameters(), torch.zeros(1)).device if isinstance(policy, torch.nn.Module) else None
    batch = {}
    for key, value in (observation if isinstance(observation, Mapping) else {"agent_pos": observation}).items():
        if key != "pixels":
            batch[_LEROBOT_KEYS.get(key, key)] = torch.tensor(value, dtype=torch.float32, device=device)[None]
            continue
        cameras = {f"images.{name}": each for name, each in value.items()} if isinstance(value, Mapping) else None
        for name, image in (cameras or {"image": value}).items():
            batch[f"observation.{name}"] = torch.tensor(image.copy(), device=device).movedim(-1, 0)[None] / 255
    with torch.no_grad():
        return policy.predict_action_chunk(batch)[0]


def _refuse_without_processors(policy: Any) -> None:
    """Since its version 0.4, a LeRobot policy no longer holds its own statistics."""
    modes = getattr(getattr(policy, "config", None), "normalization_mapping", {}).values()
    if any(getattr(mode, "name", mode) != "IDENTITY" for mode in modes) and not hasattr(policy, "normalize_inputs"):
        raise InputError(
            "this LeRobot policy works on normalised numbers, and its processors hold the statistics: give "
            "lambda seen: postprocessor(policy.predict_action_chunk(preprocessor(preprocess_observation(seen))))"
        )


def first_entries(actions: Any, shape: tuple[int, ...] | None, is_chunk: bool) -> Any:
    """Return as many actions as the environment takes: a chunk's length, or one. A single action passes as it is."""
    if shape is None or np.size(actions) == math.prod(shape[is_chunk:]):
        return actions
    return np.asarray(actions)[: shape[0] if is_chunk else 1]
