"""A pendulum that follows an angle around the upright position: θ̈ = (g/l)·sin θ − c·θ̇ + η."""

import numpy as np

from delay_gym.plants.base import Plant
from delay_gym.values import Array

GRAVITY_OVER_LENGTH = 9.81
DAMPING = 0.1


def dynamics(
    x: Array, eta: Array, t: Array, gravity_over_length: float = GRAVITY_OVER_LENGTH, damping: float = DAMPING
) -> list[Array]:
    angle, speed = x
    return [speed, gravity_over_length * np.sin(angle) - damping * speed + eta[0]]


def output(x: Array) -> Array:
    return x[:1]


def controller(error: Array, r: Array, t: Array, k1: float, k2: float) -> Array:
    """Return the command by feedback linearisation."""
    angle, speed = error + r[:2]
    return r[2] - k1 * error[0] - k2 * error[1] - GRAVITY_OVER_LENGTH * np.sin(angle) + DAMPING * speed


def outline(x: Array) -> list[tuple[float, float]]:
    return [(0.0, 0.0), (np.sin(x[0]), np.cos(x[0]))]


PLANT = Plant(
    dynamics,
    states=2,
    output=output,
    parameters={"gravity_over_length": GRAVITY_OVER_LENGTH, "damping": DAMPING},
    controller=controller,
    gains={"k1": 9.0, "k2": 6.0},
    start_error=0.2,
    outline=outline,
    defaults={
        "system_delay": 0.06,
        "computation_delay": {"model_time": 0.001, "control_time": 0.005},
        "sample_period": 0.05,
        "actuator_rate": 15.0,
        "reference": {"kind": "sine", "amplitude": (0.2, 0.5), "omega": (1.0, 2.0)},
        "max_command": 15.0,
        "max_error": 1.0,
        "command_weight": 0.0001,
        "duration": 10.0,
    },
)
PLANT.is_built_in = True
