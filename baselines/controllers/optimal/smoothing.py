"""How gently a regulator must move to keep near a rate limit, and to settle though it waits at a deadband."""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.optimal.riccati import Regulator, largest_weight, move_roots
from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# A loop may ask for this many times the limit. One that asks for much more lags behind it, and can diverge.
_MOST_DEMAND = 1.5
NO_SMOOTHING, _MOST_SMOOTHING = 1e-12, 1e4
_MOST_PERIODS = 1000
# The weights that are tried at a deadband, and for how many of its crossings each is played.
_TRIED = np.geomspace(NO_SMOOTHING, 1e6, 37)
_CROSSINGS = 40


class Smoothing(NamedTuple):
    weight: float
    periods: int  # that the regulator then takes to remove nine tenths of the usual error


@functools.lru_cache(maxsize=32)
def needed_smoothing(nominal: NominalModel) -> Smoothing:
    """Return about the least `smoothing` with which the regulator answers the task's usual error within the limit."""
    model = LinearModel(nominal)
    plant = nominal.path_system
    start = _off_target(model)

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


def _off_target(model: LinearModel) -> Array:
    """Return the regulator's z at rest the usual error off its target, with a column for each output."""
    nominal = model.nominal
    plant = nominal.path_system
    state, eta = np.split(model.servo.series[:, : plant.channels] * scales.usual_error(nominal), [plant.states])
    command = eta / nominal.gain
    return np.vstack([state, command[list(plant.path_inputs)], *[command] * nominal.pending])


def crossing_smoothing(nominal: NominalModel) -> float:
    """Return the `smoothing` with which the regulator settles best, though each reversal must cross the deadband.

    Under a rate limit that takes the same time however small the command is, so a quick loop never comes to rest.
    """
    if not nominal.crossing_periods.any():
        return NO_SMOOTHING
    weight, settles = _best_at_deadband(nominal)
    if not settles:
        warnings.warn(
            f"under the rate_limit, a command takes {nominal.crossing_periods.max():.3g} periods to cross the "
            "deadband, with which no regulator was found to settle: raise the rate_limit, or lower the deadband",
            stacklevel=2,
        )
    return weight


@functools.lru_cache(maxsize=32)
def _best_at_deadband(nominal: NominalModel) -> tuple[float, bool]:
    errors = _errors_at_deadband(LinearModel(nominal))
    late = np.arange(len(errors)) @ errors
    # A weight counts as no better than its lower neighbours, one of which may stand for a plant that is a little off.
    guarded = np.maximum.reduce([np.append(late[:shift], late[: len(late) - shift]) for shift in range(3)])
    best = int(np.argmax(guarded <= 1.05 * guarded.min()))
    settles = errors[-len(errors) // 4 :, best].max() < errors[0, best]
    # An unstable plant may come to rest from one side, but the least push to the other then finds it unattended.
    growth = np.linalg.eigvals(nominal.tracking.system.A).real.max() * nominal.period * nominal.crossing_at_rest
    return float(f"{_TRIED[best]:.2g}"), bool(settles and growth < 1)


def _errors_at_deadband(model: LinearModel) -> Array:
    """Return the error by (period, weight) of loops whose actuator gets the trim while a command crosses the band."""
    nominal = model.nominal
    plant = nominal.path_system
    regulators = [Regulator(model, 1.0, 1.0, nominal.delay, nominal.rates, weight) for weight in _TRIED]
    A, B = regulators[0].A, regulators[0].B
    feedback = np.array([each.feedback for each in regulators])
    trim = nominal.trim - nominal.usual_command
    z = np.tile(np.hstack([(start := _off_target(model)), -start]), (len(_TRIED), 1, 1))
    # The command's place in the band, from -1 to 1.
    place = np.zeros_like(feedback @ z)
    pace = 2 / np.maximum(nominal.crossing_periods, 1e-9)
    errors = np.empty((int(np.clip(_CROSSINGS * nominal.crossing_periods.max(), 400, 4000)), len(_TRIED)))
    for row in errors:
        row[:] = np.abs(plant.output @ z[:, : plant.states]).max(axis=(1, 2))
        wanted = -feedback @ z
        side = np.where(wanted > trim, 1.0, -1.0)
        place = np.clip(place + side * pace, -1, 1)
        z = np.clip(A @ z + B @ np.where(place == side, wanted, trim), -1e100, 1e100)
    return errors


def smoothing_gain(nominal: NominalModel) -> dict[str, float]:
    """Return the option `smoothing` with its default, which a regulator has only under a rate limit."""
    if not nominal.constraints.limits_rate:
        return {}
    return {"smoothing": max(needed_smoothing(nominal).weight, crossing_smoothing(nominal))}


def smoothed(nominal: NominalModel, share: float) -> NominalModel:
    """Return the model with this share of the `needed_smoothing` in its `move_weight`.

    iLQR needs it: from a plan that is at the rate limit throughout, it finds no way back.
    """
    if not nominal.constraints.limits_rate:
        return nominal
    if lacks_linear_model(nominal.tracking):
        return with_smoothing(nominal, share)
    return with_smoothing(nominal, max(share * needed_smoothing(nominal).weight, crossing_smoothing(nominal)))


def with_smoothing(nominal: NominalModel, smoothing: float) -> NominalModel:
    """Return the model with this `smoothing` in its `move_weight`."""
    if smoothing <= NO_SMOOTHING:
        return nominal
    weights = largest_weight(nominal) * move_roots(nominal, smoothing)[:, 0] ** 2
    return replace(nominal, constraints=replace(nominal.constraints, move_weight=tuple(weights)))
