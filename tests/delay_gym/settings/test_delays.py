"""One way to write a delay, for our environments and the wrappers."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import ENV, make

import baselines
from delay_gym import InputError, Settings
from delay_gym.simulation.simulator import Simulator
from delay_gym.wrappers import DelayAction

TABLE = {"values": [1, 2, 5], "probabilities": [0.3, 0.6, 0.1], "unit": "steps"}
SHARES = {1: 0.3, 2: 0.6, 5: 0.1}


def times(t):
    return {
        "plant": "quadrotor",
        "sensor": "outputs",
        "duration": t(40),
        "system_delay": {"per_input": [t(2), (t(0.5), t(3))]},
        "computation_delay": t(0.5),
        "measurement_delay": {"per_output": [t(1), t(0), t(1.5)]},
        "jitter": {"kind": "lognormal", "median": t(1), "sigma": 0.5, "high": t(4)},
        "computation_jitter": {"kind": "bursty", "calm": t(0.25), "burst": t(1), "share": 0.1, "length": 2},
        "nominal": {"system_delay": t(3)},
        "disturbance": {"size": 1, "start": (t(5), t(9)), "std": 0.1, "correlation_time": t(8)},
        "reference": {"kind": "smooth_step", "start": (t(1), t(3)), "rise_time": t(10)},
    }


def test_every_time_may_be_in_steps_and_then_follows_the_period():
    settings = Settings(**times("{} steps".format), sample_period=0.25)
    assert settings == Settings(**times(lambda steps: steps * 0.25), sample_period=0.25)
    stored = json.loads(json.dumps(settings.given()))
    assert Settings(**stored | {"sample_period": 0.125}) == Settings(**times(lambda n: n / 8), sample_period=0.125)


def drawn_steps(**settings):
    """Return the delays of five commands in each of many episodes."""
    simulator = Simulator(Settings(computation_delay=0, **settings), 4000)
    simulator.reset(range(4000))
    idle = np.zeros((4000, 1))
    delays = []
    for _ in range(5):
        simulator.step(idle, idle.shape)
        delays.append(simulator.now.command_delay / 0.1)
    return np.round(delays, 9)


@pytest.mark.parametrize(
    ("settings", "shares", "stays"),
    [
        ({"system_delay": TABLE}, SHARES, False),
        ({"system_delay": TABLE | {"per": "episode"}}, SHARES, True),
        ({"system_delay": 0, "jitter": TABLE}, SHARES, False),
        ({"system_delay": ("1 step", "2 steps")}, {1: 0.5, 2: 0.5}, True),
        ({"system_delay": TABLE, "jitter": (0, "1 step")}, {1: 0.15, 2: 0.45, 3: 0.3, 5: 0.05, 6: 0.05}, False),
    ],
)
def test_a_table_is_drawn_by_its_probabilities(settings, shares, stays):
    steps = drawn_steps(**settings)
    assert {each: (steps == each).mean() for each in np.unique(steps)} == pytest.approx(shares, abs=0.025)
    assert (steps == steps[0]).all() == stays
    stated = Settings(**settings)
    assert Settings(**json.loads(json.dumps(stated.to_dict()))) == stated


@pytest.mark.parametrize("settings", [{"system_delay": {"low": 0.1, "high": 0.3}}, {"jitter": (0.1, 0.3)}])
def test_a_range_per_step_is_uniform(settings):
    steps = drawn_steps(**{"system_delay": 0} | settings)
    np.testing.assert_allclose(np.quantile(steps, [0, 0.25, 0.5, 1]), [1, 1.5, 2, 3], atol=0.03)


def test_each_input_draws_its_own_whole_steps():
    delay = {"per_input": [("1 step", "2 steps"), TABLE | {"per": "episode"}]}
    envs = gym.make_vec("DelayedQuadrotor-v0", 200, system_delay=delay, reveal=True)
    revealed = envs.reset(seed=0)[0][:, envs.observation_layout["parameters"]][:, :2]
    assert set(map(tuple, np.round(revealed / 0.05, 4).tolist())) == {(a, b) for a in (1, 2) for b in SHARES}


@pytest.mark.parametrize("name", ["lqg", "markov"])
def test_controllers_believe_the_mean_of_a_table(name):
    assert Settings(system_delay=TABLE).nominal_model.system_delay == pytest.approx((0.2,))
    # The least delay and jitter are the same link, on other random numbers.
    same = {"system_delay": "1 step", "jitter": TABLE | {"values": [0, 1, 4]}}
    costs = [
        baselines.evaluate(name, ENV, episodes=100, **each).cost.mean() for each in ({"system_delay": TABLE}, same)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=0.05)


def test_an_environment_scored_at_another_period_keeps_the_steps():
    env = make(system_delay="2 steps", duration=2)
    slower = baselines.evaluate("lqr", env, episodes=2, sample_period=0.25).cost
    assert (
        slower.tolist()
        == baselines.evaluate("lqr", env, episodes=2, sample_period=0.25, system_delay=0.5).cost.tolist()
    )


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"system_delay": "2 steps", "sample_period": "asap"}, "as long as a policy computes"),
        ({"sample_period": "2 steps"}, "cannot be counted in steps"),
        ({"latency_trace": ["2 steps"]}, "cannot be counted in steps"),
        ({"measurement_delay": {"low": 0.1, "high": 0.2}, "sample_period": "asap"}, "episode"),
        ({"computation_delay": (0, 0.01)}, "computation_jitter"),
        ({"jitter": TABLE | {"per": "episode"}}, "is a system_delay"),
        ({"system_delay": {"per_input": [TABLE]}}, "one packet"),
        ({"system_delay": {"per_inptu": [0.1]}}, "did you mean 'per_input'"),
        ({"system_delay": {"kind": "lognormal"}}, "only jitter"),
        ({"nominal": {"system_delay": TABLE}}, "believe in one delay"),
        ({"duration": ("1 step", "9 steps")}, "never drawn"),
        ({"duration": "0 steps"}, "above 0"),
    ],
)
def test_a_form_that_cannot_apply_is_refused_with_the_reason(settings, reason):
    with pytest.raises(InputError, match=f"{next(iter(settings))}.*{reason}"):
        Settings(**settings)


def test_a_wrapper_takes_a_table_as_jitter_without_a_period_and_a_lag_as_a_time():
    env = DelayAction(gym.make("FrozenLake-v1"), 0, link={"jitter": TABLE | {"probabilities": [0, 1, 0]}})
    env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=0)
    assert [env.step(0)[4]["action_age"] for _ in range(4)] == [1, 2, 2, 2]
    with pytest.raises(InputError, match="sample_period"):
        DelayAction(gym.make("FrozenLake-v1"), link={"jitter": (0.01, 0.02)})
    assert DelayAction(gym.make("Pendulum-v1"), lag="100ms").spec.additional_wrappers[-1].kwargs["lag"] == 2
