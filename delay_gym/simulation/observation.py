"""The flat float32 observation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.kernels import stage
from delay_gym.compiling.records import Zeros
from delay_gym.limits import MAGNITUDE
from delay_gym.settings import Settings
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.values import Array


@dataclass
class Observation:
    """Each `_at` is a part's first row, or −1."""

    rows: NDArray[np.float32]  # (size, B)
    difference: Array  # (n, B)
    commands_shown: int
    true_actuator: bool
    commands_at: int
    actuator_at: int
    predicted_at: int
    true_error_at: int
    parameters_at: int

    @classmethod
    def of(cls, settings: Settings, zeros: Zeros) -> "Observation":
        layout = observation_layout(settings)
        parts = ("commands", "actuator", "predicted_error", "true_error", "parameters")
        return cls(
            zeros(observation_size(layout), zeros.slots, dtype=np.float32),
            zeros(settings.plant.states, zeros.slots),
            settings.known.commands_shown,
            settings.observation == "state",
            *(layout[part].start if part in layout else -1 for part in parts),
        )


@stage
def show(observation: Observation, at: int, rows: Array, slots: range) -> bool:
    """Returns whether all are numbers."""
    out, unusual = observation.rows, 0
    for k in range(len(rows)):
        for i in slots:
            value = rows[k, i]
            unusual |= np.int64(not abs(value) < np.inf)
            out[at + k, i] = min(max(value, -MAGNITUDE), MAGNITUDE)
    return not unusual


@stage
def show_one(observation: Observation, at: int, row: Array, slots: range) -> None:
    for i in slots:
        observation.rows[at, i] = min(row[i], MAGNITUDE)
