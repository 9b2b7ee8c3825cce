"""What the paper's theorems assume of a task."""

from delay_gym import InputError
from delay_gym.plants.state_space import StateSpace
from delay_gym.settings.nominal import NominalModel


def linear_system(nominal: NominalModel) -> StateSpace:
    if not nominal.plant.is_linear:
        raise InputError(
            "the paper's constants need a linear plant: give it as (A, B), a state space or a transfer function"
        )
    if nominal.sensor == "outputs" or not nominal.has_one_delay or nominal.chunk:
        raise InputError('the paper\'s constants need sensor="states", one delay for all channels, and no chunk')
    return nominal.tracking.system
