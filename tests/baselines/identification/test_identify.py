"""The made-up recordings come from SciPy's simulation, on a grid ten times finer than their rows."""

import datetime
import tomllib
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import signal

import baselines
from baselines.identification import inference
from baselines.identification.models import MODELS
from baselines.identification.recording import HeldInput, read_recording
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


def response(den, inputs, dead_time=DEAD_TIME):
    num, den, _ = signal.cont2discrete(([GAIN], den), 0.1)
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
        np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="time,u,y", comments="")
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
        ("integrator", [], [1, 0]),
        ("integrator-lag", [np.log(15)], [15, 1, 0]),
    ],
)
def test_responses_are_exact(model, shape, den):
    times = np.arange(len(STEPS), dtype=float)
    ours = MODELS[model].response(np.array(shape), HeldInput.of(times, STEPS), times - DEAD_TIME)
    np.testing.assert_allclose(20 + GAIN * ours, response(den, STEPS), atol=1e-5)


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
    monkeypatch.setattr(inference, "MODELS", {"lag": MODELS["lag"]})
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
    recording = read_recording(tmp_path / "rig", "u", "y", None, "2000ms" if form == "no time" else None)
    rows = np.arange(30)
    np.testing.assert_allclose([recording.times, recording.output], [2 * rows, 20 + rows / 4], atol=1e-6)
    np.testing.assert_allclose([recording.input.times, recording.input.levels], [[0, 20, 40], [40, 41, 42]], atol=1e-6)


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
        (table("time,u,y", lambda k, u, y: f"{k},50,{y}"), {}, "'u' never moves.*add a row above"),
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


def test_an_inverse_response_misses_more_than_noise(identify):
    outputs = response([360, 42, 1], STEPS)
    assert "misses more than noise" in " ".join(
        identify(STEPS, noisy(outputs - 15 * np.gradient(outputs), 0.003)).warnings
    )


@pytest.mark.parametrize(("mark", "separator"), [("# ", ","), ("% ", " "), ("#", "\t")])
def test_a_header_may_be_a_comment_and_an_input_a_switch(tmp_path, mark, separator):
    rows = [separator.join([str(k), str(k > 5), str(k * k)]) for k in range(20)]
    (tmp_path / "rig.txt").write_text("\n".join([mark + "a test", mark + separator.join(["time", "u", "y"]), *rows]))
    recording = read_recording(tmp_path / "rig.txt", "u", "y", None, None)
    assert (recording.input.times.tolist(), recording.input.levels.tolist()) == ([0, 6], [0, 1])


def test_a_row_of_empty_cells_takes_a_period(tmp_path):
    rows = ["," if k % 5 == 3 else f"{k // 6},{k}" for k in range(30)]
    (tmp_path / "rig.csv").write_text("\n".join(["u,y", *rows]))
    recording = read_recording(tmp_path / "rig.csv", "u", "y", None, 1)
    np.testing.assert_array_equal(recording.times, recording.output)
