"""`adaptive_mpc` finds what was drawn and plans on it, and nonlinear plans get out of poor first guesses."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import closed_loop

from baselines import evaluate, export, make_policy, suite_tasks
from baselines.controllers.linear_model import LinearModel
from baselines.controllers.optimal.riccati import Regulator
from delay_gym import InputError, Plant

pytestmark = pytest.mark.filterwarnings("ignore:.*works on the plant's linearisation")
OWN = "delay_gym:DelayedPlant-v2"
IDEAL = {"computation_delay": 0, "actuator_rate": "inf"}
LAG = IDEAL | {"plant": control.tf(1, [10, 1]), "sample_period": 0.5, "system_delay": 3, "duration": 100}
STEP = {"kind": "step", "initial": 0, "final": 1}


def cart(x, eta, t, drag, second, metre, newton):
    speed = x[1] * second / metre
    return [x[1], (eta[0] / newton - drag * np.tanh(speed)) * metre / second**2]


def tanks(x, u, t):
    upper, lower = np.sqrt(np.maximum(x[0], 0)), np.sqrt(np.maximum(x[1], 0))
    return [(u[0] - 0.5 * upper) / 10, (0.5 * upper - 0.4 * lower) / 15]


def cart_settings(second=1.0, metre=1.0, newton=1.0):
    """Return one task, in units of which so many make a second, a metre and a newton."""
    parameters = {"drag": 1.0, "second": second, "metre": metre, "newton": newton}
    return {
        "plant": Plant(cart, 2, parameters=parameters, start_error=(0.5 * metre, 0.5 * metre / second)),
        "parameters": {"drag": (0.0, 2.0)},
        "gain": (0.7, 1.3),
        "disturbance": {"std": 0.02 * newton, "correlation_time": second},
        "measurement_noise": [0.002 * metre, 0.002 * metre / second],
        "reference": {"kind": "sine", "amplitude": metre, "omega": 1 / second},
        "sample_period": 0.1 * second,
        "system_delay": 0.23 * second,
        "computation_delay": 0,
        "actuator_rate": 5 / second,
        "duration": 4 * second,
        "max_command": 4 * newton,
        "max_error": None,
        "error_weights": (1 / metre**2, 0.1 * (second / metre) ** 2),
        "command_weight": 0.001 / newton**2,
    }


def test_it_finds_the_drawn_gain_and_parameter():
    env = gym.make(OWN, **cart_settings())
    policy = make_policy("adaptive_mpc", env)
    observation, state = env.reset(seed=1)[0], None
    for _ in range(40):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
    # After x and η come the load and the gust.
    gain, drag = state[0][0, -policy.estimator.memory_rows :][5:7]
    truth = env.unwrapped.simulator.now
    assert (gain, drag) == pytest.approx((truth.gain.item(), truth.parameters[0].item()), abs=0.06)


def test_other_units_give_the_same_loop():
    second, metre, newton = 10 ** np.random.default_rng(0).uniform(-2, 2, 3)
    usual, other = (
        evaluate("adaptive_mpc", OWN, episodes=2, **cart_settings(*units)).cost
        for units in ((), (second, metre, newton))
    )
    np.testing.assert_allclose(other / second, usual, rtol=2e-3)


@pytest.mark.parametrize("more", [{}, {"chunk": {"length": 12, "every": 2}}, {"rate_limit": 0.3, "deadband": 0.1}])
def test_a_drawn_gain_and_a_load_leave_no_offset(more):
    env = gym.make(OWN, **LAG | more, gain=(0.5, 2), disturbance=(-0.3, 0.3), reference=STEP, command_weight=1e-6)
    for seed in range(2):
        assert abs(closed_loop(env, make_policy("adaptive_mpc", env), seed)[-1]["error"][0]) < 1e-3


def test_the_command_for_a_gust_is_python_controls():
    settings = LAG | {"system_delay": 0, "command_weight": 0.1, "reference": STEP}
    nominal = gym.make(OWN, **settings).unwrapped.settings.nominal_model
    a = np.exp(-0.05)
    A, B = np.array([[a, 1 - a], [0, 0.7]]), np.array([[1 - a], [0]])
    gain = control.dlqr(A, B, np.diag([1.0, 0]), 0.1)[0]
    regulator = Regulator(LinearModel(nominal), 1.0, 1.0, 0.0, nominal.rates)
    assert regulator.on_fading_force(0.7).item() == pytest.approx(-gain[0, 1])


@pytest.mark.parametrize(
    ("name", "tuned", "lead"),
    [
        ("friction", {"effort": 0.9, "damping": 0.9, "force_noise": 0.01, "command_noise": 0.03, "drift": 0.3}, 0.9),
        ("slow", {"damping": 0.1, "force_noise": 1.0, "effort": 0.333}, 0.97),
    ],
)
def test_it_beats_a_tuned_mpc(name, tuned, lead):
    env_id, settings = suite_tasks("v2")[name]
    played = settings | {"episodes": 20, "split": "validation", "duration": 10}
    ours, theirs = (
        evaluate("adaptive_mpc", env_id, **played),
        evaluate("mpc", env_id, options=tuned, **played),
    )
    assert np.mean(ours.cost / theirs.cost) < lead


def test_a_first_guess_from_the_grid_swings_the_pendulum_up():
    env_id, settings = suite_tasks("v2")["swing-up"]
    hanging = settings | {"episodes": 1, "state": [np.pi, 0, 0], "duration": 5}
    stuck, swung = (evaluate("mpc", env_id, options={"first_guess": each}, **hanging) for each in ("target", "grid"))
    assert swung.rmse[0] < 0.5 < 2 < stuck.rmse[0]


def test_the_grid_is_refused_for_many_states():
    with pytest.raises(InputError, match=r"first_guess.*at most 3 states"):
        make_policy("mpc", gym.make("delay_gym:DelayedQuadrotor-v0"), first_guess="grid")


def test_after_a_step_mpc_is_no_worse_than_lqr_on_two_tanks():
    settings = IDEAL | {
        "plant": Plant(tanks, 2, tracked=[1], trim=0.4, start_error=0.1),
        "reference": {"kind": "step", "initial": 1, "final": 2, "start": 10},
        "sample_period": 1,
        "system_delay": 3,
        "duration": 60,
        "command_range": (0, 10),
        "command_weight": 1e-5,
    }
    planned, regulated = (evaluate(name, OWN, episodes=1, **settings).cost[0] for name in ("mpc", "lqr"))
    assert planned <= regulated


def test_it_says_that_it_does_not_estimate_the_delay():
    with pytest.warns(UserWarning, match="use 'adaptive' or 'imm'"):
        make_policy("adaptive_mpc", gym.make(OWN, **LAG | {"system_delay": (1, 5)}))


def test_it_is_not_exported_as_if_it_were_mpc(tmp_path):
    with pytest.raises(InputError, match="cannot be exported: its law is not linear"):
        export("adaptive_mpc", env=gym.make(OWN, **LAG), out=tmp_path / "law.c")


def leaking_tank(x, eta, t, leak):
    return [(eta[0] - leak * np.sqrt(np.maximum(x[0], 0))) / 5]


def test_detuning_leaves_no_offset_whatever_the_drawn_parameter():
    plant = Plant(leaking_tank, 1, parameters={"leak": 1.0}, trim=1)
    task = {"plant": plant, "parameters": {"leak": (0.7, 1.3)}, "command_range": (0, 4), "duration": 150}
    task |= {"reference": STEP | {"initial": 1, "final": 2}}
    result = evaluate("adaptive_mpc", OWN, episodes=4, options={"effort": 3000}, **LAG | task)
    assert result.rmse.max() < 5e-3
