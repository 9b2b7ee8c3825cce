"""A control engineer's plants, from a transfer function to a cost."""

import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import OWN, TEXTBOOK, closed_loop, sine, timing

from baselines import delay_margin, evaluate, make_policy, optimal_cost, spectral_radius
from baselines.tasks.seeds import REPORTING
from delay_gym import InputError, LinearPlant, Plant

FIRST = "delay_gym:DelayedPlant-v0"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def optimum(env_id, episodes, **settings):
    envs = gym.make_vec(env_id, episodes, **settings)
    envs.reset(seed=REPORTING)
    return optimal_cost(envs)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_plants_reach_their_set_point_near_the_optimum(name):
    plant, settings = TEXTBOOK[name]
    best = optimum(OWN, 3, plant=plant, **settings)
    scores = {
        policy: evaluate(policy, OWN, episodes=3, plant=plant, **settings)
        for policy in ("lqr", "lqg", "mpc", "adaptive", "markov", "smith")
    }
    assert all((each.cost >= best * (1 - 1e-6)).all() for each in scores.values())
    assert all(each.rmse.max() < 0.01 for policy, each in scores.items() if policy != "smith"), scores
    assert scores["mpc"].cost.sum() < 1.02 * best.sum() and not scores["smith"].diverged.any()


@pytest.mark.parametrize("name", ["motor", "slow zero", "integrating", "converter", "distillation"])
@pytest.mark.parametrize("moving", [False, True])
def test_every_realisation_gives_the_same_cost(name, moving):
    plant, settings = LinearPlant(TEXTBOOK[name][0]), TEXTBOOK[name][1]
    if moving:
        settings = settings | {"reference": {"omega": (4 / settings["duration"], 9 / settings["duration"])}}
    draw, costs = np.random.default_rng(0), []
    for size in (1, 100, 0.01):
        change = size * (np.eye(plant.states) + 0.3 * draw.normal(size=plant.A.shape))
        other = LinearPlant(
            change @ plant.A @ np.linalg.inv(change), change @ plant.B, plant.output @ np.linalg.inv(change)
        )
        policies = "lqr", "lqg", "exact_predictive", "mpc", "smith"
        costs.append(
            [
                *(evaluate(each, OWN, episodes=2, plant=other, **settings).cost for each in policies),
                optimum(OWN, 2, plant=other, **settings),
            ]
        )
    np.testing.assert_allclose(costs[1:], [costs[0]] * 2, rtol=2e-4)


@pytest.mark.parametrize("env_id", [FIRST, OWN])
@pytest.mark.parametrize("fraction", [([5, 1], [1, 3, 2]), ([-2, 1], [6, 5, 1]), ([2, 1], [1, 4, 6, 4, 1])])
@pytest.mark.parametrize(
    "reference", [sine() | {"amplitude": 0.5}, "sine", {"kind": "sum_of_sines", "components": [sine(0.4), sine(1.1)]}]
)
def test_a_zero_slower_than_the_reference_is_followed(env_id, fraction, reference):
    settings = {
        "plant": control.ss(control.tf(*fraction)),
        "reference": reference,
        "max_command": 500,
        "max_error": None,
        "duration": 60,
    }
    assert evaluate("lqr", env_id, episodes=3, **settings).rmse.max() < 0.02
    assert evaluate("predictive", env_id, episodes=3, **settings).rmse.max() < 0.08


def test_the_command_has_the_amplitude_that_the_transfer_function_asks_for():
    system = control.tf([5, 1], [1, 3, 2])
    env = gym.make(OWN, plant=system, reference=sine() | {"amplitude": 0.5}, duration=60, actuator_rate="inf")
    sent = [5 * info["action"][0] for info in closed_loop(env, make_policy("lqr", env))[400:]]
    assert max(sent) == pytest.approx(0.5 / abs(system(1j)), rel=0.01)


@pytest.mark.parametrize(
    "reference",
    [
        "chirp",
        "smooth_step",
        "sum_of_sines",
        "step",
        lambda t: 0.5 * np.array([np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)]),
    ],
)
def test_other_references_stay_bounded(reference):
    for policy in ("lqr", "predictive"):
        scores = evaluate(
            policy,
            OWN,
            episodes=3,
            plant=TEXTBOOK["slow zero"][0],
            reference=reference,
            max_command=500,
            max_error=None,
            duration=40,
        )
        assert scores.rmse.max() < 0.15


@pytest.mark.parametrize("seed", range(12))
def test_no_policy_is_below_the_optimum_and_failing_early_never_pays(seed):
    draw = np.random.default_rng(seed)
    pace, size, gain = 10.0 ** draw.uniform([-2, -2, -1.5], [2, 2, 1])
    poles = -pace * draw.uniform(0.05, 1, draw.integers(2, 4))
    system = control.ss(control.tf(gain * np.prod(-poles) * np.array([draw.normal() / pace, 1]), np.poly(poles)))
    reference = (
        {"kind": "smooth_step", "amplitude": size, "start": 1 / pace, "rise_time": 2 / pace}
        if seed % 3
        else {"amplitude": size, "omega": pace}
    )
    settings = timing(
        0.2 / pace,
        0.5 / pace,
        16 / pace,
        plant=system,
        reference=reference,
        max_error=draw.uniform(0.6, 3) * size,
        max_command=size * draw.uniform(1, 20),
    )
    env_id = [FIRST, OWN][seed % 2]
    best = optimum(env_id, 3, **settings)
    played = [
        evaluate(policy, env_id, episodes=3, **settings)
        for policy in ("lqr", "mpc", lambda seen: np.ones((len(seen), 1)), lambda seen: np.zeros((len(seen), 1)))
    ]
    costs, diverged = (np.array([getattr(each, name) for each in played]) for name in ("cost", "diverged"))
    assert (costs >= best * (1 - 1e-6)).all()
    assert (np.where(diverged, costs, np.inf).min(axis=0) > np.where(diverged, 0, costs).max(axis=0)).all()


