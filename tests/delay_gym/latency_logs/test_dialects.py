import json
import warnings
from math import inf

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, ENV, make

from delay_gym import InputError, Settings, describe_latency_log
from delay_gym.latency_logs import Keys, read_log

FOLDER = DATA / "latency_logs"


def milliseconds(log):
    return [None if each == inf else round(1000 * each, 9) for each in log.delays.tolist()]


def read(content, **keys):
    return read_log(content.encode() if isinstance(content, str) else content, "log", Keys(**keys))


@pytest.mark.parametrize("case", json.loads((FOLDER / "expected.json").read_text()), ids=lambda case: case["file"])
def test_logs_as_people_have_them(case):
    content = (FOLDER / case["file"]).read_bytes()
    if isinstance(case["delays_ms"], str):
        with pytest.raises(InputError, match="no unit"):
            read(content, **case["keys"])
    else:
        log = read(content, **case["keys"])
        assert (milliseconds(log), log.warnings) == (case["delays_ms"], [])


def rows(header, line, lost, footer=lambda delays: ""):
    def write(delays):
        lines = [
            (line if delay is not None else lost).format(
                i=i, n=i + 1, d=delay, comma=str(delay).replace(".", ","), t=1.7e9 + i / 2
            )
            for i, delay in enumerate(delays)
        ]
        return "\n".join([header, *filter(None, lines), footer(delays)])

    return write


def totals(form):
    return lambda delays: form.format(len(delays), len(delays) - delays.count(None), delays.count(None))


