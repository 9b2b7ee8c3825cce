import json

import mpmath
import numpy as np
import pytest
from helpers import DATA, MODES, make, random_actions, replay, sine, states
from scipy.integrate import solve_ivp

from delay_gym.settings.time import split_periods


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", json.loads((DATA / "open_loop.json").read_text()))
def test_open_loop_reference(case, mode):
    env = make(max_command=4, observation=mode, **case["settings"])
    actions = np.float32(case["commands"])[:, None] / 4
    np.testing.assert_allclose(states(env, actions, state=case["start"]), case["states"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_any_delay_matches_scipy(seed):
    draw = np.random.default_rng(seed).uniform
    period, rate, gain, delay = draw(0.03, 0.2), draw(1, 30), draw(0.5, 2), draw(0, 0.6)
    env = make(sample_period=period, actuator_rate=rate, gain=gain, system_delay=delay, max_error=None)
    actions, z = random_actions(25, seed=seed), np.array([0.1, -0.2, 0.3])
    ours = states(env, actions, state=z)[-1]
    edges = np.clip([0, *(np.arange(26) * period + delay + 0.025)], 0, 25 * period)
    for start, end, u in zip(edges, edges[1:], [0, *5 * actions[:, 0].astype(float)], strict=False):
        if end > start:
            z = solve_ivp(
                lambda t, z, u=u: [z[1], gain * z[2], rate * (u - z[2])],
                (start, end),
                z,
                "DOP853",
                rtol=1e-12,
                atol=1e-13,
            ).y[:, -1]
    np.testing.assert_allclose(ours, z, atol=1e-10)


@pytest.mark.parametrize("drawn", [False, True])
@pytest.mark.parametrize("product", [*10.0 ** np.arange(-6, 7), 0.999, 1.001, 30])
def test_accurate_for_any_lag(product, drawn):
    rate = product / 0.1
    env = make(actuator_rate=(rate, rate * 1.0001) if drawn else rate, system_delay=0, computation_delay=0)
    ours = states(env, np.ones((1, 1)), state=[0, 0, 0])[-1]
    with mpmath.workdps(60):
        lam, t = mpmath.mpf(env.simulator.now.rate.item()), mpmath.mpf(0.1)
        eta = 1 - mpmath.exp(-lam * t)
        exact = [5 * (t**2 / 2 - t / lam + eta / lam**2), 5 * (t - eta / lam), 5 * eta]
    np.testing.assert_allclose(ours, np.array(exact, float), rtol=1e-14)


def test_no_lag_is_the_limit():
    env = make(actuator_rate="inf", system_delay=0.03, computation_delay=0)
    np.testing.assert_allclose(
        states(env, np.ones((1, 1)), state=[0, 0, 0])[-1], [2.5 * 0.07**2, 5 * 0.07, 5], rtol=1e-14
    )


@pytest.mark.parametrize(("delay", "period", "whole"), [(0.3, 0.1, 3), (0.07, 0.01, 7)])
def test_whole_periods_survive_rounding(delay, period, whole):
    assert split_periods(delay, period) == (whole, 0.0)
    env = make(system_delay=delay, sample_period=period, computation_delay=0, actuator_rate="inf")
    assert np.flatnonzero(states(env, np.ones((9, 1)), state=[0, 0, 0])[:, 2])[0] == whole + 1
    assert env.observation_layout["commands"].stop - env.observation_layout["commands"].start == whole


@pytest.mark.parametrize("measurement_delay", [0, 0.17])
@pytest.mark.parametrize("user_reference", [False, True])
def test_predicted_observation_is_what_later_happens(measurement_delay, user_reference):
    reference = (lambda t: (np.sin(t), np.cos(t), -np.sin(t), -np.cos(t))) if user_reference else sine()
    env = make(
        observation="predicted",
        system_delay=0.375,
        measurement_delay=measurement_delay,
        max_error=None,
        reference=reference,
    )
    observations, infos = replay(env, random_actions(150))
    layout = env.observation_layout
    np.testing.assert_allclose(
        observations[:-4, layout["predicted_error"]], [info["error"] for info in infos[4:]], atol=2e-6
    )
    np.testing.assert_allclose(
        observations[:-4, layout["predicted_actuator"]], [info["state"][2:] for info in infos[4:]], atol=1e-6
    )


def test_augmented_observation_shows_commands_and_estimate():
    env, actions = make(reference=sine()), random_actions(30)
    observations, infos = replay(env, actions)
    last = {name: observations[-1, part] for name, part in env.observation_layout.items()}
    np.testing.assert_allclose(last["commands"], 5 * actions[:-4:-1, 0], rtol=1e-6)
    np.testing.assert_allclose(last["actuator"], infos[-1]["state"][2], rtol=1e-6)
    for part, t in (("reference", 3.0), ("reference_ahead", 3.225)):
        np.testing.assert_allclose(last[part], [np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)], atol=1e-6)


@pytest.mark.parametrize("kind", ["sine", "sum_of_sines", "chirp", "smooth_step", "constant"])
def test_references_have_exact_derivatives(kind):
    from scipy.integrate import cumulative_simpson

    env = make(reference=kind, sample_period=0.005, computation_delay=0, duration=8, max_error=None)
    jets = replay(env, np.zeros((1600, 1)))[0][:, env.observation_layout["reference"]].astype(float)
    assert jets.any() == (kind != "constant")
    np.testing.assert_allclose(cumulative_simpson(jets[:, 1:], dx=0.005, axis=0), jets[1:, :3] - jets[0, :3], atol=2e-4)


def test_users_reference_equals_the_built_in_one():
    own = make(reference=lambda t: (np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)))
    np.testing.assert_allclose(
        replay(own, random_actions(20))[0], replay(make(reference=sine()), random_actions(20))[0], atol=1e-6
    )
    with pytest.warns(UserWarning, match="derivative 2"):
        make(reference=lambda t: (t**2, 2 * t, 0, 0))
