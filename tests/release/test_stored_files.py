"""What users stored with a release opens, whole. Each folder was written by that release."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from helpers import DATA

from baselines.storage.files import library_versions


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("run", "timesteps"),
    [("release_1/run", 128), ("release_2/ppo", 128), ("release_2/dida", 78), ("release_2/bpql", 78)],
)
def test_a_stored_run_scores_the_same_and_resumes(cli, run, timesteps):
    shutil.copytree(DATA / run, "run")
    assert "is reproduced" in cli("evaluate run")[1]
    before = json.loads(Path("run/run.json").read_text())["hyperparameters"]
    assert cli(f"train --resume run --timesteps {timesteps} --json")[1]["timesteps"] == timesteps
    after = json.loads(Path("run/run.json").read_text())["hyperparameters"]
    assert (before | {"timesteps": timesteps}).items() <= after.items()


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_a_stored_settings_file_gives_the_same_costs(cli, release):
    folder = DATA / release / "evaluation"
    assert cli("evaluate --out now --config", folder / "settings.json")[0] == 0
    for now, before in zip(rows("now/results.csv"), rows(folder / "results.csv"), strict=True):
        assert float(now["cost"]) == pytest.approx(float(before["cost"]), rel=1e-5)


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_a_stored_sweep_resumes_without_training_again(cli, release):
    folder = DATA / release / "sweep"
    shutil.copytree(folder, "sweep")
    # An agent that was trained under other versions of the libraries is rightly trained again.
    installed = {name: version for name, version in library_versions().items() if name not in ("delay-gym", "python")}
    for file in Path("sweep/runs").glob("*/run.json"):
        record = json.loads(file.read_text())
        file.write_text(json.dumps(record | {"versions": record["versions"] | installed}))
    runs = sorted(Path("sweep/runs").glob("*/checkpoints/*/model.zip"))
    next(Path("sweep/cells").glob("controller-*")).unlink()
    assert cli("sweep --config sweep/settings.json --jobs 1 --out sweep")[0] == 0
    assert sorted(Path("sweep/runs").glob("*/checkpoints/*/model.zip")) == runs
    assert rows(folder / "summary.csv")[0].keys() <= rows("sweep/summary.csv")[0].keys()
    for now, before in zip(rows("sweep/results.csv"), rows(folder / "results.csv"), strict=True):
        assert before.keys() <= now.keys() and now["policy"] == before["policy"]
        for column in ("cost", "optimal_cost", "rmse", "return"):
            assert float(now[column]) == pytest.approx(float(before[column]), rel=1e-5)
