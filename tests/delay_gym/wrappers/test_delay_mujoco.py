import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from delay_gym import InputError
from delay_gym.wrappers import DelayMujoco

TASKS = sorted(
    name for name, spec in gym.registry.items() if name.endswith("-v5") and "mujoco" in str(spec.entry_point)
)
LINK = {"system_delay": (0.01, 0.07), "jitter": 0.05, "loss": 0.1, "actuator_rate": 40, "computation_delay": "5ms"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def actions_for(env, count, size=0.3):
    return np.random.default_rng(0).uniform(-size, size, (count, *env.action_space.shape)).astype(np.float32)


def rollout(env, actions):
    env.reset(seed=3)
    return [env.step(action) for action in actions]


@pytest.mark.parametrize("task", TASKS)
def test_whole_steps_equal_the_bare_task_bit_for_bit(task):
    bare = gym.make(task)
    actions = actions_for(bare, 6)
    for steps in (0, 3):
        delayed = DelayMujoco(gym.make(task), system_delay=steps * bare.unwrapped.dt)
        shifted = np.vstack([0 * actions[:steps], actions])[:6]
        for ours, theirs in zip(rollout(delayed, actions), rollout(bare, shifted), strict=True):
            np.testing.assert_array_equal(ours[0], theirs[0])
            assert ours[2:4] == theirs[2:4] and (steps or ours[1] == theirs[1])
        assert delayed.unwrapped.data.time == bare.unwrapped.data.time
        assert delayed.unwrapped.np_random.random() == bare.unwrapped.np_random.random()


@pytest.mark.parametrize(
    ("task", "rate", "error"),
    [("InvertedPendulum-v5", np.inf, 1e-5), ("Reacher-v5", np.inf, 1e-9), ("Reacher-v5", 20, 3e-3)],
)
def test_a_fraction_matches_a_hundred_times_finer_run(task, rate, error):
    import mujoco

    fine = gym.make(task).unwrapped
    actions, ticks, tick = actions_for(fine, 8), 100 * fine.frame_skip, fine.model.opt.timestep / 100
    delayed = DelayMujoco(gym.make(task), system_delay=(ticks + 37) * tick, actuator_rate=rate)
    rollout(delayed, actions)
    fine.reset(seed=3)
    fine.model.opt.timestep, output = tick, 0.0
    for command in np.vstack([np.zeros((ticks + 37, actions.shape[1])), np.repeat(actions, ticks, axis=0)])[
        : 8 * ticks
    ]:
        fine.data.ctrl[:] = output = command + (output - command) * np.exp(-rate * tick / 2)
        mujoco.mj_step(fine.model, fine.data)
        output = command + (output - command) * np.exp(-rate * tick / 2)
    np.testing.assert_allclose(delayed.unwrapped.state_vector(), fine.state_vector(), atol=error, rtol=0)


def test_it_passes_the_checkers_and_survives_copies():
    env = DelayMujoco(gym.make("Hopper-v5"), observe_actions=True, **LINK | {"latency_trace": [0.01, None, 0.02]})
    check_env(env, skip_render_check=True)
    check_for_sb3(env)
    actions = actions_for(env, 20)
    expected = rollout(env, actions)[-1][0]
    np.testing.assert_array_equal(expected[11:14], actions[-1])
    for twin in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), gym.make(EnvSpec.from_json(env.spec.to_json()))):
        np.testing.assert_array_equal(rollout(twin, actions)[-1][0], expected)
    vector = gym.make_vec("Hopper-v5", 2, wrappers=[lambda env: DelayMujoco(env, **LINK)])
    vector.reset(seed=2)
    last = [vector.step(np.stack([action] * 2)) for action in actions[:5]][-1]
    np.testing.assert_array_equal(last[0][1], rollout(DelayMujoco(gym.make("Hopper-v5"), **LINK), actions[:5])[-1][0])


def test_the_cost_is_on_the_issued_action_and_dt_survives_an_exception(monkeypatch):
    env = DelayMujoco(gym.make("HalfCheetah-v5"), system_delay=0.063)
    assert (
        rollout(env, np.ones((1, 6)))[0][4]["reward_ctrl"] == pytest.approx(-0.6) and not env.unwrapped.data.ctrl.any()
    )
    monkeypatch.setattr("mujoco.mj_step", lambda model, data, steps: 1 / (model.opt.timestep == 0.01))
    with pytest.raises(ZeroDivisionError):
        env.step(np.ones(6))
    assert env.unwrapped.dt == 0.05 and "_step_mujoco_simulation" not in vars(env.unwrapped)


def test_nothing_runs_undelayed(monkeypatch):
    with pytest.raises(InputError, match="DelayAction"):
        DelayMujoco(gym.make("Pendulum-v1"), 0.1)
    with pytest.raises(InputError, match="already"):
        DelayMujoco(DelayMujoco(gym.make("Reacher-v5")))
    with pytest.raises(InputError, match="did you mean 'jitter'"):
        DelayMujoco(gym.make("Reacher-v5"), jiter=0.1)
    env = DelayMujoco(gym.make("Reacher-v5"), 0.1)
    monkeypatch.setattr(MujocoEnv, "do_simulation", lambda *_: None)
    with pytest.raises(InputError, match="nothing was delayed"):
        rollout(env, np.zeros((1, 2)))
    monkeypatch.setattr(MujocoEnv, "_step_mujoco_simulation", lambda self, ctrl, n_frames: self.something_new())
    with pytest.raises(InputError, match="version of Gymnasium"):
        DelayMujoco(gym.make("Reacher-v5"))
