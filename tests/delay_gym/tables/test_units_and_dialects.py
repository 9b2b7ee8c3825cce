"""A dialect is read right in a recording and in a latency log, or is asked about."""

import numpy as np
import pytest

from delay_gym import InputError
from delay_gym.settings.traces import parse_trace
from delay_gym.tables.series import read_series

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "file").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "file"

    return save


def rows(*times):
    return [f"{time},{k % 2},{k}.5" for k, time in enumerate(times)]


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("time_millisec,u,y", 1e-3),
        ("timeMillis,u,y", 1e-3),
        ("time_nanos,u,y", 1e-9),
        ("t/µs,u,y", 1e-6),
        ("Zeit in Minuten,u,y", 60),
        ("time (10 ms),u,y", 0.01),
        ("t [0.5 s],u,y", 0.5),
        ("time (1.024 ms),u,y", 0.001024),
        ("Time of day (s),u,y", 1),
        ("# time_min,u,y", 60),
        ("time,u,y\n(min),(%),(C)", 60),
        ("time,u,y\nh,-,°C", 3600),
        ("time,u,y\n[100 us],,", 1e-4),
        ("Rig 3,,\ntime_ms,u,h", 1e-3),
    ],
)
def test_the_unit_of_time_is_used(saved, heading, seconds):
    series = read_series(saved(heading, *rows(0, 1, 2)), {"input": "u", "output": 2})
    np.testing.assert_allclose(series.times, seconds * np.arange(3))
    assert (series.columns["output"].tolist(), series.assumed) == ([0.5, 1.5, 2.5], "")


@pytest.mark.parametrize("name", ["time (ticks)", "time_10ms", "time 20 ms", "time (ms x 10)", "time (half seconds)"])
def test_a_doubtful_unit_of_time_is_asked_about(saved, name):
    path = saved(f"{name},u,y", *rows(0, 1, 2))
    with pytest.raises(InputError, match="time_unit="):
        read_series(path, {"output": "y"})
    assert read_series(path, {"output": "y"}, time_unit="10 ms").times.tolist() == [0, 0.01, 0.02]
    assert read_series(path, {"output": "y"}, time_unit=0.25).times.tolist() == [0, 0.25, 0.5]


def test_an_unknown_word_may_be_a_unit_and_a_stated_unit_is_not_overruled(saved):
    with pytest.warns(UserWarning, match="may hold another unit"):
        read_series(saved("time_jiffies,u,y", *rows(0, 1)), {"output": "y"})
    with pytest.raises(InputError, match="differ"):
        read_series(saved("time_ms,u,y", *rows(0, 1)), {"output": "y"}, time_unit="s")


@pytest.mark.parametrize(
    ("name", "times", "step", "is_assumed"),
    [
        ("time", ("00:58", "00:59", "01:00"), 1, True),
        ("time (mm:ss)", ("99:58", "99:59", "100:00"), 1, False),
        ("time", ("59:59.0", "59:59.5", "00:00.0"), 0.5, False),
        ("time (hh:mm)", ("23:58", "23:59", "00:00"), 60, False),
        ("time", ("2025-01-31 23:58", "2025-01-31 23:59", "2025-02-01 00:00"), 60, False),
    ],
)
def test_minutes_and_seconds(saved, name, times, step, is_assumed):
    series = read_series(saved(f"{name},u,y", *rows(*times)), {"output": "y"})
    assert (np.diff(series.times).tolist(), bool(series.assumed)) == ([step, step], is_assumed)


def test_a_comma_separates_where_a_second_column_is_asked_for(saved):
    path = saved("1241,1259", "1242,1260")
    assert read_series(path, {"input": 0, "output": 1}, period=1).columns["output"].tolist() == [1259, 1260]
    assert parse_trace({"path": path, "column": 1, "unit": "ms"}).delays == pytest.approx((1.259, 1.26))


@pytest.mark.parametrize(
    ("lines", "numbers"),
    [
        (("0;30;2.100", "1;30,5;2.200"), [2100, 2200]),
        (("0;30;2.100", "1;30;2.200,5"), [2100, 2200.5]),
        (("0;30;980", "1;30;995", "2;30;1.020"), [980, 995, 1020]),
        (("0;30;2.100", "1;30;1.002.200"), [2100, 1002200]),
        (("0;30;2.100", "1;30.5;2.200"), [2.1, 2.2]),
        (("0;30;2.100", "1;30;0.900"), [2.1, 0.9]),
    ],
)
def test_the_file_shows_whether_a_point_groups_thousands(saved, lines, numbers):
    path = saved("time_s;load;rtt_ms", *lines)
    assert read_series(path, {"output": 2}).columns["output"].tolist() == numbers
    assert parse_trace({"path": path}).delays == pytest.approx(np.divide(numbers, 1000))


def test_a_point_that_may_group_thousands_is_warned_of(saved):
    path = saved("time_s;load;rtt_ms", "0;30;2.100", "1;30;2.200")
    with pytest.warns(UserWarning, match="thousands"):
        read_series(path, {"output": 2})
    with pytest.warns(UserWarning, match="thousands"):
        parse_trace({"path": path})


