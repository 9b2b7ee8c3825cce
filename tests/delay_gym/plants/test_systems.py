import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import OWN, TEXTBOOK, make, random_actions, replay, states
from scipy import signal

from delay_gym import InputError, LinearPlant, Plant, Settings


@pytest.mark.parametrize("name", [name for name, (plant, _) in TEXTBOOK.items() if "num" in plant])
def test_a_transfer_function_responds_as_in_python_control(name):
    system, settings = control.tf(*TEXTBOOK[name][0].values()), TEXTBOOK[name][1]
    env = gym.make(OWN, plant=system, **settings | {"max_error": None, "max_command": 1})
    plant, period, delay = env.settings.plant, settings["sample_period"], settings["system_delay"]
    ours = states(env, np.ones((40, plant.inputs)), state=np.zeros(plant.states + plant.inputs))[-1]
    times = np.linspace(0, 40 * period - delay, 5)
    expected = [
        sum(control.step_response(system[i, j], times).outputs[-1] for j in range(plant.inputs))
        for i in range(plant.channels)
    ]
    np.testing.assert_allclose(plant.output @ ours[: plant.states], expected, rtol=1e-9)


def test_entries_that_share_a_pole_share_its_state():
    shared = LinearPlant(control.tf([[[1], [2]], [[1], [1]]], [[[1, -1], [1, -1]], [[1, 2], [1, 3]]]))
    assert sorted(np.linalg.eigvals(shared.A).round(9)) == [-3, -2, 1]
    np.testing.assert_allclose(LinearPlant(signal.lti([], [-2], 3)).B, [[3]])


def test_keywords_replace_a_systems_outputs():
    system = control.ss([[-1, 1], [0, -2]], [[0], [1]], [[1, 0]], 0)
    for plant in (LinearPlant(system, C=[[0, 1]]), LinearPlant(system, tracked=[1])):
        np.testing.assert_array_equal(plant.output, [[0, 1]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": control.tf(1, [1, 1], 0.1)}, "continuous time"),
        ({"plant": control.tf([1, 1], [1, 2])}, "strictly proper"),
        ({"plant": control.tf([1, 0, 0], [1, 2])}, "strictly proper"),
        ({"plant": control.tf([1, 0], [1, 2, 1])}, "zero at s = 0"),
        ({"command_range": (3, 1)}, "low < high"),
        ({"command_range": [(0, 1), (0, 1)]}, "a list of 1"),
        ({"scored_by": "outputs", "error_weights": [1, 1]}, "one weight for each output"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        Settings(**settings)


def test_v1_starts_and_scores_by_outputs():
    envs = gym.make_vec(OWN, 100, plant=control.ss(control.tf(100, [1, 10, 100])))
    output = envs.unwrapped.settings.plant.output
    assert 0.45 < np.abs(envs.reset(seed=0)[1]["error"] @ output.T).max() <= 0.5
    *_, terminated, _, info = envs.step(np.zeros((100, 1)))
    assert not terminated.any()
    np.testing.assert_allclose(info["cost"], (info["error"] @ output.T)[:, 0] ** 2)


def test_the_command_range_is_spanned_by_the_actions_and_rest_is_free():
    env = gym.make(
        OWN, plant=TEXTBOOK["distillation"][0], command_range=[(0, 100), (2, 6)], observation="state", system_delay=1
    )
    observations, _ = replay(env, np.array([[-1, 1], [0, 0], [3, -1]]))
    commands = observations[:, env.unwrapped.observation_layout["commands"]][:, :2]
    np.testing.assert_array_equal(commands, [[0, 2], [0, 6], [50, 4], [100, 2]])
    resting = make(command_range=(0, 100), error_weights=0)
    assert [info["cost"] for info in replay(resting, np.array([[-1], [0]]))[1]] == [0, 0, 2.5]


def test_a_true_step_begins_on_its_sample():
    env = make(reference={"kind": "step", "amplitude": 2, "start": 0.3})
    observations = replay(env, random_actions(4))[0][:, env.unwrapped.observation_layout["reference"]]
    np.testing.assert_array_equal(observations, np.outer([0, 0, 0, 2, 2], [1, 0, 0, 0]))


def test_an_angle_is_charged_the_short_way_round():
    def circle(t):
        return [[np.sin(t), -np.cos(t)], [np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)], [-np.cos(t), -np.sin(t)]]

    unicycle = Plant(
        lambda x, u, t: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
        3,
        2,
        tracked=[0, 1],
        target=lambda r: [r[0][0], r[0][1], np.arctan2(r[1][1], r[1][0])],
        trim=1,
        start_error=0,
        angles=[2],
    )
    env = gym.make(OWN, plant=unicycle, reference=circle, observation="predicted")
    observations, infos = replay(env, np.zeros((140, 2)))
    assert infos[-1]["state"][2] == pytest.approx(14) and max(info["cost"] for info in infos) < 1e-15
    assert np.abs(observations[:, env.unwrapped.observation_layout["predicted_error"]]).max() < 1e-7


def test_a_delay_beyond_the_episode_is_warned_of():
    with pytest.warns(UserWarning, match="system_delay=30.*duration=20"):
        make(system_delay=30)
