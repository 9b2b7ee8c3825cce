import copy
import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from helpers import BUILT_IN, ENV, EVERYTHING, MODES, make, random_actions, replay, sine, states
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from delay_gym import InputError


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("env_id", "settings"), [*((env_id, {}) for env_id in BUILT_IN), (ENV, EVERYTHING | {"reveal": True})]
)
def test_both_checkers_pass_without_a_warning(env_id, settings, mode):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, observation=mode, **settings))
        check_sb3_env(gym.make(env_id, observation=mode, **settings))


def test_spec_survives_json():
    env = make(computation_delay={"order": 2, "steps": 2}, reference={"omega": (1, 2)}, **EVERYTHING)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.settings == env.settings == make(**json.loads(json.dumps(env.settings.to_dict()))).settings


def test_subprocesses_under_spawn():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    vector = make_vec_env(ENV, 1, seed=3, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    vector.reset()
    observation = vector.step(np.ones((1, 1), np.float32))[0]
    vector.close()
    np.testing.assert_array_equal(observation[0], replay(make(), np.ones((1, 1)), seed=3)[0][-1])


def test_a_seed_fixes_the_episode_whatever_the_global_state():
    runs = []
    for global_seed in (1, 2):
        np.random.seed(global_seed)
        runs.append(replay(make(**EVERYTHING), random_actions(20), seed=7)[0])
    np.testing.assert_array_equal(*runs)
    assert not np.array_equal(runs[0], replay(make(**EVERYTHING), random_actions(20), seed=8)[0])
    assert not np.array_equal(make().reset()[0], make().reset()[0])


@pytest.mark.parametrize(
    ("period", "duration", "steps"), [(0.1, 20, 200), (0.1, 0.3, 3), (0.03, 1, 33), ("asap", 1, 40)]
)
def test_an_episode_has_n_steps_and_ends_truncated(period, duration, steps):
    env = make(sample_period=period, duration=duration, max_error=None)
    env.reset(seed=0)
    assert [env.step(np.zeros(1))[2:4] for _ in range(steps)] == [(False, False)] * (steps - 1) + [(False, True)]
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(1))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("settings", [{}, EVERYTHING])
def test_reset_leaves_nothing_in_flight(settings, mode):
    used, fresh = make(observation=mode, **settings), make(observation=mode, **settings)
    replay(used, np.ones((7, 1)), seed=1)
    np.testing.assert_array_equal(replay(used, np.zeros((9, 1)))[0], replay(fresh, np.zeros((9, 1)))[0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(("env_id", "settings"), [(ENV, {}), (ENV, EVERYTHING), (BUILT_IN[1], {})])
def test_copies_continue_identically(clone, env_id, settings):
    env = gym.make(env_id, **settings)
    replay(env, random_actions(3))
    twin = clone(env)
    runs = [[each.step(action)[0] for action in random_actions(4, seed=1)] + [each.reset()[0]] for each in (env, twin)]
    np.testing.assert_array_equal(*runs)


def test_nothing_is_aliased():
    env, action, returned, copies = make(), np.empty(1, np.float32), [], []
    env.reset(seed=0)
    for value in random_actions(8):
        action[:] = value
        returned.append(env.step(action))
        copies.append(copy.deepcopy(returned[-1]))
        action[:] = 99
    np.testing.assert_equal(returned, copies)
    np.testing.assert_array_equal(returned[-1][0], replay(make(), random_actions(8))[0][-1])


def test_a_plant_at_rest_scores_amplitude_over_root_two():
    infos = replay(make(reference={"amplitude": 0.8, "omega": np.pi / 2.5}), np.zeros((200, 1)), state=[0, 0, 0])[1]
    assert np.sqrt(np.mean([info["error"][0] ** 2 for info in infos[101:]])) == pytest.approx(
        0.8 / np.sqrt(2), rel=1e-12
    )


@pytest.mark.parametrize("reward", ["bounded", "quadratic"])
def test_cost_and_reward(reward):
    env = make(reward=reward)
    env.reset(seed=0)
    _, given, _, _, info = env.step(np.array([7.0]))
    cost = info["error"][0] ** 2 + 0.1 * info["error"][1] ** 2 + 0.001 * 25
    assert (info["cost"], given) == pytest.approx((cost, -cost if reward == "quadratic" else 1 / (1 + cost / 0.1)))


def test_ending_early_never_pays():
    def total(state, action):
        env, rewards, ended = make(reward="quadratic", reference="constant"), [], False
        env.reset(options={"state": state})
        while not ended:
            _, reward, terminated, truncated, _ = env.step(np.array([action]))
            rewards, ended = [*rewards, reward], terminated or truncated
        return sum(rewards), terminated

    lingering, leaving = total([4.99, 0, 0], 0.0), total([4.99, 0, 0], 1.0)
    assert (lingering[1], leaving[1]) == (False, True)
    assert leaving[0] < lingering[0]


@pytest.mark.parametrize("bad", [[np.nan], [np.inf], [0.1, 0.2], [[0.1]], 0.1, None, ["a"]])
def test_a_bad_action_raises_and_changes_nothing(bad):
    env, actions = make(**EVERYTHING), random_actions(9)
    replay(env, actions[:4])
    with pytest.raises(InputError, match="action"):
        env.step(bad)
    np.testing.assert_array_equal(
        [env.step(action)[0] for action in actions[4:]], replay(make(**EVERYTHING), actions)[0][5:]
    )


def test_the_start_is_uniform_around_the_reference():
    from scipy.stats import kstest

    _, info = gym.make_vec(ENV, 4000, reference=sine()).reset(seed=0)
    assert all(kstest(column, "uniform", (-0.5, 1)).pvalue > 1e-3 for column in info["error"].T)
    assert abs(np.corrcoef(info["error"].T)[0, 1]) < 0.06
    assert not info["state"][:, 2].any()
    with pytest.raises(InputError, match="state"):
        states(make(), [], state=[0, 0])


def test_import_loads_neither_torch_nor_a_drawing_library():
    program = (
        f"import sys, gymnasium, baselines; gymnasium.make({ENV!r}).reset(); baselines.evaluate('lqr', episodes=1); "
        "print([name for name in ('torch', 'matplotlib', 'PIL', 'pygame') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
