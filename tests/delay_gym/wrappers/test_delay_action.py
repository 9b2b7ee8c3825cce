import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import random_actions, replay
from scipy.signal import lsim

from delay_gym import InputError
from delay_gym.wrappers import DelayAction


class Echo(gym.Env):
    """Observes the action that it gets."""

    def __init__(self, space):
        self.action_space = self.observation_space = space

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return action, 0.0, False, False, {}


def per_step(low, high):
    return {"low": low, "high": high}


def applied(actions, **arguments):
    return replay(DelayAction(Echo(gym.spaces.Box(-1e6, 1e6, (1,), np.float64)), **arguments), actions)[0][1:, 0]


@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.parametrize(("name", "neutral"), [("Pendulum-v1", np.zeros(1, np.float32)), ("CartPole-v1", 0)])
def test_equals_the_bare_environment_fed_shifted_actions(name, neutral, delay):
    actions = list(random_actions(8, size=2)) if name.startswith("Pend") else [1, 1, 0, 1, 1, 0, 0, 1]
    wrapped = DelayAction(gym.make(name), delay)
    replay(wrapped, actions[:2])
    np.testing.assert_array_equal(
        replay(wrapped, actions)[0], replay(gym.make(name), ([neutral] * delay + actions)[:8])[0]
    )


def test_a_fraction_applies_the_time_weighted_mean():
    np.testing.assert_allclose(applied([[4.0], [8.0], [0.0], [0.0]], delay=1.25), [0, 3, 7, 2])


def test_the_lag_gives_the_mean_of_a_first_order_response():
    actions = random_actions(10).astype(float)
    fine = np.concatenate([np.zeros(6), np.repeat(actions, 4)])[:41]
    integral = lsim(([1], [2.5, 1, 0]), fine, np.arange(41) / 4, interp=False)[1]
    np.testing.assert_allclose(applied(actions, delay=1.5, lag=2.5), np.diff(integral[::4]), atol=1e-12)


def test_random_delays_are_seeded_and_keep_the_newest_action():
    counting = np.arange(1.0, 2001)[:, None]
    got = applied(counting, delay=per_step(1, 4))
    np.testing.assert_array_equal(got, applied(counting, delay=per_step(1, 4)))
    assert (np.diff(got) >= 0).all() and set((counting[:, 0] - got)[5:]) == {1, 2, 3, 4}


def test_actions_in_flight_are_observed_and_copied():
    env, action = DelayAction(gym.make("Pendulum-v1"), 1.5, observe_actions=True), np.array([0.5], np.float32)
    env.reset(seed=0)
    env.step(action)
    action[:] = -1
    observation = env.step(action)[0]
    assert observation in env.observation_space and observation[3:].tolist() == [-1, 0.5]
    assert replay(DelayAction(gym.make("CartPole-v1"), 2, observe_actions=True), [1])[0][1, 4:].tolist() == [0, 1, 1, 0]


def test_spec_round_trip():
    env = DelayAction(
        gym.make("Pendulum-v1"), per_step(0.5, 2.5), lag=1, observe_actions=True, neutral_action=np.ones(1, np.float32)
    )
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(replay(again, random_actions(9))[0], replay(env, random_actions(9))[0])


def test_other_spaces_start_neutral():
    space = gym.spaces.Dict(gear=gym.spaces.Discrete(3, start=-1), throttle=gym.spaces.Box(1, 2, (1,)))
    env = DelayAction(Echo(space), 1)
    env.reset()
    assert env.step(space.sample())[0] == {"gear": 0, "throttle": [1]}


