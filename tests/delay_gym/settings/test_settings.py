import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, make

from delay_gym import ComputationModel, InputError, Settings
from delay_gym.settings import NAMES
from delay_gym.settings.scenarios import SCENARIOS


@pytest.mark.parametrize("value", [-1.0, float("nan"), "soon", [1, 2, 3]])
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"disturbance", "latency_trace"}))
def test_every_setting_refuses_nonsense_by_name(name, value):
    with pytest.raises(InputError, match=name):
        make(**{name: value})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sytem_delay": 0.1}, "did you mean 'system_delay'"),
        ({"reference": {"omeg": 1}}, "did you mean 'omega'"),
        ({"scenario": "wirless"}, "did you mean 'wireless'"),
        ({"computation_delay": 0.11}, "computation_delay=0.11 .* at most sample_period=0.1"),
        ({"computation_delay": {"order": 4, "steps": 4}}, r"step_size must be in \[0.08, 0.245\].* steps from 1 to 3"),
        ({"computation_delay": {"order": 4, "step_size": 0.3}}, "infeasible"),
        ({"computation_delay": {"order": 5, "steps": 1}}, "order=5"),
        ({"system_delay": 1e9}, "system_delay.*limit"),
        ({"sample_period": 1e-12, "computation_delay": 0}, "sample_period=1e-12"),
        ({"system_delay": (0.3, 0.1)}, "low <= high"),
        ({"disturbance": float("nan")}, "disturbance"),
        ({"gain": True}, "gain"),
    ],
)
def test_messages(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings)


@pytest.mark.parametrize("settings", [{"num_envs": 10**9}, {"num_envs": 10**6, "system_delay": 900}])
def test_huge_batches_are_refused(settings):
    with pytest.raises(InputError, match="num_envs"):
        gym.make_vec(ENV, **settings)


@pytest.mark.parametrize("value", ["200ms", "0.2s", "2e-1", " 200 ms", np.float32(0.2), np.float64(0.2), (0.2, 0.2)])
def test_ways_to_write_a_time(value):
    assert Settings(system_delay=value, duration=np.int64(20)) == Settings()


def test_settings_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Settings().gain = 2


def test_computation_model():
    assert Settings(computation_delay=ComputationModel(1, 15)).computation_time == 0.1
    assert Settings(computation_delay=ComputationModel(4, 3), sample_period="asap").period == pytest.approx(0.085)
    delay = ComputationModel(2, step_size=0.07, overhead=0.001).delay(0.2)
    assert delay == pytest.approx((delay + 0.2) / 0.07 * 0.011 + 0.025)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_is_its_settings_and_can_be_overridden(name):
    assert Settings(scenario=name, system_delay=0.123) == Settings(**SCENARIOS[name] | {"system_delay": 0.123})
