"""Fixed-step Runge-Kutta prediction over the commands in flight."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delay_gym import ComputationModel, limits, values
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.settings.schedule import Piece
from delay_gym.settings.time import split_periods
from delay_gym.values import Array


@dataclass(frozen=True)
class Tableau:
    stages: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def step(self, slope: Callable[[Array, Array], Array], state: Array, time: Array, size: float) -> Array:
        slopes: list[Array] = []
        for row in self.stages:
            probe = state + sum(size * weight * each for weight, each in zip(row, slopes, strict=True) if weight)
            slopes.append(slope(probe, time + size * sum(row)))
        return state + sum(size * weight * each for weight, each in zip(self.weights, slopes, strict=True))


# Euler's, Heun's, Kutta's third-order and the classical method.
TABLEAUX = {
    1: Tableau(((),), (1.0,)),
    2: Tableau(((), (1.0,)), (1 / 2, 1 / 2)),
    3: Tableau(((), (1 / 2,), (-1.0, 2.0)), (1 / 6, 2 / 3, 1 / 6)),
    4: Tableau(((), (1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


class UnstableLoopWarning(UserWarning):
    """A warning that a controller is unstable on the model that it was made for."""


class UnstableSchemeWarning(UnstableLoopWarning):
    """A warning that λ·h lies outside the scheme's region of stability."""


class RungeKutta:
    """A predictor that moves [x; η̂] through a plan in steps of given sizes, each under its mean command."""

    def __init__(self, nominal: NominalModel, order: int, sizes: list[float], plan: list[Piece], ages: int) -> None:
        self._nominal = nominal
        self._tableau = TABLEAUX[order]
        self._sizes = sizes
        self._shares = _command_shares(plan, sizes, ages)
        self._instant = nominal.rates >= INSTANT
        self._rates = np.where(self._instant, 0.0, nominal.rates)
        self._warn_if_unstable(order)
        self._matrix: Array | None = None
        if nominal.plant.is_linear:
            # The steps are then linear, and need to be taken only once, on the identity.
            size = nominal.plant.states + nominal.plant.inputs
            units = np.eye(size + ages * nominal.plant.inputs)
            self._matrix = self._integrate(
                units[:size], units[size:].reshape(ages, nominal.plant.inputs, -1), np.zeros(len(units)), 1e100
            )

    @property
    def operations(self) -> int:
        plant = self._nominal.plant
        stages = len(self._tableau.weights)
        each = stages * (plant.dynamics.operations + 2 * (plant.states + 2 * plant.inputs))
        return len(self._sizes) * each + int(np.count_nonzero(self._shares)) * plant.inputs

    def __call__(self, state: Array, commands: Array, time: Array) -> Array:
        if self._matrix is None:
            return self._integrate(state, commands, time, limits.MAGNITUDE)
        return self._matrix @ np.vstack([state, *commands])

    def _integrate(self, state: Array, commands: Array, time: Array, bound: float) -> Array:
        gain = self._nominal.gain
        states = self._nominal.plant.states
        for size, command in zip(self._sizes, np.tensordot(self._shares, commands, 1), strict=True):

            def slope(z: Array, t: Array, command: Array = command) -> Array:
                actuator = np.where(self._instant, command, z[states:])
                return np.concatenate(
                    [self._nominal.plant.dynamics(z[:states], gain * actuator, t), self._rates * (command - actuator)]
                )

            # An unstable scheme is held far out, instead of overflowing.
            state = np.clip(self._tableau.step(slope, state, time, size), -bound, bound)
            time = time + size
        return state

    def _warn_if_unstable(self, order: int) -> None:
        product = self._rates.max() * max(self._sizes, default=0.0)
        growth = self._tableau.step(lambda z, t: -product * z, np.ones(1), np.zeros(1), 1.0)
        if abs(growth[0]) > 1:
            warnings.warn(
                f"λ·h = {product:.3g} is outside the stability region of the Runge-Kutta scheme of order {order}, so "
                "the predicted η grows with each step: take more steps",
                UnstableSchemeWarning,
                stacklevel=5,
            )


def step_sizes(horizon: float, scheme: ComputationModel) -> list[float]:
    if scheme.step_size is None:
        steps = scheme.steps or 1
        return [horizon / steps] * steps if horizon else []
    steps, rest = split_periods(horizon, scheme.step_size) if horizon / scheme.step_size < math.inf else (2**62, 0.0)
    if steps + (rest > 0) > limits.PREDICTOR_STEPS:
        shortest = horizon / limits.PREDICTOR_STEPS
        raise values.refuse(
            "step_size", scheme.step_size, f"at least {shortest:g} s, or {limits.PREDICTOR_STEPS} steps"
        )
    return [scheme.step_size] * steps + ([rest] if rest else [])


def _command_shares(plan: list[Piece], sizes: list[float], ages: int) -> Array:
    """Return by [step, age] the share of the step during which that command acts."""
    edges = np.concatenate([[0.0], np.cumsum(sizes)])
    shares = np.zeros((len(sizes), ages))
    start = 0.0
    for held, length in plan:
        shares[:, held[0]] += np.diff(np.clip(edges, start, start + length))
        start += length
    totals = shares.sum(axis=1, keepdims=True)
    return np.divide(shares, totals, out=shares, where=totals > 0)
