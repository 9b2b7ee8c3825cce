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
    got = applied(counting, delay=(1, 4))
    np.testing.assert_array_equal(got, applied(counting, delay=(1, 4)))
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
        gym.make("Pendulum-v1"), (0.5, 2.5), lag=1, observe_actions=True, neutral_action=np.ones(1, np.float32)
    )
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(replay(again, random_actions(9))[0], replay(env, random_actions(9))[0])


def test_other_spaces_start_neutral():
    space = gym.spaces.Dict(gear=gym.spaces.Discrete(3, start=-1), throttle=gym.spaces.Box(1, 2, (1,)))
    env = DelayAction(Echo(space), 1)
    env.reset()
    assert env.step(space.sample())[0] == {"gear": 0, "throttle": [1]}


@pytest.mark.parametrize(
    "arguments", [{"delay": 0.5}, {"delay": -1}, {"delay": 1e9}, {"lag": 1}, {"neutral_action": 5}]
)
def test_refusals(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        DelayAction(gym.make("CartPole-v1"), **arguments)
