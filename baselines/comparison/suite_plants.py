"""The nonlinear plants of suite v2. Stored settings name this module, so it is frozen with the suite, name and all."""

import numpy as np

from delay_gym import Plant
from delay_gym.plants import pendulum
from delay_gym.values import Array

# Below this speed, friction fades.
_SLIP = 0.1


def cart(x: Array, eta: Array, t: Array, dry: float, viscous: float) -> list[Array]:
    speed = x[1]
    return [speed, eta[0] - dry * np.tanh(speed / _SLIP) - viscous * speed]


CART = Plant(cart, states=2, parameters={"dry": 0.6, "viscous": 0.5})
# It starts at any angle, and its torque cannot lift it without swinging.
SWING = Plant(
    pendulum.dynamics,
    states=2,
    parameters=pendulum.PLANT.parameters,
    angles=[0],
    start_error=(np.pi, 1.0),
    outline=pendulum.outline,
)
