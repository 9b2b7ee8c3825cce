"""What a control engineer checks before believing a ranking."""

import control
import numpy as np
import pytest

import baselines
from baselines.controllers import CONTROLLERS
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, LinearPlant, Plant

V1 = "delay_gym:DelayedPlant-v1"
IDEAL = {"computation_delay": 0, "actuator_rate": "inf"}
TANK = IDEAL | {"plant": control.tf(2, [120, 1]), "system_delay": 30, "sample_period": 1, "duration": 900}
TANK |= {"command_range": (0, 100), "reference": {"kind": "step", "amplitude": 50, "start": 10}}
LAG = IDEAL | {"plant": LinearPlant(control.tf(1, [4, 1]), start_error=0), "system_delay": 1, "sample_period": 0.25}
LAG |= {"duration": 30, "reference": {"kind": "step", "start": 2}}


def compared(policies, episodes=2, **settings):
    comparison = baselines.compare(policies, V1, episodes=episodes, jobs=1, **settings)
    return " ".join(str(comparison).split()), {row["policy"]: row for row in comparison.summary}


def sending(commands):
    """A policy that reads its step off the state that it is passed."""

    class Sender:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            step = 0 if state is None else state
            return np.full((*np.shape(observation)[:-1], 1), commands(0.25 * step) / 5), step + 1

    return Sender()


def test_an_unstable_loop_is_marked_and_cannot_win():
    wrong = TANK | {"system_delay": 31, "nominal": {"system_delay": 30}}
    text, rows = compared(["lqg", "mpc", "pid"], **wrong)
    assert "the nominal model has its own system_delay. pid beats" in text
    assert "UNSTABLE" in text
    assert [rows[name]["stable"] for name in ("lqg", "mpc", "pid")] == [False, False, True]
    assert rows["lqg"]["cost"] < rows["pid"]["cost"]
    assert (rows["lqg"]["score"], rows["lqg"]["settling_time"]) == (0, np.inf)
    assert "No policy wins" in compared(["lqg"], **wrong)[0]


def test_stability_is_not_guessed_where_it_cannot_be_computed():
    assert baselines.evaluate("lqr", V1, episodes=1, **LAG).stable is True
    assert baselines.evaluate("lqr", V1, episodes=1, **LAG, jitter=0.1).stable is None
    assert baselines.evaluate(lambda observation: np.zeros(1), V1, episodes=1, **LAG).stable is None


def test_the_tolerated_delay_is_that_of_the_nyquist_margin():
    gains = {"kp": 3.0, "ki": 0.75, "kd": 0.0}
    text, rows = compared(["pid"], options={"pid": gains}, **LAG | {"sample_period": 0.05, "system_delay": 1.8})
    _, phase_margin, _, crossover = control.margin(control.tf([3, 0.75], [4, 1, 0]))
    # The hold adds about half a period.
    assert rows["pid"]["tolerated_delay_high"] == pytest.approx(np.radians(phase_margin) / crossover - 0.025, abs=0.02)
    assert f"turns unstable if the delay is off by {rows['pid']['tolerated_delay_high'] / 1.8 - 1:.0%}" in text


def test_tuning_can_be_asked_for_a_delay_tolerance():
    settings = LAG | {"disturbance": {"size": 1, "start": 15}}
    ranges = [
        baselines.delay_tolerance(
            "pid", V1, options=baselines.tune("pid", V1, episodes=1, delay_tolerance=share, **settings), **settings
        )
        for share in (0, 1.5)
    ]
    assert ranges[0][1] < 2.5 <= ranges[1][1] < 2.6
    with pytest.raises(InputError, match=r"delay_tolerance=0\.2 cannot be checked"):
        baselines.tune("pid", V1, delay_tolerance=0.2, jitter=0.1, **settings)


def test_iae_and_travel_are_those_of_the_closed_form():
    result = baselines.evaluate(sending(lambda t: 1.0 - 0.5 * (t >= 20)), V1, episodes=1, **LAG)
    t = 0.25 * np.arange(1, 121)
    y = 1 - np.exp(-np.maximum(t - 1, 0) / 4) - 0.5 * (1 - np.exp(-np.maximum(t - 21, 0) / 4))
    assert result.iae == pytest.approx(0.25 * np.abs((t >= 2) - y).sum())
    assert result.travel == pytest.approx(1.5)


@pytest.mark.parametrize("duration", np.arange(60, 64, 0.5))
def test_a_lasting_oscillation_never_settles_wherever_the_episode_ends(duration):
    policy = sending(lambda t: 1 + 0.2 * np.sin(np.pi * t / 2))
    assert baselines.evaluate(policy, V1, episodes=1, **LAG | {"duration": duration}).settling_time == np.inf


def test_a_later_load_is_no_part_of_the_step_response():
    alone, loaded = (
        baselines.evaluate("pid", V1, episodes=1, **LAG | {"duration": 60}, disturbance=each)
        for each in (0, {"size": 3, "start": 40})
    )
    np.testing.assert_allclose([loaded.overshoot, loaded.settling_time], [alone.overshoot, alone.settling_time])


@pytest.mark.parametrize("settings", [LAG, TANK | {"duration": 40}], ids=["lag", "tank"])
@pytest.mark.parametrize("name", ["pid", "smith", "lqr", "lqg", "mpc", "markov", "adaptive", "baseline", "predictive"])
def test_those_are_said_to_use_the_preview_whose_cost_it_changes(name, settings):
    costs = [baselines.evaluate(name, V1, episodes=1, **settings, preview=each).cost for each in (True, False)]
    controller = CONTROLLERS[name](PlantTask(V1, settings).settings(), {})
    assert controller.reads_reference_ahead() == (costs[0] != costs[1])


def test_the_report_says_who_had_foresight():
    policies = {"lqr": "lqr", "pid": "pid", "mine": lambda observation: np.zeros(1)}
    assert "is used by lqr and shown to mine" in compared(policies, **LAG)[0]
    assert "preview" not in compared(policies, **LAG, preview=False)[0]
    gusty = Plant(lambda x, u, t: u - x + np.sin(t), 1)
    assert "known to it beforehand" in compared(["lqr"], plant=gusty, duration=1)[0]


def test_the_best_known_is_found_from_the_best_policy_too(tmp_path):
    def pump(observation):
        angle, speed = observation[:2]
        energy = 0.5 * speed**2 + 9.81 * (np.cos(angle) - 1)
        return np.clip([-(25 * angle + 8 * speed) / 3 if abs(angle) < 0.4 else -np.sign(energy * speed)], -1, 1)

    plant = Plant(
        lambda x, u, t: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]], 2, angles=[0], start_error=(np.pi, 0.5)
    )
    swing_up = IDEAL | {"plant": plant, "max_command": 3, "reference": "constant", "max_error": None}
    compared({"pump": pump}, out=tmp_path, **swing_up, system_delay=0.02, sample_period=0.05, duration=10)
    rows = np.genfromtxt(tmp_path / "results.csv", delimiter=",", names=True)
    # From the target alone, the search never swings up in one of these.
    assert (rows["yardstick_cost"] < 0.99 * rows["cost"]).all()
