"""Controllers that users bring: systems of python-control and SciPy, and their own PID gains."""

import json

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import closed_loop
from scipy import signal

from baselines import compare, delay_margin, delay_tolerance, evaluate, make_policy, period_margin, spectral_radius
from baselines.cli import main
from delay_gym import InputError, Plant

OWN = "delay_gym:DelayedPlant-v1"
s = control.tf("s")
T = 0.1
z = control.tf([1, 0], 1, T)
PI = 2 * (1 + 1 / (4 * s))
LAG = 1 / (4 * s + 1)
COLUMN = control.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]])
LOOP = {
    "plant": LAG,
    "system_delay": 1,
    "sample_period": T,
    "computation_delay": 0,
    "actuator_rate": "inf",
    "max_command": 1000,
    "duration": 30,
    "reference": {"kind": "step", "amplitude": 1, "start": 2},
}


def tustin(system):
    return control.c2d(control.ss(system), T, "tustin")


def python_controls_loop(law, plant=LAG):
    late = control.append(*[control.ss(z**-10)] * plant.ninputs)
    return control.feedback(control.c2d(realised(plant), T) * late * law, np.eye(plant.noutputs))


def realised(system):
    """Entry by entry, which needs no Slycot."""
    rows, columns = system.noutputs, system.ninputs
    entries = control.append(*(control.ss(system[i, j]) for i, j in np.ndindex(rows, columns)))
    return np.kron(np.eye(rows), np.ones((1, columns))) * entries * np.tile(np.eye(columns), (rows, 1))


def outputs_and_references(policy, options=None, **changes):
    env = gym.make(OWN, **LOOP | changes)
    output = env.unwrapped.settings.plant.output
    infos = closed_loop(env, make_policy(policy, env, **options or {}), state=np.zeros(sum(output.shape)))
    states, errors = (
        output @ np.array([info[key][: output.shape[1]] for info in infos]).T for key in ("state", "error")
    )
    return states, states - errors


def assert_same_loop(policy, law, options=None, plant=LAG):
    outputs, references = outputs_and_references(policy, options, plant=plant)
    loop = python_controls_loop(law, plant)
    np.testing.assert_allclose(outputs, control.forced_response(loop, U=references, squeeze=False).outputs, atol=1e-5)
    radius = spectral_radius(policy, OWN, options=options, **LOOP | {"plant": plant})
    assert radius == pytest.approx(np.abs(loop.poles()).max(), abs=1e-6)


@pytest.mark.parametrize(
    ("system", "law"),
    [
        (PI, tustin(PI)),
        (control.ss(PI), tustin(PI)),
        (control.zpk([-0.25], [0], 2), tustin(PI)),
        (2 + 0.2 / s + 0.3 / s, tustin(PI)),
        (signal.lti([8, 2], [4, 0]), tustin(PI)),
        (signal.lti([-0.25], [0], 2), tustin(PI)),
        (signal.lti([8, 2], [4, 0]).to_ss(), tustin(PI)),
        (PI + 0.4 * s, tustin(PI) + control.ss(0.4 * (z - 1) / z / T)),
        (PI + 0.01 * s**2, tustin(PI) + control.ss(0.01 * ((z - 1) / z / T) ** 2)),
        (PI + 0.4 * s / (0.1 * s + 1), tustin(PI + 0.4 * s / (0.1 * s + 1))),
        (control.c2d(PI, T), control.ss(control.c2d(PI, T))),
        (signal.dlti([2, -1.95], [1, -1, 0], dt=T), control.ss((2 * z - 1.95) / (z**2 - z))),
        (signal.dlti([2, -1.95], [1, -1]), control.ss((2 * z - 1.95) / (z - 1))),
        (control.tf(2, 1), 2),
        (control.tf([2, 0], [1, 0]), 2),
        (control.ss([], [], [], 2), 2),
        (signal.lti([2], [1]).to_ss(), 2),
    ],
)
def test_a_system_closes_python_controls_loop(system, law):
    assert_same_loop(system, law)


@pytest.mark.parametrize("seed", range(6))
def test_entries_that_share_an_integrator_leave_no_pole_at_one(seed):
    generator = np.random.default_rng(seed)
    kp, ki, kd = (size * np.linalg.inv(COLUMN.dcgain()) * generator.uniform(0.9, 1.1, (2, 2)) for size in (2, 0.2, 0.5))
    entries = [[kp[i, j] + ki[i, j] / s + kd[i, j] * s / (0.3 * s + 1) for j in range(2)] for i in range(2)]
    system = control.combine_tf(entries)
    lagged = control.ss(-np.eye(2) / 0.3, np.eye(2) / 0.3, -kd / 0.3, kd / 0.3)
    law = tustin(control.ss(np.zeros((2, 2)), np.eye(2), ki, kp) + lagged)
    assert_same_loop(system, law, plant=COLUMN)


def test_skogestads_pi_has_its_published_iae_and_its_margins():
    outputs, references = outputs_and_references(PI, sample_period=0.005)
    assert np.abs(references - outputs).sum() * 0.005 == pytest.approx(2.17, abs=0.005)
    # The loop is e^(−θs)/(2s), and the hold adds half a period.
    assert delay_margin(PI, OWN, **LOOP) == pytest.approx(np.pi - T / 2, abs=2e-3)
    assert delay_tolerance(PI, OWN, **LOOP) == pytest.approx((0, np.pi - T / 2), abs=2e-3)
    longest = period_margin(PI, OWN, **LOOP)
    radii = [spectral_radius(PI, OWN, **LOOP | {"sample_period": share * longest}) for share in (0.99, 1.01)]
    assert radii[0] < 1 < radii[1]


