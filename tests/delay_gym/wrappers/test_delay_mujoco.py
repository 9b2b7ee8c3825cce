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
from delay_gym.env import DelayEnv
from delay_gym.wrappers import DelayMujoco

COMPUTATION = {"order": 1, "steps": 1, "model_time": 1e-4, "control_time": 1e-4}
TASKS = sorted(
    name for name, spec in gym.registry.items() if name.endswith("-v5") and "mujoco" in str(spec.entry_point)
)
PER_EPISODE = {"low": 0.01, "high": 0.07, "per": "episode"}
LINK = {"system_delay": PER_EPISODE, "jitter": 0.05, "loss": 0.1, "actuator_rate": 40, "computation_delay": "5ms"}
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
    assert rollout(env, np.ones((1, 6)))[0][4]["reward_ctrl"] == pytest.approx(-0.6)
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


class Servo(MujocoEnv):
    """A slider at rest at 1.0, with a geared position servo whose set point there is 2.0."""

    def __init__(self, folder):
        (path := folder / "servo.xml").write_text(
            '<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>'
            '</worldbody><actuator><position joint="x" kp="50" kv="5" gear="2" ctrlrange="-4 4"/></actuator></mujoco>'
        )
        super().__init__(str(path), 10, gym.spaces.Box(-np.inf, np.inf, (1,), np.float64))

    def reset_model(self):
        self.set_state(np.ones(1), np.zeros(1))
        return self.data.qpos.copy()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.data.qpos.copy(), 0.0, False, False, {}


@pytest.mark.parametrize("rate", [np.inf, 30])
@pytest.mark.parametrize("neutral", ["hold", 2.0, lambda observation: 2 * observation])
def test_a_servo_that_is_told_to_stay_stays(tmp_path, neutral, rate):
    env = DelayMujoco(Servo(tmp_path), "90ms", neutral_action=neutral, actuator_rate=rate, observe_actions=True)
    for observation, *_ in rollout(env, np.full((10, 1), 2.0)):
        np.testing.assert_allclose(observation, [1] + [2] * (len(observation) - 1), atol=1e-12)


def test_what_may_not_be_meant_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="position servo"):
        env = DelayMujoco(Servo(tmp_path), "90ms")
    assert rollout(env, np.full((5, 1), 2.0))[-1][0] < 0.7
    with pytest.warns(UserWarning, match="is a control"):
        rollout(DelayMujoco(gym.wrappers.RescaleAction(Servo(tmp_path), -1, 1), neutral_action=0.5), [np.ones(1) / 2])
    with pytest.warns(UserWarning, match="100 steps"):
        DelayMujoco(gym.make("HalfCheetah-v5"), 5)


@pytest.mark.parametrize(("task", "key"), [("Humanoid-v5", "reward_ctrl"), ("HumanoidStandup-v5", "reward_quadctrl")])
def test_humanoids_pay_for_the_issued_action(task, key):
    info = rollout(DelayMujoco(gym.make(task), "2 steps"), np.full((1, 17), 0.4))[0][4]
    assert info[key] == pytest.approx(-0.1 * 17 * 0.4**2) and not info["applied_action"].any()


def test_an_observation_may_be_any_real_time_old_and_reading_it_moves_nothing():
    import mujoco

    delayed = DelayMujoco(gym.make("InvertedPendulum-v5"), "1 step", measurement_delay="55ms", observe_actions=True)
    actions = actions_for(delayed, 6)
    played = rollout(delayed, actions)
    bare = gym.make("InvertedPendulum-v5").unwrapped
    shifted = np.vstack([0 * actions[:1], actions[:-1]])
    rollout(bare, shifted)
    np.testing.assert_array_equal(delayed.unwrapped.state_vector(), bare.state_vector())
    states = [bare.reset(seed=3)[0]]
    bare.model.opt.timestep = 0.001
    for command in np.repeat(shifted, 40, axis=0):
        bare.data.ctrl[:] = command
        mujoco.mj_step(bare.model, bare.data)
        states.append(bare.state_vector())
    for step, (observation, _, _, _, info) in enumerate(played, 1):
        np.testing.assert_allclose(observation[:4], states[max(40 * step - 55, 0)], atol=1e-5)
        assert info["observation_age"] == pytest.approx(min(step, 55 / 40)) and info["action_age"] == 1
    np.testing.assert_array_equal(observation[4:], actions[:2:-1, 0])
    scaled = gym.wrappers.TransformObservation(gym.make("InvertedPendulum-v5"), lambda seen: 2 * seen, None)
    with pytest.raises(InputError, match="outside DelayMujoco"):
        rollout(DelayMujoco(scaled, measurement_delay="55ms"), actions)


