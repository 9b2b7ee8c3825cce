"""Outputs in place of states, named parameters, and a model that is wrong."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, V2, random_actions
from scipy.integrate import solve_ivp

from delay_gym import InputError, LinearPlant, Plant, Settings


def spring(x, eta, t, mass, stiffness):
    return [x[1], (eta[0] - stiffness * x[0] - x[0] ** 3 + np.where(t > 0.33, 0.5, 0.0)) / mass]


SPRING = Plant(
    spring, 2, output=lambda x: [x[0], np.tanh(x[0] + x[1])], parameters={"mass": 1.0, "stiffness": 2.0}, trim=-0.5
)
NO_LAG = {"actuator_rate": "inf", "computation_delay": 0, "max_error": None}


def test_each_environment_moves_by_its_own_draws_as_scipy_does():
    ranges = {"stiffness": (1, 3), "mass": (0.5, 2)}
    late = {"per_output": [0.05, 0]}
    envs = gym.make_vec(
        V2, 5, plant=SPRING, parameters=ranges, reveal=True, system_delay=0, measurement_delay=late, **NO_LAG
    )
    first, info = envs.reset(seed=0)
    drawn = envs.unwrapped.simulator.now.parameters.T.copy()
    np.testing.assert_allclose(first[:, -2:], drawn, rtol=1e-6)
    assert len(np.unique(drawn)) == 10 and (drawn >= [0.5, 1]).all() and (drawn <= [2, 3]).all()
    for _ in range(8):
        seen, *_, last = envs.step(np.full((5, 1), 0.25))
    for i, (mass, stiffness) in enumerate(drawn):
        x = info["state"][i, :2]
        path = []
        for span in (0, 0.33), (0.33, 0.75), (0.75, 0.8):
            given = [0.75], np.mean(span), mass, stiffness
            x = solve_ivp(lambda t, x, *given: spring(x, *given), span, x, args=given, rtol=1e-11, atol=1e-12).y[:, -1]
            path.append(x)
        np.testing.assert_allclose(last["output"][i], [x[0], np.tanh(x.sum())], atol=1e-8)
        np.testing.assert_allclose(seen[i, 0] + seen[i, 2], path[1][0], atol=1e-6)
    assert (envs.reset()[0][:, -2:] != first[:, -2:]).all()


def test_other_values_of_parameters_share_the_compiled_code():
    plants = [Settings(plant=SPRING, parameters={"mass": mass}).nominal_model.plant for mass in (0.7, (2, 4))]
    assert [plant.parameters["mass"] for plant in plants] == [0.7, 3]
    assert plants[0].dynamics.function is plants[1].dynamics.function is SPRING.dynamics.function
    assert SPRING.dynamics.function.code() is not None


@pytest.mark.parametrize(("env", "measured"), list(zip(BUILT_IN, [1, 1, 3], strict=True)))
@pytest.mark.parametrize("observation", ["measured", "augmented", "predicted"])
def test_nothing_of_the_hidden_state_is_observed(env, measured, observation):
    made = gym.make(env, sensor="outputs", observation=observation)
    seen, info = made.reset(seed=0)
    np.testing.assert_array_equal(info["output"], info["state"][:measured])
    other = info["state"].copy()
    other[measured:] += 0.3
    np.testing.assert_array_equal(made.reset(seed=0, options={"state": other})[0], seen)


def test_noise_is_per_output_in_any_realisation():
    tank = control.tf(2, [120, 1])
    errors = []
    for plant in tank, control.ss(tank):
        seen, info = gym.make_vec(V2, 4000, plant=plant, reference="constant", measurement_noise=0.5).reset(seed=0)
        errors.append(seen[:, 0] - info["output"][:, 0])
    assert errors[0].std() == pytest.approx(0.5, rel=0.03)
    np.testing.assert_allclose(*errors, atol=1e-6)


def test_further_rows_of_c_are_further_sensors_and_an_angle_is_taken_the_short_way():
    plant = LinearPlant([[0, 1], [0, -1]], [[0], [1]], [[1, 0], [0, 3]], angles=[0])
    seen, info = gym.make(V2, plant=plant, reference="constant").reset(options={"state": [6.0, 2.0, 0.0]})
    np.testing.assert_allclose(info["output"], [6, 6])
    np.testing.assert_allclose(seen[:2], [6 - 2 * np.pi, 6], atol=1e-6)


@pytest.mark.parametrize("observation", ["augmented", "predicted"])
def test_a_wrong_model_leaves_the_task_as_it_is(observation):
    shared = {"plant": control.tf(1, [1, 3, 3, 1]), "reference": {"kind": "step", "initial": 2, "final": 3}}
    wrong = {"plant": LinearPlant(control.tf(1.3, [2, 1]), dead_time=1)}
    right, believed = (gym.make(V2, nominal=each, observation=observation, **shared) for each in ({}, wrong))
    right.reset(seed=0)
    believed.reset(seed=0)
    for action in random_actions(30):
        one, other = right.step(action), believed.step(action)
        assert one[1] == other[1] and one[0][0] == pytest.approx(other[0][0], abs=1e-6)


def test_with_the_state_measured_its_error_is_from_the_models_target():
    truth, model = (LinearPlant([[-1, 1], [0, -2]], [[0], [1]], [[1, 0]]), LinearPlant([[-3, 1], [0, -2]], [[0], [1]]))
    reference = {"kind": "constant", "value": 1}
    env = gym.make(V2, plant=truth, nominal={"plant": model}, sensor="states", reference=reference)
    seen, info = env.reset(options={"state": [1, 1, 0]})
    np.testing.assert_allclose([info["error"], seen[:2]], [[0, 0], [0, -2]], atol=1e-6)
    with pytest.raises(InputError, match='sensor="outputs"'):
        gym.make(V2, plant=truth, nominal={"plant": control.tf(1, [1, 1])}, sensor="states")


def test_policies_are_told_the_ranges_or_the_nominal_values_and_never_the_rest():
    nominal = Settings(
        plant=SPRING, parameters={"mass": (1, 3), "stiffness": (4, 5)}, nominal={"parameters": {"stiffness": 1}}
    ).nominal_model
    assert dict(nominal.plant.parameters) == {"mass": 2, "stiffness": 1}
    assert dict(nominal.uncertainty.parameters) == {"mass": (1, 3)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Plant(lambda x, eta, t: -x, 1, parameters={"mass": 1}), r"must take \(x, eta, t, mass\)"),
        (lambda: Plant(lambda x, eta, t: -x, 1, output=[0]), "a function h"),
        (lambda: Plant(lambda x, eta, t: -x, 1, output=lambda x: x[3]), "shape"),
        (lambda: Settings(plant=SPRING, parameters={"mas": 1}), "did you mean 'mass'"),
        (lambda: Settings(plant=SPRING, nominal={"parameters": {"mass": (2, 1)}}), "nominal.parameters.mass"),
        (lambda: LinearPlant([[0]], [[1]], parameters={"a": 1}), "as a Plant"),
    ],
)
def test_bad_descriptions_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
