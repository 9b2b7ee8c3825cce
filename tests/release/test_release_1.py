"""Programs and files from the first release keep working. The data were recorded on that release."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_probes as probes
from helpers import DATA

from delay_gym import Settings

FOLDER = DATA / "release_1"
RECORDED = json.loads((FOLDER / "recorded.json").read_text())


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_public_names_take_the_same_arguments():
    today = probes.signatures()
    for name, before in RECORDED["signatures"].items():
        positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert [each for each in before if each not in today[name]] == [], name
        assert all(each[2] is not None or each[1].startswith("VAR") for each in today[name] if each not in before), name


def test_settings_keep_their_defaults():
    assert RECORDED["settings"].items() <= Settings().to_dict().items()


@pytest.mark.parametrize("command", RECORDED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RECORDED["flags"][command]) <= set(probes.flags(command))


@pytest.mark.parametrize("case", RECORDED["trajectories"])
def test_seeded_trajectories(case):
    for now, before in zip(probes.trajectory(*case.split()), RECORDED["trajectories"][case], strict=True):
        np.testing.assert_allclose(now["exact"], before["exact"], rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(now["seen"], before["seen"], rtol=3e-7, atol=1e-9)


@pytest.mark.parametrize("case", RECORDED["costs"])
def test_controllers_costs(case):
    np.testing.assert_allclose(probes.costs(*case.split()), RECORDED["costs"][case], rtol=1e-5)


def test_a_stored_run_scores_the_same_and_resumes(cli):
    shutil.copytree(FOLDER / "run", "run")
    assert "is reproduced" in cli("evaluate run")[1]
    before = json.loads(Path("run/run.json").read_text())["hyperparameters"]
    assert cli("train --resume run --timesteps 128 --json")[1]["timesteps"] == 128
    after = json.loads(Path("run/run.json").read_text())["hyperparameters"]
    assert (before | {"timesteps": 128}).items() <= after.items()


def test_a_stored_settings_file_gives_the_same_costs(cli):
    assert cli("evaluate --out now --config", FOLDER / "evaluation" / "settings.json")[0] == 0
    for now, before in zip(rows("now/results.csv"), rows(FOLDER / "evaluation" / "results.csv"), strict=True):
        assert float(now["cost"]) == pytest.approx(float(before["cost"]), rel=1e-5)


def test_a_stored_sweep_resumes_without_training_again(cli):
    shutil.copytree(FOLDER / "sweep", "sweep")
    runs = sorted(Path("sweep/runs").glob("*/checkpoints/*/model.zip"))
    next(Path("sweep/cells").glob("controller-*")).unlink()
    assert cli("sweep --config sweep/settings.json --jobs 1 --out sweep")[0] == 0
    assert sorted(Path("sweep/runs").glob("*/checkpoints/*/model.zip")) == runs
    assert rows(FOLDER / "sweep" / "summary.csv")[0].keys() <= rows("sweep/summary.csv")[0].keys()
    for now, before in zip(rows("sweep/results.csv"), rows(FOLDER / "sweep" / "results.csv"), strict=True):
        assert before.keys() <= now.keys() and now["policy"] == before["policy"]
        for column in ("cost", "optimal_cost", "rmse", "return"):
            assert float(now[column]) == pytest.approx(float(before[column]), rel=1e-5)
