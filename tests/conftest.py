import json
import sys

import pytest

from baselines.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs delay-gym in an empty folder. Returns the exit code, the output (parsed with --json) and the errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in line and out else out, err

    return run


@pytest.fixture(autouse=True)
def _pdfs_only_on_request(request, monkeypatch):
    """Embedding their fonts takes as long as all the rest of a small report."""
    if not request.node.get_closest_marker("pdfs"):
        monkeypatch.setattr("baselines.reporting.figures._write_pdf", lambda canvas, path: None)


@pytest.fixture
def brief_tuning(monkeypatch):
    """For tests that need tuned controllers, but not good ones."""
    monkeypatch.setattr("baselines.scoring.evolution._GENERATIONS", 2)
    monkeypatch.setattr("baselines.scoring.tuning._TRIES_PER_GAIN", 1)
    monkeypatch.setattr("baselines.scoring.families._STEP_COUNTS", (1, 2, 3))