def test_drawn_whole_steps_equal_the_bare_task_played_by_the_ages():
    table = {"values": [1, 2, 5], "probabilities": [0.3, 0.3, 0.4], "unit": "steps"}
    env = DelayMujoco(gym.make("Reacher-v5"), table, measurement_delay=table)
    actions = actions_for(env, 40)
    played = rollout(gym.make(EnvSpec.from_json(env.spec.to_json())), actions)
    ages = np.array([[step[4]["action_age"], step[4]["observation_age"]] for step in played]).astype(int).T
    applied = np.vstack([actions, 0 * actions[:1]])[np.arange(40) - ages[0]]
    np.testing.assert_array_equal([step[4]["applied_action"] for step in played], applied)
    bare = gym.make("Reacher-v5")
    seen = np.array([bare.reset(seed=3)[0], *(step[0] for step in rollout(bare, applied))])
    np.testing.assert_array_equal([step[0] for step in played], seen[np.arange(1, 41) - ages[1]])
    assert min(len(set(each)) for each in ages) > 2


@pytest.mark.parametrize(("task", "is_equal"), [("Pusher-v5", True), ("Reacher-v5", False)])
def test_mujocos_own_delay_of_whole_physics_steps_is_ours_with_euler_but_not_with_rk4(task, is_equal):
    import mujoco

    own = gym.make(task).unwrapped
    if not hasattr(own.model, "nhistory"):
        pytest.skip("this MuJoCo has no delays")
    spec = mujoco.MjSpec.from_file(own.fullpath)
    for actuator in spec.actuators:
        actuator.delay, actuator.nsample = 0.07, 9
    own.model = spec.compile()
    own.data = mujoco.MjData(own.model)
    actions = actions_for(own, 8)
    ours = rollout(DelayMujoco(gym.make(task), 0.07), actions)
    assert np.array_equal(rollout(own, actions)[-1][0], ours[-1][0]) == is_equal


def test_a_fixed_delay_cuts_the_steps_before_the_first_arrival_like_the_later_ones():
    """With Euler's integrator, a cut shows in the trajectory."""
    at_rest = np.zeros((2, 6))
    waiting, arrived = (rollout(DelayMujoco(gym.make("HalfCheetah-v5"), delay), at_rest) for delay in (0.123, 0.023))
    np.testing.assert_allclose(waiting[-1][0], arrived[-1][0], atol=1e-10)


def test_mujocos_sensor_delay_of_whole_physics_steps_is_our_measurement_delay():
    import mujoco

    own = gym.make("HalfCheetah-v5").unwrapped
    if not hasattr(own.model, "nhistory"):
        pytest.skip("this MuJoCo has no delays")
    spec = mujoco.MjSpec.from_file(own.fullpath)
    joint = {"type": mujoco.mjtSensor.mjSENS_JOINTPOS, "objtype": mujoco.mjtObj.mjOBJ_JOINT, "objname": "rootz"}
    sensor = spec.add_sensor(**joint)
    sensor.delay, sensor.nsample = 0.07, 9
    own.model = spec.compile()
    own.data = mujoco.MjData(own.model)
    actions = actions_for(own, 8)
    seen = rollout(own, actions)[-1][0]
    mujoco.mj_forward(own.model, own.data)
    ours = rollout(DelayMujoco(gym.make("HalfCheetah-v5"), measurement_delay=0.07), actions)[-1][0]
    assert own.data.sensordata[0] == pytest.approx(ours[0], abs=1e-12) != seen[0]


@pytest.mark.parametrize("link", [{"system_delay": PER_EPISODE}, {"jitter": 0.07, "loss": 0.2}])
def test_each_episode_meets_the_draws_of_our_own_environment(link):
    stated = {"system_delay": 0.0, "computation_delay": 0.01} | link
    env = DelayMujoco(gym.make("Reacher-v5"), **stated)
    own = DelayEnv(sample_period=0.02, **stated)
    for seed in (3, None, 3):
        env.reset(seed=seed)
        own.reset(seed=seed)
        arrivals = []
        for step in range(41):
            own.step(np.zeros(1))
            arrivals.append(step + own.simulator.now.command_delay.item(0) / 0.02)
            # Each action acts from its arrival until that of a newer one.
            until = np.minimum.accumulate([np.inf, *arrivals[::-1], -np.inf])[::-1]
            age = np.diff(np.clip(until, step, step + 1)) @ np.arange(step + 1, -1, -1)
            assert env.step(np.zeros(2))[4]["action_age"] == pytest.approx(age)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"system_delay": {"per_input": [0.01, 0.02]}}, "one delay for all channels"),
        ({"measurement_delay": {"per_output": [0.01, 0.02]}}, "one delay for all channels"),
        ({"computation_delay": COMPUTATION, "measurement_delay": 0.01}, "would not know"),
        ({"computation_delay": COMPUTATION, "system_delay": {"low": 0, "high": 0.01}}, "not know"),
    ],
)
def test_what_only_our_own_environments_can_do_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        DelayMujoco(gym.make("Reacher-v5"), **arguments)