@pytest.mark.parametrize(
    "heading",
    ["seq,latency (0.1 ms)", "seq,latency [100 µs]", "seq,latency\n,(0.1 ms)", "seq,latency (0.1 ms),a,b\n,-,,"],
)
def test_a_multiple_of_a_unit_and_a_row_of_units_in_a_latency_log(saved, heading):
    trace = parse_trace({"path": saved(heading, "1,410", "2,405")})
    assert (trace.delays, trace.summary.unit) == ((0.041, 0.0405), "0.1 ms")


@pytest.mark.parametrize("name", ["latency 0.1 ms", "latency_100_us", "latency (ms/10)", "latency x10 (ms)"])
def test_a_doubtful_unit_of_latency_is_asked_about(saved, name):
    with pytest.raises(InputError, match="give 'unit'"):
        parse_trace({"path": saved(f"seq,{name}", "1,410", "2,405")})


@pytest.mark.parametrize(("hosts", "count"), [("abcde", 25), ("12345", 25), ("abcdefghijklmnopqrst", 20)])
def test_a_few_rows_of_several_hosts_are_not_one_link(saved, hosts, count):
    order = np.random.default_rng(0).permutation(count) % len(hosts)
    lines = [f"{k},{hosts[each]},{(3, 20, 80, 150, 300)[each % 5] + k / 10}" for k, each in enumerate(order)]
    with pytest.raises(InputError, match="'where'"):
        parse_trace({"path": saved("time_s,host,rtt_ms", *lines)})


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("_micro_s", 1e-6),
        ("MicroSeconds", 1e-6),
        (" (mu s)", 1e-6),
        (r" ($\mu$s)", 1e-6),
        (" [µ sec]", 1e-6),
        (" (milli seconds)", 1e-3),
        (" (10 milli-sec)", 1e-2),
        (" (mSec)", 1e-3),
        ("_nano_s", 1e-9),
        ("_a_s", 1),
        *[(each, None) for each in (" (m s)", " (m.s.)", "_m_s", "_u_sec", "_mu_s", " [c s]", " (pico seconds)")],
    ],
)
def test_a_prefix_apart_from_its_unit_is_read_or_asked_about(saved, unit, seconds):
    path = saved(f"time{unit},latency{unit}", "0,41", "2,40")
    if seconds:
        assert parse_trace({"path": path}).delays == pytest.approx((41 * seconds, 40 * seconds))
        assert read_series(path, {"output": 1}, time=0).times == pytest.approx([0, 2 * seconds])
        return
    with pytest.raises(InputError, match="give 'unit'"):
        parse_trace({"path": path})
    with pytest.raises(InputError, match="time_unit="):
        read_series(path, {"output": 1}, time=0)
    assert parse_trace({"path": path, "unit": "ms"}).delays == (0.041, 0.04)


def test_two_units_in_a_header_are_not_blamed_on_a_key(saved):
    with pytest.raises(InputError, match="several units: correct it, so that it states one"):
        parse_trace({"path": saved("seq,latency_ms (s)", "1,41", "2,40")})


@pytest.mark.parametrize("name", ["Ziel", "serveur", "IP-Adresse", "node_id", "x"])
@pytest.mark.parametrize("hosts", [("alpha", "beta"), ("7", "3")])
def test_hosts_that_follow_each_other_are_asked_about_under_any_name(saved, name, hosts):
    path = saved(f"time_s,{name},rtt_ms", *(f"{k},{hosts[k // 10]},{40 + k % 7 + k // 10 * 100}" for k in range(20)))
    with pytest.warns(UserWarning, match="2 groups.*'where'"):
        parse_trace({"path": path})
    assert len(parse_trace({"path": path, "where": {}}).delays) == 20


@pytest.mark.parametrize(("host", "delay"), [("1.1", 0.02), (1.1, 0.02), ("1.10", 0.09), ("01", 0.05), (2, 0.07)])
def test_where_prefers_a_number_as_it_is_written(saved, host, delay):
    path = saved("host,rtt_ms", "1.1,20", "1.10,90", "01,50", "1,60", "2.0,70")
    assert parse_trace({"path": path, "where": {"host": host}}).delays == (delay,)


@pytest.mark.parametrize(("header", "keys"), [("latency,unit", {"unit": "ms"}), ("rtt_ms,Maß", {})])
def test_a_row_in_another_unit_is_refused(saved, header, keys):
    with pytest.raises(InputError, match=r"line 3 gives '1\.2' the unit 's'"):
        parse_trace({"path": saved(header, "41,ms", "1.2,s", "40,ms"), **keys})
    assert parse_trace({"path": saved(header, "41,ms", "1.2 s,s", "40,ms"), **keys}).delays == (0.041, 1.2, 0.04)
    assert parse_trace({"path": saved("rtt_ms,region", "41,us", "40,us")}).delays == (0.041, 0.04)
