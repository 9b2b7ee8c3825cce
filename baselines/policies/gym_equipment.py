"""The wrappers that a policy brings to somebody else's environment, and whether it fits there."""

import contextlib
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.vector.utils import batch_space

from baselines.policies.equipment import attached_env, equipment_of, has_statistics, is_pair
from baselines.policies.lost_statistics import REMEDY, warn_if_blank
from baselines.tasks.copies import is_sb3_model
from baselines.tasks.environments import PASSIVE, inner_of, wrappers_of
from baselines.tasks.gym_source import Env
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco


@dataclass(frozen=True)
class GymEquipment:
    """`policy` plays behind `layers`, outermost first, which lie around the task's environment and its delay."""

    policy: Any
    layers: list[Any]
    # The task's delay takes the place of the delay wrapper of its training, but keeps these of its settings.
    kept: dict[str, Any]
    chunk: dict[str, Any] | None


def equipment_in(given: Any, env: Env) -> GymEquipment:
    source = given[0] if is_pair(given) else given
    own = equipment_of(source)
    home = given[1] if is_pair(given) else attached_env(source)
    found = wrappers_of(home)
    # Statistics that were read from a file lie around no environment.
    brought = [each for each in own.layers if type(each) not in map(type, found)] + found
    shared = wrappers_of(env)
    _warn_of_hidden(home, shared)
    _warn_of_other_task(home, env)
    layers = []
    kept: dict[str, Any] = {}
    delayed: dict[str, Any] | None = None
    outside = None
    for layer in brought:
        name = type(layer).__name__
        twin = next((each for each in shared if type(each) is type(layer)), None)
        if twin is not None and twin is not layer and has_statistics(layer):
            raise InputError(f"the policy has its own {name}, with its own statistics: pass env without that wrapper")
        if twin is not None:
            shared.remove(twin)
            outside = name
        elif isinstance(layer, DelayAction | DelayMujoco):
            delayed = stated = vars(layer)["_saved_kwargs"]
            if stated["neutral_action"] is not None:
                kept["neutral_action"] = stated["neutral_action"]
            if layer.observation_space is not layer.env.observation_space:
                kept["observe_actions"] = layer.actions_shown
            if kept or layer.action_space is not layer.env.action_space:
                outside = name
        elif outside:
            raise InputError(f"the policy has the wrapper {name} inside its {outside}: pass env with {name} too")
        else:
            if delayed is not None:
                warnings.warn(
                    f"the policy's {name} lay inside the delay of its training, and now lies outside the delay: to "
                    f"keep it inside, pass env with {name}",
                    stacklevel=2,
                )
            layers.append(layer)
    normalisers = list(filter(has_statistics, layers + wrappers_of(env)))
    if getattr(own.policy, "num_timesteps", None) != 0:
        warn_if_blank(normalisers)
    if is_sb3_model(own.doubted) and not normalisers:
        _check_statistics(own.doubted, is_at_home=home is not None)
    return GymEquipment(own.policy, layers, kept, delayed and delayed["chunk"])


def _innermost(env: Any) -> Any:
    return env if (inner := inner_of(env)) is None else _innermost(inner)


def _warn_of_other_task(home: Any, env: Env) -> None:
    bare = _innermost(getattr(_innermost(home), "envs", [home])[0])
    before, now = _made_as(bare), _made_as(env.unwrapped)
    if before and now and before != now:
        warnings.warn(f"the policy comes from {before}, and plays {now}", stacklevel=2)


def _made_as(bare: Any) -> str | None:
    if (spec := getattr(bare, "spec", None)) is None:
        return None
    stated = [f"{key}={value!r}" for key, value in sorted(spec.kwargs.items()) if key != "render_mode"]
    return f"{spec.id}({', '.join(stated)})"


def _warn_of_hidden(env: Any, shared: list[Any]) -> None:
    """Of other processes we learn only the wrappers' names."""
    env = _innermost(env)
    if "processes" not in getattr(env, "__dict__", ()):
        return
    names = "any wrappers"
    with contextlib.suppress(OSError, EOFError, AttributeError):
        described = (getattr(env, "env_method", None) or env.call)("__str__")[0]
        known = (*PASSIVE, *(type(each).__name__ for each in shared), "DelayAction", "DelayMujoco")
        # The last name is the environment's own, and may be followed by its id.
        listed = re.findall(r"<(\w+)(?=<|, | instance)", described)[:-1]
        names = ", ".join(name for name in listed if name not in known)
    if names:
        warnings.warn(
            f"the model plays without {names} of its environment in other processes: give the pair (model, env), "
            "with one environment in this process",
            stacklevel=2,
        )


def _check_statistics(model: Any, is_at_home: bool) -> None:
    """A model keeps its last training observation, and the original if that was normalised or it is off-policy.

    Normalising makes single precision, which gives it away where the environment has double.
    """
    last, original = model._last_obs, model._last_original_obs
    if original is None:
        return
    if isinstance(last, np.ndarray) and isinstance(original, np.ndarray) and last.dtype != original.dtype:
        raise InputError(f"the model was trained behind a VecNormalize, whose statistics it does not hold: {REMEDY}")
    if getattr(model, "replay_buffer_class", None) is None:
        doubt = "the model was trained behind a VecNormalize; if that normalised observations,"
    elif not is_at_home and getattr(last, "dtype", np.float32) == np.float32:
        doubt = "an off-policy model does not tell whether it was trained behind a VecNormalize; if it was,"
    else:
        return
    warnings.warn(f"{doubt} {REMEDY}", stacklevel=2)


def refuse_misfit(policy: Any, env: Env, has_chunks: bool) -> None:
    seen = getattr(getattr(policy, "observation_space", None), "shape", None)
    shown = env.observation_space.shape
    # Stable-Baselines3 moves an image's channels to the front by itself.
    if seen is not None and seen != shown and not (len(seen) == 3 and (*seen[1:], seen[0]) == shown):
        raise InputError(
            f"the policy expects observations of shape {seen}, but the environment gives {shown}. If it was trained "
            "with observe_actions, give that the number of actions that it saw; if behind other wrappers, give the "
            "pair (policy, env) with them"
        )
    acting = getattr(policy, "action_space", None)
    fills_chunk = (
        has_chunks
        and isinstance(acting, Space)
        and batch_space(acting, (env.action_space.shape or (1,))[0]) == env.action_space
    )
    if acting not in (None, env.action_space) and not fills_chunk:
        raise InputError(
            f"the policy acts in {acting}, but the environment takes {env.action_space}: give the chunk that it was "
            "trained with, or the pair (policy, env) with the action wrapper that it was trained behind"
        )
