"""Whether a trained policy fits a task, and what has changed since its training."""

import warnings
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box
from gymnasium.vector.utils import batch_space

from baselines.policies.calling import box_to_map
from baselines.policies.inspection import Profile
from baselines.tasks.environments import outer_spaces
from baselines.tasks.gym_source import Env
from delay_gym import InputError, Settings
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.settings.parsers import OBSERVATIONS


def describe_layout(settings: Settings) -> str:
    parts = ", ".join(f"{name} {part.stop - part.start}" for name, part in observation_layout(settings).items())
    return f"observation={settings.observation!r} gives {spaces(settings)[0].shape} here ({parts})"


def describe_observation(settings: Settings) -> str:
    """Return the observation's parts, why their number changes, and what to do about it."""
    return (
        f"{describe_layout(settings)}; the number of commands in flight follows the delay over the sample period. To "
        "keep the width as the true delay varies, give the delay of its training as nominal={'system_delay': ...}; or "
        "train it at each delay, with a Learner"
    )


def changes_between(before: Settings, now: Settings) -> list[str]:
    def brief(value: object) -> str:
        return text if len(text := str(value)) <= 120 else f"{text[:117]}..."

    old, new = before.compact(), now.compact()
    changed = [name for name in old if (before.plant is not now.plant if name == "plant" else old[name] != new[name])]
    return [f"{name}: {brief(old[name])} -> {brief(new[name])}" for name in changed]


def fitted(space: Any, settings: Settings, sure: bool) -> Settings:
    """Return the settings with the kind of observation that has the policy's shape, unless the kind is known."""
    if space is None:
        return settings
    # The privileged one has the shape of "augmented", and is never guessed.
    others = {mode: Settings(**settings.given() | {"observation": mode}) for mode in OBSERVATIONS if mode != "state"}
    fitting = [mode for mode, other in others.items() if spaces(other)[0].shape == space.shape]
    fits = spaces(settings)[0].shape == space.shape
    if fits and (sure or len(fitting) < 2):
        return settings
    if sure or not fitting:
        size = spaces(settings)[0].shape[0]
        expected = int(np.prod(space.shape or 0))
        expects = f"the policy expects observations of shape {space.shape}"
        if len(space.shape or ()) != 1 or (expected > size and expected % size in (0, 1)):
            raise InputError(
                f"{expects}, and the environment gives ({size},). That looks like a wrapper, such as a frame stack: "
                "pass as env the environment with the wrappers that it was trained behind. Or it was trained under "
                f"another delay: {describe_observation(settings)}"
            )
        hint = f" It would fit observation={fitting[0]!r}." if fitting else ""
        raise InputError(f"{expects}, but {describe_observation(settings)}.{hint}")
    chosen = settings.observation if fits else fitting[0]
    warnings.warn(
        f"the policy's observations of shape {space.shape} fit {' and '.join(map(repr, fitting))}; {chosen!r} is "
        "assumed. Give observation=, or --option LABEL.observation=, with the one that it was trained on",
        stacklevel=2,
    )
    return others[chosen]


def refuse_other_spaces(own: Profile, env: Env, has_chunks: bool) -> None:
    """Refuse a policy whose stated spaces are not those of somebody else's environment."""
    seen = getattr(own.observation_space, "shape", None)
    shown = env.observation_space.shape
    # Stable-Baselines3 moves an image's channels to the front by itself.
    if seen is not None and seen != shown and not (len(seen) == 3 and (*seen[1:], seen[0]) == shown):
        raise InputError(
            f"the policy expects observations of shape {seen}, but the environment gives {shown}. If it was trained "
            "with observe_actions, give that the number of actions that it saw; if behind other wrappers, give the "
            "pair (policy, env) with them"
        )
    if own.training_steps and _is_normalised(own.observation_space) and not _is_normalised(env.observation_space):
        warnings.warn(
            f"the policy was trained on {own.observation_space}, as a NormalizeObservation gives, and now meets "
            f"{env.observation_space}: give the pair (policy, env) with the wrappers of its training",
            stacklevel=2,
        )
    acting = own.action_space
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


def _is_normalised(space: object) -> bool:
    return isinstance(space, Box) and space.dtype == np.float32 and not np.isfinite([space.low, space.high]).any()


def box_of_actions(own: Profile, settings: Settings, wrapped: Env | None) -> Box | None:
    """Return the box that the policy acts in, if that must be mapped onto ours. Refuse spaces that do not fit.

    `wrapped` is our environment behind the policy's wrappers, if it has any.
    """
    seen, acting = spaces(settings) if wrapped is None else outer_spaces(wrapped)
    if own.wrappers and own.observation_space is not None and own.observation_space.shape != seen.shape:
        pays_scheme = any(getattr(each, "scheme", None) is not None for each in own.wrappers)
        paid = f" at the Δc of {settings.computation_time:g} s that its controller pays, so train it with that"
        raise InputError(
            f"the policy expects observations of shape {own.observation_space.shape}, but the wrappers give "
            f"{seen.shape}" + f"{paid} computation_delay" * pays_scheme
        )
    if acting == spaces(settings)[1]:
        return box_to_map(own.action_space, acting)
    if own.action_space not in (None, acting):
        raise InputError(f"the policy acts in {own.action_space}, but the wrappers take {acting}")
    return None
