import gymnasium as gym
import mpmath
import numpy as np
import pytest
from helpers import BUILT_IN, EVERYTHING, OWN, random_actions, states
from scipy.integrate import DOP853, solve_ivp

from delay_gym import LinearPlant, Plant
from delay_gym.plants.flows import tableau

MATRICES = {
    "defective": [[-1, 1, 0], [0, -1, 1], [0, 0, -1]],
    "nilpotent": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "stiff": [[-0.5, 1, 0], [0, -300, 300], [0, 0, -2e6]],
    "badly scaled": [[0, 1e5, 0], [-1e-3, -0.1, 1e-2], [0, 0, -5]],
    "unstable": [[0, 1, 0], [9, 0, 1], [0, 0, -4]],
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(
    "link",
    [
        {"actuator_rate": 5},
        {"jitter": 0.2, "gain": (0.5, 2), "actuator_rate": (1, 4000)},
        {"jitter": 0.2, "actuator_rate": 1e9},
    ],
)
def test_linear_plants_equal_the_matrix_exponential(name, link):
    A, B = np.array(MATRICES[name], float), np.array([[0], [0], [-MATRICES[name][2][2] or 1.0]])
    env = gym.make(
        OWN, plant=LinearPlant(A, B), reference="constant", max_error=None, disturbance=0.3, **link
    ).unwrapped
    before = env.reset(seed=1)[1]["state"]
    rate, gain = env.simulator.now.rate.item(), env.simulator.now.gain.item()
    generator = np.block([[A, gain * B, 0 * B, B], [np.array([[0, 0, 0, -rate, rate, 0]])], [np.zeros((2, 6))]])
    with mpmath.workdps(40):
        for action in random_actions(5):
            after, exact = env.step(action)[4]["state"], mpmath.matrix([*before, 0, 0.3])
            for length, (exact[4],) in env.simulator.pieces_of(0):
                exact = mpmath.expm(mpmath.matrix(generator.tolist()) * length) * exact
            np.testing.assert_allclose(after, np.array(exact, float).ravel()[:4], rtol=1e-12, atol=1e-12)
            before = after


@pytest.mark.parametrize(
    "world", [{"id": BUILT_IN[1]}, {"id": BUILT_IN[2]}, {"id": OWN, "plant": {"num": [1, 0.3], "den": [1, 2, 3, 1]}}]
)
def test_a_slot_gives_the_same_bits_in_a_batch_of_any_size(world):
    settings = world | EVERYTHING | {"computation_jitter": 0.02, "observation": "predicted"}
    envs, single = gym.make_vec(num_envs=4400, **settings), gym.make(**settings)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (4, *envs.action_space.shape))
    observations, *_, info = [envs.step(each) for each in actions][-1]
    assert all(each.flags.c_contiguous for each in (observations, info["state"], info["error"]))
    for slot in (0, 263, 4099, 4399):
        single.reset(seed=slot)
        seen, *_, own = [single.step(each[slot]) for each in actions][-1]
        np.testing.assert_array_equal([*seen, *own["state"]], [*observations[slot], *info["state"][slot]])


UNDELAYED = {"system_delay": 0, "computation_delay": 0, "actuator_rate": "inf", "max_error": None, "max_command": 1}


def test_the_solver_has_scipys_coefficients():
    np.testing.assert_array_equal(tableau.WEIGHTS, np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]]))
    np.testing.assert_array_equal(tableau.NODES, DOP853.C)


def test_dry_friction_slides_sticks_and_breaks_away():
    env = gym.make(OWN, plant=Plant(lambda x, u, t: [x[1], u[0] - 0.3 * np.sign(x[1])], 2), **UNDELAYED)
    # It stops after 1.25 s and 0.15625 m, sticks until 3 s, and then speeds up at 0.5.
    path = states(env, np.repeat([[0.1], [0.8]], [30, 10], axis=0), state=[0, 0.25, 0])
    np.testing.assert_allclose(path[[10, 30, 40], :2], [[0.15, 0.05], [0.15625, 0], [0.40625, 0.5]], atol=1e-4)


@pytest.mark.parametrize("speed", [1e4, 1e7, 1e10])
def test_stiff_plants_match_scipy(speed):
    def dynamics(x, u, t):
        return [x[1], -np.sin(x[0]) + x[2], speed * (u[0] - x[2] - x[2] ** 3 - 0.1 * x[1])]

    actions, x = random_actions(8, size=1), np.array([0.5, 0, 0])
    ours = states(gym.make(OWN, plant=Plant(dynamics, 3), **UNDELAYED), actions, state=[*x, 0])
    for u in actions.astype(float):
        x = solve_ivp(lambda t, x, u=u: dynamics(x, u, t), (0, 0.1), x, "Radau", rtol=1e-10, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(ours[-1, :3], x, atol=1e-7)


def test_a_plant_in_small_units_is_as_accurate():
    def path(unit):
        plant = Plant(lambda x, u, t: [x[1], unit * (u[0] - 900 * np.sin(x[0] / unit))], 2, start_error=0.5 * unit)
        return states(gym.make(OWN, plant=plant, reference="constant", **UNDELAYED), random_actions(10))[:, :2] / unit

    np.testing.assert_allclose(path(1e-9), path(1.0), atol=1e-7)


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("settings", [{}, {"actuator_rate": (10, 20)}])
def test_the_solver_gives_the_same_bits_in_a_narrow_or_a_wide_batch_as_alone(count, settings):
    actions = np.random.default_rng(0).uniform(-1, 1, (5, count, 1)).astype(np.float32)
    envs, env = gym.make_vec("DelayedPendulum-v0", count, **settings), gym.make("DelayedPendulum-v0", **settings)
    envs.reset(seed=0)
    together = [envs.step(each)[4]["state"] for each in actions][-1]
    for index in range(count):
        env.reset(seed=index)
        np.testing.assert_array_equal([env.step(each)[4]["state"] for each in actions[:, index]][-1], together[index])
