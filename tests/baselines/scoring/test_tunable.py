"""A user's controller is tuned, analysed and exported as ours are. python-control is the reference."""

from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest

from baselines import Tunable, compare, delay_tolerance, evaluate, export, run_suite, spectral_radius, tune
from baselines.controllers.tunable import Axis
from delay_gym import InputError

s = control.tf("s")
T = 0.25
PLANT = 1 / (4 * s + 1)
TASK = {"plant": PLANT, "system_delay": 1, "sample_period": T, "computation_delay": 0, "actuator_rate": "inf"}
TASK |= {"reference": {"kind": "step", "amplitude": 1, "start": 0}, "duration": 15, "max_command": 100}
OWN = "DelayedPlant-v2"
PI = Tunable(lambda env, kp, ki: kp + ki / s, kp=(0.01, 10), ki=(1e-4, 1))


def outputs(policy, **settings):
    """y from rest."""
    played = evaluate(policy, OWN, episodes=1, state=[0, 0], record=True, **TASK | settings)
    return played.trajectories["observation"][0, :, 0] + 1


def by_python_control(on_r, on_y):
    late = control.c2d(PLANT, T) * control.tf(1, [1, 0, 0, 0, 0], T)
    on_r, on_y = (control.c2d(each, T, "tustin") for each in (on_r, on_y))
    return control.step_response(on_r * control.feedback(late, on_y), T * np.arange(61)).outputs


def test_a_tuned_pi_is_as_good_as_ours():
    policies = {"mine": PI, "ours": "tuned-pid"}
    result = compare(policies, OWN, episodes=2, options={"ours": {"kd": 0}}, **TASK)
    rows = {row["policy"]: row for row in result.summary}
    assert rows["mine"]["score"] >= 0.98 * rows["ours"]["score"] and rows["mine"]["stable"]
    assert rows["mine"]["options"].keys() == {"kp", "ki"} and "agent" not in result.verdict
    gains = rows["mine"]["options"]
    system = gains["kp"] + gains["ki"] / s
    assert delay_tolerance(PI, OWN, options=gains, **TASK) == delay_tolerance(system, OWN, **TASK)
    assert export(PI, OWN, options=gains, **TASK).system.nstates


class Summing:
    def __init__(self, env, kp, ki):
        self.kp, self.ki = kp, ki

    def reset(self):
        self.sum = 0.0

    def __call__(self, observation):
        self.sum -= T * float(observation[0])
        return [(self.ki * self.sum - self.kp * float(observation[0])) / 100]


def on_batches(env, kp, ki):
    def policy(observation, state=None):
        state = (0 if state is None else state) - T * observation[..., :1].astype(float)
        return (ki * state - kp * observation[..., :1].astype(float)) / 100, state

    return policy


SHARED = {}


class SharingItsSum(Summing):
    """Side by side, its copies would spoil each other."""

    sum = property(lambda self: SHARED["sum"], lambda self, value: SHARED.update(sum=value))


def test_every_way_of_playing_the_candidates_finds_the_same_gains(brief_tuning):
    short = TASK | {"duration": 5, "episodes": 2}
    found = [tune(Tunable(make, kp=1, ki=(0.01, 1)), OWN, **short) for make in (Summing, on_batches, SharingItsSum)]
    assert found[0] == found[1] == found[2] != {"kp": 1, "ki": 0.1}


def test_a_candidate_that_fails_loses_and_a_fault_shows(brief_tuning):
    def fragile(env, kp):
        return lambda seen: np.full(1, np.nan) if kp > 1 else -kp * seen[:1] / 100

    assert 0.5 < tune(Tunable(fragile, kp=(0.1, 5)), OWN, episodes=1, **TASK)["kp"] <= 1
    with pytest.raises(NameError):
        tune(Tunable(lambda env, kp: eval("slip"), kp=1), OWN, **TASK)


def test_a_range_that_holds_a_gain_back_is_told():
    with pytest.warns(UserWarning, match="at an end of its range"):
        tune(Tunable(lambda env, kp: kp + 0 * s, kp=(0.01, 0.1)), OWN, episodes=1, **TASK | {"duration": 3})


def test_a_tolerance_is_kept(brief_tuning):
    gains = tune(PI, OWN, delay_tolerance=3, episodes=1, **TASK)
    assert delay_tolerance(PI, OWN, options=gains, **TASK)[1] >= 4


