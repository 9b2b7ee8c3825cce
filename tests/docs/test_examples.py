"""Runs each example of the manual in an empty folder, with less training and fewer episodes."""

import re
import shutil
from functools import partial
from pathlib import Path

import manual_pictures
import matplotlib.pyplot as plt
import pytest

import baselines
from baselines.learning.networks import one_thread

EXAMPLES = sorted(manual_pictures.GALLERY.parent.glob("*.py"))
# For each example: the constants that are lowered, and a line that it must print.
SHORTENED = {
    "car": ({}, r"mpc +2\.9 +0\.0\d m/s"),
    "cure_a_policy": ({"DELAYS": [0, 0.2], "EPISODES": 2}, r"0\.2 +1 +cured"),
    "gradients": ({"UPDATES": 2}, r"my network\* +0\.\d+"),
    "my_learner": ({"DELAYS": [0.1, 0.3], "GENERATIONS": 2}, r"my learner +0\.\d+"),
    "my_pi": ({}, r"my PI +0\.\d+"),
    "recording_to_c": ({}, r"dead_time +12\.50 +12\.\d+"),
}
each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)


@each_example
@one_thread()
@pytest.mark.usefixtures("brief_tuning")
def test_an_example_makes_its_picture_or_table(example, tmp_path, monkeypatch, capsys):
    name, code = example.stem, example.read_text(encoding="utf-8")
    constants, line = SHORTENED[name]
    for constant, value in constants.items():
        code, count = re.subn(rf"^{constant} = .*", f"{constant} = {value}", code, flags=re.MULTILINE)
        assert count == 1, constant
    monkeypatch.setattr(baselines, "compare", partial(baselines.compare, episodes=2))
    monkeypatch.chdir(tmp_path)
    exec(compile(code, example, "exec"), {})
    plt.close("all")

    printed = capsys.readouterr().out
    assert re.search(line, printed), printed
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    if name == "recording_to_c":
        assert ("steps match" if shutil.which("cc") else "No C compiler") in printed
    else:
        assert plt.imread(Path("runs", name, f"{name}.png")).std() > 0


@each_example
def test_an_example_is_short_and_in_the_gallery(example):
    assert len(example.read_text(encoding="utf-8").splitlines()) < 60
    assert f"```{{literalinclude}} {example.name}\n" in manual_pictures.GALLERY.read_text(encoding="utf-8")
