"""Tables, ramps, functions without derivatives, and the preview."""

import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import make
from scipy.interpolate import PchipInterpolator

from delay_gym import InputError, Settings

TIMES, VALUES = [0.5, 0.9, 2.0, 2.3, 3.5], [1.0, 1.0, 2.0, 0.5, 1.5]
TABLE = {"kind": "table", "time": TIMES, "values": VALUES}


def shown(steps=45, part="reference", **settings):
    env = make(max_error=None, **{"duration": 10} | settings).unwrapped
    seen = [env.reset(seed=0)[0], *(env.step(np.zeros(env.action_space.shape))[0] for _ in range(steps))]
    return np.array(seen)[:, env.observation_layout[part]]


def test_a_table_is_scipys_monotone_curve_and_holds_its_ends():
    times = 0.1 * np.arange(46)
    rows = shown(reference=TABLE)
    curve = PchipInterpolator(TIMES, VALUES)
    np.testing.assert_allclose(rows[:, 0], curve(times.clip(0.5, 3.5)), atol=1e-6)
    np.testing.assert_allclose(rows[6:35, 1], curve(times[6:35], 1), atol=1e-5)
    assert not rows[:5, 1:].any() and not rows[35:, 1:].any()
    np.testing.assert_allclose(rows.T, Settings(reference=TABLE).reference(times + 1e-12), atol=1e-5)


def test_two_rows_at_one_time_are_a_jump_and_the_table_sets_the_duration():
    table = {"kind": "table", "time": [0, 0.3, 0.3, 2], "values": [0, 0, 1, 1]}
    assert shown(5, reference=table)[:, 0].tolist() == [0, 0, 0, 1, 1, 1]
    assert Settings(reference=table).duration == 2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,x,y\n0,1.5,0\n30,,1\n90,1.5,4\n", "utf-8"),
        ("Fahrt 3\n\nZeit (min);x;y\n0;1,5;0\n0,5;;1\n1,5;1,5;4\n", "utf-16"),
        (
            "y\tx\ttimestamp\n0\t1.5\t2025-03-01 14:00:00\n1\t1.5\t2025-03-01 14:00:30\n4\t1.5\t2025-03-01 14:01:30",
            "utf-8-sig",
        ),
    ],
)
def test_a_file_gives_its_arrays_and_is_stored_with_the_settings(text, encoding, tmp_path):
    (path := tmp_path / "path.csv").write_text(text, encoding=encoding)
    read = Settings(plant="quadrotor", reference={"kind": "table", "path": path, "values": ["x", "y"]})
    path.unlink()
    arrays = {"kind": "table", "time": [0, 30, 90], "values": np.array([[1.5, 0], [1.5, 1], [1.5, 4]])}
    assert read == Settings(plant="quadrotor", reference=arrays) == Settings(**json.loads(json.dumps(read.given())))


@pytest.mark.parametrize(
    "bad",
    [
        {"time": [0, 2, 1, 3, 4]},
        {"time": [0, 1, np.nan, 3, 4]},
        {"time": np.arange(5).astype("timedelta64[ms]")},
        {"values": [1, 2]},
        {"values": "speed"},
        {"values": [1, 2, np.inf, 4, 5]},
        {"values": [1, *[None] * 4]},
        {"values": None},
        {"time_unit": "ms"},
        {"path": "missing.csv", "values": "v", "time": None},
    ],
)
def test_a_bad_table_is_refused(bad):
    with pytest.raises(InputError, match="reference"):
        Settings(reference=TABLE | bad)


LOGGED = np.round(np.arange(0, 8.001, 0.01), 2)


@pytest.mark.parametrize(
    ("times", "level"),
    [(LOGGED, LOGGED > 2), (LOGGED[::10], LOGGED[::10] > 2), (LOGGED[::50], None), ([0, 2, 2.001, 8], [0, 0, 1, 1])],
)
def test_a_step_between_two_rows_is_not_extrapolated(times, level):
    table = {"kind": "table", "time": times, "values": 1.0 * np.array(times > 2 if level is None else level)}
    ahead = shown(part="reference_ahead", reference=table, preview=False, system_delay=1)
    if level is None:
        assert ahead[:, 0].min() > -0.1 and ahead[:, 0].max() < 1.3
    else:
        step = {"kind": "step", "initial": 0, "final": 1, "start": 2.05}
        np.testing.assert_allclose(ahead, shown(part="reference_ahead", reference=step, preview=False), atol=1e-6)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.1), (0.02, 0.4)])
