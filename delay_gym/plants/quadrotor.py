"""A planar quadrotor with two lagging rotors. The state is [y, z, roll, ẏ, ż, roll rate], z upwards."""

import numpy as np

from delay_gym.plants.base import Plant
from delay_gym.values import Array

GRAVITY = 9.81
MASS = 1.0
ARM = 0.2
INERTIA = 0.04


def dynamics(x: Array, thrust: Array, t: Array, mass: float = MASS, inertia: float = INERTIA) -> list[Array]:
    left, right = thrust
    lift = (left + right) / mass
    return [x[3], x[4], x[5], -lift * np.sin(x[2]), lift * np.cos(x[2]) - GRAVITY, ARM * (right - left) / inertia]


def output(x: Array) -> Array:
    return x[:3]


def target(r: Array) -> list[Array]:
    """Return the state that follows r. The position is a flat output: its derivatives fix the roll and its rate."""
    sideways, upwards = r[2][0], r[2][1] + GRAVITY
    roll_rate = (sideways * r[3][1] - upwards * r[3][0]) / (sideways**2 + upwards**2)
    return [r[0][0], r[0][1], np.arctan2(-sideways, upwards), r[1][0], r[1][1], roll_rate]


def controller(error: Array, r: Array, t: Array, kp: float, kd: float, roll_kp: float, roll_kd: float) -> list[Array]:
    """Return both thrusts. A position loop asks for an acceleration, and a roll loop points the thrust along it."""
    roll = error[2] + target(r)[2]
    sideways = r[2][0] - kp * error[0] - kd * error[3]
    upwards = r[2][1] - kp * error[1] - kd * error[4] + GRAVITY
    thrust = MASS * (upwards * np.cos(roll) - sideways * np.sin(roll))
    torque = INERTIA * (roll_kp * (np.arctan2(-sideways, upwards) - roll) - roll_kd * error[5])
    return [(thrust - torque / ARM) / 2, (thrust + torque / ARM) / 2]


def outline(x: Array) -> list[tuple[float, float]]:
    frame = [(-1.3, 0.3), (-0.7, 0.3), (-1, 0.3), (-1, 0), (1, 0), (1, 0.3), (0.7, 0.3), (1.3, 0.3)]
    sine, cosine = ARM * np.sin(x[2]), ARM * np.cos(x[2])
    return [(x[0] + a * cosine - b * sine, x[1] + a * sine + b * cosine) for a, b in frame]


PLANT = Plant(
    dynamics,
    states=6,
    inputs=2,
    output=output,
    parameters={"mass": MASS, "inertia": INERTIA},
    controller=controller,
    gains={"kp": 4.0, "kd": 3.0, "roll_kp": 30.0, "roll_kd": 7.0},
    tracked=(0, 1),
    target=target,
    trim=MASS * GRAVITY / 2,
    start_error=(0.2, 0.2, 0.1, 0.2, 0.2, 0.1),
    outline=outline,
    defaults={
        "system_delay": 0.04,
        "computation_delay": {"model_time": 0.001, "control_time": 0.005},
        "sample_period": 0.05,
        "actuator_rate": 15.0,
        "reference": {"kind": "figure_eight"},
        # Below the trim, so that a rotor never pulls downwards.
        "max_command": 3.0,
        "max_error": 2.0,
        "error_weights": (1.0, 1.0, 0.1, 0.1, 0.1, 0.01),
        "duration": 10.0,
    },
)
PLANT.is_built_in = True
