"""What is measured of a plant: its state, or the outputs y = h(x)."""

from functools import cached_property

import numpy as np

from delay_gym.compiling.functions import RowFunction
from delay_gym.plants.base import short_way
from delay_gym.plants.feedforward import product
from delay_gym.plants.linearisation import central_differences
from delay_gym.plants.tracking import Tracking
from delay_gym.values import Array

# With more terms, NumPy on whole batches costs less than compiling would.
_MOST_TRACED_TERMS = 1600


class Sensors:
    """A plant's sensors, as a function of its state. Arrays have one column per environment."""

    def __init__(self, tracking: Tracking, sensor: str) -> None:
        plant = tracking.plant
        self._tracking = tracking
        self._own = plant.own_sensors if sensor == "outputs" else None
        self._rows = plant.sensor_matrix if sensor == "outputs" else np.eye(plant.states)
        self.count = plant.sensors(sensor)
        self.is_linear = self._own is None
        self.read_states = self.is_linear and np.array_equal(self._rows, np.eye(plant.states))

    def __call__(self, x: Array) -> Array:
        return x if self.read_states else self.function(x)

    @cached_property
    def function(self) -> RowFunction:
        origin = "fixed" if self._rows.size <= _MOST_TRACED_TERMS else "batched"
        shapes = [self._rows.shape[1:]]
        return self._own or RowFunction("the plant's output", self._product, shapes, self.count, (), origin)  # type: ignore[arg-type]

    def _product(self, x: Array) -> Array:
        return product(self._rows, x)

    @property
    def operations(self) -> int:
        return 0 if self.read_states else self.function.operations

    def difference(self, y: Array, other: Array) -> Array:
        return short_way(y - other, self.angles)

    @cached_property
    def matrix(self) -> Array:
        """The Jacobian dy/dx where the plant is linearised."""
        return self._rows if self.is_linear else central_differences(self, self._tracking.linearisation.state)

    @property
    def usual_change(self) -> Array:
        """How far each sensor's readings differ between the starts of episodes."""
        change = np.nan_to_num(np.ptp(self.function.unchecked(self._nearby), axis=1))
        return np.where(change > 0, change, 1.0)

    def cautions(self) -> list[str]:
        """Return a warning if a sensor reads in steps, since a filter goes by its slope."""
        if self.is_linear:
            return []
        x = self._nearby
        readings = self.function.unchecked(x)
        nudged = self.function.unchecked(x + 1e-7 * (x[:, ::-1] - x))
        stepped = np.flatnonzero((readings == nudged).all(axis=1) & (np.ptp(readings, axis=1) > 0))
        if not len(stepped):
            return []
        return [
            f"the plant's output {stepped.tolist()} changes in steps, so its slope misleads the controllers' "
            'filter: give them a smooth output, as nominal={"plant": model}'
        ]

    @cached_property
    def angles(self) -> list[int]:
        """The sensors that gain a whole turn when one of the plant's angles does."""
        plant = self._tracking.plant
        if self.read_states or not plant.angles:
            return plant.angles
        x = self._nearby[:, :1]
        turned = self.function.unchecked(x + 2 * np.pi * np.eye(plant.states)[:, plant.angles]) - self(x)
        return np.flatnonzero(np.isclose(np.abs(turned), 2 * np.pi).any(axis=1)).tolist()

    @cached_property
    def of_tracked(self) -> list[int] | None:
        """The sensor that reads each tracked output as it is, or None if one has no such sensor."""
        output = self._tracking.plant.output
        sensed, tracked = (
            (self._rows, output) if self.is_linear else (self.function.unchecked(self._nearby), output @ self._nearby)
        )
        same = np.asarray(np.isclose(tracked[:, None], sensed, rtol=1e-12, atol=0).all(axis=2))
        return same.argmax(axis=1).tolist() if np.all(same.any(axis=1)) else None

    @cached_property
    def _nearby(self) -> Array:
        """States at which an episode might start."""
        plant = self._tracking.plant
        spread = np.where(plant.start_error > 0, plant.start_error, 1e-3)[:, None]
        return self._tracking.resting_target + spread * np.random.default_rng(0).uniform(-1, 1, (plant.states, 8))
