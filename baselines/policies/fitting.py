"""Whether a trained policy fits a task, and what has changed since its training."""

import warnings
from typing import Any

import numpy as np

from delay_gym import InputError, Settings
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.settings.parsers import OBSERVATIONS


def describe_observation(settings: Settings) -> str:
    parts = ", ".join(f"{name} {part.stop - part.start}" for name, part in observation_layout(settings).items())
    return (
        f"observation={settings.observation!r} gives {spaces(settings)[0].shape} here ({parts}); the number of "
        "commands in flight follows the delay over the sample period"
    )


def changes_between(before: Settings, now: Settings) -> list[str]:
    def brief(value: object) -> str:
        return text if len(text := str(value)) <= 120 else f"{text[:117]}..."

    old, new = before.compact(), now.compact()
    changed = [name for name in old if (before.plant is not now.plant if name == "plant" else old[name] != new[name])]
    return [f"{name}: {brief(old[name])} -> {brief(new[name])}" for name in changed]


def fitted(space: Any, settings: Settings, sure: bool) -> Settings:
    """With the kind of observation that has the policy's shape, unless the kind is known."""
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
