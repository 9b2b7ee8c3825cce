"""How gently a regulator must move for its linear loop to keep near a rate limit."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.optimal.riccati import Regulator, largest_weight, move_roots
from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel

# A loop may ask for this many times the limit. One that asks for much more lags behind it, and can diverge.
_MOST_DEMAND = 1.5
NO_SMOOTHING, _MOST_SMOOTHING = 1e-12, 1e4
_MOST_PERIODS = 1000


class Smoothing(NamedTuple):
    weight: float
    periods: int  # that the regulator then takes to remove nine tenths of the usual error


@functools.lru_cache(maxsize=32)
def needed_smoothing(nominal: NominalModel) -> Smoothing:
    """Return about the least `smoothing` with which the regulator answers the task's usual error within the limit."""
    model = LinearModel(nominal)
    plant = nominal.path_system
    state, eta = np.split(model.servo.series[:, : plant.channels] * scales.usual_error(nominal), [plant.states])
    command = eta / nominal.gain
    # A column for each output: the plant rests that far off its target.
    start = np.vstack([state, command[list(plant.path_inputs)], *[command] * nominal.pending])

    def answer(weight: float) -> tuple[float, int]:
        regulator = Regulator(model, 1.0, 1.0, nominal.delay, nominal.rates, weight)
        closed = regulator.A - regulator.B @ regulator.feedback
        z = start[None]
        while len(z) < _MOST_PERIODS:
            z = np.concatenate([z, closed @ z])
            closed = closed @ closed
        errors = np.abs(plant.output @ z[:, : plant.states]).max(axis=(1, 2))
        demand = np.abs((regulator.feedback + regulator.latest) @ z / nominal.move).max()
        return demand, int(np.flatnonzero(errors >= 0.1 * errors[0])[-1])

    low, high = np.log([NO_SMOOTHING, _MOST_SMOOTHING])
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (middle, high) if answer(np.exp(middle))[0] > _MOST_DEMAND else (low, middle)
    weight = float(f"{np.exp(high):.2g}")
    return Smoothing(weight, answer(weight)[1])


def smoothing_gain(nominal: NominalModel) -> dict[str, float]:
    """Return the option `smoothing` with its default, which a regulator has only under a rate limit."""
    return {"smoothing": needed_smoothing(nominal).weight} if nominal.constraints.limits_rate else {}


def smoothed(nominal: NominalModel, share: float) -> NominalModel:
    """Return the model with this share of the `needed_smoothing` in its `move_weight`.

    iLQR needs it: from a plan that is at the rate limit throughout, it finds no way back.
    """
    constraints = nominal.constraints
    if not constraints.limits_rate:
        return nominal
    smoothing = share * (1.0 if lacks_linear_model(nominal.tracking) else needed_smoothing(nominal).weight)
    weights = largest_weight(nominal) * move_roots(nominal, smoothing)[:, 0] ** 2
    return replace(nominal, constraints=replace(constraints, move_weight=tuple(weights)))
