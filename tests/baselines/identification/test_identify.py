"""The made-up recordings come from SciPy's simulation, on a grid ten times finer than their rows."""

import datetime
import tomllib
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import signal

import baselines
from baselines.identification import selection
from baselines.identification.models import MODELS
from baselines.identification.recording import HeldInput, read_experiment
from delay_gym import InputError

GAIN = -2.0
DEAD_TIME = 12.3
PLANTS = {
    "lag": ([30, 1], {"lag": 30}),
    "two-lags": ([360, 42, 1], {"lag": 30, "second_lag": 12}),
    "oscillating": ([25, 3, 1], {"frequency": 0.2, "damping": 0.3}),
    "integrator": ([1, 0], {}),
    "integrator-lag": ([15, 1, 0], {"lag": 15}),
}
STEPS = np.append(np.full(10, 40.0), 40 + 5 * np.repeat([1, -1, 0, -1, 1, 1, -1, 1, -1, -1, 0, 1, -1, 1, 1, -1], 30))


def response(den, inputs, dead_time=DEAD_TIME, lead=0):
    num, den, _ = signal.cont2discrete(([GAIN * lead] * bool(lead) + [GAIN], den), 0.1)
    late = np.append(np.zeros(round(10 * dead_time)), np.repeat(inputs - inputs[0], 10))
    return 20 + signal.lfilter(num[0], den, late)[: 10 * len(inputs) : 10]


def noisy(outputs, share=0.01, seed=0, correlation=0.0):
    white = np.random.default_rng(seed).normal(size=len(outputs) + 100)
    noise = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)[100:]
    return outputs + share * outputs.std() * noise


@pytest.fixture
def identify(tmp_path):
    def run(inputs, outputs, rows=slice(None), **keywords):
        table = np.column_stack([np.arange(len(inputs)), inputs, outputs])[rows]
        np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="time (s),u,y", comments="")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = baselines.identify(tmp_path / "rig.csv", input="u", output="y", **keywords)
        assert [str(each.message) for each in caught] == result.warnings
        return result

    return run


def numbers(result):
    named = vars(result) | dict(zip(("lag", "second_lag"), result.lags, strict=False))
    return {name: named[name] for name in result.intervals}


def truth(model):
    return {"gain": GAIN, "dead_time": DEAD_TIME} | PLANTS[model][1]


@pytest.mark.parametrize(
    ("model", "shape", "den"),
    [
        ("lag", [np.log(30)], [30, 1]),
        ("two-lags", [np.log(42), 4 * 360 / 42**2], [360, 42, 1]),
        ("two-lags", [np.log(20), 1 - 1e-7], [100, 20, 1]),
        ("oscillating", [np.log(5), 0.3], [25, 3, 1]),
        ("two-lags-zero", [np.log(42), 4 * 360 / 42**2, -0.5], [360, 42, 1]),
        ("integrator", [], [1, 0]),
        ("integrator-lag", [np.log(15)], [15, 1, 0]),
    ],
)
def test_responses_are_exact(model, shape, den):
    times = np.arange(len(STEPS), dtype=float)
    ours = MODELS[model].response(np.array(shape), HeldInput.of(times, STEPS), times - DEAD_TIME)
    lead = -21 if model == "two-lags-zero" else 0
    np.testing.assert_allclose(20 + GAIN * ours, response(den, STEPS, lead=lead), atol=1e-5)


@pytest.mark.parametrize("model", PLANTS)
def test_finds_the_model_and_its_settings_replay_the_recording(model, identify):
    clean = response(PLANTS[model][0], STEPS)
    result = identify(STEPS, noisy(clean))
    assert (result.model, result.starts_at_rest, result.warnings) == (model, True, [])
    assert numbers(result) == pytest.approx(truth(model), rel=0.02)
    assert result.settings["system_delay"] == pytest.approx(result.intervals["dead_time"], rel=1e-4)
    quiet = {"reference": {"kind": "step", "initial": 0, "final": 1}, "disturbance": 0, "max_error": None}
    timing = {"sample_period": 1, "duration": len(STEPS)}
    env = gym.make("delay_gym:DelayedPlant-v2", **result.settings | result.settings["nominal"] | quiet | timing)
    env.reset(seed=0)
    played = [env.step([(each - result.operating_point[0]) / 5])[4]["output"][0] for each in STEPS[:-1]]
    level = clean[0] if "integrator" in model else result.operating_point[1]
    np.testing.assert_allclose(np.add(played, level), clean[1:], atol=0.02 * clean.std())


