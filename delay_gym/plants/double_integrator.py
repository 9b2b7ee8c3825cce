"""The paper's example: ẋ1 = x2, ẋ2 = b·η."""

from typing import Any

import numpy as np

from delay_gym.plants.linear import LinearPlant
from delay_gym.values import Array


def _law(error: Array, r: Array, t: Array, k1: Any, k2: Any) -> Array:
    return r[2] - k1 * error[0] - k2 * error[1]


def _law_rate(error: Array, eta: Array, r: Array, t: Array, k1: Any, k2: Any) -> Array:
    return r[3] - k1 * error[1] - k2 * (eta[0] - r[2])


def _cart(x: Array) -> list[tuple[float, float]]:
    corners = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]
    return [(0.4 * right, x[0] + 0.12 * up) for right, up in corners]


class DoubleIntegrator(LinearPlant):
    """The linear plant whose exponential the kernel has in closed form."""

    def __init__(self) -> None:
        super().__init__(
            [[0, 1], [0, 0]],
            [[0], [1]],
            controller=_law,
            controller_rate=_law_rate,
            gains={"k1": 1.0, "k2": 2.0},
            target=None,
            outline=_cart,
        )

    def transitions(self, length: Any, rate: Array, gain: Any) -> Array:
        from delay_gym.kernel.double_integrator import fill_transitions

        lengths, rates, gains = np.array(np.broadcast_arrays(length, rate[0], gain), dtype=float)
        out = np.empty((len(lengths), 3, 5))
        fill_transitions(lengths, rates, gains, out)
        return out


PLANT = DoubleIntegrator()
