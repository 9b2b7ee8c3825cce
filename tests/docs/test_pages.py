"""Runs each page from top to bottom in an empty folder, with less training and fewer episodes."""

import re
import shlex
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import declared_tables
import pytest
from stable_baselines3 import PPO

from baselines.cli.options import COMMANDS
from baselines.cli.parser import parse_arguments
from baselines.learning.networks import one_thread
from baselines.suite import frozen

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These install something, or need RL Zoo.
NOT_RUN = ("scripts/", "pip install", "python -m rl_zoo3")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def shortened(command, flags):
    smaller = {"timesteps": 64, "episodes": 3, "jobs": 1, "seeds": 1}
    if flags.get("env") == "InvertedPendulum-v5" and command != "train":
        return ["--episodes=3", "--jobs=1", "--duration=1"]
    options = [f"--{key}={value}" for key, value in smaller.items() if key in COMMANDS[command].options]
    if command in ("identify", "export") or flags.get("merge"):
        return []
    if command == "suite":
        return [*options, "--quick"]
    if flags.get("config") == "rig/settings.toml":
        return [*options, "--duration=20"]
    return options if "resume" in flags else [*options, "--duration=1"]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=page_name)
@one_thread()
@pytest.mark.usefixtures("brief_tuning")
def test_examples_run(page, cli, monkeypatch, tmp_path):
    learn, names = PPO.learn, {}
    monkeypatch.setattr(PPO, "learn", lambda model, steps, *more, **keywords: learn(model, 1, *more, **keywords))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    # The other tasks have a test of their own.
    for name, suite in frozen.SUITES.items():
        named = re.findall(rf'suite_tasks\("{name}"\)\["([\w-]+)"\]', page.read_text(encoding="utf-8"))
        tasks = {task: suite.tasks[task] for task in ("nominal", *named)}
        monkeypatch.setitem(frozen.SUITES, name, replace(suite, tasks=tasks))
    sys.path.insert(0, str(tmp_path))
    recording = (f"{t},{50 * (t >= 5)},{55 - 35 * 0.9 ** max(t - 8.5, 0):.1f}" for t in range(60))
    Path("rig.csv").write_text("\n".join(["Time,Q1,T1", *recording]))
    for language, code in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(re.sub(r"^updates = \d+", "updates = 2", code, flags=re.MULTILINE), names)
        elif language == "bash":
            for line in code.splitlines():
                if line.startswith(NOT_RUN):
                    continue
                program, *arguments = shlex.split(line, comments=True)
                command, flags = parse_arguments(arguments)
                # The studies cannot be shortened, and have a test of their own.
                if command != "paper":
                    exit_code, _, errors = cli("", *arguments, *shortened(command, flags))
                    assert (program, exit_code) == ("delay-gym", 0), errors
        else:
            assert language in ("text", "c")


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


def test_the_generated_tables_are_those_of_the_declarations():
    for page, name, text in declared_tables.blocks():
        assert f"<!-- {name} -->\n{text}\n<!-- /{name} -->" in page.read_text(encoding="utf-8"), "run scripts/docs"


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
