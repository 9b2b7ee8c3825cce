"""A delay per input, per output and per pair, against sums of step responses in closed form."""

import copy
import json
import pickle
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import COLUMN, COLUMN_DEAD_TIMES, COLUMN_GAINS, COLUMN_LAGS, V2, column_settings, random_actions

import delay_gym
from delay_gym import InputError, LinearPlant

PERIOD = 0.4


def step_response(i, j, rate, time):
    """Of entry (i, j) of the column, behind an actuator of this rate."""
    time = np.maximum(time, 0.0)
    pole = 1 / COLUMN_LAGS[i][j]
    if np.isinf(rate):
        return COLUMN_GAINS[i][j] * -np.expm1(-pole * time)
    return COLUMN_GAINS[i][j] * (1 - (rate * np.exp(-pole * time) - pole * np.exp(-rate * time)) / (rate - pole))


def closed_form(commands, arrivals, dead_time, rates, times):
    """`arrivals` are by (command, input), and `times` by (sample, output). An overtaken command never acts."""
    outputs = np.zeros(times.shape)
    for i, j in np.ndindex(2, 2):
        held = 0.0
        for k, command in enumerate(commands[:, j]):
            if arrivals[k, j] < arrivals[k + 1 :, j].min(initial=np.inf):
                since = times[:, i] - arrivals[k, j] - dead_time[i][j]
                outputs[:, i] += (command - held) * step_response(i, j, rates[j], since)
                held = command
    return outputs


def played(env, actions):
    """The true outputs, the measured ones, and the first observation."""
    first, _ = env.reset(seed=1, options={"state": np.zeros(len(env.reset(seed=1)[1]["state"]))})
    steps = [env.step(action) for action in actions]
    readings = env.unwrapped.simulator._sim.sensor.measured[:2, 0]
    return np.array([step[4]["output"] for step in steps]), np.array([step[0][:2] for step in steps]), readings, first


@pytest.mark.parametrize("seed", range(12))
def test_delays_per_input_output_and_pair_match_the_closed_form(seed):
    random = np.random.default_rng(seed)
    # Some cases fall on whole periods, where rounding decides.
    draw = (
        (lambda size: PERIOD * random.integers(0, 6, size))
        if seed % 4 == 3
        else lambda size: random.uniform(0, 3, size)
    )
    dead_time, inputs, outputs = draw((2, 2)) * (seed != 0), draw(2) * (seed != 1), draw(2) * (seed != 2)
    rates = [2.0, np.inf if seed % 2 else 0.7]
    trace = random.uniform(0, 1.5, 40) * (seed >= 6)
    trace[random.random(40) < 0.2 * (seed >= 9)] = np.inf
    link = {"latency_trace": {"delays": [None if np.isinf(x) else x for x in trace], "start": 0}} if seed >= 6 else {}
    settings = column_settings(
        plant=COLUMN | {"dead_time": dead_time},
        system_delay={"per_input": inputs},
        measurement_delay={"per_output": outputs},
        actuator_rate={"per_input": rates},
        computation_delay=0.1,
        reference="constant",
        max_error=None,
        **link,
    )
    actions = random_actions(40, 2, seed, 1.0).clip(-1, 1)
    true, seen, last_readings, _ = played(gym.make(V2, **settings), actions)
    arrivals = (PERIOD * np.arange(40) + 0.1 + trace)[:, None] + inputs
    times = PERIOD * np.arange(1, 41)[:, None] + np.zeros(2)
    np.testing.assert_allclose(true, closed_form(actions.astype(float), arrivals, dead_time, rates, times), atol=1e-12)
    late = closed_form(actions.astype(float), arrivals, dead_time, rates, times - outputs)
    np.testing.assert_allclose(last_readings, late[-1], atol=1e-12)
    np.testing.assert_allclose(seen, late, atol=1e-6)


def test_delays_drawn_per_input_are_the_revealed_ones():
    env = gym.make(
        V2, **column_settings(system_delay={"per_input": [(0, 2), (1, 3)]}, reveal=True, reference="constant")
    )
    actions = random_actions(40, 2, 0, 0.2)
    true, _, _, first = played(env, actions)
    delays = first[env.unwrapped.observation_layout["parameters"]][:2]
    assert 0 < delays[0] < 2 and 1 < delays[1] < 3 and abs(delays[1] - delays[0] - 1) > 0.01
    arrivals = PERIOD * np.arange(40)[:, None] + delays
    times = PERIOD * np.arange(1, 41)[:, None] + np.zeros(2)
    np.testing.assert_allclose(true, closed_form(actions, arrivals, COLUMN_DEAD_TIMES, [np.inf] * 2, times), atol=1e-6)