def test_the_derivatives_of_a_log_are_those_of_its_trend(noise, tolerance):
    logged = np.sin(LOGGED) + (LOGGED > 4) + noise * np.random.default_rng(0).normal(size=len(LOGGED))
    given = {"kind": "table", "time": LOGGED, "values": logged}
    table = Settings(reference=given, sample_period=0.01, computation_delay=0).reference
    r, *derivatives = table(inner := LOGGED[150:-150])
    np.testing.assert_allclose(r, logged[150:-150], atol=1e-12)
    np.testing.assert_allclose(derivatives, [np.cos(inner), -np.sin(inner), -np.cos(inner)], atol=tolerance)


@pytest.mark.parametrize(
    "reference",
    [{"kind": "table", "time": [0, 5, 9], "values": [120, 120, 150]}, {"kind": "ramp", "initial": 120, "start": 5}],
)
def test_a_table_and_a_ramp_start_at_rest(reference):
    oven = {"plant": {"num": [2], "den": [3, 1]}, "command_range": (20, 100)}
    env = gym.make("delay_gym:DelayedPlant-v2", **oven, reference=reference).unwrapped
    env.reset(seed=0)
    assert [env.step(np.zeros(1))[4]["output"][0] for _ in range(8)] == pytest.approx([120] * 8)


@pytest.mark.parametrize(
    ("times", "doubt", "unit", "seconds"),
    [
        (["00:00", "06:00", "22:00"], "minutes:seconds", "h", 79200),
        (["00:00", "06:00", "22:00"], "minutes:seconds", "s", 1320),
        ([0, 1000, 2500], "milliseconds", "ms", 2.5),
        (range(0, 8001, 20), "milliseconds", "ms", 8),
        ([0, 600, 3600], None, "s", 3600),
        (range(5001), None, "s", 5000),
    ],
)
def test_a_doubtful_time_is_warned_of_until_its_unit_is_given(times, doubt, unit, seconds, tmp_path):
    (path := tmp_path / "r.csv").write_text("time,r\n" + "".join(f"{each},1\n" for each in times))
    table = {"kind": "table", "path": path, "values": "r"}
    with pytest.warns(UserWarning, match=doubt) if doubt else warnings.catch_warnings(action="error"):
        Settings(reference=table)
    with warnings.catch_warnings(action="error"):
        assert Settings(reference=table | {"time_unit": unit}).duration == seconds


def test_a_file_without_a_header_asks_for_what_settles_it(tmp_path):
    (path := tmp_path / "r.csv").write_text("0,1\n5,2\n9,3\n")
    table = {"kind": "table", "path": path, "values": 1}
    with pytest.raises(InputError, match="as an index from 0"):
        Settings(reference=table)
    assert [Settings(reference=table | key).duration for key in ({"time": 0}, {"period": 2})] == [9, 4]


def test_a_ramp():
    rows = shown(6, reference={"kind": "ramp", "initial": 1, "slope": -2, "start": 0.3})
    np.testing.assert_allclose(rows[:, :2].T, [[1, 1, 1, 1, 0.8, 0.6, 0.4], [0, 0, 0, -2, -2, -2, -2]], atol=1e-6)


def test_a_function_of_r_alone_is_compiled_and_gets_its_derivatives():
    with warnings.catch_warnings(action="error"):
        rows = shown(reference=lambda t: math.sin(t))
    np.testing.assert_allclose(rows, np.sin(0.1 * np.arange(46)[:, None] + np.pi / 2 * np.arange(4)), atol=0.01)


@pytest.mark.parametrize("jump", [lambda t: np.where(t > 0.5, 1.0, 0.0), lambda t: np.round(t / 1.01)])
def test_a_jump_in_such_a_function_gives_no_spike(jump):
    assert not shown(reference=jump)[:, 1:].any()


@pytest.mark.parametrize("reference", [TABLE, "chirp", "step", lambda t: t**2])
def test_the_preview_is_what_comes(reference):
    coming = shown(reference=reference)
    preview = shown(40, "preview", reference=reference, preview_horizon=0.5).reshape(41, 5, 4)
    for ahead in range(5):
        np.testing.assert_allclose(preview[:, ahead], coming[1 + ahead : 42 + ahead], atol=1e-5)
