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

_LARGEST = np.float32(MAGNITUDE)


@dataclass
class Observation:
    """Each `_at` is a part's first row, or −1."""

    rows: NDArray[np.float32]  # (size, B and any spare columns)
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
        # Rows that lie a power of two apart evict each other while they are transposed.
        spare = 0 if zeros.slots % 256 else 16
        return cls(
            zeros.scratch(observation_size(layout), zeros.slots + spare, dtype=np.float32),
            zeros.scratch(settings.plant.states, zeros.slots),
            settings.known.commands_shown,
            settings.observation == "state",
            *(layout[part].start if part in layout else -1 for part in parts),
        )


@stage
def show(observation: Observation, at: int, rows: Array, slots: range) -> bool:
    """Returns whether all are numbers."""
    out, usual = observation.rows, True
    for k in range(len(rows)):
        for i in slots:
            value = out[at + k, i] = np.float32(rows[k, i])
            usual &= abs(value) <= _LARGEST
    return usual or _show_clipped(out[at:], rows, slots)


@stage
def _show_clipped(out: NDArray[np.float32], rows: Array, slots: range) -> bool:
    finite = True
    for k in range(len(rows)):
        for i in slots:
            finite &= abs(rows[k, i]) < np.inf
            out[k, i] = min(max(rows[k, i], -MAGNITUDE), MAGNITUDE)
    return finite


@stage
def show_one(observation: Observation, at: int, row: Array, slots: range) -> None:
    for i in slots:
        observation.rows[at, i] = min(row[i], MAGNITUDE)
