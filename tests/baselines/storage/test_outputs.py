"""A folder's outputs are replaced together or not at all, and its settings describe them."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest

from baselines.storage.staging import replacing
from delay_gym import InputError

COMPARE = "compare --policies pd --episodes 2 --duration 1 --out o"


def contents(folder):
    """Return all that lies at the top of the folder, but for the work in progress."""
    paths = (path for path in Path(folder).iterdir() if path.name not in ("cells", "unfinished-settings.json"))
    return {path.name: path.is_file() and path.read_bytes() for path in paths}


def fail_to_move(patch, fails, error=None):
    replace = Path.replace

    def failing(source, target):
        if fails(target):
            raise error or OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    patch.setattr(Path, "replace", failing)


@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
@pytest.mark.parametrize("failing_move", range(5))
def test_a_failure_at_any_move_is_undone(tmp_path, monkeypatch, failing_move, error):
    def replace():
        with replacing(tmp_path, ["stale", "run/", "theirs"]) as stage:
            (stage / "a").write_text("new"), (stage / "b").write_text("new")

    for name in ("a", "stale", "other"):
        (tmp_path / name).write_text("old")
    (tmp_path / "run").mkdir(), (tmp_path / "theirs").mkdir()
    before, moves = contents(tmp_path), iter(range(99))
    fail_to_move(monkeypatch, lambda _: next(moves) == failing_move, error)
    with pytest.raises(error or InputError):
        replace()
    assert contents(tmp_path) == before
    replace()
    assert contents(tmp_path) == {"a": b"new", "b": b"new", "other": b"old", "theirs": False}


def test_a_file_never_replaces_a_folder(tmp_path):
    (tmp_path / "a").mkdir()
    with pytest.raises(InputError, match="a: it is a folder"), replacing(tmp_path) as stage:
        (stage / "a").touch()
    assert contents(tmp_path) == {"a": False}


@pytest.mark.parametrize(
    ("line", "change", "file"),
    [
        (COMPARE, "--gain 2", "report.html"),
        ("analyze --policies pd --out o", "--gain 2", "analysis.json"),
        ("export pd --out o", "--system-delay 0.1", "replay.c"),
        ("identify rig.csv --input u --output y --period 1 --model lag --out o", "--period 2", "fit.png"),
    ],
)
def test_a_full_disk_leaves_the_old_outputs(cli, monkeypatch, line, change, file):
    time = np.arange(60) - 10
    output = 1 - np.exp(-np.maximum(time - 2, 0) / 8) + np.random.default_rng(0).normal(0, 0.01, 60)
    np.savetxt("rig.csv", np.column_stack([time >= 0, output]), delimiter=",", header="u,y", comments="")
    assert cli(line)[0] == 0
    before = contents("o")
    with monkeypatch.context() as patch:
        fail_to_move(patch, lambda target: target.name == file)
        code, _, error = cli(f"{line} {change} --overwrite")
    assert code == 2 and f"cannot write {Path('o', file)}: No space left on device; nothing was replaced" in error
    assert contents("o") == before
    assert cli(f"{line} {change} --overwrite")[0] == 0
    assert contents("o").keys() == before.keys() and contents("o")[file] != before[file]


def test_interrupted_work_continues_and_only_then_replaces_the_settings(cli, monkeypatch):
    cli("analyze --policies pd --out o")
    Path("o/notes.txt").touch()
    before = contents("o")
    with monkeypatch.context() as patch:
        fail_to_move(patch, lambda target: target.name == "summary.csv", KeyboardInterrupt)
        code, _, error = cli(f"{COMPARE} --overwrite")
    assert code == 130 and contents("o") == before
    assert cli(error.partition("To continue: delay-gym ")[2], "--json")[0] == 0
    assert json.loads(Path("o/settings.json").read_text())["command"] == "compare"
    names = set(os.listdir("o"))
    assert {"notes.txt", "report.html"} <= names and not names & {"analysis.json", "unfinished-settings.json"}


def test_damaged_or_missing_settings_are_named(cli):
    Path("o").mkdir(), Path("o/results.csv").touch()
    assert "holds results.csv, but no settings.json" in cli(COMPARE)[2]
    Path("o/settings.json").write_text('{"format_version": 2, "comm')
    assert "settings.json, line 1: not valid JSON" in cli(COMPARE)[2]
