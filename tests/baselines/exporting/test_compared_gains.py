"""`export` takes the gains that `compare` has tuned, and no others."""

import json
import sys
from pathlib import Path

import pytest

from baselines.comparison import laws

TASK = "--duration 2 --system-delay 0.1"
pytestmark = pytest.mark.usefixtures("brief_tuning")


def source_of(cli, line):
    code, result, errors = cli(f"export {line} --out deploy --overwrite --json")
    assert code == 0, errors
    return result["gains_from"]


@pytest.mark.parametrize("out", ["", "--out mine", "--out far/away"])
def test_takes_the_compared_gains_and_says_from_where(cli, monkeypatch, out):
    options = "--option tuned-pid.max_sensitivity=1.0001 --option lqr.effort=2"
    folder = Path(cli(f"compare --policies tuned-pid,lqr {TASK} --episodes 3 {options} {out} --json")[1]["out"])
    gains = json.loads(next(folder.glob("cells/tuned-*.json")).read_text())["options"]
    monkeypatch.setattr(laws, "tune_for", lambda *_, **__: pytest.fail("it tuned"))
    given = f"--config {folder}/settings.json" if "far" in out else f"{TASK} --option max_sensitivity=1.0001"
    code, text, errors = cli(f"export tuned-pid {given} --out deploy")
    assert code == 0 and f"compared in {folder} on" in text, errors
    assert all(f"{name}={gains[name]}" in Path("deploy/controller.h").read_text() for name in ("kp", "ki", "kd"))
    assert "no gains of 'pid' were found" in errors


def test_tunes_again_for_other_settings_options_or_code(cli, monkeypatch):
    cli(f"compare --policies tuned-pd {TASK} --episodes 3 --out mine")
    assert source_of(cli, f"tuned-pd {TASK}") == "mine"
    for other in (f"tuned-pd {TASK} --gain 1.01", f"tuned-pd {TASK} --option delay_tolerance=0.1", f"tuned-lqr {TASK}"):
        assert source_of(cli, other) is None
    monkeypatch.setattr("baselines.storage.origins.own_code", lambda: "another release")
    assert "Tuned the gains, since no comparison" in cli(f"export tuned-pd {TASK} --out other")[1]


def test_a_tunable_is_tuned_again_once_its_code_has_changed(cli):
    code = "import baselines, control\nlead = baselines.Tunable(lambda env, k: control.tf([k, k], [{}, 1]), k=1)\n"
    Path("my_lead.py").write_text(code.format(0.1))
    try:
        cli(f"compare --policies my_lead:lead {TASK} --episodes 3 --out mine")
        assert source_of(cli, f"my_lead:lead {TASK}") == "mine"
        Path("my_lead.py").write_text(code.format(0.125))
        del sys.modules["my_lead"]
        assert source_of(cli, f"my_lead:lead {TASK}") is None
    finally:
        sys.modules.pop("my_lead", None)


def test_gains_that_played_the_truth_are_not_taken_for_those_of_the_model(cli):
    wrong = TASK + ' --gain 1.5 --nominal {"gain":1}'
    for access in ("model", "truth"):
        cli(f"compare --policies tuned-pd {wrong} --episodes 3 --access {access} --out {access}")
    assert [source_of(cli, f"tuned-pd {wrong} {each}") for each in ("--access model", "--access truth", "")] == [
        "model",
        "truth",
        None,
    ]
