"""On a user's plant, the designs leave no offset, do not depend on units, and bear what the settings state."""

import gymnasium as gym
import numpy as np
import pytest

from baselines import delay_tolerance, make_policy, spectral_radius
from delay_gym import Plant

pytestmark = pytest.mark.filterwarnings("ignore:.*linearisation")

OWN = "delay_gym:DelayedPlant-v2"
PLAIN = {"computation_delay": 0, "actuator_rate": "inf"}
STEP = {"kind": "step", "initial": 0, "final": 1, "start": 0}
LAG = {"plant": {"num": [1], "den": [10, 1]}, "sample_period": 0.5, "system_delay": 3, "reference": STEP}


def play(name, options=None, **settings):
    """Return an episode's actions, and its last error."""
    env = gym.make(OWN, **PLAIN | settings)
    policy = make_policy(name, env, **options or {})
    observation, info = env.reset(seed=0)
    actions, state, is_over = [], None, False
    while not is_over:
        action, state = policy.predict(observation, state)
        observation, _, terminated, truncated, info = env.step(action)
        actions.append(action)
        is_over = terminated or truncated
    return np.array(actions), info["error"]


@pytest.mark.parametrize("name", ["lqr", "lqg", "mpc", "markov", "adaptive", "imm"])
def test_detuning_leaves_only_the_offset_that_the_tasks_own_cost_asks_for(name):
    # At rest, e² + w·u² + (effort − 1)·w·(u − 1)² is least at e = −w/(1 + effort·w).
    assert play(name, {"effort": 1000}, duration=100, **LAG)[1] == pytest.approx(-0.001 / 2, abs=1e-4)


@pytest.mark.parametrize("name", ["lqg", "mpc", "markov", "imm"])
def test_detuning_leaves_no_offset_under_a_load(name):
    error = play(name, {"effort": 1000}, duration=250, disturbance={"bias": 0.5}, **LAG)[1]
    assert abs(error[0]) < 2e-3


def test_legacy_weighs_the_whole_command():
    assert play("lqg", {"effort": 1000, "legacy": True}, duration=100, **LAG)[1] == pytest.approx(-0.5, abs=1e-4)


def four_tanks(h, v, t, first, second):
    out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * np.maximum(h, 1e-6))
    one, two = 3.14 * v[0], 3.29 * v[1]
    return [
        (out[2] - out[0] + first * one) / 28,
        (out[3] - out[1] + second * two) / 32,
        ((1 - second) * two - out[2]) / 28,
        ((1 - first) * one - out[3]) / 32,
    ]


TANKS = {
    "plant": Plant(four_tanks, 4, 2, parameters={"first": 0.39, "second": 0.36}, tracked=[0, 1], trim=3.15),
    "nominal": {"parameters": {"first": 0.43, "second": 0.34}},
    "reference": STEP | {"initial": {"per_output": [12.6, 13]}, "final": {"per_output": [13.1, 13]}},
    "command_range": (0, 10),
    "error_weights": [1, 1, 0, 0],
    "sample_period": 10,
    "system_delay": 10,
    "duration": 3000,
}


@pytest.mark.parametrize(("name", "sensor"), [("lqg", "states"), ("lqg", "outputs"), ("mpc", "outputs")])
def test_a_wrong_model_of_the_four_tanks_leaves_no_offset(name, sensor):
    assert np.abs(play(name, sensor=sensor, **TANKS)[1][:2]).max() < 0.005


def test_the_filter_of_a_plant_with_hours_for_seconds_is_the_same():
    def radius(k):
        plant = {"num": [2], "den": [3 * k**2, 4 * k, 1]}
        link = {"sample_period": 0.2 * k, "system_delay": 0.77 * k, "nominal": {"system_delay": 0.7 * k}}
        return spectral_radius(
            "lqg", OWN, plant=plant, duration=24 * k, measurement_noise=0.005, reference=STEP, **link, **PLAIN
        )

    assert radius(1) < 1 and radius(3600) == pytest.approx(radius(1), rel=1e-6)


