"""A system delay that `reset` is given, and a measurement delay that is drawn."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import COLUMN, ENV, V2, make, random_actions

import baselines
from delay_gym import InputError, Settings


def played(env, seed=0, **options):
    actions = random_actions(15, env.action_space.shape[0])
    env.reset(seed=seed, options=options)
    return np.array([env.step(action)[4]["state"] for action in actions])


def test_a_given_delay_plays_as_a_fixed_one_for_one_episode():
    env = make(system_delay=(0.1, 0.5))
    drawn = played(env)
    np.testing.assert_allclose(played(env, system_delay="370ms"), played(make(system_delay=0.37)), atol=1e-12)
    np.testing.assert_array_equal(played(env), drawn)


def test_each_input_can_be_given_its_own():
    column = {"plant": COLUMN, "sample_period": 1, "max_error": None}
    given = {"per_input": [0.3, 2.5]}
    env = gym.make(V2, **column, system_delay={"per_input": [0.3, (1, 3)]})
    fixed = gym.make(V2, **column, system_delay=given)
    np.testing.assert_allclose(played(env, system_delay=given), played(fixed), atol=1e-12)


def test_a_batch_takes_one_delay_for_all_or_one_for_each():
    env = gym.make_vec(ENV, 3, system_delay=(0.1, 0.5), reveal=True)
    at = env.unwrapped.observation_layout["parameters"].start
    assert env.reset(seed=0, options={"system_delay": [0.1, 0.2, "5 steps"]})[0][:, at] == pytest.approx(
        [0.1, 0.2, 0.5]
    )
    options = {"system_delay": 0.3, "reset_mask": np.array([False, True, False])}
    assert env.reset(options=options)[0][:, at] == pytest.approx([0.1, 0.3, 0.5])


@pytest.mark.parametrize(
    ("stated", "options", "message"),
    [
        ((0.1, 0.5), {"system_delay": 0.6}, "from 0.1 s to 0.5 s"),
        (0.2, {"system_delay": 0.3}, "make the environment with"),
        ({"low": 0.1, "high": 0.5}, {"system_delay": 0.3}, "each command draws"),
        ((0.1, 0.5), {"system_delay": (0.2, 0.3)}, "one time"),
        ((0.1, 0.5), {"delay": 0.3}, "unknown reset option"),
    ],
)
def test_a_delay_that_cannot_be_set_is_refused(stated, options, message):
    for env in (make(system_delay=stated), gym.make_vec(ENV, 3, system_delay=stated)):
        with pytest.raises(InputError, match=message):
            env.reset(options=options)


def ages_of(measurement_delay, count=2000, steps=12):
    """Return the age of each reading, by (step, episode), from a plant that coasts at a speed of 1."""
    env = gym.make_vec(ENV, count, reference="constant", measurement_delay=measurement_delay)
    seen = [
        env.reset(seed=0, options={"state": [0, 1, 0]})[0],
        *(env.step(np.zeros((count, 1)))[0] for _ in range(steps)),
    ]
    return 0.1 * np.arange(steps + 1)[:, None] - np.array(seen)[..., 0], env.unwrapped.settings


def test_a_measurement_delay_that_is_drawn_per_episode_is_the_age_of_each_reading():
    ages, settings = ages_of((0.03, 0.37))
    assert np.ptp(ages, axis=0).max() < 1e-6
    np.testing.assert_allclose(np.quantile(ages[0], [0, 0.25, 0.5, 1]), [0.03, 0.115, 0.2, 0.37], atol=0.01)
    assert settings.nominal_model.commands_shown == 6
    ages = ages_of({"values": [0, 0.2, 0.25], "probabilities": [0.2, 0.5, 0.3], "per": "episode"})[0]
    assert [np.isclose(ages, each, atol=1e-6).mean() for each in (0, 0.2, 0.25)] == pytest.approx(
        [0.2, 0.5, 0.3], abs=0.03
    )


@pytest.mark.parametrize(
    ("delay", "shares"),
    [
        ({"values": [1, 3], "probabilities": [0.4, 0.6], "unit": "steps"}, {0.1: 0.4, 0.2: 0.24, 0.3: 0.36}),
        ({"low": 0.05, "high": 0.25}, {0.15: 0.5, 0.25: 0.5}),
    ],
)
def test_drawn_per_step_the_newest_reading_that_has_arrived_is_shown(delay, shares):
    ages, settings = ages_of(delay)
    assert {age: np.isclose(ages, age, atol=1e-6).mean() for age in shares} == pytest.approx(shares, abs=0.015)
    assert np.diff(ages, axis=0).max() < 0.1 + 1e-6
    assert settings.nominal_model.measurement_delay == pytest.approx(sum(age * share for age, share in shares.items()))
    assert Settings(**settings.to_dict()) == settings


def test_a_pair_for_two_sensors_is_a_range_and_says_so():
    with pytest.warns(UserWarning, match="per_output"):
        gym.make(V2, plant=COLUMN, measurement_delay=[1, 2])


def test_what_cannot_follow_a_drawn_measurement_delay_says_so():
    with pytest.raises(InputError, match="measurement_delay"):
        baselines.delay_margin("lqr", measurement_delay=(0, 0.2))
    with pytest.warns(UserWarning, match="at its mean, 0.1 s"):
        assert baselines.evaluate("imm", measurement_delay=(0, 0.2), episodes=1, duration=1).stable is None