@pytest.mark.parametrize("ends", [(0.01, 10), (-5, -1e-3), (-2, 3), (0, 1)])
def test_an_axis_spans_its_range(ends):
    axis = Axis.between(*ends)
    assert sorted(axis.gain(np.array([-axis.end, axis.end]))) == pytest.approx(ends)
    assert axis.coordinate(axis.gain(0.7)) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tunable(np.sin, kp=0), "other than 0"),
        (lambda: Tunable(np.sin, kp=(2, 1)), "low below high"),
        (lambda: Tunable(1 / s + 1, kp="a"), "kp"),
        (lambda: evaluate(PI, OWN, **TASK), "only a range"),
        (lambda: tune(PI, OWN, options={"kd": 0}, **TASK), "unknown .* gain 'kd'"),
        (lambda: tune(1 + 1 / s, OWN, **TASK), "Tunable"),
        (lambda: spectral_radius(Tunable(Summing, kp=1, ki=1), OWN, **TASK), "cannot be read"),
        (lambda: evaluate(control.nlsys(lambda t, x, u, p: u, dt=1), OWN, **TASK), "dt=1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_two_degrees_of_freedom():
    on_r, on_y = 0.5 + 0.4 / s, 2 + 0.4 / s
    both = control.combine_tf([[on_r, -on_y]])
    np.testing.assert_allclose(outputs(both), by_python_control(on_r, on_y), atol=1e-5)
    turned = control.tf(control.combine_tf([[-on_y, on_r]]), inputs=["Y", "setpoint"])
    np.testing.assert_allclose(outputs(turned), outputs(both), atol=1e-6)
    assert spectral_radius(both, OWN, **TASK) == pytest.approx(spectral_radius(on_y, OWN, **TASK))
    assert export(both, OWN, **TASK).system.nstates


@pytest.mark.parametrize("dt", [0, T])
@pytest.mark.parametrize("limit", [lambda u: np.clip(u, -1.5, 1.5), lambda u: [min(float(u[0]), 1.5)]])
def test_a_nonlinear_system_acts_as_in_a_plain_loop(dt, limit):
    def update(t, x, e, p):
        return x + T * 0.4 * e if dt else 0.4 * e

    system = control.nlsys(update, lambda t, x, e, p: limit(2 * e + x), inputs=1, outputs=1, states=1, dt=dt)
    played = evaluate(system, OWN, episodes=4, **TASK)
    env = gym.make(OWN, **TASK)
    for seed, cost in zip(played.seed, played.cost, strict=True):
        error, integral, total = -env.reset(seed=int(seed))[0][0], 0.0, 0.0
        for _ in range(60):
            seen, *_, info = env.step(np.float32([min(2 * error + integral, 1.5) / 100]))
            integral, error, total = integral + T * 0.4 * error, -seen[0], total + T * info["cost"]
        assert cost == pytest.approx(total, rel=1e-5)
    assert played.stable is None


@pytest.mark.parametrize("name", ["pid", "lqg"])
def test_an_exported_system_is_a_policy(name):
    task = TASK | {"reference": {"kind": "step", "initial": 2, "final": 3, "start": 3}, "sensor": "outputs"}
    exported = export(name, OWN, **task)
    ours, limited, linear = (
        evaluate(each, OWN, episodes=1, **task) for each in (name, exported.limited_system, exported.system)
    )
    assert limited.cost == pytest.approx(ours.cost, rel=1e-4) and linear.cost == pytest.approx(ours.cost, rel=0.02)
    assert delay_tolerance(exported.system, OWN, **task) == pytest.approx(delay_tolerance(name, OWN, **task), 1e-4)


def test_it_is_tuned_by_name_in_a_sweep_and_then_reused(cli, brief_tuning):
    source = "import baselines, control\np = baselines.Tunable(lambda env, kp: kp * (1 + control.tf('s')), kp=0.3)\n"
    Path("tunable_law.py").write_text(source)
    line = "sweep --policies tunable_law:p --vary system_delay=0,0.3 --duration 2 --episodes 2 --jobs 1 --out o --json"
    first, again = cli(line)[1], cli(line)[1]
    assert len({row["options"]["kp"] for row in first["summary"]}) == 2 and len(again["reused"]) == 2
    assert cli("export tunable_law:p --duration 2 --out c")[0] == 0 and Path("c/controller.c").exists()


def test_it_takes_part_in_the_suite():
    designed = Tunable(lambda env: 0.3 + 0.6 * s)
    result = run_suite(designed, tasks=["nominal"], quick=True, jobs=1)
    assert 0 < result.score < 1 and "only 1 of the 7 tasks" in result.verdict and not result.citable


def test_it_is_tuned_for_the_return_in_another_environment(brief_tuning):
    def balance(env, damping):
        return lambda seen: int(seen[2] + damping * seen[3] > 0)

    gains = tune(Tunable(balance, damping=(-1, 0.8)), "CartPole-v1", episodes=1, duration="80 steps")
    assert evaluate(balance(None, **gains), "CartPole-v1", episodes=2, duration="80 steps").returns.min() == 80
