"""A plant's f, with a value for each of its named parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.functions import RowFunction
from delay_gym.values import Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The parameters are inputs of the compiled `function`, so all their values share it."""

    function: RowFunction
    parameters: Mapping[str, float]

    def __call__(self, x: Array, eta: Array, t: Array) -> Array:
        return self.function(x, eta, t, **self.parameters)

    def at_time_zero(self, points: Array) -> Array:
        """For columns [x; eta]. NaN outside the function's domain."""
        n = self.function.plain.rows
        return self.function.unchecked(points[:n], points[n:], np.zeros(points.shape[1]), **self.parameters)

    @property
    def operations(self) -> int:
        return self.function.operations
