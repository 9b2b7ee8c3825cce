"""A plant's f, with a value for each of its named parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.functions import RowFunction
from delay_gym.values import Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A plant's f with its parameters' values. These are inputs of the compiled `function`, which all values share."""

    function: RowFunction
    parameters: Mapping[str, float]

    def __call__(self, x: Array, eta: Array, t: Array) -> Array:
        return self.function(x, eta, t, **self.parameters)

    def at_time_zero(self, points: Array) -> Array:
        """Return f at t = 0 for columns [x; eta], with NaN outside its domain."""
        n = self.function.plain.rows
        return self.function.unchecked(points[:n], points[n:], np.zeros(points.shape[1]), **self.parameters)

    @property
    def operations(self) -> int:
        return self.function.operations