LINUX_TOTALS = totals("\n--- a ping statistics ---\n{} packets transmitted, {} received, 5% packet loss, time 9ms")
DIALECTS = {
    "csv": rows("time,rtt_ms,jitter_ms", "{t},{d},1", "{t},,"),
    "semicolons": rows("Nr;Latenz [ms]", "{n};{comma}", "{n};lost"),
    "spaces": rows("pub_time(ms) delay(ms) cell", "{i} {d} A7", "{i} -1 A7"),
    "aligned": rows("  seq     RTT (ms)   host", "{n:5} {d:12}   a", "{n:5}                a"),
    "units row": rows("t\tlatency\ns\tms", "{i}\t{d}", "{i}\tNaN"),
    "comment": rows("# made by a script\n# seq rtt_ms", "{i} {d}", "{i} nan"),
    "markdown": rows("| seq | rtt_ms |\n|---|---|", "| {i} | {d} |", "| {i} | timeout |"),
    "status": rows("Latency (ms),Success,Host", "{d},True,a", "1000,False,a"),
    "date and time": rows("date time delay", "2026-01-01 10:00:00 {d}ms", "2026-01-01 10:00:00 timeout"),
    "json": lambda delays: json.dumps({"host": "a", "unit": "ms", "latency": delays}, indent=1),
    "json rows": lambda delays: json.dumps(
        [{"seq": i} | ({} if d is None else {"delay": {"rtt_ms": d}}) for i, d in enumerate(delays)]
    ),
    "json lines": rows("", '{{"ts": {t}, "rtt_ms": {d}, "lost": false}}', '{{"ts": {t}, "rtt_ms": 0, "lost": true}}'),
    "pairs": rows("connected", "seq={i} rtt={d}ms ipdv=n/a", "seq={i} timeout"),
    "linux": rows(
        "PING a (192.0.2.1) 56(84) bytes of data.",
        "[{t}] 64 bytes from a: icmp_seq={n} ttl=5 time={d} ms",
        "",
        LINUX_TOTALS,
    ),
    "headless": rows("", "64 bytes from a: icmp_seq={n} ttl=5 time={d} ms", "", LINUX_TOTALS),
    "errors": rows(
        "PING a (192.0.2.1) 56(84) bytes of data.",
        "Mon Jan  1 10:00:00 UTC 2026: 64 bytes from a: icmp_seq={n} ttl=5 time={d} ms",
        "From b icmp_seq={n} Destination Host Unreachable",
    ),
    "macos": rows(
        "PING a (192.0.2.1): 56 data bytes",
        "64 bytes from a: icmp_seq={i} ttl=5 time={d} ms",
        "Request timeout for icmp_seq {i}",
        totals("{} packets transmitted, {} packets received, 5.0% packet loss"),
    ),
    "french": rows(
        "PING a (192.0.2.1) 56(84) octets de données.",
        "64 octets de a : icmp_seq={n} ttl=5 temps={comma} ms",
        "",
        totals("{} paquets transmis, {} reçus, 5 % paquets perdus, temps 9 ms"),
    ),
    "japanese": rows(
        "PING a (192.0.2.1) 56(84) バイトのデータ",
        "64 バイト応答 送信元 a: icmp_seq={n} ttl=5 時間={d}ミリ秒",
        "",
        totals("送信パケット数 {}, 受信パケット数 {}, 5% packet loss, time 9ms"),
    ),
    "fping": rows(
        "", "a.example : [{i}], 64 bytes, {d} ms (1 avg, 0% loss)", "", totals("a.example : xmt/rcv/%loss = {}/{}/5%")
    ),
    "fping list": lambda delays: "192.0.2.1 : " + " ".join("-" if each is None else str(each) for each in delays),
    "windows": rows(
        "Pinging ::1 with 32 bytes of data:",
        "Reply from ::1: time={d}ms",
        "General failure.",
        totals("Ping statistics for ::1:\n  Packets: Sent = {}, Received = {}, Lost = {} (5% loss),"),
    ),
    "cp866": rows(
        "Обмен пакетами с 192.0.2.1 по с 32 байтами данных:",
        "Ответ от 192.0.2.1: число байт=32 время={d}мс TTL=57",
        "Превышен интервал ожидания для запроса.",
    ),
    "gbk": rows(
        "正在 Ping 192.0.2.1 具有 32 字节的数据:", "来自 192.0.2.1 的回复: 字节=32 时间={d}ms TTL=57", "请求超时。"
    ),
    "cp1250": rows(
        "192.0.2.1 pingelése - 32 bájtnyi adattal:",
        "Válasz 192.0.2.1: bájt=32 idő={d} ms TTL=57",
        "A kérésre nem érkezett válasz.",
        totals(
            "192.0.2.1 ping-statisztikája:\n Csomagok: küldött = {}, fogadott = {}, elveszett = {}\n (5% veszteség),"
        ),
    ),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_random_logs_are_read_back(dialect):
    draw = np.random.default_rng(0)
    for _ in range(25):
        delays = [
            None if draw.random() < 0.3 else round(draw.lognormal(3, 1) + 0.1, 2) for _ in range(draw.integers(2, 30))
        ]
        delays[draw.integers(len(delays))] = 7.25
        text = DIALECTS[dialect](delays).replace("\n", draw.choice(["\n", "\r\n"]))
        log = read(
            text.encode(
                dialect if dialect in ("cp866", "gbk", "cp1250") else draw.choice(["utf-8", "utf-8-sig", "utf-16"])
            )
        )
        assert (milliseconds(log), log.warnings) == (delays, []), text


def test_any_bytes_give_delays_or_an_input_error(rounds=1500):
    draw, outcomes = np.random.default_rng(0), set()
    seeds = [write([20.5, None, 3.0, 41.0]).encode() for write in DIALECTS.values()]
    for _ in range(rounds):
        content = bytearray(seeds[draw.integers(len(seeds))])
        for _ in range(draw.integers(1, 5)):
            at, other = draw.integers(len(content) + 1), seeds[draw.integers(len(seeds))]
            piece = [
                draw.bytes(2),
                other[draw.integers(len(other)) :][:30],
                b"9" * draw.integers(400),
                b"",
                b'"',
                b"\n",
                b"-",
            ][draw.integers(7)]
            content[at : at + draw.integers(6)] = piece
        try:
            outcomes.add(bool((read(bytes(content)).delays >= 0).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "name",
    [
        "latency us-east-1",
        "latency_us_west_2",
        "Latency US",
        "ping ns1.example.org",
        "rtt to us",
        "latency s3",
        "ping ms-teams",
        "delay (m/s)",
    ],
)
def test_a_place_is_no_unit(name):
    with pytest.raises(InputError, match="no unit"):
        read(f"seq,{name}\n1,20\n")


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("latency_us", 2e-5),
        ("rttMs", 0.02),
        ("RTT/ms", 0.02),
        ("delay (s)", 20),
        ("ms_latency", 0.02),
        ("latency_ms_eu1", 0.02),
        ("ping [µs] to us-east-1", 2e-5),
    ],
)
def test_units_in_headers(name, seconds):
    assert read(f"ping_timestamp,{name},latency_stddev_ms\n1700000000,20,3\n").delays.tolist() == [seconds]