@pytest.mark.parametrize("model", ["two-lags", "integrator"])
def test_a_recording_from_mid_run_with_uneven_rows_and_a_gap(model, identify):
    inputs = np.tile(STEPS, 2)
    times = np.arange(len(inputs))
    kept = (np.random.default_rng(0).random(len(times)) < 0.7) | (np.diff(inputs, prepend=0) != 0)
    kept &= (times > 135) & ((times < 400) | (times > 510))
    result = identify(inputs, noisy(response(PLANTS[model][0], inputs)), kept)
    assert (result.model, result.starts_at_rest, result.warnings) == (model, False, [])
    assert numbers(result) == pytest.approx(truth(model), rel=0.02)
    if model == "integrator":
        assert result.operating_point[0] == pytest.approx(40, abs=0.02)


def test_without_noise_the_simplest_model_is_exact_and_another_can_be_asked_for(identify):
    outputs = response([30, 1], STEPS)
    assert numbers(identify(STEPS, outputs)) == pytest.approx(truth("lag"), rel=1e-5)
    forced = identify(STEPS, outputs, model="integrator")
    assert forced.model == "integrator"
    assert any("fit is poor" in each for each in forced.warnings)


def test_intervals_cover_the_truth_under_correlated_noise(identify, monkeypatch):
    monkeypatch.setattr(selection, "MODELS", {"lag": MODELS["lag"]})
    inputs = 40 + 10.0 * (np.arange(300) > 15)
    clean = response([30, 1], inputs)
    results = [identify(inputs, noisy(clean, seed=seed, correlation=0.8)) for seed in range(40)]
    for name, value in truth("lag").items():
        low, high = np.array([each.intervals[name] for each in results]).T
        assert np.mean((low <= value) & (value <= high)) >= 0.9, name
        # Nor do they cover by being wide.
        assert np.median(high - low) < 2 * 3.92 * np.std([numbers(each)[name] for each in results]), name


def test_warns_of_what_the_data_cannot_tell(identify):
    step = 40 + 10.0 * (np.arange(300) > 15)
    blurred = identify(step, noisy(response([60, 1], step, 5), 0.1))
    assert [each[:44] for each in blurred.warnings] == ["A lag and the dead time cannot be told apart"]
    assert "hardly moves" in identify(STEPS, noisy(response([30, 1], STEPS), 3)).warnings[0]
    unseen = identify(step, noisy(response([30, 1], step)), (np.arange(300) < 10) | (np.arange(300) > 20))
    assert any("within a gap of the recording, from 9 s to 21 s" in each for each in unseen.warnings)


def read(path, **keywords):
    experiment = read_experiment(path, ["u"], ["y"], **keywords)
    return experiment.inputs[0], experiment.outputs[0]


