"""Ages, parts and late rewards in other people's environments, against a plain loop."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from baselines import compare, evaluate
from baselines.tasks.seeds import REPORTING
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco, vector

pytestmark = pytest.mark.filterwarnings("error:.*(drawn anew|default of 1 step)")
PARTS = {"per_part": {"0:2": "1 step", "2": ("1 step", "3 steps")}}
SPELT_OUT = {"per_part": {"0:2": "1 step", "2": {"low": "1 step", "high": "3 steps", "per": "episode"}}}
SHORT = {"episodes": 2, "duration": "12 steps"}


def returns(policy, env):
    totals = np.zeros(2)
    for episode in range(2):
        observation = env.reset(seed=REPORTING + episode)[0]
        for _ in range(12):
            observation, reward, *_ = env.step(policy(observation))
            totals[episode] += reward
    return pytest.approx(totals)


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=12)


@pytest.mark.parametrize(
    ("wrapper", "name", "inputs"), [(DelayAction, "Pendulum-v1", 1), (DelayMujoco, "Reacher-v5", 2)]
)
def test_a_policy_observes_the_ages_of_its_parts_also_without_delay(wrapper, name, inputs):
    size = gym.make(name).observation_space.shape[0] + 3

    def policy(observation):
        return np.full(inputs, np.tanh(observation @ np.linspace(-0.1, 0.1, size)), np.float32)

    settings = {"observe_ages": True, "system_delay": (0, 0.03), **SHORT}
    drawn = {"system_delay": {"low": 0, "high": 0.03, "per": "episode"}}
    link = {"delay": 0, "link": drawn} if wrapper is DelayAction else drawn
    expected = returns(policy, wrapper(gym.make(name), measurement_delay=SPELT_OUT, observe_ages=True, **link))
    assert evaluate(policy, name, measurement_delay=PARTS, delay_reward=True, **settings).returns == expected
    result = compare({"mine": policy}, name, vary={"measurement_delay": [PARTS]}, **settings)
    assert not result.failures and result.summary[0]["return"] == pytest.approx(expected.expected.mean())


def test_a_model_keeps_the_ages_of_its_training():
    arguments = {"measurement_delay": SPELT_OUT, "observe_ages": True, "reveal": True}
    model = PPO("MlpPolicy", DelayAction(pendulum(), 0, **arguments), seed=0)

    def act(observation):
        return model.predict(observation, deterministic=True)[0]

    expected = returns(act, DelayAction(pendulum(), 0, measurement_delay=2, observe_ages=["0:2", "2"]))
    for policy in (model, (act, vector.DelayAction(gym.make_vec("Pendulum-v1", 2), 3, **arguments))):
        assert evaluate(policy, "Pendulum-v1", measurement_delay="2 steps", **SHORT).returns == expected


class ShowsReward(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.float32([*observation[:2], reward / 3]), reward, *rest


def test_a_policy_that_sees_its_rewards_keeps_them_late():
    def trained(steps):
        return ShowsReward(DelayAction(pendulum(), 0, measurement_delay=steps, delay_reward=True))

    def policy(observation):
        return np.tanh(observation[2:])

    scored = evaluate((policy, trained(1)), "Pendulum-v1", measurement_delay="3 steps", **SHORT)
    assert scored.returns == returns(policy, trained(3))
    with pytest.raises(InputError, match="reveal is for training"):
        evaluate(policy, "Pendulum-v1", reveal=True)