def test_a_reference_out_of_reach_is_told_and_a_large_one_is_no_divergence():
    settings = timing(1, 30, 900, plant=TEXTBOOK["dead time"][0], reference={"kind": "smooth_step", "amplitude": 50})
    with pytest.warns(UserWarning, match="out of reach.*25.*max_command allows -5 to 5"):
        assert (evaluate("lqr", FIRST, episodes=2, **settings).cost > optimum(FIRST, 2, **settings)).all()
    with warnings.catch_warnings(action="error"):
        for bound in ({"max_error": None}, {}):
            assert not evaluate("lqr", OWN, episodes=2, command_range=(0, 100), **settings, **bound).diverged.any()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_costs_unit_changes_no_policy(factor):
    weights = {"error_weights": (factor, 0.1 * factor), "command_weight": 0.001 * factor}
    for policy in ("lqr", "lqg", "mpc"):
        np.testing.assert_allclose(
            evaluate(policy, episodes=2, **weights).cost / factor, evaluate(policy, episodes=2).cost, rtol=1e-5
        )
    np.testing.assert_allclose(
        optimum("DelayedDoubleIntegrator-v0", 2, **weights) / factor,
        optimum("DelayedDoubleIntegrator-v0", 2),
        rtol=1e-6,
    )


@pytest.mark.parametrize("delay", [0, 0.1, 0.2, 0.3])
def test_whole_periods(delay):
    settings = {"episodes": 2, "system_delay": delay, "computation_delay": 0}
    for policy in ("lqr", "lqg"):
        np.testing.assert_allclose(
            evaluate(policy, FIRST, plant=([[0, 1], [0, 0]], [0, 1]), **settings).cost,
            evaluate(policy, **settings).cost,
            rtol=1e-6,
        )


def test_overshoot_and_settling_are_python_controls():
    plant = LinearPlant(control.tf(4, [1, 1, 4]), start_error=0)
    scores = evaluate(
        lambda seen: np.full((len(seen), 1), 0.2), OWN, episodes=1, state=[0, 0, 0], plant=plant, **timing(0.005, 0, 12)
    )
    expected = control.step_info(control.tf(4, [1, 1, 4]), np.arange(0, 12, 0.005))
    assert (100 * scores.overshoot[0], scores.settling_time[0]) == pytest.approx(
        (expected["Overshoot"], expected["SettlingTime"]), rel=1e-3
    )


def test_the_search_for_a_margin_goes_as_far_as_the_plant_is_slow():
    plant, settings = TEXTBOOK["dead time"][0], timing(1, 0, 600)
    _, phase_margin, _, crossover = control.margin(control.tf([2], [120, 1]))
    found = delay_margin("pid", OWN, options={"kp": 1, "ki": 0, "kd": 0}, plant=plant, **settings)
    assert found == pytest.approx(np.radians(phase_margin) / crossover - 0.5, abs=0.05)
    with pytest.warns(UserWarning, match="up to 600 s"):
        assert (
            delay_margin(
                "pid", OWN, options={"kp": 0.4, "ki": 0, "kd": 0}, plant=plant, **settings | {"sample_period": 5}
            )
            == np.inf
        )


def test_a_plant_without_a_law_is_linearised_at_its_set_point():
    tank = Plant(lambda x, u, t: [(u[0] - 0.5 * np.sqrt(np.maximum(x[0], 0))) / 2], 1)
    settings = {"plant": tank, "reference": {"kind": "constant", "value": 9}, "episodes": 2}
    for policy in ("baseline", "derivative", "observer", "predictive", "truncated", "pid"):
        assert evaluate(policy, OWN, **settings).rmse.max() < 0.01
    with pytest.warns(UserWarning, match=r"linearisation at x=\[9.0\], eta=\[1.5\]"):
        assert evaluate("lqg", OWN, **settings).rmse.max() < 0.01
    with pytest.warns(UserWarning, match="linearisation"):
        radius = spectral_radius("predictive", OWN, plant=Plant(lambda x, u, t: [x[1], 4 * np.sin(x[0]) + u[0]], 2))
    assert radius == pytest.approx(spectral_radius("predictive", FIRST, plant=([[0, 1], [4, 0]], [0, 1])), rel=1e-5)


def test_a_cart_and_pole_needs_neither_law_nor_target():
    def dynamics(x, u, t):
        return [x[2], x[3], u[0], 9.81 * np.sin(x[1]) - np.cos(x[1]) * u[0]]

    plant = Plant(
        dynamics,
        4,
        start_error=0.05,
        defaults={
            "reference": {"amplitude": 0.3},
            "sample_period": 0.04,
            "system_delay": 0.05,
            "computation_delay": {"model_time": 0.0005, "control_time": 0.01},
        },
    )
    assert all(
        evaluate(policy, OWN, episodes=2, plant=plant, actuator_rate=30).rmse.max() < 0.02
        for policy in ("lqr", "predictive")
    )


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [(lambda x, u, t: [x[1], 1 + u[0] ** 2], "no equilibrium"), (lambda x, u, t: [u[0], x[1]], "cannot be stabilised")],
)
def test_a_plant_that_cannot_be_linearised_says_why(dynamics, message):
    for policy in ("predictive", "lqr"):
        with pytest.raises(InputError, match=message):
            evaluate(policy, OWN, plant=Plant(dynamics, 2))
