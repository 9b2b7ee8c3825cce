import pickle

import gymnasium as gym
import numpy as np
import pytest

import delay_gym  # noqa: F401
from delay_gym.compiling import records

ENV = "DelayedDoubleIntegrator-v0"
ALWAYS = {"advance", "_fill_sines", "_cut_fixed_period"}


@pytest.mark.parametrize(
    ("settings", "further"),
    [
        ({}, set()),
        ({"rate_limit": 20}, {"_limit_rate"}),
        ({"measurement_noise": 0.01}, {"_disturb"}),
        ({"disturbance": {"std": 0.1}}, {"_start_forces", "_draw_gust"}),
    ],
)
def test_only_what_the_settings_use_is_compiled(monkeypatch, settings, further):
    asked = set()
    c_function = records.c_function
    monkeypatch.setattr(records, "c_function", lambda each, types: asked.add(each.__name__) or c_function(each, types))
    gym.make(ENV, **settings)
    assert asked == ALWAYS | further


def test_a_pickled_environment_finds_its_stages_again():
    env = gym.make(ENV, jitter=0.15, rate_limit=20, measurement_delay=0.03).unwrapped
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    for action in np.float32([[1], [-1], [0.5], [0], [1]]):
        np.testing.assert_array_equal(twin.step(action)[0], env.step(action)[0])