def table(header, row, count=30):
    return "\n".join([header, *(row(k, 40 + k // 10, 20 + k / 4) for k in range(count))])


def clock(k, form):
    return format(datetime.datetime(2025, 1, 31, 23, 59, 30) + datetime.timedelta(seconds=2 * k), form)


FORMS = {
    "units": table("Time (ms),u (%),y [°C]", lambda k, u, y: f"{2000 * k},{u},{y}"),
    "minutes": table("t_min\tu\ty", lambda k, u, y: f"{k / 30}\t{u}\t{y}"),
    "day numbers": table("time (d),u,y", lambda k, u, y: f"{45671.5 + k / 43200},{u},{y}"),
    "decimal commas": table("Zeit;u;y", lambda k, u, y: f"{2.0 * k};{u};{y}".replace(".", ",")),
    "epoch": table("timestamp,u,y", lambda k, u, y: f"{1_700_000_000_000 + 2000 * k},{u},{y}"),
    "iso": table("time,u,y", lambda k, u, y: f"{clock(k, '%Y-%m-%d %H:%M:%S')},{u},{y}"),
    "past midnight": table("time,u,y", lambda k, u, y: f"{clock(k, '%d/%m/%Y %H:%M:%S')},{u},{y}"),
    "input on change": table("time,u,y", lambda k, u, y: f"{2 * k},{'' if k % 10 else u},{y}"),
    "newest first": table("time,u,y", lambda k, *_: f"{58 - 2 * k},{42 - k // 10},{27.25 - k / 4}"),
    "coarse stamps": table("time,u,y", lambda k, u, y: f"{(2 * k + 4) // 10 * 10},{u},{y}"),
    "json lines": table("", lambda k, u, y: f'{{"time": {2 * k}, "u": {u}, "y": {y}}}'),
    "cut short": table("time,y,u", lambda k, u, y: f"{2 * k},{y},{u}") + "\n60,2",
    "no time": table("u,y", lambda k, u, y: f"{u},{y}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_tables_as_loggers_write_them(form, tmp_path):
    (tmp_path / "rig").write_text(FORMS[form], encoding="utf-8")
    held, recording = read(tmp_path / "rig", period="2000ms" if form == "no time" else None)
    rows = np.arange(30)
    np.testing.assert_allclose([recording.times, recording.output], [2 * rows, 20 + rows / 4], atol=1e-6)
    np.testing.assert_allclose([held.times, held.levels], [[0, 20, 40], [40, 41, 42]], atol=1e-6)


PLAIN = table("time,u,y", lambda k, u, y: f"{k},{u},{y}")


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (PLAIN, {"output": "yy"}, r"output='yy' is not allowed.*'time', 'u', 'y'"),
        (PLAIN, {"output": "u"}, "must be different columns"),
        (PLAIN, {"time": "time", "period": 1}, "not both"),
        (PLAIN, {"model": "lags"}, "did you mean 'lag'"),
        (FORMS["no time"], {}, "give time=.*or period="),
        (PLAIN.replace("time", "time (ticks)"), {}, "unit of the time"),
        (FORMS["day numbers"].replace(" (d)", ""), {}, r"line 2: '45671.5' may be seconds.*'time \(d\)'"),
        (FORMS["no time"].replace("40,21.5", "#DIV/0!,21.5"), {"period": 2}, "line 8: '#DIV/0!' under 'u'"),
        (PLAIN.replace("\n7,", "\n2,"), {}, "line 9: the time goes back"),
        (PLAIN.replace("21.5", "err"), {}, "line 8: 'err' under 'y' is not a number"),
        (PLAIN.replace("21.5", "21,5"), {}, "line 8 has more cells"),
        (PLAIN[:60], {}, "at least 12"),
        (table("time,u,y", lambda k, u, y: f"{k},50,{y}"), {}, "'u' never moves.*rest_input="),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_refuses_plainly(text, keywords, message, tmp_path):
    (tmp_path / "rig.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        baselines.identify(tmp_path / "rig.csv", **{"input": "u", "output": "y"} | keywords)


def test_the_command_writes_settings_and_keeps_an_edited_file(cli, tmp_path):
    rows = np.column_stack([STEPS, noisy(response([360, 42, 1], STEPS))])
    np.savetxt("rig\nloss = 1.csv", rows, delimiter=",", header="Q1,T$1$", comments="")
    command = "identify --input Q1 --output T$1$ --period 1 --out rig --json", "rig\nloss = 1.csv"
    code, result, _ = cli(*command)
    file = tmp_path / "rig" / "settings.toml"
    assert code == 0
    assert (tmp_path / "rig" / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert tomllib.loads(file.read_text(encoding="utf-8")) == {"env": "DelayedPlant-v2"} | result["settings"]
    file.write_text("loss = 0.1")
    code, _, errors = cli(*command)
    assert (code, file.read_text()) == (2, "loss = 0.1")
    assert "--overwrite" in errors


def test_a_repeating_input_that_does_not_start_from_rest_is_warned_of(identify):
    square = 40.0 + 5 * np.tile(np.repeat([1, -1], 10), 30)
    for inputs in (square, 40 + 5 * np.sin(0.05 * np.arange(600))):
        result = identify(inputs, noisy(response([3, 1], inputs)), rows=slice(300, None))
        assert "The input repeats" in " ".join(result.warnings)


def test_the_operating_point_is_printed_to_the_size_of_the_changes(identify):
    result = identify(STEPS + 1e6, 101_305.5 + response([30, 1], STEPS))
    assert "input 1000040, output 101325.5." in str(result)


def test_a_pump_is_never_asked_to_run_backwards(identify):
    pump = np.repeat([0.0, 1, 0, 1, 0], 60)
    settings = identify(pump, noisy(response([1, 0], pump), 0.001)).settings
    assert settings["command_range"] == pytest.approx([0, 1], abs=0.01)
    assert settings["reference"]["final"] * GAIN > 0 > settings["disturbance"]["size"]


@pytest.mark.parametrize("lead", [30, -10])
def test_an_overshoot_or_an_inverse_response_gets_a_zero(identify, lead):
    outputs = noisy(response([100, 25, 1], STEPS, 4, lead), 0.003)
    result = identify(STEPS, outputs)
    assert (result.model, result.warnings) == ("two-lags-zero", [])
    wanted = {"gain": GAIN, "lag": 20, "second_lag": 5, "lead": lead, "dead_time": 4}
    assert numbers(result) == pytest.approx(wanted, rel=0.03)
    assert result.settings["plant"]["num"] == pytest.approx([GAIN * lead, GAIN], rel=0.03)
    assert "misses more than noise" in " ".join(identify(STEPS, outputs, model="two-lags").warnings)


THREE_STEPS = np.repeat([0.0, 10, -5, 5], [10, 70, 80, 80])


@pytest.mark.parametrize("seed", range(2))
def test_a_small_inverse_response_under_correlated_noise_is_found_and_named(identify, seed):
    outputs = noisy(response([75, 20, 1], THREE_STEPS, 1, -3), 0.016, seed, 0.8)
    forced = identify(THREE_STEPS, outputs, model="two-lags-zero")
    assert (forced.lead, forced.dead_time) == pytest.approx((-3, 1), abs=0.6)
    free = identify(THREE_STEPS, outputs)
    assert free.model == "two-lags-zero" or "give model='two-lags-zero'" in " ".join(free.warnings)
    plain = identify(THREE_STEPS, noisy(response([75, 20, 1], THREE_STEPS, 4), 0.016, seed, 0.8))
    assert "two-lags-zero" not in " ".join([plain.model, *plain.warnings])


@pytest.mark.parametrize("rest_input", [None, 0])
def test_an_integrator_with_an_inverse_response_is_said_to_integrate(identify, rest_input):
    outputs = noisy(response([5, 1, 0], THREE_STEPS, 2, -10))
    result = identify(THREE_STEPS, outputs, rest_input=rest_input)
    assert "The plant integrates" in result.warnings[0] and "hardly moves" not in " ".join(result.warnings)
    assert result.gain / result.lags[0] == pytest.approx(GAIN, rel=0.05)
    assert result.operating_point[0] == pytest.approx(0, abs=0.2)
    assert outputs.min() < result.operating_point[1] < outputs.max()
    assert abs(result.settings["reference"]["final"]) < np.ptp(outputs)


def test_a_log_that_begins_at_its_step_needs_the_input_at_rest(identify):
    inputs = np.append(10.0, np.full(200, 50.0))
    result = identify(inputs, noisy(response([30, 1], inputs), 0.003), slice(1, None), rest_input=10)
    assert numbers(result) == pytest.approx(truth("lag"), rel=0.02)
    assert result.operating_point[0] == 30


def loop(law, load):
    """Return a run of 2·e^(−5s)/(20s + 1) under a drifting load."""
    draw = np.random.default_rng(0)
    loads = signal.lfilter([load], [1, -0.98], draw.normal(size=400))
    inputs, outputs, state = [0.0] * 5, [], 0.0
    for pushed in loads:
        outputs.append(state + 0.02 * draw.normal())
        inputs.append(law(np.array(outputs), inputs[-1]))
        state += (1 - np.exp(-1 / 20)) * (2 * (inputs[-6] + pushed) - state)
    return np.array(inputs[5:]), np.array(outputs)


def pi(outputs, _):
    errors = np.arange(len(outputs)) // 150 % 2 - outputs
    return 0.8 * (errors[-1] + errors.sum() / 20)


def thermostat(outputs, last):
    return 0.0 if outputs[-1] > 1.1 else 1.0 if outputs[-1] < 0.9 else last


@pytest.mark.parametrize("law", [pi, thermostat])
def test_feedback_is_named_first_and_leaves_no_interval(identify, law):
    result = identify(*loop(law, 0.03))
    assert result.feedback and "under feedback" in result.warnings[0] and "manual" in result.warnings[0]
    assert "feedback" in str(result).splitlines()[0]
    assert result.intervals["gain"] == (-np.inf, np.inf) and result.intervals["dead_time"] == (0, np.inf)
    gym.make("delay_gym:DelayedPlant-v2", **result.settings)


@pytest.mark.parametrize(
    "plan",
    [
        lambda k: round(10 * np.sin(0.05 * k), 1),
        lambda k: np.random.default_rng(k // 3).normal(),
        lambda k: np.sin(0.05 * k) + np.sin(0.13 * k) + 0.02 * np.random.default_rng(k).normal(),
    ],
)
def test_a_planned_input_is_no_feedback(identify, plan):
    assert not identify(*loop(lambda outputs, _: plan(len(outputs)), 0.01), model="lag").feedback


@pytest.fixture
def two_by_two(tmp_path):
    """Return a recording in which `a` moves both outputs, and `b` only the second."""
    a, b = STEPS, np.append(np.full(25, 40.0), STEPS[:24:-1])
    first = response([30, 1], a)
    second = 0.5 * response([40, 1], a, 20) - response([160, 28, 1], b, 5)
    rows = np.column_stack([np.arange(len(a)), a, b, noisy(first, 0.003), noisy(second, 0.003, seed=1)])
    np.savetxt(tmp_path / "rig.csv", rows, delimiter=",", header='time (s),a,b,"y, left",z', comments="")
    return tmp_path / "rig.csv", rows


def test_each_pair_gets_its_own_model_and_the_settings_replay_the_recording(two_by_two, cli):
    path, rows = two_by_two
    code, result, _ = cli("identify --input a,b --out rig --json", path, "--output", "y, left", "--output", "z")
    assert code == 0
    assert result["model"] == [["lag", "none"], ["lag", "two-lags"]]
    np.testing.assert_allclose(result["gain"], [[-2, 0], [-1, 2]], rtol=0.01)
    np.testing.assert_allclose(result["dead_time"], [[12.3, 0], [20, 5]], rtol=0.05)
    low, high = result["intervals"]["gain"][0][1]
    assert -0.02 < low <= 0 <= high < 0.02
    settings = tomllib.loads((path.parent / "rig" / "settings.toml").read_text(encoding="utf-8"))
    quiet = {"disturbance": 0, "max_error": None, "sample_period": 1, "duration": len(rows)}
    env = gym.make("delay_gym:" + settings.pop("env"), **settings | quiet)
    env.reset(seed=0)
    inputs, outputs = result["operating_point"]
    played = [env.step((each - inputs) / 5)[4]["output"] for each in rows[:-1, 1:3]]
    np.testing.assert_allclose(np.add(played, outputs), rows[1:, 3:], atol=0.15)


def test_a_column_that_was_left_out_is_named(two_by_two):
    path, _ = two_by_two
    with pytest.warns(UserWarning) as caught:
        alone = baselines.identify(path, input="b", output="z")
    assert "'a' moves and explains" in str(caught[0].message)
    both = baselines.identify(path, input=["b", "a"], output="z", rest_input=40, model="two-lags")
    assert both.gain == pytest.approx((2, -1), rel=0.01) and both.rmse < alone.rmse / 10


def test_inputs_that_move_together_are_refused(tmp_path):
    (tmp_path / "rig.csv").write_text(table("time,u,v,y", lambda k, u, y: f"{k},{u},{100 - u},{y}"))
    with pytest.raises(InputError, match="'v' moves together with"):
        baselines.identify(tmp_path / "rig.csv", input=["u", "v"], output="y")


def test_a_fit_that_owes_all_to_its_start_is_quoted_against_no_input(identify):
    result = identify(STEPS, noisy(50 - 30 * np.exp(-np.arange(len(STEPS)) / 80)))
    assert result.explained_without_input == pytest.approx(1 - 0.01**2, abs=3e-5)
    assert "without any input explains 100%" in result.warnings[0]


def test_the_first_line_says_that_seconds_were_assumed(tmp_path):
    rows = np.column_stack([1523 + 10 * np.arange(len(STEPS)), STEPS, response([30, 1], STEPS)])
    np.savetxt(tmp_path / "rig.csv", rows, delimiter=",", header="Time,PWM,RPM", comments="")
    assumed, told = (
        baselines.identify(tmp_path / "rig.csv", input=1, output=2, time_unit=each) for each in (None, "ms")
    )
    assert "seconds were assumed" in str(assumed).splitlines()[0] and "assumed" not in str(told)
    assert (*assumed.lags, *told.lags) == pytest.approx((300, 0.3), rel=1e-4)


@pytest.mark.parametrize(("mark", "separator"), [("# ", ","), ("% ", " "), ("#", "\t")])
def test_a_header_may_be_a_comment_and_an_input_a_switch(tmp_path, mark, separator):
    rows = [separator.join([str(k), str(k > 5), str(k * k)]) for k in range(20)]
    (tmp_path / "rig.txt").write_text("\n".join([mark + "a test", mark + separator.join(["time", "u", "y"]), *rows]))
    held, _ = read(tmp_path / "rig.txt")
    assert (held.times.tolist(), held.levels.tolist()) == ([0, 6], [0, 1])


def test_a_row_of_empty_cells_takes_a_period(tmp_path):
    rows = ["," if k % 5 == 3 else f"{k // 6},{k}" for k in range(30)]
    (tmp_path / "rig.csv").write_text("\n".join(["u,y", *rows]))
    _, recording = read(tmp_path / "rig.csv", period=1)
    np.testing.assert_array_equal(recording.times, recording.output)
