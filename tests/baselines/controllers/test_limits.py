"""The yardsticks and the controllers on problems with limits."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import COLUMN, V2
from scipy.interpolate import CubicSpline
from scipy.optimize import LinearConstraint, minimize

import baselines
from baselines.cli.config import read_config
from baselines.controllers import CONTROLLERS
from baselines.tasks.rollout import play
from baselines.yardsticks import best_known, optimum
from delay_gym import InputError, Plant, Settings

pytestmark = pytest.mark.filterwarnings("ignore::baselines.controllers.linear_model.LinearisedWarning")

TIMES, SPEEDS = [0, 5, 15, 25, 32, 45, 52, 60], [10, 10, 20, 20, 8, 8, 15, 15]
CAR = {"plant": {"num": [1], "den": [1, 0]}, "system_delay": 0.3, "actuator_rate": 2.5, "command_range": (-4, 2)}
PROFILE = {"reference": {"kind": "table", "time": TIMES, "values": SPEEDS}, "duration": 35}
PREVIEW = {"preview": True, "preview_horizon": 4}
SERVO = {
    **{"plant": {"num": [5], "den": [0.2, 1, 0]}, "deadband": 0.3, "rate_limit": 60, "max_command": 12},
    **{"measurement_resolution": 2 * np.pi / 1024, "system_delay": 0.03, "sample_period": 0.01, "duration": 3},
    **{"actuator_rate": np.inf, "reference": {"kind": "step", "start": 0.1}},
}
LANE = {
    **{"system_delay": 0.25, "sample_period": 0.05, "rate_limit": 0.2, "max_command": 0.5, "actuator_rate": 10},
    **{"duration": 6, "reference": {"kind": "step", "initial": 0, "final": 3.5}},
}
BICYCLE = Plant(lambda x, eta, t: [15 * np.sin(x[1]), 15 / 2.7 * np.tan(eta[0])], 2)
LIMITS = {"rate_limit": 2, "move_weight": 0.05, "output_range": (None, 0.8), "violation_weight": 20}
LAG = {"plant": {"num": [2], "den": [0.3, 1, 1]}, "reference": {"kind": "step", "initial": 0, "final": 1, "start": 0.5}}
TWO = {"plant": COLUMN, "sample_period": 2, "reference": {"kind": "step", "initial": 0, "final": 1, "start": 4}}


def mk(**settings):
    return gym.make(V2, computation_delay=0, **settings).unwrapped


def cost(name, env, **options):
    return baselines.evaluate(name, env, episodes=1, seed=0, options=options).cost[0]


def least(env):
    env.reset(seed=0)
    return baselines.optimal_cost(env)


def test_the_optimum_is_scipys_on_the_step_response():
    plain = LAG | {"system_delay": 0.23, "duration": 3, "max_command": 0.9, "command_weight": 0.01, "max_error": None}
    free = mk(**plain)
    free.reset(seed=0)
    response = np.array([free.step(np.ones(1))[4]["output"][0] for _ in range(30)]) / 0.9
    moves = np.eye(30) - np.eye(30, k=-1)
    outputs = sum(np.eye(30, k=-lag) * each for lag, each in enumerate(response)) @ moves
    reference = np.arange(1, 31) >= 5

    def total(u):
        y = outputs @ u
        return 0.1 * np.sum((y - reference) ** 2 + 0.01 * u**2 + 0.05 * (moves @ u) ** 2 + 20 * (y - 0.8).clip(0) ** 2)

    rate = LinearConstraint(moves, -0.2, 0.2)
    found = minimize(total, np.zeros(30), method="SLSQP", bounds=[(-0.9, 0.9)] * 30, constraints=rate, tol=1e-12)
    assert least(mk(**plain, **LIMITS)) == pytest.approx(found.fun, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        CAR | PROFILE | PREVIEW | {"rate_limit": 1, "move_weight": 0.1, "output_range": (None, 19.5)},
        LAG | LIMITS | PREVIEW | {"system_delay": 0.23, "duration": 4},
        LAG | LIMITS | PREVIEW | {"system_delay": 0.23, "duration": 4, "chunk": {"length": 8, "every": 3}},
        TWO
        | {
            "rate_limit": [0.01, 0.02],
            "output_range": [(0, 1.01), None],
            "duration": 120,
            "preview": True,
            "preview_horizon": 30,
        },
        {"plant": "double_integrator", "sensor": "states", "scored_by": "states", "duration": 10} | LIMITS,
    ],
    ids=["car", "step", "chunks", "column", "sine"],
)
def test_mpc_is_within_two_percent_of_the_optimum(settings):
    env = mk(**settings)
    assert 1 - 1e-5 < cost("mpc", env) / least(env) < 1.02


def test_mpc_does_not_prepare_for_a_reference_that_it_made_up():
    spline = CubicSpline(np.arange(61), np.interp(np.arange(61), TIMES, SPEEDS))
    car = CAR | {
        "duration": 35,
        "reference": {"function": lambda t: [spline(t, k) for k in range(4)], "compile": False},
    }
    blind = cost("mpc", mk(**car))
    assert cost("mpc", mk(**car, **PREVIEW)) < blind <= 1.0001 * cost("lqg", mk(**car))
    step = {"kind": "smooth_step", "initial": 10, "final": 14, "start": 2, "rise_time": 4.5}
    env = mk(**CAR, reference=step, duration=15)
    assert cost("mpc", env) < 1.1 * cost("lqg", env)


@pytest.mark.parametrize("name", ["pid", "smith", "lqg", "mpc"])
def test_a_servo_settles_within_a_few_counts_and_above_its_bound(name):
    env = mk(**SERVO)
    found = baselines.evaluate(name, env, episodes=3, seed=0, record=True)
    errors = found.trajectories["error"][:, -50:] @ env.settings.plant.output.T
    assert np.abs(errors).max() < 2.5 * SERVO["measurement_resolution"]
    assert found.cost[0] > least(env)


@pytest.mark.parametrize("name", ["lqr", "lqg", "mpc", "adaptive", "markov", "imm"])
def test_a_lane_change_settles(name):
    found = baselines.evaluate(name, mk(**LANE, plant=BICYCLE), episodes=1)
    assert found.settling_time[0] < 4.5
    assert found.at_limit[0] < 0.5


@pytest.mark.parametrize("more", [{}, {"move_weight": 1, "output_range": (None, 3.4), "loss": 0.2}])
def test_the_best_known_is_near_the_optimum_of_a_plant_that_is_linear_after_all(more):
    written = Plant(lambda x, eta, t: [15 * x[1], 5 * eta[0]], 2)
    linear = mk(**LANE | more, plant=([[0, 15], [0, 0]], [[0], [5]]), scored_by="states").settings
    found = best_known.best_known_costs(mk(**LANE | more | {"plant": written}).settings, [0])
    assert 1 - 1e-5 < found / optimum.optimal_costs(linear, [0]) < 1.1


@pytest.mark.parametrize("chunk", [None, {"length": 6, "every": 2}])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_law_remembers_what_the_link_carried(name, chunk):
    settings = gym.make(
        "DelayedDoubleIntegrator-v0", rate_limit=2, deadband=0.2, duration=1.2, chunk=chunk
    ).unwrapped.settings
    controller = CONTROLLERS[name](settings, {})
    predict, states = controller.predict, []
    controller.predict = lambda *arguments: states.append((answer := predict(*arguments))[1]) or answer
    *_, simulator = play(controller, settings, [0])
    ages = range(6 if controller.planning else 1 if chunk else 3)
    carried = [simulator.command(age).item() for age in ages]
    assert states[-1][0][0, 1 : 1 + len(ages)] == pytest.approx(carried, abs=1e-6)
    assert any(carried)


def test_the_integral_does_not_wind_up_behind_a_rate_limit():
    found = baselines.evaluate(
        "pid", mk(**LAG, rate_limit=0.1, duration=15), episodes=1, options={"kp": 0.3, "ki": 0.5}
    )
    assert found.overshoot[0] < 0.1


def test_pid_with_given_gains_needs_no_model():
    stuck = Plant(lambda x, eta, t: [x[1], -5 * x[1] + 25 * (eta[0] - np.clip(eta[0], -0.3, 0.3))], 2)
    env = mk(**SERVO | {"plant": stuck, "deadband": 0})
    assert baselines.evaluate("pid", env, episodes=1, options={"kp": 4, "kd": 0.5}).rmse[0] < 0.1
    with pytest.raises(InputError, match="linearised"):
        cost("pid", env)


def test_margins_are_those_without_the_limits_and_say_so():
    options = {"kp": 1.0, "ki": 0.5}
    with pytest.warns(UserWarning, match="without its rate_limit and deadband"):
        limited = baselines.delay_margin("pid", V2, options=options, **LAG, rate_limit=1, deadband=0.1)
    assert limited == pytest.approx(baselines.delay_margin("pid", V2, options=options, **LAG))


def late_outputs(name, env):
    """Return the tracked output over the last quarter of an episode."""
    states = baselines.evaluate(name, env, episodes=1, record=True).trajectories["state"][0]
    plant = env.settings.plant
    return states[-len(states) // 4 :, : plant.states] @ plant.output[0]


@pytest.mark.parametrize("name", ["lqr", "lqg", "mpc", "smith"])
@pytest.mark.parametrize(
    ("final", "moves"), [(1, {"rate_limit": 10}), (0.04, {"rate_limit": 10}), (1, {"move_weight": 1})]
)
def test_a_loop_settles_though_its_command_crosses_a_deadband_slowly(name, final, moves):
    servo = {"plant": {"num": [20], "den": [0.1, 1, 0]}, "system_delay": 0.02, "sample_period": 0.01, "duration": 6}
    step = {"kind": "step", "initial": 0, "final": final, "start": 0.2}
    env = mk(**servo, **moves, actuator_rate=np.inf, max_command=12, deadband=0.8, reference=step)
    np.testing.assert_allclose(late_outputs(name, env), final, rtol=0.02)


def test_a_deadband_that_takes_too_long_to_cross_is_warned_of():
    env = mk(plant={"num": [1], "den": [1, 0, -9]}, reference="constant", deadband=1, rate_limit=1)
    with pytest.warns(UserWarning, match="no regulator was found to settle"):
        baselines.make_policy("lqg", env)


@pytest.mark.parametrize("sensor", [{"measurement_resolution": 0.25}, {"measurement_noise": 0.07}])
def test_mpc_holds_still_on_a_coarse_sensor_under_a_rate_limit(sensor):
    oven = {"plant": {"num": [2], "den": [1200, 140, 1]}, "system_delay": 12, "sample_period": 2, "duration": 800}
    step = {"kind": "step", "initial": 60, "final": 100, "start": 20}
    env = mk(**oven, **sensor, actuator_rate=np.inf, command_range=(0, 100), rate_limit=0.5, reference=step)
    np.testing.assert_allclose(late_outputs("mpc", env), 100, atol=0.25)


def test_a_settings_file_finds_its_table_and_leaves_an_end_open(tmp_path):
    (tmp_path / "r.csv").write_text("time,r\n0,1\n5,2\n")
    (path := tmp_path / "task.toml").write_text(
        'output_range = ["none", 0.9]\nreference = {kind = "table", path = "r.csv", values = "r"}'
    )
    settings = Settings(**read_config(path)[0])
    assert (settings.output_range, settings.duration) == ((None, 0.9), 5)


def test_the_report_says_who_reads_the_whole_preview(tmp_path):
    env = mk(**LAG, preview=True, preview_horizon=2, duration=2)
    baselines.compare(["lqg", "mpc"], env, episodes=2, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "up to 2 s ahead, is used by mpc." in page and "one delay ahead, is used by lqg." in page


def test_the_report_gives_the_violation_and_the_time_at_a_limit(tmp_path):
    env = mk(**LAG, **LIMITS, deadband=0.02, duration=4)
    found = baselines.evaluate("lqg", env, episodes=1, record=True)
    outputs = found.trajectories["state"][0, :, :2] @ env.settings.plant.output.T
    moves = np.diff(5 * found.trajectories["action"][0, :, 0], prepend=0)
    assert found.violation == pytest.approx(outputs.max() - 0.8)
    assert found.at_limit == pytest.approx(np.mean(np.abs(moves) > 0.2 - 1e-5))
    baselines.compare(["lqg", "mpc"], env, episodes=2, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("violation", "at limit", "found without the deadband"))
