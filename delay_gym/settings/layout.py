"""Which part of the flat observation lies where."""

import numpy as np
from gymnasium.spaces import Box

from delay_gym import limits
from delay_gym.settings.settings import Settings


def observation_layout(settings: Settings) -> dict[str, slice]:
    plant = settings.plant
    mode = settings.observation
    sizes = {"error": plant.states, "reference": 4 * plant.channels, "reference_ahead": 4 * plant.channels}
    if mode in ("augmented", "state"):
        sizes |= {"commands": settings.nominal_model.commands_shown * plant.inputs, "actuator": plant.inputs}
    if mode == "predicted":
        sizes |= {"predicted_error": plant.states, "predicted_actuator": plant.inputs}
    if mode == "state" and (settings.measurement_delay or any(settings.measurement_noise)):
        sizes["true_error"] = plant.states
    if settings.reveal:
        sizes["parameters"] = plant.inputs + 2
    layout = {}
    start = 0
    for name, size in sizes.items():
        layout[name] = slice(start, start + size)
        start += size
    return layout


def observation_size(layout: dict[str, slice]) -> int:
    return max(part.stop for part in layout.values())


def spaces(settings: Settings) -> tuple[Box, Box]:
    """The observation space and the action space."""
    size = observation_size(observation_layout(settings))
    return (
        Box(-limits.MAGNITUDE, limits.MAGNITUDE, (size,), np.float32),
        Box(-1.0, 1.0, (settings.plant.inputs,), np.float32),
    )
