import json
from math import inf

import pytest
from helpers import DATA

from delay_gym import InputError, Settings

pytestmark = pytest.mark.filterwarnings("ignore:latency_trace.*was probed every")

CLEAN = (DATA / "latency.csv").read_text()
DELAYS = (0.0415, 0.03825, inf, 1.2045, 0.06, 0.00075)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Settings(latency_trace={"path": path, **options}).latency_trace.delays

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", "\t"),
        EUROPEAN,
        ("sep=;\nVerzögerung am Prüfstand 3;;\n\n" + EUROPEAN.replace("1204,5", "1.204,5")).encode("cp1252"),
        "Latency of link 2\nprobes,6\n\n" + CLEAN,
        CLEAN.replace("1204.5", '"1,204.5"').replace("latency_ms", "RoundTrip Delay [ms]"),
        "Latenz (ms)\n41,5\n38,25\nlost\n1204,5\n60\n0,75\n",
        "41.5 ms\n38250us\ntimeout\n1.2045s\n60ms\n0.75ms",
    ],
)
def test_files_as_people_save_them(read, content):
    assert read(content) == DELAYS


def test_column_and_unit_can_be_given(read):
    assert read("a,b\n1,20\n2,30\n", column="b", unit="ms") == read("1;20\n2;30\n", column=1, unit="ms") == (0.02, 0.03)
    assert read("rtt_s\n0.5\n", scale=0.5) == (0.25,)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("latency\n40\n", {}, "line 2.*no unit"),
        (CLEAN, {"unit": "s"}, "different units"),
        ("a,b\n1,2\n", {}, "cannot tell which"),
        (CLEAN, {"column": "latency"}, "did you mean 'latency_ms'"),
        (CLEAN.replace("60", "sixty"), {}, "line 6: 'sixty'"),
        (CLEAN.replace("60", "-7"), {}, "line 6: '-7'.*'lost'"),
        (CLEAN.replace("41.5", "41,5"), {}, "line 2 has 4 fields"),
        (CLEAN + "7,2026", {}, "line 8 ends before"),
        (CLEAN + "mean,,269\n", {}, "line 8.*summary"),
        ('n,rtt_ms\n1,"1,204"\n2,40\n', {}, "line 2.*decimals or thousands"),
        ("", {}, "no line holds a number"),
        ("rtt_ms\nlost\n", {}, "no delay"),
        (b"PK\x03\x04\x14\0", {}, "not a text file"),
    ],
)
def test_messages_name_the_cause_and_the_line(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_ping_on_linux_and_macos(read):
    log = (DATA / "ping_linux.txt").read_text()
    assert read(log) == read(log.replace(" ", "\xa0")) == (*DELAYS, inf)
    assert read(log * 2) == (*DELAYS, inf) * 2
    macos = (
        "PING a (192.0.2.7): 56 data bytes\nRequest timeout for icmp_seq 0\n64 bytes from a: icmp_seq=1 ttl=5 "
        "time=7.5 ms\n"
    )
    assert read(macos) == (inf, 0.0075)
    assert read("".join(f"64 bytes from a: icmp_seq={n} ttl=5 time=2 ms\n" for n in (65534, 65535, 1))) == (
        0.002,
        0.002,
        inf,
        0.002,
    )


def test_ping_on_windows(read):
    log = (DATA / "ping_windows.txt").read_text()
    german = (
        log.replace("Reply from", "Antwort von")
        .replace("time=", "Zeit=")
        .replace("Request timed out.", "Zeitüberschreitung der Anforderung.")
    )
    assert (
        read(log.replace("\n", "\r\n").encode("utf-16"))
        == read(german.encode("cp850"))
        == (0.041, inf, 0.0005, inf, 1.204)
    )
    with pytest.raises(InputError, match="line 4"):
        read(log.replace("Request timed out.", "Something else."))


def test_stored_settings_do_not_need_the_file():
    settings = Settings(latency_trace=DATA / "latency.csv")
    assert Settings(**json.loads(json.dumps(settings.to_dict(), allow_nan=False))) == settings
    with pytest.raises(InputError, match=r"cannot read nowhere\.csv"):
        Settings(latency_trace="nowhere.csv")
