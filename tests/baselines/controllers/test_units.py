"""The same problem in other units gives the same loop."""

import numpy as np
import pytest

from baselines.controllers import CONTROLLERS
from delay_gym import LinearPlant, Plant, Settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = 12


def problem(kind, time=1.0, command=1.0, output=1.0, state=1.0):
    """Return the settings in which a second, and 1 of the command, the output and the other state, are these."""
    sizes = np.array([output, state])
    A = np.array([[0, 1], [0 if kind == "integrating" else -1 / 3, -4 / 3]]) * sizes[:, None] / sizes / time
    B = np.array([[0], [2 / 3]]) * sizes[:, None] / command / time
    if kind == "nonlinear":
        cubic = np.array([0, -0.1 * state / output**3 / time])
        plant = Plant(lambda x, eta, t: A @ x + B @ eta + cubic * x[0] ** 3, 2, start_error=0.5 * sizes, compile=False)
    else:
        plant = LinearPlant(A, B, [[1, 0]], start_error=0.5 * output, compile=False)
    sensor = "outputs" if kind == "integrating" else "states"
    settings = Settings(
        plant=plant,
        scored_by="outputs",
        sensor=sensor,
        sample_period=0.2 * time,
        system_delay=(0.3 * time, 0.34 * time),
        computation_delay=0,
        actuator_rate=8 / time,
        duration=24 * time,
        max_command=30 * command,
        max_error=50 * output,
        command_weight=1e-3 / command**2,
        error_weights=([1, 0.1] / sizes**2).tolist() if kind == "nonlinear" else [1 / output**2],
        measurement_noise=0.005 * output if sensor == "outputs" else 0,
        reference={"kind": "step", "initial": 0, "final": output, "start": 0},
    )
    return settings, sizes


def actions(name, kind, **units):
    """Return the actions that answer one seeded run of readings."""
    settings, sizes = problem(kind, **units)
    model = settings.nominal_model
    # Its gains have units, and it designs nothing.
    kp = units.get("command", 1.0) / sizes[0]
    kd = units.get("command", 1.0) / sizes[1] if kind == "nonlinear" else kp * units.get("time", 1.0)
    options = {"kp": kp, "kd": kd} if name == "pd" else {}
    policy = CONTROLLERS[name](settings, options)
    layout = policy._layout
    observation = np.zeros(policy.observation_size)
    observation[layout["reference"].start] = observation[layout["reference_ahead"].start] = sizes[0]
    sent, memory = [], None
    for error in np.random.default_rng(1).normal(0, 0.002, (STEPS, 2)).cumsum(axis=0) - [1, 0]:
        observation[layout["error"]] = (error * sizes)[: model.sensors.count]
        action, memory = policy.predict(observation, memory)
        sent.append(action)
    return np.array(sent)


@pytest.mark.parametrize("kind", ["stable", "integrating", "nonlinear"])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_acts_alike_in_any_units(name, kind):
    if (name, kind) == ("exact_predictive", "nonlinear"):
        pytest.skip("it needs a linear plant")
    generator = np.random.default_rng(list(f"{name} {kind}".encode()))
    sizes = 10 ** (generator.uniform(1, 3, 4) * generator.choice([-1, 1], 4))
    units = dict(zip(("time", "command", "output", "state"), sizes.tolist(), strict=True))
    usual = actions(name, kind)
    assert (np.abs(usual) < 1).any() and usual.any()
    np.testing.assert_allclose(actions(name, kind, **units), usual, atol=0.01 * np.abs(usual).max(), err_msg=str(units))


def actions_on_two_outputs(name, second, noise, **limits):
    """Return the actions that answer one seeded run of readings, where 1 of the second output is `second`."""
    sizes = np.array([1, second])
    settings = Settings(
        plant={
            "num": [[[2], [-1]], [[0.3 * second], [2 * second]]],
            "den": [[[15, 1], [25, 1]], [[20, 1], [10, 1]]],
            "dead_time": [[2, 6], [5, 4]],
        },
        scored_by="outputs",
        sensor="outputs",
        sample_period=1,
        system_delay=0,
        computation_delay=0,
        actuator_rate=np.inf,
        duration=200,
        max_command=30,
        command_weight=1e-3,
        error_weights=(1 / sizes**2).tolist(),
        measurement_noise=(noise * sizes).tolist(),
        reference={"kind": "step", "initial": 0, "final": {"per_output": sizes.tolist()}, "start": 0},
        **limits,
    )
    policy = CONTROLLERS[name](settings, {})
    layout = policy._layout
    observation = np.zeros(policy.observation_size)
    observation[layout["reference"]][:2] = observation[layout["reference_ahead"]][:2] = sizes
    sent, memory = [], None
    for error in np.random.default_rng(1).normal(0, 0.05, (STEPS, 2)).cumsum(axis=0) - 1:
        observation[layout["error"]] = error * sizes
        action, memory = policy.predict(observation, memory)
        sent.append(action)
    return np.array(sent)


@pytest.mark.parametrize("second", [1e-3, 1e3])
@pytest.mark.parametrize("name", ["pid", "smith"])
@pytest.mark.parametrize("task", [{"noise": 0.1}, {"noise": 0.001, "rate_limit": 0.05}], ids=["noisy", "slow"])
def test_one_of_two_outputs_may_have_another_unit(name, second, task):
    usual = actions_on_two_outputs(name, 1.0, **task)
    assert (np.abs(usual) < 1).any() and usual.any()
    np.testing.assert_allclose(actions_on_two_outputs(name, second, **task), usual, atol=0.01 * np.abs(usual).max())
