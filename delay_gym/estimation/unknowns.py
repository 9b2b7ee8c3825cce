"""What the settings leave to chance beside the state, and how the plant moves for given values of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import Piece
from delay_gym.values import Array, low_high


class Conditions(NamedTuple):
    """The values under which a plant moves, with a column for each row of the batch."""

    load: Array  # the force on each input that stays
    gust: Array  # the force that fades
    gain: Array
    parameters: Array


class Unknowns:
    """The load, and those other rows of `Conditions` that are drawn.

    Attributes:
        mean, spread: the mean and the standard deviation of each at the start of an episode, as columns.
        kept: the share of a gust that is expected to be left after a period.
    """

    def __init__(self, nominal: NominalModel) -> None:
        self._nominal = nominal
        plant, stated = nominal.plant, nominal.uncertainty
        disturbance = stated.disturbance
        m = plant.inputs
        parameters = (stated.parameters.get(name, (value, value)) for name, value in plant.parameters.items())
        ends = np.array([*[low_high(disturbance.bias)] * m, *[(0.0, 0.0)] * m, stated.gain, *parameters])
        self._usual = ends.mean(axis=1, keepdims=True)
        self._usual[:m] += nominal.resting_force
        spread = np.diff(ends) / math.sqrt(12)
        spread[m : 2 * m] = disturbance.std
        self._rows = np.union1d(range(m), np.flatnonzero(spread))
        self.count = len(self._rows)
        self.mean, self.spread = self._usual[self._rows], spread[self._rows]
        self.gust = slice(m, 2 * m if disturbance.std else m)
        ends[: 2 * m] = -np.inf, np.inf
        self._ends = ends[self._rows].T[..., None]
        self.kept = math.exp(-nominal.period / disturbance.correlation_time) if disturbance.correlation_time else 0.0
        self._inputs = list(plant.path_inputs[: len(nominal.path_delays)])
        self._flow = Flow(plant, nominal.period)

    def clipped(self, unknowns: Array) -> Array:
        """Return the unknowns with the gain and the parameters within their stated ranges."""
        return np.clip(unknowns, *self._ends)

    def conditions(self, unknowns: Array) -> Conditions:
        every = np.repeat(self._usual, unknowns.shape[1], axis=1)
        every[self._rows] = unknowns
        m = self._nominal.plant.inputs
        return Conditions(every[:m], every[m : 2 * m], every[2 * m], every[2 * m + 1 :])

    def later(self, unknowns: Array, seconds: float) -> Array:
        """Return what the unknowns are expected to be so many seconds later."""
        faded = unknowns.copy()
        faded[self.gust] *= self.kept ** (seconds / self._nominal.period)
        return faded

    def moved(
        self, state: Array, commands: Array, plan: list[Piece], unknowns: Array, time: Array, news: Array | None = None
    ) -> Array:
        """Return [x; η of each path] after a plan. `news` is what a gust gains after each period, if not 0."""
        load, gust, gain, parameters = self.conditions(unknowns)
        rates = self._nominal.rates[self._inputs]
        periods = 0
        for period, ages, length in self._by_period(plan):
            if period > periods:
                gust = self.kept * gust + (0.0 if news is None else news[periods])
                periods = period
            force = (load + gust)[self._inputs]
            state = self._flow(state, commands[ages, self._inputs], length, rates, gain, force, time, parameters)
            time = time + length
        return state

    def operations(self, plan: list[Piece]) -> int:
        """Return the multiply-adds of moving one state through a plan."""
        plant = self._nominal.plant
        size = plant.states + len(self._inputs)
        each = size * (size + 2 * len(self._inputs)) if plant.is_linear else plant.flow_operations
        return each * len(list(self._by_period(plan)))

    def _by_period(self, plan: list[Piece]) -> Iterator[tuple[int, tuple[int, ...], float]]:
        """Yield the pieces with the period that each lies in, cut where a gust changes."""
        period = self._nominal.period
        begin = 0.0
        for ages, length in plan:
            end = begin + length
            for index in range(math.floor(begin / period + 1e-9), math.ceil(end / period - 1e-9)):
                yield index, ages, min(end, (index + 1) * period) - max(begin, index * period)
            begin = end