@pytest.mark.parametrize(
    "arguments",
    [
        {"delay": 0.5},
        {"delay": -1},
        {"delay": 1e9},
        {"lag": 1},
        {"neutral_action": 5},
        {"neutral_action": "hold"},
        {"measurement_delay": "-1 steps"},
        {"delay": {"values": [1, 2], "probabilities": [0.5, 0.4]}},
        {"delay": {"low": 1}},
        {"link": {"jiter": 1}},
        {"observe_actions": 1.5},
    ],
)
def test_refusals(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        DelayAction(gym.make("CartPole-v1"), **arguments)


class Clock(gym.Env):
    """Shows its step in a dict with an image, always in the same arrays, and pays it as the reward."""

    dt = 0.02
    action_space = gym.spaces.Discrete(10_000)
    observation_space = gym.spaces.Dict(
        step=gym.spaces.Box(0, 1e4, (1,)), pixels=gym.spaces.Box(0, 255, (4, 4, 3), "B")
    )

    def reset(self, *, seed=None, options=None):
        self.seen = {"step": np.zeros(1, np.float32), "pixels": np.zeros((4, 4, 3), np.uint8)}
        return self.seen, {}

    def step(self, action):
        self.seen["step"] += 1
        self.seen["pixels"] += 1
        return self.seen, float(self.seen["step"][0]), False, False, {"got": action}


def clocked(steps, seed=0, **arguments):
    """Step k sends the action k + 1. Returns the steps that were seen, and each key of info."""
    env = DelayAction(Clock(), **arguments)
    env.reset(seed=seed)
    rows = []
    for step in range(steps):
        observation, reward, _, _, info = env.step(step + 1)
        assert observation in env.observation_space and reward == step + 1
        assert (observation["pixels"] == observation["step"][0] % 256).all()
        rows.append(info | {"seen": observation["step"][0]})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize("delay", [2, 1.5, "40ms", "2 steps"])
def test_late_observations_repeat_the_first_and_keep_their_structure(delay):
    played = clocked(5, delay=0, measurement_delay=delay)
    assert played["seen"].tolist() == [0, 0, 1, 2, 3]
    assert played["observation_age"].tolist() == [1, 2, 2, 2, 2]


def test_the_ages_say_what_was_applied_and_seen():
    played = clocked(300, delay=per_step(0, 4), measurement_delay=per_step(0, 3))
    steps = np.arange(1, 301)
    np.testing.assert_array_equal(played["applied_action"], played["got"])
    np.testing.assert_array_equal(steps - played["action_age"], played["got"])
    np.testing.assert_array_equal(steps - played["observation_age"], played["seen"])
    assert (np.diff(played["seen"]) >= 0).all() and set(played["observation_age"]) == {0, 1, 2, 3}
    env = DelayAction(gym.make("Pendulum-v1"), 1.25, measurement_delay=2, observe_actions=True)
    assert env.reset(seed=0)[1].keys() == env.step([1])[4].keys() and env.observation_space.shape == (3 + 2 + 2,)
    assert env.step([2])[4]["applied_action"] == 0.75 and env.step([2])[4]["action_age"] == 1.25


def test_a_table_gives_the_ages_that_its_probabilities_imply():
    shares = np.array([0.3082, 0.5927, 0.0829, 0.0075, 0.0031, 0.0056])
    ages = clocked(5000, delay={"values": range(1, 7), "probabilities": shares})["action_age"]
    # The age is above a if each of the latest a actions is still under way.
    older = np.cumprod(1 - np.cumsum(shares))
    np.testing.assert_allclose([(ages > age).mean() for age in range(1, 7)], older, atol=0.015)


@pytest.mark.parametrize(
    "drawn", [{"low": 1, "high": 3}, {"values": [1, 2, 3, 9], "probabilities": [0.3, 0.3, 0.4, 0]}]
)
def test_a_delay_per_episode_stays(drawn):
    delay = drawn | {"per": "episode"}
    episodes = [clocked(9, seed, delay=delay, measurement_delay=delay) for seed in range(60)]
    ages = [set(zip(each["action_age"][3:], each["observation_age"][3:], strict=True)) for each in episodes]
    assert set(map(len, ages)) == {1} and len(set.union(*ages)) == 9


def test_a_link_replays_a_log_and_discrete_actions_wait_for_a_whole_step():
    log = {"delays": [0.001, None, 0.02, 0.05, 0.0], "start": 0}
    assert clocked(6, delay=0, link={"latency_trace": log})["got"].tolist() == [0, 1, 1, 3, 5, 5]
    with pytest.raises(InputError, match="sample_period"):
        DelayAction(gym.make("FrozenLake-v1"), "40ms")


def test_a_link_in_steps_needs_no_sample_period():
    def ages(**arguments):
        env = DelayAction(gym.make("FrozenLake-v1").unwrapped, 0, link={"jitter": "2 steps"}, **arguments)
        env.reset(seed=0)
        return [env.step(0)[4]["action_age"] for _ in range(30)]

    assert ages() == ages(sample_period=0.02) and set(ages()) == {1, 2}


def test_new_arguments_survive_a_spec_and_a_function_gives_the_neutral_action():
    table = {"values": np.arange(3), "probabilities": [0.5, 0.25, 0.25]}
    link = {"jitter": "1 step", "latency_trace": [0.01, None]}
    env = DelayAction(gym.make("Pendulum-v1"), table, observe_actions=2, measurement_delay=table, link=link)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(replay(again, random_actions(9))[0], replay(env, random_actions(9))[0])
    env = DelayAction(gym.make("Pendulum-v1"), 2, neutral_action=lambda observation: observation[:1])
    assert env.reset(seed=0)[0][0] == env.step([2])[4]["applied_action"]
