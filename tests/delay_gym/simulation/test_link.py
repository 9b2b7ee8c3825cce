import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, EVERYTHING, MODES, make, random_actions, replay, states
from scipy import stats
from scipy.linalg import expm


def event_by_event(start, commands, delays, rate, gain, times, force=0.0):
    """The state at each of `times`, with the actuator keeping the newest command by time of issue."""
    generator = np.array([[0, 1, 0, 0, 0], [0, 0, gain, 0, 1], [0, 0, -rate, rate, 0], [0] * 5, [0] * 5])
    arrivals = [(0.1 * index + delay, index) for index, delay in enumerate(delays) if delay < np.inf]
    z, now, newest, found = np.array([*start, 0, force]), 0.0, -1, []
    for time, index in sorted(arrivals + [(time, -1) for time in times]):
        z, now = expm(generator * (time - now)) @ z, time
        if index > newest:
            z[3], newest = commands[index], index
        elif index < 0:
            found.append(z[:3].copy())
    return np.array(found)


def drawn_delays(steps=100, num_envs=200, **settings):
    """[step, slot], in seconds."""
    vector = gym.make_vec(ENV, num_envs, max_error=None, **{"system_delay": 0, "computation_delay": 0} | settings)
    vector.reset(seed=0)
    return np.array(
        [(vector.step(np.zeros((num_envs, 1))), vector.simulator.now.command_delay.copy())[1] for _ in range(steps)]
    )


@pytest.mark.parametrize("seed", range(6))
def test_jitter_and_loss_match_an_event_by_event_simulation(seed):
    lateness = [0, 0.04, 0.2, 0.37, 0.1, 0.013][seed]
    changes = {
        "jitter": 0.55,
        "measurement_noise": 0,
        "measurement_delay": lateness,
        "disturbance": 0.2,
        "reference": "constant",
    }
    env = make(**EVERYTHING | changes, max_error=None)
    world, actions = env.simulator.now, random_actions(80, seed=seed)
    start, delays, true, seen = env.reset(seed=seed)[1]["state"], [], [], []
    for action in actions:
        observation, _, _, _, info = env.step(action)
        delays.append(world.command_delay.item()), true.append(info["state"]), seen.append(observation[:2])
    assert np.isinf(delays).any() and (np.diff([d + 0.1 * i for i, d in enumerate(delays) if d < np.inf]) < 0).any()
    known, times = (
        (start, 5 * actions[:, 0].astype(float), delays, world.rate.item(), world.gain.item()),
        0.1 * np.arange(1, 81),
    )
    np.testing.assert_allclose(true, event_by_event(*known, times, 0.2), rtol=0, atol=1e-10)
    np.testing.assert_allclose(seen[4:], event_by_event(*known, times[4:] - lateness, 0.2)[:, :2], rtol=1e-6, atol=1e-6)


