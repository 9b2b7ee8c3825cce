"""Which part of the flat observation lies where."""

from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import Box

from delay_gym import limits
from delay_gym.settings.settings import Settings


def observation_layout(settings: Settings) -> dict[str, slice]:
    plant = settings.plant
    mode = settings.observation
    sizes = {
        "error": plant.sensors(settings.sensor),
        "reference": 4 * plant.channels,
        "reference_ahead": 4 * plant.channels,
    }
    if mode in ("augmented", "state"):
        sizes["commands"] = len(settings.nominal_model.ages_in_flight) * plant.inputs
        if settings.chunk:
            sizes["plan"] = settings.chunk.length * plant.inputs
        sizes["actuator"] = plant.paths if mode == "state" else plant.inputs
    if mode == "predicted":
        if moved_from := settings.nominal_model.ages_moved_from:
            sizes["commands"] = len(moved_from) * plant.inputs
        sizes |= {"predicted_error": settings.nominal_model.plant.states, "predicted_actuator": plant.inputs}
    if mode == "state" and not settings.is_measured_exactly:
        sizes["true_error"] = plant.states
    if settings.reveal:
        delays = plant.inputs if isinstance(settings.system_delay, Mapping) else 1
        sizes["parameters"] = delays + plant.inputs + 1 + len(settings.drawn_parameters)
    if settings.preview_steps:
        sizes["preview"] = settings.preview_steps * 4 * plant.channels
    layout = {}
    start = 0
    for name, size in sizes.items():
        layout[name] = slice(start, start + size)
        start += size
    return layout


def observation_size(layout: dict[str, slice]) -> int:
    return max(part.stop for part in layout.values())


def spaces(settings: Settings) -> tuple[Box, Box]:
    """Return the observation space and the action space."""
    size = observation_size(observation_layout(settings))
    return (
        Box(-limits.MAGNITUDE, limits.MAGNITUDE, (size,), np.float32),
        Box(-1.0, 1.0, settings.action_shape, np.float32),
    )