def test_a_system_is_compared_and_analysed_as_a_controller(tmp_path, monkeypatch, capsys):
    cost = evaluate(PI, OWN, episodes=2, **LOOP).cost.mean()
    comparison = compare({"mine": PI, "pid": "pid"}, OWN, episodes=2, **LOOP)
    assert next(row for row in comparison.summary if row["policy"] == "mine")["cost"] == pytest.approx(cost)
    assert "agent" not in str(comparison)
    source = "from scipy import signal\npi = signal.lti([8, 2], [4, 0])\nsampled = pi.to_discrete(0.1, 'bilinear')\n"
    (tmp_path / "their_laws.py").write_text(source)
    (tmp_path / "loop.json").write_text(json.dumps({"settings": LOOP | {"plant": {"num": [1], "den": [4, 1]}}}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    common = ["--env", "DelayedPlant-v1", "--config", "loop.json", "--json"]
    capsys.readouterr()
    main(["evaluate", "their_laws:pi", "--episodes", "2", *common])
    assert json.loads(capsys.readouterr().out)["summary"][0]["cost"] == pytest.approx(cost)
    main(["analyze", "--policies", "their_laws:sampled", *common])
    row = json.loads(capsys.readouterr().out)["controllers"][0]
    assert row["spectral_radius"] == pytest.approx(np.abs(python_controls_loop(tustin(PI)).poles()).max())
    assert row["period_margin"] is None


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (control.c2d(PI, 0.2), {}, "dt=0.2, but sample_period=0.1"),
        (z, {}, "future errors"),
        (COLUMN, {}, "2 input.* needs 1 and 1"),
        (signal.lti([[1, 1], [1, 2]], [1, 0]), {}, "1 input.* 2 output"),
        (control.tf(np.nan, [1, 1]), {}, "real and finite"),
        (control.frd(PI, [1, 2]), {}, "transfer function or a state space"),
        (1 / (s - 20), {}, "Tustin"),
        (PI, {"kp": 1}, "left out"),
        ("pid", {"kp": [1, 2]}, "list of 1"),
        ("pid", {"ki": [1]}, "give kp too"),
    ],
)
def test_refusals(policy, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, OWN, episodes=1, options=options, **LOOP)


def test_an_agent_with_matrices_is_not_taken_for_a_system():
    class Still:
        A = B = C = D = np.ones((1, 1))
        dt = 0

        def __call__(self, observation):
            return np.zeros(1)

    assert evaluate(Still(), OWN, episodes=1, state=[0, 0], **LOOP).rmse[0] == pytest.approx(1)


def pi_law(kp, ki):
    return control.ss(kp + ki * T * z / (z - 1))


def test_pid_adds_no_gain_of_its_own_to_a_given_kp():
    assert_same_loop("pid", pi_law(2, 0.5), {"kp": 2, "ki": 0.5})
    assert_same_loop("pid", 2, {"kp": 2})
    for name in ("pid", "smith"):
        omitted, zero = ({"kp": 2, "ki": 0.5} | more for more in ({}, {"kd": 0}))
        assert delay_tolerance(name, OWN, options=omitted, **LOOP) == delay_tolerance(name, OWN, options=zero, **LOOP)


def test_gains_per_loop_are_decentralised():
    law = control.append(pi_law(0.375, 0.045), pi_law(-0.075, -0.0032))
    assert_same_loop("pid", law, {"kp": [0.375, -0.075], "ki": [0.045, -0.0032]}, COLUMN)


TANKS = Plant(lambda x, u, t: [(x[1] - x[0]) / 20, (0.8 * u[0] - x[1]) / 150], 2)
DRAIN = Plant(lambda x, u, t: [(u[0] - np.sqrt(x[0] + 4)) / 10], 1, trim=2)


@pytest.mark.filterwarnings("ignore:.*works on the plant's linearisation")
@pytest.mark.parametrize("policy", ["pid", "smith", 1 + 1 / (100 * s)], ids=["pid", "smith", "system"])
@pytest.mark.parametrize(
    ("plant", "step", "state"),
    [
        (TANKS, {"amplitude": 30}, [0, 0, 0]),
        (TANKS, {"initial": 8, "final": 30}, [8, 8, 10]),
        (DRAIN, {"amplitude": 21}, [0, 2]),
        (DRAIN, {"initial": 5, "final": 21}, [5, 3]),
    ],
)
def test_a_nonlinear_plant_is_left_at_rest_until_the_step(policy, plant, step, state):
    reference = {"kind": "step", "start": 100} | step
    slow = {"sample_period": 4, "system_delay": 8, "duration": 3000, "max_error": None}
    env = gym.make(OWN, **LOOP | slow | {"plant": plant, "reference": reference})
    states = np.array([info["state"] for info in closed_loop(env, make_policy(policy, env), state=state)])
    np.testing.assert_allclose(states[:24], np.tile(state, (24, 1)), atol=1e-4)
    assert states[-1, 0] == pytest.approx(max(step.values()), rel=0.01)
