"""The vector wrapper against Gymnasium's own vector of singly wrapped environments."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from delay_gym import InputError
from delay_gym.wrappers import DelayAction, draws, vector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = spaces.Box(-1, 1, (2,))
NESTED = spaces.Dict(gear=spaces.Discrete(3, start=-1), pads=spaces.MultiDiscrete([2, 3]), push=LINE)
TABLE = {"values": [0, 1, 4], "probabilities": [0.3, 0.4, 0.3]}
ALL = {"observe_actions": True, "observe_ages": True, "reveal": True, "delay_reward": True}


class Walk(gym.Env):
    """Shows its action beside random numbers, and ends at random."""

    dt = 0.1

    def __init__(self, action_space, has_keys):
        self.action_space = action_space
        self.shape = spaces.Box(-9, 9, (spaces.flatdim(action_space) + 2,), np.float64)
        self.observation_space = spaces.Dict(a=self.shape, b=spaces.Discrete(4)) if has_keys else self.shape

    def seen(self, action):
        numbers = np.concatenate([self.np_random.uniform(-1, 1, 2), action])
        has_keys = self.observation_space is not self.shape
        return {"a": numbers, "b": int(self.np_random.integers(4))} if has_keys else numbers

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.seen(np.zeros(spaces.flatdim(self.action_space))), {}

    def step(self, action):
        reward, end = self.np_random.random(2)
        return self.seen(spaces.flatten(self.action_space, action)), reward, end < 0.05, end > 0.95, {"end": end}


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=1e-6, atol=1e-12, strict=True)


CASES = {
    "plain": (spaces.Discrete(5), False, {"delay": 2}, {}),
    "fraction": (LINE, False, {"delay": 1.4, "lag": 0.7, "measurement_delay": 1.5, **ALL}, {}),
    "drawn": (
        LINE,
        False,
        {"delay": {"low": 0.0, "high": 3.5}, "lag": 2, "measurement_delay": TABLE, **ALL}
        | {"neutral_action": lambda seen: seen[:2]},
        {"delay": 1.5, "measurement_delay": 3},
    ),
    "keys": (
        NESTED,
        True,
        {"delay": {"low": 0, "high": 4}, "measurement_delay": {"per_part": {"a": TABLE, "b": 1}}, **ALL},
        {"system_delay": "2 steps"},
    ),
    "unflattened": (NESTED, True, {"delay": 0, "measurement_delay": {"per_part": {"b": TABLE}}}, {}),
    "episodes": (
        spaces.MultiBinary(2),
        False,
        {"delay": {"low": 0, "high": 3, "per": "episode"}, **ALL}
        | {"measurement_delay": {"per_part": {"0": TABLE | {"per": "episode"}, "2:": {"low": 0, "high": 2}}}},
        {"delay": 3},
    ),
    "link": (
        LINE,
        False,
        {"delay": 0, "link": {"system_delay": {"low": 0.0, "high": 0.2, "per": "episode"}, "jitter": 0.3, "loss": 0.2}},
        {"system_delay": 0.05},
    ),
    "log": (
        spaces.Discrete(5),
        False,
        {"delay": 1, "link": {"system_delay": TABLE | {"unit": "steps"}, "latency_trace": [0.01, None, 0.3]}, **ALL},
        {"system_delay": "1 step"},
    ),
}


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("case", CASES)
def test_it_equals_a_wrapper_on_each_environment(case, mode, monkeypatch):
    # Blocks of another length than the single wrapper's, which run out in this test.
    monkeypatch.setattr(draws, "_LONGEST_BLOCK", 7)
    space, has_keys, arguments, options = CASES[case]
    ours = vector.DelayAction(SyncVectorEnv([lambda: Walk(space, has_keys)] * 3, autoreset_mode=mode), **arguments)
    theirs = SyncVectorEnv([lambda: DelayAction(Walk(space, has_keys), **arguments)] * 3, autoreset_mode=mode)
    assert ours.observation_space == theirs.observation_space

    def reset(**given):
        assert_same(ours.reset(**copy.deepcopy(given)), theirs.reset(**given))

    reset(seed=5)
    ours.action_space.seed(0)
    for step in range(70):
        actions = ours.action_space.sample()
        expected = theirs.step(actions)
        assert_same(ours.step(actions), expected)
        if mode is AutoresetMode.DISABLED and (ended := expected[2] | expected[3]).any():
            reset(options={"reset_mask": ended})
        if step == 25:
            reset(seed=[1, 2, None], options=options | {"reset_mask": np.array([True, False, True])})
        if step == 50:
            reset(options=dict(options))


@pytest.mark.parametrize("kind", ["vector_entry_point", "async"])
def test_other_vectors_state_their_period_and_move_as_if_fed_shifted_actions(kind):
    bare = gym.make_vec("CartPole-v1", 2, kind)
    delayed = vector.DelayAction(gym.make_vec("CartPole-v1", 2, kind), "40ms")
    actions = np.random.default_rng(0).integers(2, size=(5, 2))
    assert_same(delayed.reset(seed=0)[0], bare.reset(seed=0)[0])
    for action, shifted in zip(actions, [*0 * actions[:2], *actions], strict=False):
        assert_same(delayed.step(action)[0], bare.step(shifted)[0])
    delayed.close()
    bare.close()


def test_what_it_cannot_do_is_refused():
    envs = gym.make_vec("CartPole-v1", 2)
    with pytest.raises(InputError, match="on each environment"):
        vector.DelayAction(envs, chunk=4)
    with pytest.raises(InputError, match="VectorEnv"):
        vector.DelayAction(gym.make("CartPole-v1"))
    delayed = vector.DelayAction(envs)
    delayed.reset(seed=0)
    with pytest.raises(InputError, match="actions"):
        delayed.step(np.array([0, 2]))
    with pytest.raises(InputError, match="ignores options"):
        delayed.reset(options={"reset_mask": np.array([True, False])})
