"""The paper's example: ẋ1 = x2, ẋ2 = b·η."""

from typing import TYPE_CHECKING

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import Origin
from delay_gym.plants.linear import LinearPlant
from delay_gym.values import Array

if TYPE_CHECKING:
    from delay_gym.plants.flows.motion import Motion


def _target(r: Array) -> Array:
    return r[:2]


def _law(error: Array, r: Array, t: Array, k1: float, k2: float) -> Array:
    return r[2] - k1 * error[0] - k2 * error[1]


def _law_rate(error: Array, eta: Array, r: Array, t: Array, k1: float, k2: float) -> Array:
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
            [[1, 0]],
            controller=_law,
            controller_rate=_law_rate,
            gains={"k1": 1.0, "k2": 2.0},
            target=_target,
            outline=_cart,
        )

    def _origin(self, function: object) -> Origin:
        return "fixed"

    def flow_callback(self, motion: "Motion") -> Callback:
        from delay_gym.compiling.records import KernelCallback
        from delay_gym.plants.flows.closed_form import advance

        return KernelCallback(advance, motion)


PLANT = DoubleIntegrator()
PLANT.is_built_in = True