SERVO = {"plant": {"num": [1], "den": [1, 1, 0]}, "sample_period": 0.2, "system_delay": 2, "reference": STEP} | PLAIN


@pytest.mark.parametrize("name", ["lqg", "mpc"])
def test_a_filtered_default_has_a_reserve_where_no_range_is_stated(name):
    low, high = delay_tolerance(name, OWN, **SERVO)
    assert low < 1.7 and high > 2.3
    assert delay_tolerance(name, OWN, options={"legacy": True}, **SERVO)[1] < 2.2


@pytest.mark.parametrize("name", ["baseline", "predictive", "lqr", "lqg", "mpc", "markov", "pid", "smith"])
def test_defaults_are_stable_over_the_stated_ranges(name):
    ranges = SERVO | {"system_delay": (0.4, 3.6), "gain": (0.2, 5), "sample_period": 0.4}
    if name == "pid":
        # Its own design bears twice the nominal gain on the servo.
        ranges |= {"plant": LAG["plant"], "system_delay": (0, 6), "gain": (0.01, 5)}
    assert spectral_radius(name, OWN, **ranges) < 1 < spectral_radius(name, OWN, options={"legacy": True}, **ranges)


def test_defaults_are_stable_over_the_ranges_of_parameters():
    plant = Plant(lambda x, eta, t, b: [b * eta[0] - 0.1 * x[0]], 1, parameters={"b": 1}, compile=False)
    ranges = LAG | PLAIN | {"plant": plant, "parameters": {"b": (0.2, 4)}, "system_delay": 2.0, "sensor": "states"}
    assert spectral_radius("lqg", OWN, **ranges) < 1 < spectral_radius("lqg", OWN, options={"legacy": True}, **ranges)


@pytest.mark.parametrize("name", ["lqg", "mpc", "pid"])
def test_ranges_that_no_default_bears_get_a_warning(name):
    # No linear law holds 1/(s − 1) for every delay up to 2 s.
    env = gym.make(OWN, **SERVO | {"plant": {"num": [1], "den": [1, -1]}, "system_delay": (0, 2)})
    said = "unstable even on its own model" if name == "pid" else "no default gains .* stable over the stated ranges"
    with pytest.warns(UserWarning, match=said):
        make_policy(name, env)


def test_the_default_pid_keeps_noise_off_the_command():
    noisy = LAG | {"system_delay": 0.5, "duration": 200, "measurement_noise": 0.05, "max_command": 2}
    actions, error = play("pid", **noisy)
    assert actions[200:].std() < 0.15 < play("pid", {"legacy": True}, **noisy)[0][200:].std()
    assert abs(error[0]) < 0.1


def test_a_default_smith_that_stirs_up_a_resonance_says_so():
    plant = {"num": [400], "den": np.polymul([1, 1], [1, 0.4, 400]).tolist()}
    env = gym.make(OWN, plant=plant, sample_period=0.02, system_delay=0.13, reference=STEP, **PLAIN)
    with pytest.warns(UserWarning, match="'smith' is unstable even on its own model"):
        make_policy("smith", env)


def stiffening_spring(x, eta, t, metre):
    return [x[1], metre * eta[0] - x[0] - 0.3 * x[0] ** 3 / metre**2 - 0.5 * x[1]]


def test_a_nonlinear_plant_may_have_states_in_a_tiny_unit():
    def actions(metre):
        plant = Plant(stiffening_spring, 2, parameters={"metre": metre}, start_error=0.2 * metre)
        weights = {"error_weights": [1 / metre**2, 0.1 / metre**2], "command_weight": 1e-3, "max_error": 5 * metre}
        loop = {"sample_period": 0.1, "system_delay": 0.23, "duration": 4, "max_command": 4, "scored_by": "states"}
        return play("lqg", plant=plant, reference=STEP | {"final": metre}, **weights, **loop)[0]

    np.testing.assert_allclose(actions(1e-6), actions(1.0), atol=1e-3)
