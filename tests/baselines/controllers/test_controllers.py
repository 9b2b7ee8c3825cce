import itertools
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, ENV, MODES, closed_loop, make, sine, table
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from baselines import evaluate, make_policy
from baselines.controllers import CONTROLLERS
from delay_gym import InputError, Plant
from delay_gym.plants import pendulum

UNLIMITED = {"max_command": 1e6, "max_error": None}


@pytest.mark.parametrize("row", table("closed_loop.csv"))
def test_closed_loop_reference_in_every_mode(row):
    options = {key: row[key] for key in ("order", "steps", "gamma") if row[key]}
    settings = {
        key: row[key] for key in ("system_delay", "computation_delay", "sample_period", "actuator_rate", "gain")
    }
    for mode in MODES:
        scores = evaluate(
            row["controller"],
            episodes=1,
            options=options,
            state=[0, 0, 0],
            observation=mode,
            reference=sine(row["omega"]),
            **settings,
            **UNLIMITED,
        )
        assert scores.rmse[0] == pytest.approx(float(row["rmse"]), rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("env_id", BUILT_IN[:2])
def test_orders_of_convergence(env_id, order):
    env = gym.make(env_id, computation_delay=0, system_delay=0.23, actuator_rate=5)
    nominal, start, command, errors = (
        env.settings.nominal_model,
        np.array([[0.3], [-0.2], [0.1]]),
        np.full((1, 1), 1.5),
        [],
    )
    exact = nominal.flow(start, command, nominal.delay, nominal.rates, 1.0, 0.0, np.zeros(1))
    for steps in (24, 48):
        policy = make_policy("predictive", env, order=order, steps=steps)
        errors.append(
            np.linalg.norm(policy.forecast(start, np.tile(command, (policy.ages, 1, 1)), np.zeros(1)) - exact)
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_a_step_size_ends_with_a_partial_step():
    def cost(name, **options):
        return evaluate(name, episodes=3, options=options, computation_delay=0.025).cost

    np.testing.assert_allclose(cost("predictive", step_size=0.00203), cost("exact_predictive"), rtol=1e-5)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_evaluate_policy_takes_a_controller_and_its_memory_restarts_per_row(name):
    """Episodes end at different steps here, and evaluate_policy never clears the state."""
    settings = {"max_error": 0.4, "duration": 2, "computation_delay": 0.025}
    vector = make_vec_env(ENV, 4, seed=0, env_kwargs=settings)
    returns, lengths = evaluate_policy(make_policy(name, vector), vector, 12, return_episode_rewards=True)
    expected = []
    for slot in range(4):
        env = make(**settings)
        for seed in (slot, None, None):
            expected.append(sum(info["reward"] for info in closed_loop(env, make_policy(name, env), seed)[1:]))
    assert len(set(lengths)) > 1
    np.testing.assert_allclose(sorted(returns), sorted(expected), rtol=1e-5, atol=1e-5)


def test_predict_changes_nothing_that_it_is_given():
    env = make()
    policy, observation = make_policy("lqg", env), env.reset(seed=0)[0]
    state = policy.predict(observation)[1]
    before = state[0].copy()
    np.testing.assert_equal(policy.predict(observation, state), policy.predict(observation, state))
    np.testing.assert_array_equal(state[0], before)


def test_dropping_the_state_is_loud():
    env = make()
    policy, observation = make_policy("predictive", env), env.reset(seed=0)[0]
    policy.predict(observation)
    with pytest.warns(UserWarning, match="without its state"):
        policy.predict(observation)


@pytest.mark.parametrize("rate", [12, 30])
def test_the_luenberger_observer_converges_at_its_rate(rate):
    def estimation_errors(**options):
        env, state, errors = make(reference="constant"), None, []
        policy, (observation, info) = make_policy("observer", env, **options), env.reset(options={"state": [0, 0, 2]})
        for _ in range(4):
            action, state = policy.predict(observation, state)
            errors.append(info["state"][2] - state[0][0, -1])
            observation, _, _, _, info = env.step(action)
        return errors

    np.testing.assert_allclose(estimation_errors(), 2 * np.exp(-0.5 * np.arange(4)), atol=1e-6)
    np.testing.assert_allclose(
        estimation_errors(observer="luenberger", observer_rate=rate), 2 * np.exp(-0.1 * rate * np.arange(4)), atol=1e-5
    )


@pytest.mark.parametrize(("order", "limit"), [(1, 2.0), (2, 2.0), (3, 2.5127), (4, 2.7853)])
def test_warning_outside_the_stability_region(order, limit):
    for factor in (0.99, 1.01):
        with warnings.catch_warnings(record=True, action="always") as caught:
            make_policy("predictive", make(actuator_rate=factor * limit / 0.225), order=order, steps=1)
        assert ["stability region" in str(each.message) for each in caught] == [True] * (factor > 1)


@pytest.mark.parametrize("name", ["predictive", "exact_predictive", "lqr", "lqg"])
def test_a_late_measurement_is_covered(name):
    late, prompt = (evaluate(name, episodes=5, measurement_delay=lateness).rmse.mean() for lateness in (0.27, 0))
    assert late < 1.3 * prompt


@pytest.mark.parametrize("name", CONTROLLERS)
def test_no_lag_is_the_limit_of_a_short_one(name):
    gains = {"kp": 1, "ki": 0.2, "kd": 1.5}
    options = {"predictive": {"steps": 1000}, "pid": gains, "smith": gains}.get(name, {})
    costs = [
        evaluate(name, episodes=2, options=options, actuator_rate=rate, computation_delay=0.025).cost
        for rate in ("inf", 5000)
    ]
    np.testing.assert_allclose(*costs, rtol=0.02)


def test_lqr_is_python_controls_regulator_of_the_delay_augmented_state():
    plant = control.c2d(control.ss([[0, 1, 0], [0, 0, 1], [0, 0, -5]], [[0], [0], [5]], np.eye(3), 0), 0.1)
    A = np.block([[plant.A, np.zeros((3, 1)), plant.B], [np.zeros((1, 5))], [np.eye(1, 5, 3)]])
    gain = control.dlqr(A, np.eye(5, 1, -3), np.diag([1, 0.1, 0, 0, 0]), 0.001)[0]
    env = make(computation_delay=0, reference="constant", max_command=100)
    infos, sent = closed_loop(env, make_policy("lqr", env)), [0, 0]
    for before, after in itertools.pairwise(infos[:31]):
        assert 100 * after["action"][0] == pytest.approx(-(gain @ [*before["state"], sent[-1], sent[-2]])[0], abs=1e-4)
        sent.append(100 * after["action"][0])


def test_lqg_removes_the_offset_of_a_constant_force():
    lqr, lqg = (evaluate(name, episodes=3, disturbance=0.5, reference="constant").rmse.max() for name in ("lqr", "lqg"))
    assert lqr > 0.05 and lqg < 1e-4


@pytest.mark.parametrize("env_id", BUILT_IN[1:])
def test_prediction_cuts_the_error_of_nonlinear_plants_to_a_third(env_id):
    baseline, predictive = (evaluate(name, env_id, episodes=20) for name in ("baseline", "predictive"))
    assert not baseline.diverged.any() and predictive.rmse.mean() < baseline.rmse.mean() / 3


@pytest.mark.parametrize("name", ["derivative", "observer", "predictive", "truncated"])
def test_a_users_plant_with_a_numerical_derivative_gets_the_same_controllers(name):
    plant = Plant(lambda x, eta, t: [x[1], eta[0]], 2, controller=lambda e, r, t: r[2] - e[0] - 2 * e[1])
    own, built_in = (evaluate(name, episodes=2, gain=0.7, duration=4, **each).cost for each in ({"plant": plant}, {}))
    np.testing.assert_allclose(own, built_in, rtol=1e-6)


def test_a_law_that_depends_on_time_is_given_the_arrival_time():
    plant = Plant(lambda x, eta, t: eta + np.sin(t), 1, controller=lambda e, r, t: r[1] - 2 * e[0] - np.sin(t))
    assert (
        evaluate("predictive", plant=plant, episodes=1, duration=10, measurement_delay=0.15, reference="constant").rmse[
            0
        ]
        < 0.025
    )


def test_several_inputs_with_their_own_rates():
    options = {"gamma": [10, 25], "observer": "luenberger"}
    scores = evaluate("predictive", BUILT_IN[2], episodes=3, options=options, actuator_rate={"per_input": [10, 20]})
    assert scores.rmse.max() < 0.05


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make_policy("predictiv", make()), "did you mean 'predictive'"),
        (lambda: make_policy("pd", make(), k1=1), "unknown pd option 'k1'"),
        (lambda: make_policy("baseline", make(), k1=np.nan), "k1=nan"),
        (lambda: make_policy("predictive", make(), steps=10**9), "steps"),
        (lambda: make_policy("predictive", make(), step_size=1e-9), "step_size"),
        (lambda: make_policy("predictive", make(computation_delay={"order": 1, "steps": 2}), order=4), "charges for"),
        (lambda: make_policy("exact_predictive", make(plant=pendulum.PLANT)), "needs a linear plant"),
        (lambda: make_policy("lqr", gym.make("Pendulum-v1")), "an environment of delay_gym"),
        (lambda: make_policy("lqr", gym.wrappers.NormalizeObservation(make())), "a wrapper changes"),
        (lambda: make_policy("lqr", make()).predict(np.zeros(3)), "shape"),
        (lambda: make_policy("lqr", make()).predict(np.full(14, np.nan)), "NaN"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
