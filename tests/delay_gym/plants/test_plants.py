import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, EVERYTHING, make, random_actions, replay, states
from scipy.integrate import solve_ivp

from delay_gym import InputError, LinearPlant, Plant

OWN = "delay_gym:DelayedPlant-v0"


def by_scipy(settings, actions, z):
    plant, nominal, period = settings.plant, settings.nominal_model, settings.period
    n, rates = plant.states, np.array(nominal.actuator_rate)
    commands = nominal.trim.T + settings.max_command * np.vstack([np.zeros(plant.inputs), actions])
    edges = np.clip([0, *(np.arange(len(commands)) * period + nominal.delay)], 0, len(actions) * period)

    def slope(t, z, u):
        return [*plant.dynamics(z[:n, None], nominal.gain * z[n:, None], np.array([t]))[:, 0], *rates * (u - z[n:])]

    for start, end, u in zip(edges, edges[1:], commands, strict=False):
        if end > start:
            z = solve_ivp(slope, (start, end), z, "LSODA", args=(u,), rtol=1e-13, atol=1e-13).y[:, -1]
    return z


def forced_oscillator(x, eta, t):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + np.cos(3 * t) + eta[0] * eta[1]]


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (BUILT_IN[1], {}),
        (BUILT_IN[1], {"actuator_rate": 2000}),
        (BUILT_IN[2], {"gain": 1.1}),
        (OWN, {"plant": Plant(forced_oscillator, 2, 2), "actuator_rate": {"per_input": [3, 11]}}),
        (OWN, {"plant": ([[0, 1, 0], [-2, -0.1, 1], [0, 0, -1]], [[0, 0], [1, 0], [0, 1]]), "reference": "constant"}),
    ],
)
def test_plants_match_scipy(env_id, settings):
    if isinstance(settings.get("plant"), tuple):
        settings = settings | {"plant": LinearPlant(*settings["plant"], tracked=[0, 2])}
    env = gym.make(env_id, max_error=None, **settings)
    actions = random_actions(round(3 / env.settings.period), env.action_space.shape[0])
    ours = states(env, actions)
    np.testing.assert_allclose(ours[-1], by_scipy(env.settings, actions, ours[0]), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "plant",
    [
        Plant(lambda x, eta, t: [x[1], eta[0]], 2),
        ([[0, 1], [0, 0]], [0, 1]),
        control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0),
    ],
)
@pytest.mark.parametrize("settings", [{"observation": "predicted"}, EVERYTHING, {"actuator_rate": "inf"}])
def test_a_users_double_integrator_equals_the_compiled_one(plant, settings):
    own, compiled = gym.make(OWN, plant=plant, **settings), make(**settings)
    np.testing.assert_allclose(states(own, random_actions(20)), states(compiled, random_actions(20)), atol=1e-10)
    np.testing.assert_allclose(replay(own, random_actions(20))[0], replay(compiled, random_actions(20))[0], atol=1e-6)


def test_the_quadrotor_hovers_until_the_first_command_arrives():
    env = gym.make(BUILT_IN[2], system_delay=0.5)
    hover = [0] * 6 + [9.81 / 2] * 2
    np.testing.assert_allclose(env.reset(seed=0)[1]["state"][6:], hover[6:])
    np.testing.assert_allclose(states(env, np.ones((10, 2)), state=hover)[-1], hover, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Plant(lambda x, eta, t: [x[1]], 2), r"dynamics returned shape \(1,\); it must return shape \(2,\)"),
        (lambda: Plant(lambda x, eta, t: None, 2), "dynamics returned None"),
        (lambda: Plant(lambda x, eta, t: x, 2, controller=lambda e, r, t: e), "controller returned shape"),
        (lambda: LinearPlant([[0, 1]], [[1]]), "A must be"),
        (lambda: LinearPlant(control.ss(1, 1, 1, 0, dt=0.1)), "continuous time"),
        (lambda: gym.make(OWN), "plant=None"),
        (
            lambda: states(gym.make(OWN, plant=Plant(lambda x, eta, t: np.sqrt(x), 1)), [[0.0]], state=[-1, 0]),
            "dynamics returned NaN",
        ),
    ],
)
def test_faulty_plants_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
