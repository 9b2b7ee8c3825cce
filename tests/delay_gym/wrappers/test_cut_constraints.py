"""A delay or a lag of a constant action changes nothing that bare MuJoCo does, beyond the integrator's error."""

import copy

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv

from delay_gym.wrappers import DelayMujoco

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INTEGRATORS = ["Euler", "implicit", "implicitfast", "RK4"]
WALL = '<geom name="wall" type="plane" size="1 1 1" pos=".1 0 0" zaxis="-1 0 0" condim="1" {}/>'
TENDON = '<tendon><fixed {}><joint joint="x" coef="1"/></fixed></tendon>'
# With a timestep of 0.02, MuJoCo doubles the default time constant.
CONSTRAINTS = {
    "joint limit": {"joint": 'range="-1 0"'},
    "joint friction": {"joint": 'frictionloss="5"'},
    "tendon limit": {"rest": TENDON.format('range="-1 0"')},
    "tendon friction": {"rest": TENDON.format('frictionloss="5"')},
    "equality": {"rest": '<equality><joint joint1="x"/></equality>'},
    "contact": {"world": WALL.format("")},
    "pair": {"world": WALL.format(""), "rest": '<contact><pair geom1="wall" geom2="ball" solref=".01 1"/></contact>'},
    "override": {"world": WALL.format(""), "flags": 'override="enable"'},
    "stiffness": {"joint": 'range="-1 0" solreflimit="-900 -60"'},
    "no refsafe": {"joint": 'range="-1 0" solreflimit=".035 1"', "flags": 'refsafe="disable"'},
}


class Slider(MujocoEnv):
    """A mass of 1 kg with a motor, which is pushed along x."""

    def __init__(self, folder, integrator="Euler", joint="", world="", rest="", flags="", motor=""):
        (path := folder / "slider.xml").write_text(
            f'<mujoco><option timestep=".02" gravity="0 0 0" integrator="{integrator}"><flag {flags}/></option>'
            f'<worldbody>{world}<body><joint name="x" type="slide" axis="1 0 0" {joint}/>'
            '<geom name="ball" size=".1" mass="1" condim="1"/></body></worldbody>'
            f'{rest}<actuator><motor joint="x" {motor}/></actuator></mujoco>'
        )
        super().__init__(str(path), 2, gym.spaces.Box(-np.inf, np.inf, (2,), np.float64))

    def reset_model(self):
        return self.state_vector()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), 0.0, False, False, {}


def pushed(env, steps=50, control=3.0):
    env.reset(seed=0)
    return [env.step(np.array([control]))[0] for _ in range(steps)][-1]


def test_the_cart_rests_against_its_limit_where_the_bare_one_does():
    bare = gym.make("InvertedPendulum-v5").unwrapped
    expected = pushed(bare, 150)
    stated = bare.model.jnt_solref.copy()
    np.testing.assert_allclose(pushed(DelayMujoco(bare, "10ms", neutral_action=3), 150), expected, atol=1e-7)
    assert expected[0] == pytest.approx(1.00201, abs=1e-5) and (bare.model.jnt_solref == stated).all()


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_each_kind_of_constraint_is_as_soft_in_a_cut_step(tmp_path, kind, integrator):
    bare = Slider(tmp_path, integrator, **CONSTRAINTS[kind])
    # Against friction the slider creeps, at a speed that the time constant sets.
    settled = slice(1, 2) if "friction" in kind else slice(2)
    expected = pushed(bare)[settled]
    np.testing.assert_allclose(pushed(DelayMujoco(bare, "7ms", neutral_action=3))[settled], expected, atol=1e-8)
    assert abs(expected[0]) > 1e-5


def test_a_contact_mixes_two_time_constants_before_it_is_raised(tmp_path):
    wall = WALL.format('solref=".1 1"')
    bare = Slider(tmp_path, world=wall)
    np.testing.assert_allclose(pushed(DelayMujoco(bare, "7ms", neutral_action=3)), pushed(bare), atol=1e-8)
    with pytest.warns(UserWarning, match="raise those to 0.04"):
        pushed(DelayMujoco(Slider(tmp_path, "RK4", world=wall), "7ms"), 1)


@pytest.mark.skipif(not hasattr(mujoco.mjtIntegrator, "mjINT_DISCRETE"), reason="this MuJoCo lacks that integrator")
def test_an_integrator_whose_constraints_depend_on_the_step_is_warned_of(tmp_path):
    bare = Slider(tmp_path, "discrete", **CONSTRAINTS["joint limit"])
    np.testing.assert_array_equal(pushed(DelayMujoco(bare, "20ms", neutral_action=3)), pushed(bare))
    with pytest.warns(UserWarning, match="whole physics steps"):
        pushed(DelayMujoco(bare, "7ms"), 1)


@pytest.mark.parametrize(("flags", "speed"), [("", 1), ('clampctrl="disable"', 3), ('actuation="disable"', 0)])
def test_a_lag_limits_the_control_as_the_model_does(tmp_path, flags, speed):
    bare = Slider(tmp_path, flags=flags, motor='ctrlrange="-1 1"')
    assert pushed(bare, 25)[1] == pytest.approx(speed)
    assert pushed(DelayMujoco(bare, actuator_rate=30, neutral_action=3), 25)[1] == pytest.approx(speed)
    # From the opposite control, a lag of 1/30 s loses twice that much of the push.
    reversing = pushed(DelayMujoco(bare, actuator_rate=30, neutral_action=-3), 25)
    assert reversing[1] == pytest.approx(speed * (1 - 2 / 30))


def test_a_lag_follows_limits_that_change_within_an_episode(tmp_path):
    bare = Slider(tmp_path, motor='ctrlrange="-1 1"')
    env = DelayMujoco(bare, "7ms", actuator_rate=30, neutral_action=3)
    pushed(env, 2)
    bare.model.actuator_ctrlrange[0] = -0.5, 0.5
    assert [env.step(np.array([3.0]))[4]["applied_action"] for _ in range(30)][-1] == pytest.approx([0.5])


def test_a_time_constant_that_changes_within_an_episode_is_raised_and_kept(tmp_path):
    bare = Slider(tmp_path, "RK4", joint='range="-1 0" solreflimit=".1 1"')
    env = DelayMujoco(bare, "7ms", neutral_action=3)
    pushed(env, 2)
    bare.model.jnt_solref[0, 0] = 0.01
    settled = [env.step(np.array([3.0]))[0] for _ in range(50)][-1]
    assert bare.model.jnt_solref[0, 0] == 0.01
    np.testing.assert_allclose(settled, pushed(bare), atol=1e-8)


def test_a_copy_softens_its_own_model(tmp_path):
    env = DelayMujoco(Slider(tmp_path, "RK4", **CONSTRAINTS["joint limit"]), "7ms", neutral_action=3)
    pushed(env, 2)
    twin = copy.deepcopy(env)
    np.testing.assert_array_equal(twin.step(np.array([3.0]))[0], env.step(np.array([3.0]))[0])