@pytest.mark.parametrize(
    ("content", "doubt", "keys", "settled"),
    [
        ("rtt_ms\n20\n0\n22\n", "'lost'", {"lost": (0.0,)}, [20, None, 22]),
        ("rtt_ms\n20\n1000\n1000\n", "time-out", {"lost": (1000.0,)}, [20, None, None]),
        ("id,rtt_ms\n1,20\n3,22\n", "'gaps'", {"gaps": "lost"}, [20, None, 22]),
        ("time_s,rtt_ms\n0,5\n1,4\n2,5\n3,4\n6,5\n7,4\n", "'gaps'", {"gaps": "lost"}, [5, 4, 5, 4, None, None, 5, 4]),
        ("seq,avg_rtt_ms,max_rtt_ms\n1,20,30\n", "'column'", {"column": "max_rtt_ms"}, [30]),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(content, doubt, keys, settled):
    assert doubt in read(content).warnings[0]
    assert (milliseconds(log := read(content, **keys)), log.warnings) == (settled, [])


def test_long_outages_wrapping_and_totals():
    reply = "64 bytes from a: icmp_seq={} ttl=5 time=2 ms\n".format
    assert len(read(reply(1) + reply(50_000) + reply(3)).delays) == 65_539
    assert milliseconds(read("seq,rtt_ms\n65534,1\n0,3\n65535,2\n2,4\n")) == [1, 2, 3, None, 4]
    with pytest.raises(InputError, match="counts 3 replies, but the run lists 1"):
        read(reply(1) + "3 packets transmitted, 3 received, 0% packet loss")
    with pytest.raises(InputError, match=r"a, b.*'column'"):
        read("a : [0], 64 bytes, 1 ms\nb : [0], 64 bytes, 2 ms")


def probed(tmp_path, interval):
    """Four seconds, of which the second is an outage."""
    path, times = tmp_path / f"{interval}.csv", np.arange(round(4 / interval)) * interval
    path.write_text("time_s,rtt_ms\n" + "".join(f"{t:.3f},{'lost' if 1 <= round(t, 6) < 2 else 30}\n" for t in times))
    return path


@pytest.mark.parametrize("interval", [1.0, 0.25, 0.02])
@pytest.mark.parametrize("from_log", [False, True])
def test_an_outage_keeps_its_length(tmp_path, interval, from_log):
    trace = {"path": probed(tmp_path, interval), "interval": "from_log" if from_log else interval, "start": 0}
    with warnings.catch_warnings(action="error"):
        stored = json.dumps(Settings(latency_trace=trace, max_error=None).to_dict())
    env = make(**json.loads(stored)).unwrapped
    env.reset(seed=0)
    lost = [(env.step(np.zeros(1)), env.simulator.now.command_delay.item() == inf)[1] for _ in range(80)]
    assert np.flatnonzero(lost).tolist() == [*range(10, 20), *range(50, 60)]


def test_a_log_is_shown_back_and_shared(tmp_path):
    with pytest.warns(UserWarning, match=r"every 0.25 s.*every 0.1 s.*'interval'"):
        first, second = gym.make_vec(ENV, 2, vectorization_mode="sync", latency_trace=probed(tmp_path, 0.25)).envs
    assert first.settings.latency_trace.array is second.settings.latency_trace.array
    summary = describe_latency_log({"path": tmp_path / "0.25.csv", "scale": 0.5})
    assert (summary.column, summary.unit, summary.probes, summary.lost) == ("rtt_ms", "ms", 16, 0.25)
    assert (summary.median, summary.maximum, summary.interval, summary.round_trip) == (0.015, 0.015, 0.25, True)
