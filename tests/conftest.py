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
