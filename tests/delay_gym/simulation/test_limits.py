"""The limits, against an environment without them whose commands and costs are worked out beside it."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import COLUMN, ENV, V2, make, random_actions

from delay_gym import InputError, Plant, Settings

LIMITS = {"rate_limit": 8, "deadband": 0.3, "move_weight": 0.2, "output_range": (-0.3, 0.4), "violation_weight": 7}
SPRING = Plant(lambda x, eta, t: [x[1], eta[0] - np.sin(x[0])], 2)
PAIR = {"plant": COLUMN, "sample_period": 0.8, "rate_limit": [1, np.inf], "deadband": [0, 0.4], "move_weight": [2, 1]}
WORLDS = {
    "fixed": (ENV, {}),
    "random": (ENV, {"jitter": 0.3, "loss": 0.2, "measurement_delay": 0.13}),
    "predicted": (ENV, {"observation": "predicted"}),
    "nonlinear": (V2, {"plant": SPRING, "sensor": "states", "observation": "predicted", "command_range": (-2, 6)}),
    "two inputs": (V2, PAIR),
}


@pytest.mark.parametrize("world", WORLDS)
def test_a_limited_environment_is_a_free_one_with_other_commands(world):
    env_id, settings = WORLDS[world]
    settings = LIMITS | settings | {"max_error": None, "command_weight": 0.01}
    limited = gym.make(env_id, **settings).unwrapped
    free = gym.make(env_id, **{name: value for name, value in settings.items() if name not in LIMITS}).unwrapped
    model = free.settings.nominal_model
    centre, reach, trim = (each[:, 0] for each in (model.centre, model.reach, model.trim))
    move, band = model.period * np.array(settings["rate_limit"]), np.array(settings["deadband"])
    limited.reset(seed=3), free.reset(seed=3)
    before = trim
    for action in random_actions(20, len(trim)):
        sent = np.clip(centre + reach * action, before - move, before + move)
        felt = trim + np.sign(sent - trim) * np.maximum(np.abs(sent - trim) - band, 0)
        seen, *_, info = limited.step(action)
        expected, *_, plain = free.step((felt - centre) / reach)
        np.testing.assert_allclose(info["state"], plain["state"], atol=1e-9)
        outputs = model.plant.output @ info["state"][: model.plant.states]
        more = np.sum(settings["move_weight"] * (sent - before) ** 2) + 7 * np.sum(
            (outputs - outputs.clip(-0.3, 0.4)) ** 2
        )
        assert info["cost"] == pytest.approx(
            plain["cost"] + more + 0.01 * np.sum((sent - trim) ** 2 - (felt - trim) ** 2)
        )
        np.testing.assert_allclose(seen[limited.observation_layout["commands"]][: len(trim)], sent, atol=1e-6)
        for name in free.observation_layout.keys() - {"commands"}:
            np.testing.assert_allclose(
                seen[limited.observation_layout[name]], expected[free.observation_layout[name]], atol=1e-5
            )
        before = sent


def test_the_latest_command_is_observed_without_any_delay():
    env = make(system_delay=0, computation_delay=0, rate_limit=2).unwrapped
    env.reset(seed=0)
    assert env.step(np.ones(1))[0][env.observation_layout["commands"]] == pytest.approx([0.2])


@pytest.mark.parametrize("starts", ["observation", "arrival"])
@pytest.mark.parametrize(("length", "every"), [(8, 1), (8, 3), (6, 4), (5, 5), (5, 7)])
def test_what_chunks_play_keeps_the_rate_limit_and_pays_for_its_moves(length, every, starts):
    chunk = {"length": length, "every": every, "starts": starts}
    free = {"error_weights": 0, "command_weight": 0, "max_error": None}
    simulator = make(chunk=chunk, rate_limit=3, move_weight=2, **free).unwrapped.simulator
    simulator.reset([0])
    played, costs = [0.0], []
    for action in np.random.default_rng(0).uniform(-1, 1, (15, length, 1)):
        for _ in simulator.decide(action, action.shape):
            played.append(simulator.charged_command().item())
            costs.append(simulator.now.cost.item())
    assert np.abs(np.diff(played)).max() == pytest.approx(0.3)
    np.testing.assert_allclose(costs, 2 * np.diff(played) ** 2, atol=1e-12)


def test_chunks_that_reach_the_inputs_at_different_entries_are_warned_of():
    given = {"plant": "quadrotor", "system_delay": {"per_input": [0.02, 0.3]}, "rate_limit": 1}
    for starts, warned in (("observation", True), ("arrival", False)):
        cautions = Settings(**given, chunk={"length": 30, "starts": starts}).cautions()
        assert any("slower input" in each for each in cautions) == warned


def test_a_reading_is_rounded_after_its_noise():
    envs = [make(reference="constant", measurement_noise=0.05, measurement_resolution=each) for each in (0, [0.25, 0])]
    for seed in range(5):
        plain, rounded = (env.reset(seed=seed)[0][:2] for env in envs)
        assert rounded.tolist() == [0.25 * round(plain[0] / 0.25), plain[1]]


@pytest.mark.parametrize("chunk", [None, 4])
def test_a_batch_equals_its_single_environments_across_restarts(chunk):
    table = {"kind": "table", "time": [0, 0.5, 1.2, 3], "values": [0, 0.5, -1, 0]}
    settings = LIMITS | {"reference": table, "preview_horizon": 0.4, "measurement_resolution": 0.01, "max_error": 0.7}
    settings |= {"chunk": chunk, "measurement_delay": (0, 0.25)}
    native, looped = (gym.make_vec(ENV, 5, vectorization_mode=mode, **settings) for mode in (None, "sync"))
    np.testing.assert_array_equal(native.reset(seed=0)[0], looped.reset(seed=0)[0])
    ends = []
    for action in np.random.default_rng(0).uniform(-1, 1, (40, *native.action_space.shape)):
        ours, theirs = native.step(action), looped.step(action)
        np.testing.assert_array_equal(ours[0], theirs[0])
        np.testing.assert_array_equal(ours[1], theirs[1])
        ends.append(ours[2].sum())
    assert 1 in ends


def test_the_settings_survive_json():
    settings = Settings(**LIMITS | {"output_range": [(-np.inf, 2)], "rate_limit": [3]}, preview_horizon="3 steps")
    assert Settings(**json.loads(json.dumps(settings.to_dict(), allow_nan=False))) == settings


def test_an_output_function_is_bounded_only_where_it_is_linear():
    plant = Plant(lambda x, eta, t: [x[1], eta[0]], 2, output=lambda x: [np.sin(x[0]), 2 * x[1]])
    bounded = Settings(plant=plant, output_range=[None, (0, 1)]).true_model.bounded_outputs
    np.testing.assert_allclose(bounded.matrix, [[0, 2]])
    with pytest.raises(InputError, match="of the form"):
        Settings(plant=plant, output_range=[(0, 1), None])


@pytest.mark.parametrize(
    "bad",
    [
        {"rate_limit": 0},
        {"rate_limit": (1, 2)},
        {"deadband": 5},
        {"move_weight": -1},
        {"output_range": (1, 0)},
        {"output_range": (np.nan, 1)},
        {"output_range": 3},
        {"output_range": [(0, 1)] * 3},
        {"measurement_resolution": [1, 2, 3]},
        {"preview_horizon": 1, "preview": False},
        {"preview_horizon": 1000},
    ],
)
def test_a_bad_limit_is_refused_by_name(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings(**bad)
