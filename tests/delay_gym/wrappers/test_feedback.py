"""What researchers ask of both wrappers, against the bare environments."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import random_actions

from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco, vector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOTH = pytest.mark.parametrize(("wrapper", "name"), [(DelayAction, "Pendulum-v1"), (DelayMujoco, "Reacher-v5")])
UP_TO_4 = {"low": "0 steps", "high": "4 steps"}


def played(env, steps=20, seed=0, options=None):
    """The observations and each key of info from the reset on, and the rewards."""
    observation, info = env.reset(seed=seed, options=options)
    rows = [info | {"seen": observation, "reward": 0.0}]
    size = np.prod(env.action_space.shape)
    for action in random_actions(steps, size):
        observation, reward, terminated, truncated, info = env.step(action.reshape(env.action_space.shape))
        assert observation in env.observation_space
        rows.append(info | {"seen": observation, "reward": reward})
        if terminated or truncated:
            break
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@BOTH
def test_the_present_is_revealed_and_each_part_is_as_old_as_it_is_said_to_be(wrapper, name):
    late = {"per_part": {"0": "3 steps", "2:": UP_TO_4}}
    ours = played(wrapper(gym.make(name), 0, measurement_delay=late, reveal=True), 40)
    bare = played(gym.make(name), 40)["seen"]
    np.testing.assert_array_equal(ours["undelayed_observation"], bare)
    first, last = (np.arange(41) - ours["part_ages"].T).astype(int)
    np.testing.assert_array_equal(ours["seen"], np.c_[bare[first, 0], bare[:, 1], bare[last, 2:]])
    assert (first == np.maximum(np.arange(41) - 3, 0)).all() and len(set(ours["part_ages"][:, 1])) > 3
    assert (ours["observation_age"] == ours["part_ages"].max(axis=1)).all()


def test_parts_of_a_dict_and_parts_between_steps():
    def keyed():
        env = gym.make("Pendulum-v1")
        space = gym.spaces.Dict(late=env.observation_space, prompt=env.observation_space)
        return gym.wrappers.TransformObservation(env, lambda seen: {"late": seen, "prompt": seen}, space)

    seen = played(DelayAction(keyed(), 0, measurement_delay={"per_part": {"late": 2}}))["seen"]
    np.testing.assert_array_equal([each["late"] for each in seen[2:]], [each["prompt"] for each in seen[:-2]])
    with pytest.raises(InputError, match="did you mean 'late'"):
        DelayAction(keyed(), 0, measurement_delay={"per_part": {"lat": 2}})
    first, second, both = (
        played(DelayMujoco(gym.make("Reacher-v5"), 0.013, measurement_delay=each))["seen"]
        for each in ("7ms", "55ms", {"per_part": {":4": "7ms", "4:": "55ms"}})
    )
    np.testing.assert_array_equal(both, np.c_[first[:, :4], second[:, 4:]])


@pytest.mark.parametrize("parts", [{}, 2, {"0:4": 1}, {"3": 1}, {"2:1": 1}, {"x": 1}, {"0:2": 1, "1:": 1}, {"0": -1}])
def test_parts_that_cannot_be_are_refused(parts):
    with pytest.raises(InputError, match="per_part"):
        DelayAction(gym.make("Pendulum-v1"), 0, measurement_delay={"per_part": parts})


@BOTH
@pytest.mark.parametrize("late", [0, "3 steps", "1.4 steps", UP_TO_4, {"per_part": {"0": UP_TO_4, "1": "1 step"}}])
def test_a_reward_is_paid_once_its_step_is_seen_and_the_return_stays(wrapper, name, late):
    env = wrapper(gym.make(name, max_episode_steps=20), 0, measurement_delay=late, delay_reward=True)
    played(env, 7)
    ours = played(env)
    earned = np.cumsum(played(gym.make(name))["reward"])
    reached = np.floor(np.arange(21) - ours["observation_age"]).astype(int)
    np.testing.assert_allclose(np.cumsum(ours["reward"]), earned[[*reached[:-1], 20]])


@BOTH
def test_the_ages_are_those_that_the_observation_carries(wrapper, name):
    env = wrapper(gym.make(name), UP_TO_4, measurement_delay=UP_TO_4, observe_actions=True, observe_ages=True)
    ours = played(env, 40)
    ages = ours["observation_age"]
    then = (np.arange(41) - ages).astype(int)
    np.testing.assert_array_equal(ours["seen"][:, -2:], np.c_[ages, ours["action_age"][then]])
    assert (ours["action_age"][then] != ours["action_age"]).any()
    newest_first = random_actions(40, env.action_space.shape[0])[::-1]
    np.testing.assert_array_equal(ours["seen"][-1, env.layout.actions], newest_first[:8].ravel())
    assert env.layout.observation == slice(0, env.unwrapped.observation_space.shape[0])


def test_an_observation_between_steps_tells_nothing_of_a_later_arrival():
    env = DelayMujoco(gym.make("Reacher-v5"), "0.75 steps", measurement_delay="0.5 steps", observe_ages=True)
    ours = played(env)
    assert (ours["seen"][-1, -2:].tolist(), ours["action_age"][-1]) == ([0.5, 1], 0.75)


def test_named_parts_have_their_ages_whatever_is_delayed():
    def ages(late):
        env = DelayAction(gym.make("Pendulum-v1"), 1, measurement_delay=late, observe_ages=["0:2", "2", ":"])
        return played(env)["seen"][-1, 3:].tolist()

    assert [ages(0), ages(2), ages({"per_part": {"1": 3}})] == [[0, 0, 0, 1], [2, 2, 2, 1], [3, 0, 3, 1]]


@BOTH
def test_with_chunks_the_checker_passes_and_the_spec_makes_the_same(wrapper, name):
    def made(**more):
        late = {"per_part": {"0:2": UP_TO_4}}
        chunk = {"length": 8, "every": 3}
        return wrapper(gym.make(name, max_episode_steps=20), UP_TO_4, measurement_delay=late, chunk=chunk, **more)

    env = made(observe_actions=True, observe_ages=True, reveal=True, delay_reward=True)
    with warnings.catch_warnings(action="ignore"):
        check_env(env, skip_render_check=True)
    ours = played(env)
    np.testing.assert_equal(played(gym.make(EnvSpec.from_json(env.spec.to_json()))), ours)
    prompt = played(made())["reward"]
    assert ours["reward"].sum() == pytest.approx(prompt.sum()) and ours["reward"][1] != prompt[1]


@BOTH
@pytest.mark.parametrize("per", ["step", "episode"])
@pytest.mark.parametrize("chunk", [None, {"length": 6, "every": 2}])
def test_a_delay_set_at_reset_is_that_fixed_delay_for_one_episode(wrapper, name, per, chunk):
    drawn = {"low": "0.0 steps", "high": "4.0 steps", "per": per}
    env = wrapper(gym.make(name), drawn, measurement_delay=drawn, chunk=chunk)
    usual = played(env)
    ours = played(env, options={"system_delay": "1.4 steps", "measurement_delay": "2 steps"})
    fixed = played(wrapper(gym.make(name), "1.4 steps", measurement_delay="2 steps", chunk=chunk))
    np.testing.assert_allclose(ours["seen"], fixed["seen"], atol=1e-12)
    np.testing.assert_equal(played(env), usual)


def test_a_delay_set_at_reset_keeps_the_rest_of_the_link():
    def ages(system_delay):
        link = {"system_delay": system_delay, "jitter": 0.1, "loss": 0.2, "computation_delay": 0.01}
        return played(DelayAction(gym.make("Pendulum-v1"), 1, link=link), options={"system_delay": 0.07})["action_age"]

    np.testing.assert_allclose(ages({"low": 0.0, "high": 0.2, "per": "episode"}), ages(0.07))


def test_a_delay_set_at_reset_may_be_for_one_part():
    env = DelayAction(gym.make("Pendulum-v1"), 0, measurement_delay={"per_part": {"0": UP_TO_4, "1": 1}})
    assert played(env, options={"measurement_delay": {"per_part": {"0:1": 4}}})["part_ages"][-1].tolist() == [4, 1]


@BOTH
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system_delay": "5 steps"}, "0 to 4 steps"),
        ({"system_delay": ("1 step", "2 steps")}, "one time"),
        ({"measurement_delay": "1 step"}, "0 to 0 steps"),
        ({"measurement_delay": {"per_part": {"0": 0}}}, "parts that measurement_delay states"),
        ({"sytem_dealy": 0}, "did you mean 'system_delay'"),
        ({"jitter": 0.1}, "the wrapper takes"),
    ],
)
def test_an_option_that_cannot_be_met_is_refused(wrapper, name, options, message):
    with pytest.raises(InputError, match=message):
        wrapper(gym.make(name), UP_TO_4).reset(options=options)


def test_other_options_reach_the_environment_or_are_warned_of():
    env = DelayAction(gym.make("Pendulum-v1"), {"low": 0.0, "high": 4.0})
    options = {"x_init": 0.0, "y_init": 0.0, "delay": 2}
    assert env.reset(options=options)[0].tolist() == [1, 0, 0] and len(options) == 3
    with pytest.warns(UserWarning, match="'goal'"):
        env.reset(options={"goal": 1})
    with pytest.warns(UserWarning, match="a bare number is steps"):
        env.reset(options={"system_delay": 0.1})
    with pytest.raises(InputError, match="whole steps"):
        DelayAction(gym.make("CartPole-v1"), UP_TO_4).reset(options={"delay": 1.5})


@pytest.mark.parametrize("read", [dict, copy.deepcopy, lambda given: {**given}, lambda given: given.copy()])
def test_an_environment_that_copies_its_options_may_use_any(read):
    class Copying(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed)[0], {"lag": read(options)["lag"]}

    assert DelayAction(Copying(gym.make("Pendulum-v1"))).reset(options={"lag": 3})[1]["lag"] == 3


@pytest.mark.parametrize("other", [{"measurement_delay": 3}, {"link": {"system_delay": 0.1}}])
def test_the_default_delay_beside_another_is_warned_of(other):
    with pytest.warns(UserWarning, match="give delay=0"):
        vector.DelayAction(gym.make_vec("CartPole-v1", 2), **other)
    with pytest.warns(UserWarning, match="give delay=0"):
        unstated = DelayAction(gym.make("Pendulum-v1"), **other)
    np.testing.assert_equal(played(gym.make(unstated.spec)), played(DelayAction(gym.make("Pendulum-v1"), 1, **other)))


@BOTH
def test_a_pair_is_warned_of_and_drawn_as_the_warning_says(wrapper, name):
    per = "step" if wrapper is DelayAction else "episode"
    with pytest.warns(UserWarning, match=f"for each {per} here") as caught:
        env = wrapper(gym.make(name), ("0 steps", "4 steps"), measurement_delay={"range": ("0 steps", "4 steps")})
    said = UP_TO_4 | {"per": per}
    assert len(caught) == 2 and str(said) in str(caught[0].message)
    np.testing.assert_equal(played(env), played(wrapper(gym.make(name), said, measurement_delay=said)))


@BOTH
@pytest.mark.parametrize("chunk", [None, {"length": 6, "every": 2, "blend": 0.3}])
def test_the_stated_delays_say_which_action_acts_when(wrapper, name, chunk):
    env = wrapper(gym.make(name), "1.4 steps", measurement_delay="0.5 steps", chunk=chunk)
    stated = env.stated
    channel = stated.channel(env.neutral_for(env.reset(seed=0)[0]))
    env.action_space.seed(0)
    for _ in range(6):
        channel.send(action := env.action_space.sample(), stated.action_delay())
        pieces = [channel.step() for _ in range(stated.every)][-1]
        mean = sum(share * acting for share, _, acting in pieces)
        np.testing.assert_allclose(env.step(action)[4]["applied_action"], mean, atol=1e-6)
    assert list(stated.measurement_delays().values()) == [0.5 if stated.cuts else 1]


def test_the_stated_delays_give_the_mean_and_the_quantiles_of_a_random_link():
    link = {"system_delay": 0.05, "jitter": 0.1, "loss": 0.3}
    stated = DelayAction(gym.make("Pendulum-v1"), {"low": 0.0, "high": 2.0}, link=link).stated
    # One step and the sum of two uniform draws: a triangle from 1 to 5.
    assert stated.action_delay() == pytest.approx(3) and np.isinf(stated.sample).mean() == pytest.approx(0.3, abs=0.03)
    assert [stated.action_delay(each) for each in (0.125, 0.5, 0.875)] == pytest.approx([2, 3, 4], abs=0.1)
    log = {"delays": [0.02, 0.06, None, 0.06], "start": 0}
    stated = DelayMujoco(gym.make("Reacher-v5"), latency_trace=log, actuator_rate=25).stated
    assert [stated.action_delay(each) for each in (0.2, None, 0.5)] == pytest.approx([1, 7 / 3, 3])
    assert stated.lag.tolist() == [2, 2]
