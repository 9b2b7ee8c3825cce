"""Each log is read right, or its warning or refusal names keys with which it is."""

import json
import warnings
from math import inf

import numpy as np
import pytest
from helpers import DATA

from delay_gym import InputError, describe_latency_log
from delay_gym.settings.traces import parse_trace

FOLDER = DATA / "latency_logs" / "whole"


def outcome(path, **keys):
    """The delays in ms, and what is said against them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            trace = parse_trace({"path": path, **keys})
    except InputError as error:
        return None, str(error)
    return [None if each == inf else round(1000 * each, 6) for each in trace.delays], " ".join(trace.summary.warnings)


def check(path, keys, way_out, delays):
    if way_out:
        _, said = outcome(path, **keys)
        assert any(f"'{key}'" in said for key in way_out), said
    assert outcome(path, **keys | way_out) == (delays, "")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log").write_text(content)
        return tmp_path / "log"

    return save


WAYS_OUT = {
    "failed_in_words.txt": {"unused": "lost"},
    "ping_loop_down.txt": {"unused": "lost"},
    "drop_rate.csv": {"lost": {"pop_ping_drop_rate": 1}},
    "irtt_totals.txt": {"unused": "lost"},
    "capture_blanks.txt": {"blanks": "ignored"},
    "prose.txt": {"pattern": "Total time: *([0-9.,]+) ?ms"},
}


@pytest.mark.parametrize("case", json.loads((FOLDER / "expected.json").read_text()), ids=lambda case: case["file"])
def test_samples(case):
    path = FOLDER / case["file"]
    way_out = WAYS_OUT.get(case["file"], {})
    if "per_host" in case:
        assert outcome(path)[0] is None
        for host, delays in case["per_host"].items():
            if any(delays):
                check(path, {}, {"where": {"host": host}}, delays)
            else:
                assert "no delay of a probe that came back" in outcome(path, where={"host": host})[1]
    elif isinstance(case["delays_ms"], str):
        with pytest.raises(InputError, match="histogram's"):
            describe_latency_log({"path": path, **case["keys"]})
    else:
        assert case["may_refuse_or_warn"] or not way_out
        assert way_out.get("pattern", "") in outcome(path, **case["keys"])[1]
        check(path, case["keys"], way_out, case["delays_ms"])
    if "interval_s" in case:
        assert describe_latency_log(path).interval in case["interval_s"]


def lines(form, *rows):
    return "".join(
        form.format(*row if isinstance(row, tuple) else (row,), i=i, n=i + 1) + "\n" for i, row in enumerate(rows)
    )


def ping_once(host, delay):
    reply = f"64 bytes from {host}: icmp_seq=1 ttl=60 time={delay} ms\n" if delay else ""
    totals = f"1 packets transmitted, {int(bool(delay))} received, {0 if delay else 100}% packet loss, time 0ms"
    return f"PING {host} ({host}) 56(84) bytes of data.\n{reply}\n--- {host} ping statistics ---\n{totals}\n"


def windows(name, address, *delays):
    replies = lines(f"Reply from {address}: bytes=32 time={{}}ms TTL=57", *delays)
    totals = f"Packets: Sent = {len(delays)}, Received = {len(delays)}, Lost = 0 (0% loss),"
    return f"Pinging {name} [{address}] with 32 bytes of data:\n{replies}\nPing statistics for {address}:\n {totals}\n"


A, B = "192.0.2.1", "198.51.100.7"
PLAIN, ONE_LOST = [20, 22, 21], [20, None, 22]
TCPING = "Probing {}:80/tcp - {} - time={}ms"
CURL = "time,http_code,time_total\n" + lines("176760720{i},{},{}", (200, 0.02), ("000", 5.001), (200, 0.022))
SERVER = "INFO 10:00:00 step 1 | Total time: 20ms\n{}\nINFO 10:00:02 step 3 | Total time: 22ms\n"
TOTAL_TIME = {"pattern": r"Total time: ([\d.]+)ms"}
# The log, its keys, the keys that its warning or refusal leads to, and its delays.
LOGS = {
    "tcping, two hosts": (
        lines(
            TCPING,
            *[(A, "Port is open", 20), (B, "Port is open", 90), (A, "No response", 2003), (B, "Port is open", 91)] * 2,
        ),
        {"unused": "lost"},
        {"where": {"line host": A}},
        [20, None] * 2,
    ),
    "tcping, closed": (
        lines(TCPING, (A, "Port is open", 20), (A, "Port is closed", 3), (A, "Port is open", 22)),
        {},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "tcping in Go": (
        f"TCPinging {A} on port 443\nReply from {A} on port 443 TCP_conn=1 time=20.000 ms\n"
        f"No reply from {A} on port 443 TCP_conn=1\nReply from {A} on port 443 TCP_conn=1 time=22.000 ms\n",
        {},
        {},
        ONE_LOST,
    ),
    "psping": (
        f"TCP connect to {A}:80:\n3 iterations (warmup 0) ping test:\nConnecting to {A}:80: from {B}:5001: 20.00ms\n"
        f"Connecting to {A}:80: from 0.0.0.0:5002:\nThis operation returned because the timeout period expired.\n"
        f"Connecting to {A}:80: from {B}:5003: 22.00ms\n\n  Sent = 3, Received = 2, Lost = 1 (33% loss),\n",
        {"pattern": ": *([0-9.,]+) ?ms"},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "psping, ICMP": (
        f"Pinging {A} with 32 bytes of data:\n3 iterations (warmup 0) ping test:\n"
        + lines(f"Reply from {A}: {{}}.00ms", *PLAIN),
        {},
        {"pattern": ": *([0-9.,]+) ?ms"},
        PLAIN,
    ),
    "hping3": (
        f"HPING {A} (eth0 {A}): S set, 40 headers + 0 data bytes\n"
        + lines(
            f"{{}}len=46 ip={A} ttl=60 id=0 flags=SA seq={{}} win=512 rtt={{}} ms",
            ("", 0, 20),
            ("DUP! ", 0, 990),
            ("", 2, 22),
        )
        + f"\n--- {A} hping statistic ---\n3 packets transmitted, 2 packets received, 34% packet loss\n",
        {},
        {},
        ONE_LOST,
    ),
    "nping": (
        lines(f"SENT (0.0{{i}}s) Starting TCP Handshake > {A}:80\nRCVD handshake, rtt={{}}ms", *PLAIN)
        + "Raw packets sent: 4 (160B) | Rcvd: 3 (132B) | Lost: 1 (25.00%)\n",
        {},
        {"unused": "lost"},
        [*PLAIN, None],
    ),
    "httping": (
        f"PING {A}:80 (/):\nconnected to {A}:80 (216 bytes), seq=0 time= 20.00 ms\n"
        "could not connect (Connection refused)\n"
        f"connected to {A}:80 (216 bytes), seq=2 time= 22.00 ms\n3 connects, 2 ok, 33.33% failed, time 3044ms\n",
        {},
        {"pattern": "time= *([0-9.,]+) ?ms", "unused": "lost"},
        ONE_LOST,
    ),
    "arping": (lines(f"Unicast reply from {A} [00:00:5E:00:53:01]  {{}}.000ms", *PLAIN), {}, {"column": 4}, PLAIN),
    "mtr --csv": (
        "Mtr_Version,Start_Time,Status,Host,Hop,Ip,Loss%,Snt,Last\n"
        + lines(
            f"MTR.0.95,1767607200,OK,{B},{{}},{{}},0.00,1,{{}}",
            *[row for each in PLAIN for row in ((1, A, 1.5), (2, B, each))],
        ),
        {"column": "Last", "unit": "ms"},
        {"where": {"Hop": 2}},
        PLAIN,
    ),
    "mtr --raw": (
        lines("x 0 {i}\np 0 1500 {i}\nx 1 {i}\np 1 {}000 {i}", *PLAIN),
        {},
        {"pattern": r"^p 1 (\d+)", "unit": "us"},
        PLAIN,
    ),
    "Starlink state": (
        "datetimestamp_utc,state,pop_ping_latency_ms\n"
        + lines("2026-01-05T10:00:0{i},{},{}", ("CONNECTED", 20), ("NO_DOWNLINK", 20), ("CONNECTED", 22)),
        {},
        {},
        ONE_LOST,
    ),
    "Starlink, loss in percent": (
        "time,loss_pct,latency_ms\n" + lines("{i},{},{}", (0, 20), (100, 20), (0, 22)),
        {},
        {"lost": {"loss_pct": 100}},
        ONE_LOST,
    ),
    "tshark, no header": (
        lines("0.{i}00\t\n0.{i}20\t0.0{}", *PLAIN),
        {"column": 1, "unit": "s"},
        {"blanks": "ignored"},
        PLAIN,
    ),
    "tshark, icmp": (
        "frame.number,icmp.seq,icmp.resptime\n" + lines("{i}1,{n},\n{i}2,{n},{}", *PLAIN),
        {"column": "icmp.resptime", "unit": "ms"},
        {"blanks": "ignored"},
        PLAIN,
    ),
    "one column with blanks": ("rtt_ms\n20\n\n22\n21\n", {}, {"blanks": "lost"}, [*ONE_LOST, 21]),
    "curl, CSV": (CURL, {"column": "time_total", "unit": "s"}, {"unused": "lost"}, ONE_LOST),
    "curl, codes named": (CURL, {"column": "time_total", "unit": "s", "lost": {"http_code": [0, 503]}}, {}, ONE_LOST),
    "curl, errors between": (
        "0.020\ncurl: (28) Operation timed out after 5001 milliseconds\n0.022\n0.021\n",
        {"unit": "s"},
        {"unused": "lost"},
        [*ONE_LOST, 21],
    ),
    "curl, pairs": (
        lines("code={} time_total={}s", (200, 0.02), (503, 0.004), (200, 0.022)),
        {},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "server, an error line": (
        SERVER.format("ERROR 10:00:01 step 2 failed: DEADLINE_EXCEEDED"),
        TOTAL_TIME,
        {"unused": "lost"},
        ONE_LOST,
    ),
    "server, another unit": (
        SERVER.format("INFO 10:00:01 step 2 | Total time: 1.5s"),
        TOTAL_TIME,
        {"pattern": "Total time: ([0-9.]+)"},
        [20, 1500, 22],
    ),
    "server, a loss in the pattern": (
        SERVER.format("step 2 gave up"),
        {"pattern": "time: ([0-9.]+)|gave up"},
        {},
        ONE_LOST,
    ),
    "server, two models": (
        lines("[{}] inference took {} ms", *[row for each in PLAIN for row in (("small", each), ("large", 300))]),
        {"pattern": r"\[(?P<model>\w+)\].* took (?P<delay>\S+)"},
        {"where": {"model": "small"}},
        PLAIN,
    ),
    "server, JSON events": (
        lines('{{"event": "request", "id": "a{i}"}}\n{{"event": "reply", "id": "a{i}", "latency_ms": {}}}', *PLAIN),
        {},
        {"blanks": "ignored"},
        PLAIN,
    ),
    "JSON with totals": ('{"packets_sent": 4, "rtt_ms": [20, 22, 21]}', {}, {"unused": "lost"}, [*PLAIN, None]),
    "PowerShell 7": (
        "   Destination: a\n\nPing Source Address    Latency BufferSize Status\n"
        "                         (ms)        (B)\n"
        "---- ------ -------    ------- ---------- ------\n"
        + lines(
            "   {n} pc     {:10} {:7} {:>10} {}",
            (A, 20, 32, "Success"),
            ("*", 0, "*", "TimedOut"),
            (A, 22, 32, "Success"),
        ),
        {},
        {"pattern": r"^ +\d+ \S+ +\S+ +(\d+)", "unit": "ms", "unused": "lost"},
        ONE_LOST,
    ),
    "PowerShell, Export-Csv": (
        '#TYPE Win32_PingStatus\n"Address","StatusCode","ResponseTime"\n'
        + lines(f'"{A}","{{}}","{{}}"', (0, 20), (11010, 4000), (0, 22)),
        {"column": "ResponseTime", "unit": "ms"},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "Windows, two hosts": (
        windows("a", A, 20, 22) + windows("b", B, 90) + windows("a", A, 21),
        {},
        {"where": {"host": "a"}},
        PLAIN,
    ),
    "Windows, one name at two addresses": (windows("a", A, 20, 22) + windows("a", B, 21), {}, {}, PLAIN),
    "ping, two hosts as one link": (ping_once(A, 20) + ping_once(B, 22), {}, {"where": {}}, [20, 22]),
    "ping, replies alone of two hosts": (
        lines(
            f"64 bytes from {A}: icmp_seq=1 ttl=5 time={{}} ms\n64 bytes from {B}: icmp_seq=1 ttl=5 time=90 ms", *PLAIN
        ),
        {},
        {"where": {"host": A}},
        PLAIN,
    ),
    "ping, or echo": (
        f"64 bytes from {A}: icmp_seq=1 ttl=5 time=20 ms\nno reply\n64 bytes from {A}: icmp_seq=1 ttl=5 time=22 ms\n",
        {},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "ping, a loss told twice": (
        ping_once(A, 20) + ping_once(A, None) + "failed\n" + ping_once(A, 22),
        {},
        {},
        ONE_LOST,
    ),
    "ping, no name": (
        ping_once(A, 20) + "ping: a: Temporary failure in name resolution\n" + ping_once(A, 22),
        {},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "fping, two hosts": (
        lines("a : [{i}], 64 bytes, {} ms\nb : [{i}], 64 bytes, 90 ms", *PLAIN),
        {},
        {"where": {"host": "a"}},
        PLAIN,
    ),
    "sheet, a remark": ("Nr;Latenz (ms);Notiz\n1;20,0;\n2;5000,5;Fehler\n3;22,0;\n", {}, {"unused": "lost"}, ONE_LOST),
    "sheet, a mean below": ("n,rtt_ms\n1,20\n2,22\n3,21\nMean,21\n", {}, {"unused": "ignored"}, PLAIN),
    "sheet, a remark beyond the header": ("n,rtt_ms\n1,20.0\n2,22.0,rebooted\n3,21.0\n", {}, {}, PLAIN),
    "sheet, sites one below the other": (
        "time_s,site,rtt_ms\n" + lines("{i},north,{}", *PLAIN) + lines("{i},south,{}", 90, 92, 91),
        {},
        {"where": {"site": "north"}},
        PLAIN,
    ),
    "R, with row names": ('"rtt_ms" "size"\n' + lines('"{n}" {} 64', *PLAIN), {}, {"column": 1, "unit": "ms"}, PLAIN),
    "pairs in a cell": ("time,message\n" + lines('10:00:0{i},"seq={i} rtt={}ms"', *PLAIN), {}, {}, PLAIN),
    "a reply twice": ("seq,rtt_ms\n1,20\n1,90\n3,22\n", {}, {"gaps": "lost"}, ONE_LOST),
    "a block above, padded by a sheet": (
        f"Hosts,,\n1,{A},\nSamples,,\n" + lines("10:00:0{i},1.5,{}", *PLAIN),
        {"column": 2, "unit": "ms"},
        {},
        PLAIN,
    ),
    "a loss of no named host": (
        "host=a rtt=20ms\nhost=b rtt=90ms\ntimeout\nhost=a rtt=22ms\n",
        {"where": {"host": "a"}},
        {"unused": "lost"},
        ONE_LOST,
    ),
    "a set point is no host": ("target,rtt_ms\n1.5,20\n2.5,90\n1.5,22\n2.5,91\n", {}, {}, [20, 90, 22, 91]),
    "a handover": (
        "cell,path_loss,rtt_ms\n" + lines("{},9{i},{}", *[("A7", 20)] * 5, *[("B2", 60)] * 5),
        {},
        {},
        [20] * 5 + [60] * 5,
    ),
    "ping, a lost probe and one that did not start": (
        ping_once(A, 20) + ping_once(A, None) + "ping: connect: Network is unreachable\n" + ping_once(A, 22),
        {},
        {"unused": "lost"},
        [20, None, None, 22],
    ),
    "newest first": ("id,time_s,rtt_ms\n" + lines("{n},{},2{i}", 5, 4, 3, 2, 1), {}, {}, [24, 23, 22, 21, 20]),
    "newest first, over midnight, with an error line": (
        "time,rtt_ms\n00:00:02,25\n# timed out\n00:00:00,23\n" + lines("23:59:5{},2{}", (9, 2), (8, 1), (7, 0)),
        {"gaps": "ignored"},
        {"unused": "lost"},
        [20, 21, 22, 23, None, 25],
    ),
    "records that are no probes": (
        lines('{{"event": "probe", "rtt_ms": {}}}', *PLAIN) + '{"event": "battery"}\n',
        {},
        {"where": {"event": "probe"}},
        PLAIN,
    ),
    "messages that are no probes": (
        'msg="starting" port=80\n' + lines('msg="reply" port=80 rtt={}ms', *PLAIN),
        {},
        {"blanks": "ignored"},
        PLAIN,
    ),
    "an event that is a loss": ("event,rtt_ms\nreply,20\ntimeout,\nreply,22\n", {}, {}, ONE_LOST),
    "a pause in times without a unit": (
        "t,rtt_ms\n" + lines("{},20", 0, 1, 2, 3, 6, 7),
        {},
        {"gaps": "lost"},
        [20, 20, 20, 20, None, None, 20, 20],
    ),
    "a minute ends in packed times": (
        "time,rtt_ms\n" + lines("10{},20", 1457, 1458, 1459, 1500, 1501),
        {},
        {},
        [20] * 5,
    ),
    "numbered robots, one below the other": (
        "t,robot,rtt_ms\n" + lines("{i},1,{}", *PLAIN) + lines("{i},2,{}", 90, 92, 91),
        {},
        {"where": {"robot": 1}},
        PLAIN,
    ),
    "down is a direction": (
        "direction,rtt_ms\n" + lines("up,90\ndown,{}", *PLAIN),
        {},
        {"where": {"direction": "down"}},
        PLAIN,
    ),
    "a section for each host": ("# host: a\nrtt_ms\n20\n22\n# host: b\nrtt_ms\n21\n", {}, {"where": {}}, PLAIN),
    **{
        f"totals as {totals!r}": (f"rtt_ms\n20\n22\n21\n# {totals}\n", {}, {"unused": "lost"}, [*PLAIN, None])
        for totals in ("sent 4, received 3", "4 sent / 3 received", "Sent 4 probes and got 3")
    },
    "a running count of losses": ("rtt_ms,lost_total\n20,0\n,1\n22,1\n", {}, {}, ONE_LOST),
    "a title about losses": (
        "# packet loss test, timeout=1000\nseq,rtt_ms,note\n1,20,no error\n2,22,download\n3,21,\n",
        {},
        {},
        PLAIN,
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_logs_of_tools(saved, name):
    content, keys, way_out, delays = LOGS[name]
    check(saved(content), keys, way_out, delays)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("latency_ms,count\n1,5\n2,90\n3,4\n", {}, "histogram"),
        ("sent_ms,received_ms\n1.76761E+12,1.76761E+12\n", {}, "rounded"),
        ("seq,rtt_ms\n1,41,5\n2,38,25\n", {"column": 1}, "'41,5' may be one number"),
        ("site,size,rtt_ms\nRome,64,20\nBonn, DE,64,22\n", {}, "line 3.*one cell"),
        ("took 120.5ms\n", {"pattern": r"(\d+)ms"}, "a part of a number"),
        ("took 120,5ms\n", {"pattern": r"took ([\d.]+)"}, "a part of a number"),
        ("3 took 20ms\n", {"pattern": r"(\d) took (\d+)"}, "several groups"),
        ("took 20ms\n", {"pattern": "took"}, "in brackets"),
        ("took 20ms\n", {"pattern": "took ("}, "a regular expression"),
        ("took 20ms\n", {"pattern": r"time (\d+)"}, "no line matches.*such as 'took "),
        ("host,rtt_ms\na,20\n", {"where": {"host": "b"}}, r"'host': \['a'\]"),
        ("host,rtt_ms\na,20\n", {"where": {"hots": "a"}}, "did you mean 'host'"),
        ("host,rtt_ms\na,20\n", {"where": "a"}, "a dict from a column"),
        (ping_once(A, 20), {"where": {"host": B}}, A),
    ],
)
def test_refusals(saved, content, keys, message):
    with pytest.raises(InputError, match=message):
        describe_latency_log({"path": saved(content), **keys})


@pytest.mark.parametrize(("header", "interval"), [("t", None), ("time_s", 3600)])
def test_only_times_with_a_unit_give_an_interval(saved, header, interval):
    summary = describe_latency_log(saved(f"{header},rtt_ms\n" + lines("{},20", *range(18_000, 0, -3600))))
    assert summary.interval == interval
    assert ("every 3600 s" in str(summary)) == bool(interval)


def test_a_late_sign_is_seen_and_what_was_left_out_is_counted(saved):
    rows = "host,rtt_ms,note\n" + "a,20,\n" * 2000
    assert "line 2002 has 'link down'" in outcome(saved(rows + "a,7,link down\n"))[1]
    remarks = "rtt_ms,note\n" + lines("20,call {i}", *range(2000))
    assert "line 2002 has 'call failed'" in outcome(saved(remarks + "7,call failed\n"))[1]
    assert "'where'" in outcome(path := saved(rows + "b,90,\n" * 3))[1]
    assert str(describe_latency_log({"path": path, "where": {"host": "a"}})).endswith("3 of its lines left out")


def test_error_lines_become_losses_in_their_places(saved):
    draw = np.random.default_rng(0)
    for _ in range(30):
        delays = [None if draw.random() < 0.3 else int(draw.integers(10, 99)) for _ in range(draw.integers(20))]
        delays.insert(draw.integers(len(delays) + 1), 20)
        chatter = ["", "queue is empty\n"]
        text = "".join((f"took {each}ms\n" if each else "call failed\n") + draw.choice(chatter) for each in delays)
        check(saved(text), {"pattern": r"took (\d+)"}, {"unused": "lost"} if None in delays else {}, delays)


def test_columns_that_do_not_bear_on_the_delay_raise_no_doubt(saved):
    draw = np.random.default_rng(0)
    for _ in range(60):
        labels = draw.integers(2, 30)
        delays = draw.lognormal(3, 0.5, draw.integers(5, 150)).round(2).tolist()
        rows = [(f"task{draw.integers(labels)}", draw.integers(labels), each) for each in delays]
        check(saved("job,target_x,rtt_ms\n" + lines("{},{},{}", *rows)), {}, {}, delays)
