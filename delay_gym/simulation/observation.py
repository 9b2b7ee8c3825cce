"""The flat float32 observation."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Flags, Integers
from delay_gym.compiling.transposing import RowTable, enter, row_table
from delay_gym.settings import Settings
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.values import Array


@dataclass
class Observation:
    """The arrays from which the observation is gathered. Each `_at` is a part's first row, or −1."""

    sources: RowTable  # where each entry is to be found
    measured_error: Array  # (p, B)
    predicted_error: Array
    predicted_angles: Flags
    drawn_parameters: Integers
    command_ages: Integers  # (rows, m): of those in flight, and then of the plan
    true_actuator: bool
    commands_at: int
    actuator_at: int
    predicted_at: int
    true_error_at: int
    parameters_at: int
    preview_at: int

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator) -> "Observation":
        layout = observation_layout(settings)
        nominal = settings.nominal_model
        model = nominal.plant
        ages = [*([age] * model.inputs for age in nominal.ages_in_flight), *nominal.ages_of_plan]
        if settings.observation == "predicted":
            ages = [[age] * model.inputs for age in nominal.ages_moved_from]
        parts = ("commands", "actuator", "predicted_error", "true_error", "parameters", "preview")
        return cls(
            row_table(observation_size(layout)),
            allocator.per_env(layout["error"].stop),
            allocator.per_env(model.states),
            np.isin(np.arange(model.states), model.angles),
            np.array(settings.drawn_parameters, np.int64),
            np.array(ages, np.int64).reshape(-1, model.inputs),
            settings.observation == "state",
            *(layout[part].start if part in layout else -1 for part in parts),
        )


@kernel
def show(observation: Observation, at: int, rows: Array) -> None:
    for k in range(len(rows)):
        enter(observation.sources, at + k, rows[k])
