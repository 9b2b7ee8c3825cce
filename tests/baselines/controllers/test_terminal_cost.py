"""Near an equilibrium, nonlinear `mpc` is the LQR, however short its horizon."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import closed_loop

from baselines import evaluate, make_policy
from delay_gym import Plant

pytestmark = pytest.mark.filterwarnings("ignore:.*works on the plant's linearisation")
OWN = "delay_gym:DelayedPlant-v1"


def cart_pole(x, force, t):
    sine, cosine = np.sin(x[2]), np.cos(x[2])
    acceleration = (force[0] + 0.1 * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    return [x[1], acceleration, x[3], (9.81 * sine - acceleration * cosine) / 0.5]


CART = {
    "plant": Plant(cart_pole, 4, target=lambda r: [r[0], r[1], 0, 0], start_error=0.05),
    "sample_period": 0.02,
    "system_delay": 0.04,
    "computation_delay": 0,
    "actuator_rate": 30,
    "reference": "constant",
    "max_command": 20,
    "duration": 4,
}
DRAIN = CART | {
    "plant": Plant(lambda x, u, t: [(u[0] - 0.5 * np.sqrt(x[0] + 4)) / 30], 1, trim=0.7),
    "sample_period": 0.2,
    "system_delay": 1,
    "gain": 1.5,
    "command_weight": 2,
    "duration": 40,
    "reference": {"kind": "step", "amplitude": 0.5, "start": 2},
}


def test_the_cart_pole_costs_what_python_controls_riccati_equation_says():
    A = [[0, 1, 0, 0, 0], [0, 0, -0.981, 0, 1], [0, 0, 0, 1, 0], [0, 0, 2 * (9.81 + 0.981), 0, -2], [0, 0, 0, 0, -30]]
    plant = control.c2d(control.ss(A, 30 * np.eye(5, 1, -4), np.eye(5), 0), 0.02)
    weights = np.diag([1, 0.1, 1, 0.1, 0])
    to_go = control.dlqr(plant.A, plant.B, weights, 0.01)[1] - weights
    start = np.array([0.02, 0, 0.01, 0, 0])
    settings = CART | {"system_delay": 0, "error_weights": np.diag(weights)[:4], "command_weight": 0.01}
    cost = evaluate("mpc", OWN, episodes=1, state=start, **settings).cost[0]
    assert cost == pytest.approx(0.02 * start @ to_go @ start, rel=0.002)


@pytest.mark.parametrize(
    ("settings", "horizon"),
    [
        (CART, 20),
        (CART | {"reference": {"kind": "sine", "amplitude": 0.1, "omega": (0.5, 1.5)}}, 2),
        (CART | {"sample_period": 0.005, "actuator_rate": "inf", "duration": 1}, 5),
        (DRAIN, 3),
    ],
)
def test_mpc_moves_the_plant_as_lqr_does(settings, horizon):
    env = gym.make(OWN, **settings)
    planned, regulated = (
        np.array([info["state"][0] for info in closed_loop(env, policy)])
        for policy in (make_policy("mpc", env, horizon=horizon), make_policy("lqr", env))
    )
    np.testing.assert_allclose(planned, regulated, atol=0.02 * np.abs(regulated).max())


def test_mpc_rests_at_the_level_that_costs_least():
    tanks = Plant(lambda x, u, t: [(x[1] - x[0]) / 20, (0.8 * u[0] - x[1]) / 150], 2)
    settings = DRAIN | {"plant": tanks, "sample_period": 1, "gain": 1, "command_weight": 0.001, "duration": 300}
    env = gym.make(OWN, **settings | {"error_weights": (1, 0.1)})
    # The least of 1.1·(y − 0.5)² + 0.001·(y/0.8)².
    least = 0.5 / (1 + 0.001 / 0.64 / 1.1)
    assert closed_loop(env, make_policy("mpc", env))[-1]["state"][0] == pytest.approx(least, rel=1e-4)
