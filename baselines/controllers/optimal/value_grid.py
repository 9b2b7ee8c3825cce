"""A first guess for a nonlinear plan that local minima do not trap: value iteration on a grid of states."""

import itertools

import numpy as np
from scipy.ndimage import map_coordinates

from delay_gym import values
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# The points along each axis, by the number of states, and the commands on each input, by the number of inputs.
_POINTS = {1: 401, 2: 121, 3: 35}
_LEVELS = {1: 5, 2: 3}
# The periods over which the extreme commands show how far the states can go.
_EXPLORED = 40
# A command is held until the usual state has crossed so many cells, since each interpolation blurs the values.
_CELLS = 3
_SWEEPS = 150
_LONGEST_MANOEUVRE = 150


class ValueGrid:
    """The least cost of bringing the nominal plant to its resting target, without delay, lag or rate limit.

    `error_root` and `command_weight` give a period's cost, as in a `Course`.
    """

    def __init__(self, nominal: NominalModel, error_root: Array, command_weight: float) -> None:
        plant = nominal.plant
        if plant.states not in _POINTS or plant.inputs not in _LEVELS or not nominal.spectrum.settles:
            needed = "'target', unless the plant has at most 3 states and 2 inputs, and the reference comes to rest"
            raise values.refuse("first_guess", "grid", needed)
        self._nominal = nominal
        self._error_root, self._command_weight = error_root, command_weight
        self._flow = Flow(plant)
        self._rest = nominal.tracking.resting_target
        levels = nominal.command(np.linspace(-1, 1, _LEVELS[plant.inputs]))
        self._commands = np.unique(np.column_stack([*itertools.product(*levels), nominal.trim]), axis=1)
        self._points = _POINTS[plant.states]
        self._starts = self._rest + plant.start_error[:, None] * _lattice(plant.states, 5)
        self._extent = self._explore()
        x = self._rest + self._extent * _lattice(plant.states, self._points)
        self._periods = 1
        crossed = np.abs(self._cells(self._outcomes(x)[0]) - np.tile(self._cells(x), self._commands.shape[1]))
        self._periods = int(np.clip(_CELLS / (np.median(crossed.max(axis=0)) + 1e-9), 1, _EXPLORED))
        self._values = np.zeros((self._points,) * plant.states)
        after, cost = self._outcomes(x)
        cells = self._cells(after)
        for _ in range(_SWEEPS):
            self._values = self._totals(cells, cost).min(axis=0).reshape(self._values.shape)

    def command(self, state: Array) -> Array:
        """Return the best of the grid's commands, for each column of [x; η]."""
        after, cost = self._outcomes(*np.split(state, [self._nominal.plant.states]))
        return self._commands[:, self._totals(self._cells(after), cost).argmin(axis=0)]

    def manoeuvre(self) -> int:
        """Return the periods that the grid's commands take to remove nearly all the cost of the slowest start."""
        nominal = self._nominal
        state = np.vstack([self._starts, nominal.trim * np.ones(self._starts.shape[1])])
        worst = []
        for _ in range(_LONGEST_MANOEUVRE):
            worst.append(self._error_cost(state[: len(self._rest)]).max())
            state = self._held(state, self.command(state), nominal.period)
        return int(np.flatnonzero(np.array(worst) >= 0.01 * max(worst))[-1]) + 1

    def _explore(self) -> Array:
        """Return how far the grid reaches either side of the target, as a column."""
        plant = self._nominal.plant
        x = self._starts
        commands = np.repeat(self._commands, x.shape[1], axis=1)
        state = np.vstack([np.tile(x, self._commands.shape[1]), commands])
        extent = np.abs(x - self._rest).max(axis=1)
        for _ in range(_EXPLORED):
            state = self._held(state, commands, self._nominal.period)
            extent = np.maximum(extent, np.quantile(np.abs(state[: plant.states] - self._rest), 0.8, axis=1))
        extent[plant.angles] = np.pi
        return np.where(extent > 0, extent, 1.0)[:, None]

    def _held(self, state: Array, commands: Array, seconds: float) -> Array:
        nominal = self._nominal
        try:
            return self._flow(state, commands, seconds, nominal.rates, nominal.gain, 0.0, np.zeros(state.shape[1]))
        except values.InputError as error:
            needed = f"'target', since the plant cannot be followed all over the grid ({error})"
            raise values.refuse("first_guess", "grid", needed) from error

    def _outcomes(self, x: Array, actuator: Array | None = None) -> tuple[Array, Array]:
        """Return the states after each command has been held, and what that costs. The command changes slowest."""
        nominal = self._nominal
        count = self._commands.shape[1]
        commands = np.repeat(self._commands, x.shape[1], axis=1)
        state = np.vstack([np.tile(x, count), commands if actuator is None else np.tile(actuator, count)])
        after = self._held(state, commands, self._periods * nominal.period)[: len(x)]
        errors = (self._error_cost(state[: len(x)]) + self._error_cost(after)) / 2
        return after, errors + self._command_weight * ((commands - nominal.trim) ** 2).sum(axis=0)

    def _error_cost(self, x: Array) -> Array:
        nominal = self._nominal
        errors = self._error_root @ nominal.plant.difference(x, self._rest)
        beyond = nominal.bounded_outputs.violation(x)
        return (errors**2).sum(axis=0) + nominal.constraints.violation_weight * (beyond**2).sum(axis=0)

    def _cells(self, x: Array) -> Array:
        return (self._nominal.plant.difference(x, self._rest) / self._extent + 1) * (self._points - 1) / 2

    def _totals(self, cells: Array, cost: Array) -> Array:
        """Return the cost and the value after it, by (command, state)."""
        later: Array = map_coordinates(self._values, cells, order=1, mode="nearest")
        return (cost + later).reshape(self._commands.shape[1], -1)


def _lattice(states: int, points: int) -> Array:
    """Return the points of an even grid from −1 to 1, as columns."""
    return np.indices((points,) * states).reshape(states, -1) * 2 / (points - 1) - 1