@pytest.mark.parametrize("observation", ["augmented", "predicted"])
def test_one_dead_time_is_that_much_system_delay(observation):
    tank = control.tf(2, [12, 1])
    shared = {"observation": observation, "disturbance": {"kind": "step", "size": 0.3, "start": 1.03}, "jitter": 0.3}
    inside = gym.make(V2, plant=LinearPlant(tank, dead_time="730ms"), system_delay=0.1, **shared)
    outside = gym.make(V2, plant=tank, system_delay=0.83, **shared)
    np.testing.assert_allclose(inside.reset(seed=3)[0], outside.reset(seed=3)[0], atol=1e-6)
    for action in random_actions(30):
        np.testing.assert_allclose(inside.step(action)[0], outside.step(action)[0], atol=1e-6)


def test_inputs_may_share_an_integrator_but_outputs_with_different_dead_times_may_not():
    level = LinearPlant({"A": [[0]], "B": [[1, -2]], "C": [[1]]}, dead_time=[[1, 2.5]])
    assert level.states == 1
    with pytest.raises(InputError, match="per_output"):
        LinearPlant([[0]], [[1]], [[1], [2]], dead_time=[[1], [2]])


@pytest.mark.parametrize("observation", ["measured", "augmented", "predicted", "state"])
def test_a_batch_and_a_copy_equal_the_single_environment(observation):
    settings = column_settings(
        measurement_delay={"per_output": [0.3, 1]},
        measurement_noise=0.01,
        jitter=1,
        duration=6,
        observation=observation,
    )
    single, batch = gym.make(V2, **settings), gym.make_vec(V2, 3, autoreset_mode="SameStep", **settings)
    check_env(single.unwrapped, skip_render_check=True)
    single.reset(seed=7)
    batch.reset(seed=5)
    for step, action in enumerate(random_actions(40, 2, size=0.1)):
        single = {9: copy.deepcopy, 19: lambda env: pickle.loads(pickle.dumps(env))}.get(step, lambda env: env)(single)
        seen, _, _, truncated, info = single.step(action)
        if truncated:
            seen, info = single.reset()
        all_seen, *_, infos = batch.step(np.tile(action, (3, 1)))
        np.testing.assert_allclose(all_seen[2], seen, atol=1e-6)
        assert (infos["output"][2] == info["output"]).all()


def test_the_settings_are_plain_json():
    settings = delay_gym.Settings(
        **column_settings(system_delay={"range": [1, 3]}, nominal={"plant": COLUMN | {"dead_time": 2}}),
        sensor="outputs",
        measurement_delay={"per_output": [0, "500ms"]},
    )
    assert delay_gym.Settings(**json.loads(json.dumps(settings.to_dict()))) == settings


def test_a_pair_of_delays_on_two_inputs_is_warned_of_until_it_is_called_a_range():
    with pytest.warns(UserWarning, match=r'per_input": \[1.0, 3.0\]'):
        gym.make(V2, **column_settings(system_delay=[1, 3]))
    with warnings.catch_warnings(action="error"):
        assert gym.make(V2, **column_settings(system_delay={"range": [1, 3]})).unwrapped.settings.system_delay == (1, 3)
        gym.make("delay_gym:DelayedQuadrotor-v0", scenario="uncertain")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": COLUMN | {"dead_time": [1, 3]}}, "a row for each of the 2 output"),
        ({"plant": COLUMN | {"dead_time": [[1, 3], [-7, 3]]}}, "dead_time=-7"),
        ({"system_delay": {"per_input": [1]}}, "a list of 2"),
        ({"measurement_delay": {"per_output": [1, (1, 2)]}}, "never drawn"),
        ({"measurement_delay": {"per_output": [1, 2]}, "sensor": "states"}, 'needs sensor="outputs"'),
        ({"measurement_noise": [1, 1, 1, 1]}, "one for each of the outputs"),
        ({"parameters": {"gain": 2}}, "the plant has none"),
        ({"nominal": {"plant": control.tf(1, [1, 1])}}, "has 1 input"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(V2, **column_settings(**settings))