def test_a_trace_is_replayed_in_order():
    delays, actions = [0.31, 0.04, None, 0.0, 0.2, 0.1], random_actions(30)
    env = make(latency_trace={"delays": delays, "start": 0}, computation_delay=0)
    expected = event_by_event(
        [0, 0, 0],
        5 * actions[:, 0].astype(float),
        [np.inf if d is None else d for d in delays] * 5,
        5,
        1,
        0.1 * np.arange(31),
    )
    np.testing.assert_allclose(states(env, actions, state=[0, 0, 0]), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("lag", [0.04, 0.1, 0.237])
@pytest.mark.parametrize("channel", ["system_delay", "computation_delay", "measurement_delay", "latency_trace"])
def test_a_pulse_lags_by_the_configured_time(channel, lag):
    settings = {"system_delay": 0, "computation_delay": 0, channel: [lag] if channel == "latency_trace" else lag}
    env = make(**settings, sample_period=0.25, actuator_rate="inf", reference="constant", max_command=1)
    position, speed = replay(env, np.eye(8, 1), state=[0, 0, 0])[0][-1, :2]
    # A coasting mass shows when the centre of the pulse came.
    assert 2.0 - position / speed - 0.125 == pytest.approx(lag, abs=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_zero_jitter_and_loss_are_the_fixed_link(mode):
    fixed = replay(make(observation=mode), random_actions(40))[0]
    np.testing.assert_array_equal(
        replay(make(observation=mode, jitter=0, loss=0, disturbance=0), random_actions(40))[0], fixed
    )
    np.testing.assert_allclose(replay(make(observation=mode, loss=1e-12), random_actions(40))[0], fixed, atol=1e-6)


def test_total_loss_leaves_the_plant_coasting():
    np.testing.assert_allclose(states(make(loss=1), np.ones((20, 1)), state=[0, 0.5, 0])[-1], [1, 0.5, 0], atol=1e-14)


@pytest.mark.parametrize(
    ("jitter", "distribution"),
    [
        (0.3, stats.uniform(0, 0.3)),
        ({"kind": "lognormal", "median": 0.05, "sigma": 0.6}, stats.lognorm(0.6, scale=0.05)),
    ],
)
def test_delays_follow_their_distribution(jitter, distribution):
    delays = drawn_delays(jitter=jitter)
    assert stats.kstest(delays.ravel(), distribution.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(delays[1:].ravel(), delays[:-1].ravel())[0, 1]) < 0.03
    assert make(jitter=jitter).settings.nominal_model.delay == pytest.approx(0.225 + distribution.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "repeats"),
    [
        ({"loss": 0.2}, 0.2),
        ({"loss": {"share": 0.2, "length": 4}}, 0.75),
        ({"jitter": {"kind": "bursty", "calm": 0.01, "burst": 0.5, "share": 0.2, "length": 4}}, 0.75),
        ({"computation_jitter": 0.125}, 0.2),
    ],
)
def test_losses_bursts_and_missed_deadlines(settings, repeats):
    hit = drawn_delays(num_envs=1000, **settings) > (0.01 if "jitter" in settings else 1)
    assert (hit.mean(), hit[0].mean()) == (pytest.approx(0.2, abs=0.01), pytest.approx(0.2, abs=0.04))
    assert hit[1:][hit[:-1]].mean() == pytest.approx(repeats, abs=0.015)


def test_drawn_parameters_are_uniform_and_can_be_revealed():
    vector = gym.make_vec(ENV, 3000, system_delay=(0.1, 0.3), actuator_rate=(3, 7), gain=(0.8, 1.2), reveal=True)
    shown = vector.reset(seed=0)[0][:, vector.observation_layout["parameters"]]
    assert all(
        stats.kstest(column, "uniform", ends).pvalue > 1e-3
        for column, ends in zip(shown.T, [(0.1, 0.2), (3, 4), (0.8, 0.4)], strict=True)
    )


def test_noise_is_normal_and_gusts_have_their_spectrum():
    gusty = {"std": 0.3, "correlation_time": 0.5}
    vector = gym.make_vec(ENV, 5000, measurement_noise=(0.1, 0.2), disturbance=gusty)
    infos = [vector.reset(seed=0)[1], vector.step(np.zeros((5000, 1)))[4]]
    observation, _, _, _, last = vector.step(np.zeros((5000, 1)))
    assert all(
        stats.kstest(column, "norm").pvalue > 1e-3 for column in ((observation[:, :2] - last["error"]) / [0.1, 0.2]).T
    )
    forces = np.diff([info["state"][:, 1] for info in [*infos, last]], axis=0) / 0.1
    assert forces.std(axis=1) == pytest.approx(0.3, rel=0.04)
    assert np.corrcoef(forces)[0, 1] == pytest.approx(np.exp(-0.2), abs=0.02)


def test_two_policies_meet_the_same_delays_and_noise():
    def chance(actions):
        env = make(**EVERYTHING | {"measurement_delay": 0}, max_error=None)
        env.reset(seed=4)
        steps = ((env.step(action), env.simulator.now) for action in actions)
        return [
            [world.command_delay.item(), world.force.item(), *(step[0][:2] - step[4]["error"])] for step, world in steps
        ]

    np.testing.assert_allclose(chance(random_actions(40, seed=1)), chance(random_actions(40, seed=2)), atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_only_the_state_mode_shows_what_no_controller_can_know(mode):
    """Until a late sensor shows their effect, worlds that differ in secret must look alike."""
    believed = {"system_delay": 0.1, "actuator_rate": 5, "gain": 1}
    worlds = [{"gain": 2, "actuator_rate": 9, "disturbance": 1, "system_delay": 0.0}, {"loss": 1}]
    seen = [
        replay(make(observation=mode, measurement_delay=0.5, nominal=believed, **world), random_actions(5))[0]
        for world in worlds
    ]
    assert np.array_equal(*seen) == (mode != "state")
