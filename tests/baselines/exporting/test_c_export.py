"""The C code is compiled, and plays in closed loop on the true outputs. It must cost what its controller does."""

import ctypes
import re
import shutil
import subprocess

import control
import numpy as np
import pytest
from helpers import ENV, TEXTBOOK, V2, column_settings, sine

import baselines
from baselines.controllers import CONTROLLERS
from baselines.controllers.classic.pid import PID
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError
from delay_gym.env import DelayEnv

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
# The step needs nearly all of the command, so the limit holds for a while.
RIG = {
    "plant": {"num": [2], "den": [3, 4, 1]},
    "system_delay": 0.33,
    "command_range": (-1, 1.2),
    "duration": 15,
    "reference": {"kind": "step", "initial": 0.4, "final": 2, "start": 1},
    "disturbance": 0.05,
    "max_error": None,
}
SOFT = {"output_range": (None, 1.9), "move_weight": 0.1, "preview": True, "preview_horizon": 1.5}
CASES = [
    *((name, V2, RIG) for name in ("pid", "predictive")),
    (control.tf([4, 1], [2, 0]), V2, RIG),
    ("lqg", V2, RIG | {"preview": True, "nominal": {"plant": {"num": [2.1], "den": [3, 4, 1]}}}),
    ("lqr", ENV, {"reference": sine(), "max_command": 1.5, "duration": 6, "max_error": None}),
    *((each, V2, RIG | {"rate_limit": 0.8, "deadband": 0.1}) for each in ("pid", "lqg", control.tf([4, 1], [2, 0]))),
    ("smith", V2, column_settings(max_command=0.17, sample_period=2, rate_limit=[0.01, np.inf])),
    ("smith", V2, column_settings(max_command=0.17, sample_period=2)),
    ("mpc", V2, RIG),
    ("mpc", V2, RIG | SOFT | {"rate_limit": 2, "deadband": 0.1, "duration": 6}),
    ("mpc", V2, column_settings(max_command=0.17, sample_period=2)),
    ("mpc", V2, column_settings(max_command=0.17, sample_period=2, rate_limit=[0.01, np.inf])),
    ("truncated", V2, column_settings(max_command=0.17, sample_period=2)),
]


class Compiled:
    def __init__(self, folder, *flags):
        build = [*STRICT, *flags, "-shared", "-fPIC", "controller.c", "-o", "controller.so"]
        subprocess.run(build, cwd=folder, check=True)
        self._library = ctypes.CDLL(str(folder / "controller.so"))
        header = (folder / "controller.h").read_text()
        self.sizes = {name: int(size) for name, size in re.findall(r"#define CONTROLLER_(\w+) (\d+)\n", header)}
        self.references = re.findall(r"const double (reference\w*|preview)\[", header)
        work = sum(2 + int(size) for size in re.findall(r"factor\[(\d+)\]", header))
        # Not zeros, so that a reset must clear all.
        self._state = np.full(1 + self.sizes["AGES"] * self.sizes["COMMANDS"] + self.sizes["MEMORY"] + work, 7.7)
        self._library.controller_reset(self._state.ctypes)

    def step(self, *signals):
        command = np.zeros(self.sizes["COMMANDS"])
        arrays = [self._state, *(np.array(each, float) for each in signals), command]
        return self._library.controller_step(*(each.ctypes for each in arrays)), command


def replayed(folder):
    subprocess.run([*STRICT, "controller.c", "replay.c", "-o", "replay"], cwd=folder, check=True)
    return subprocess.run([folder / "replay"], capture_output=True, check=False).returncode


def header_of(exported):
    return " ".join(exported.files[0].read_text().replace("\n *", " ").split())


@needs_c
@pytest.mark.filterwarnings("ignore::baselines.controllers.waiting.WaitingWarning")
@pytest.mark.parametrize(
    ("policy", "env_id", "settings"), CASES, ids=lambda each: each if each in [*CONTROLLERS] else ""
)
def test_the_closed_loop_costs_the_same(policy, env_id, settings, tmp_path):
    exported = baselines.export(policy, env_id, out=tmp_path, **settings)
    assert replayed(tmp_path) == 0
    scores = baselines.evaluate(policy, env_id, episodes=1, seed=0, **settings)
    code = Compiled(tmp_path)
    env = DelayEnv(**scores.settings.given())
    nominal = scores.settings.nominal_model
    observation, info = env.reset(seed=0)
    inputs, commands, cost = [], [], 0.0
    for _ in range(scores.settings.steps):
        measurement = info["output" if nominal.sensor == "outputs" else "state"][: code.sizes["MEASUREMENTS"]]
        signals = [measurement, *(observation[env.observation_layout[part]] for part in code.references)]
        failed, command = code.step(*signals)
        assert not failed
        inputs.append(np.concatenate(signals))
        commands.append(command)
        observation, *_, info = env.step(nominal.action(command[:, None])[:, 0])
        cost += nominal.period * info["cost"]
    assert cost == pytest.approx(scores.cost[0], rel=1e-5)
    assert np.isclose(np.abs(commands - nominal.centre.T), nominal.reach.T).any(), "no limit was reached"
    times = nominal.period * np.arange(30)
    response = control.input_output_response(exported.limited_system, times, np.transpose(inputs[:30]), squeeze=False)
    np.testing.assert_allclose(response.outputs.T, commands[:30], atol=1e-8)


@needs_c
@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("pid", "> 0 ? 0 :", "> 1e300 ? 0 :"),
        ("pid", "value < lowest[i] ? lowest[i] :", "value < 2 * lowest[i] ? lowest[i] :"),
        ("lqg", "gains[step <", "gains[step + 9999 <"),
        ("smith", "state->steps == 0", "0"),
        ("mpc", "limited && warm ?", "limited && warm > 1 ?"),
    ],
    ids=["no anti-windup", "no lower limit", "steady gain from the start", "no first step", "no warm start"],
)
def test_the_replay_fails_for_wrong_code(name, right, wrong, tmp_path):
    source = baselines.export(name, V2, out=tmp_path, **RIG).files[1]
    source.write_text(source.read_text().replace(right, wrong))
    assert replayed(tmp_path) == 1


@needs_c
def test_a_bad_reading_repeats_the_last_command_and_leaves_no_trace(tmp_path):
    baselines.export("pid", V2, out=tmp_path, options={"kp": 0.5, "ki": 0.2}, **RIG)
    code = Compiled(tmp_path)
    failed, commands = zip(*(code.step([each], [0.5, 0, 0, 0]) for each in (0.4, np.nan, np.inf, 0.3)), strict=True)
    assert failed == (0, 1, 1, 0)
    # 0.2 holds the plant at rest, and T = 0.1.
    np.testing.assert_allclose(np.ravel(commands), [0.252, 0.252, 0.252, 0.2 + 0.5 * 0.2 + 0.02 * (0.1 + 0.2)])


@needs_c
@pytest.mark.parametrize("limits", [{}, {"rate_limit": 0.8}], ids=["range", "rate limit"])
def test_a_bad_reading_leaves_no_trace_in_a_plan(limits, tmp_path):
    baselines.export("mpc", V2, out=tmp_path, options={"horizon": 12}, **RIG | limits)
    clean, disturbed = Compiled(tmp_path), Compiled(tmp_path, "-O2")
    for reading in (0.4, 0.5, 0.7):
        status, command = clean.step([reading], [2, 0, 0, 0])
        assert (status, command) == (0, pytest.approx(disturbed.step([reading], [2, 0, 0, 0])[1]))
        for bad in (np.nan, -np.inf):
            assert disturbed.step([bad], [2, 0, 0, 0]) == disturbed.step([reading], [bad, 0, 0, 0]) == (1, command)
    for huge in (1e30, -1e300, 1.7e308):
        assert abs(disturbed.step([huge], [2, 0, 0, 0])[1] - 0.1) <= 1.1 + 1e-12


@needs_c
def test_a_plan_that_runs_out_of_passes_says_so_and_keeps_to_the_limits(tmp_path):
    exported = baselines.export("mpc", V2, out=tmp_path, options={"horizon": 12}, rate_limit=0.8, **RIG)
    assert "at most CONTROLLER_MOST_PASSES = 96 passes" in header_of(exported)
    code = Compiled(tmp_path, "-DCONTROLLER_MOST_PASSES=2")
    statuses, commands = zip(*(code.step([0.4], [2, 0, 0, 0]) for _ in range(5)), strict=True)
    assert set(statuses) == {2}
    assert 0 < np.abs(np.diff(np.ravel(commands))).max() <= 0.08 + 1e-12


def test_away_from_its_limits_mpc_is_the_system_of_lqg(tmp_path):
    settings = RIG | SOFT | {"duration": 3}
    mpc = baselines.export("mpc", V2, out=tmp_path / "mpc", options={"horizon": 12}, **settings)
    lqg = baselines.export("lqg", V2, out=tmp_path / "lqg", **settings)
    z = np.exp(1j * np.array([0.01, 0.3, 2]))
    np.testing.assert_allclose(mpc.system[0, 0](z), lqg.system[0, 0](z), rtol=1e-6)
    assert mpc.system.input_labels[-1] == "preview[59]"
    # A reference that stays is the same in every argument.
    ours, theirs = (each.system(z)[0, 1::4].sum(axis=0) for each in (mpc, lqg))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    ours, theirs = (re.search(r"true delay from \S+ s to \S+ s", header_of(each))[0] for each in (mpc, lqg))
    assert ours == theirs


def test_the_system_of_a_pid_is_the_textbooks():
    gains = {"kp": 0.5, "ki": 0.2, "kd": 0.3, "derivative_filter": 0}
    system = baselines.export("pid", V2, options=gains, **RIG).system
    z = np.exp(1j * np.array([0.01, 0.3, 2]))
    on_error = 0.5 + 0.2 * 0.1 * z / (z - 1)
    assert system.dt == 0.1
    np.testing.assert_allclose(system["command[0]", "reference[0]"](z), on_error)
    np.testing.assert_allclose(system["command[0]", "measurement[0]"](z), -on_error - 0.3 * (z - 1) / (0.1 * z))
    assert not system.B[:, 3:].any() and not system.D[:, 3:].any()


@pytest.mark.parametrize("name", ["smith", "lqg"])
def test_the_header_tells_where_python_controls_loop_turns_unstable(name, tmp_path):
    settings = RIG | {"system_delay": 0.3, "computation_delay": 0, "actuator_rate": "inf", "measurement_delay": 0.1}
    exported = baselines.export(name, V2, out=tmp_path, **settings)
    header = header_of(exported)
    assert re.search(r"every 0.1 s.* 0.3 s after its sample.* 0.1 s old", header)
    low, high = map(float, re.search(r"true delay from (\S+) s to (\S+) s", header).groups())
    assert (low, high) == pytest.approx(baselines.delay_tolerance(name, V2, **settings), rel=1e-3)
    plant = control.c2d(control.ss(control.tf([2], [3, 4, 1])), 0.1)
    for periods in (3, int(high / 0.1), int(high / 0.1) + 1):
        late = plant * control.ss(control.tf([1], [1] + [0] * (periods + 1), 0.1))
        loop = control.feedback(late, exported.system[0, 0], sign=1)
        assert (np.abs(loop.poles()).max() < 1) == (0.1 * periods < high)


def test_warns_of_a_loop_that_is_or_may_be_unstable(tmp_path):
    with pytest.warns(UserWarning, match="unstable even on its own model"):
        assert "WARNING" in header_of(baselines.export("pid", V2, out=tmp_path / "a", options={"kp": 99}, **RIG))
    with pytest.warns(UserWarning, match="that of the settings may be 0.025 s"):
        baselines.export("lqg", V2, options={"legacy": True}, **RIG | {"system_delay": (0, 2)})
    # The filter of two forces on one output has a pole at 1, which harms nothing.
    plant, timing = TEXTBOOK["two inputs, one output"]
    assert "WARNING" not in header_of(baselines.export("lqr", V2, out=tmp_path / "b", plant=plant, **timing))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_refuses_what_is_not_linear(tmp_path):
    class Deaf(PID):
        def law(self, sample):
            command, memory = super().law(sample)
            return np.where(np.abs(command) < 0.1, 0, command), memory

    class Pausing(PID):
        """At a step that no probe tries."""

        def law(self, sample):
            command, memory = super().law(sample)
            return command * (sample.step != 13), memory

    settings = PlantTask(V2, RIG).settings()
    for policy, env, message in [
        ("adaptive", settings, "'adaptive' cannot be exported.*nearest that can is lqg"),
        ("mpc", PlantTask(V2, {"plant": "pendulum"}), "'mpc' cannot be exported: its law is not linear"),
        ("lqr", PlantTask(V2, RIG | {"reference": {"omega": (0.5, 20)}}), "With a step as the reference.* lqr can too"),
        (Deaf(settings, {}), settings, "cannot be exported"),
        (Pausing(settings, {}), settings, "at step 13 of a trial"),
        ("pid", None, "give that as env"),
    ]:
        with pytest.raises(InputError, match=message):
            baselines.export(policy, env, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_refuses_chunks():
    with pytest.raises(InputError, match=r"chunk=.*none in an export"):
        baselines.export("lqr", ENV, chunk=8)


def test_the_command_takes_options_and_refuses_before_it_tunes(cli, tmp_path, monkeypatch):
    code, result, _ = cli("export pid --option kp=0.3 --option kd=1 --out deploy --json")
    assert (code, result["files"]) == (0, ["deploy/controller.h", "deploy/controller.c", "deploy/replay.c"])
    assert "kp=0.3, ki=0.0, kd=1" in (tmp_path / "deploy" / "controller.h").read_text()
    monkeypatch.setattr("baselines.comparison.laws.tune_for", lambda *_, **__: pytest.fail("it tuned"))
    code, _, errors = cli("export tuned-mpc --out other")
    assert code == 2 and "nearest that can is lqg" in errors
