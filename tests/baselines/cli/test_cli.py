import csv
import json
import os
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from helpers import DATA
from PIL import Image

from baselines import evaluate, learning
from baselines.cli.options import COMMANDS
from baselines.comparison.cells import Runner
from delay_gym.settings import NAMES

SWEEP = "sweep --vary system_delay=0:0.2:100ms --policies pd,tuned-baseline --episodes 4 --duration 2"
USERS_MODULE = """
import os
import numpy as np
from delay_gym import Plant

plant = Plant(lambda x, eta, t: eta - x**3, 1, controller=lambda e, r, t: r[1] + (e[0] + r[0]) ** 3 - e[0])

class Idle:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        print("noise")
        return np.zeros((len(observation), 1)), None

class Crash:
    def predict(self, observation):
        os._exit(1)
"""


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.usefixtures("brief_tuning")
def test_compare_without_the_train_extra(cli, monkeypatch):
    monkeypatch.setattr(learning, "is_available", lambda: False)
    code, text, _ = cli("compare --system-delay 300ms --actuator-rate 4 --episodes 3 --duration 2 --out o")
    assert code == 0 and text.count("delay-gym[train]") == 1 and "tuned-predictive" in text
    own = [row for row in rows("o/results.csv") if row["policy"] == "predictive"]
    expected = evaluate("predictive", episodes=3, system_delay=0.3, actuator_rate=4, duration=2)
    assert [float(row["cost"]) for row in own] == expected.cost.tolist()
    assert float(own[0]["computation_delay"]) == pytest.approx(0.085)
    assert len({(row["seed"], row["optimal_cost"]) for row in rows("o/results.csv")}) == 3
    scores = [float(row["score"]) for row in rows("o/summary.csv")]
    assert scores == pytest.approx(sorted(scores, reverse=True), abs=1e-3) and Image.open("o/tracking.png").size > (
        500,
        500,
    )


def test_tables_name_a_clairvoyant_bound_and_omit_an_unknown_optimum(cli):
    assert "times the clairvoyant bound" in cli("evaluate lqg --scenario wireless --episodes 2")[1]
    assert "optimum" not in cli("evaluate predictive --env DelayedPendulum-v0 --episodes 2 --duration 1")[1]


@pytest.mark.usefixtures("brief_tuning")
def test_the_stored_settings_reproduce_a_folder_and_protect_it(cli):
    cli(f"{SWEEP} --jobs 1 --option pd.kp=3 --out a --latency-trace", DATA / "latency.csv")
    assert cli("sweep --config a/settings.json --jobs 1 --out b")[0] == 0
    before = Path("a/results.csv").read_text()
    assert Path("b/results.csv").read_text() == before
    code, _, error = cli(f"{SWEEP} --jobs 1 --out a")
    assert code == 2 and "--overwrite" in error and Path("a/results.csv").read_text() == before
    assert cli(f"{SWEEP} --jobs 1 --out a --overwrite")[0] == 0 and Path("a/results.csv").read_text() != before


def test_results_do_not_depend_on_the_workers(cli):
    from distributed import LocalCluster

    line = (
        f"{SWEEP} --policy ppo --seeds 2 --timesteps 32 --option ppo.n_envs=2 --option ppo.n_steps=16 --option "
        "ppo.batch_size=32"
    )
    cli(f"{line} --jobs 1 --out one")
    cli(f"{line} --jobs 2 --out two")
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cli(f"{line} --out dask --scheduler {cluster.scheduler_address}")
    assert len(rows("one/results.csv")) == 3 * 4 * 4
    assert rows("one/results.csv") == rows("two/results.csv") == rows("dask/results.csv")


def test_an_interrupted_sweep_resumes(cli, monkeypatch):
    run, calls = Runner.run, []

    def interrupted_once(runner, cell):
        calls.extend([cell.name] * (cell.title != "the yardstick"))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run(runner, cell)

    monkeypatch.setattr(Runner, "run", interrupted_once)
    code, _, error = cli(f"{SWEEP} --jobs 1 --out a")
    assert code == 130 and cli(error.split("To continue: delay-gym ")[1], "--jobs", 1)[0] == 0
    assert len(calls) == 7 and len(rows("a/results.csv")) == 6 * 4


def test_failing_cells_are_reported_without_losing_the_rest(cli):
    Path("mine.py").write_text(USERS_MODULE)
    code, result, _ = cli("sweep --vary sample_period=0.05,0.1 --policies predictive --jobs 1 --episodes 2 --json")
    assert code == 1 and len(result["summary"]) == 1 and "infeasible" in result["failures"][0]
    code, result, _ = cli("sweep --policies mine:Crash,pd,lqr --jobs 2 --episodes 2 --json")
    assert code == 1 and len(result["summary"]) == 2 and "died" in result["failures"][0]


def test_users_plants_and_policies(cli):
    Path("mine.py").write_text(USERS_MODULE)
    code, result, _ = cli(
        "compare --env mine:plant --policies predictive --policy mine:Idle --episodes 3 --duration 3 --json"
    )
    assert code == 0 and [row["policy"] for row in result["summary"]] == ["predictive", "mine:Idle"]


def test_users_names_stay_text(cli):
    names = ["<script>alert(1)</script>", "=cmd|' /C calc'!A0", "_$\\frac{x$"]
    assert (
        cli("compare --policies pd --episodes 2 --duration 1 --out o", *(f"--policy={name}=lqr" for name in names))[0]
        == 0
    )
    assert {row["policy"] for row in rows("o/results.csv")} == {"pd", names[0], "'" + names[1], names[2]}
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed(Path("o/report.html").read_text(encoding="utf-8"))
    assert "script" not in dict(tags) and set(names) <= set(texts)
    assert all(
        link.startswith("data:") for _, attributes in tags for key, link in attributes.items() if key in ("src", "href")
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "c.toml",
            (
                'system_delay = "300ms"\r\ngain = 3\r\nmax_error = "none"\r\nepisodes = 2\r\n[options.pd]\r\nkp '
                '= "5e-1"\r\n'
            ),
        ),
        ("c.json", '{"settings": {"system_delay": 0.3, "gain": 3},\r\n"episodes": 2, "options": {"kp": 0.5}}'),
    ],
)
def test_settings_files_under_flags(cli, name, text, encoding):
    Path(name).write_bytes(text.encode(encoding))
    cost = cli(f"evaluate pd --config {name} --gain 2 --nominal", '{"gain": 1.5}', "--json", "--out", "o")
    expected = evaluate("pd", episodes=2, options={"kp": 0.5}, system_delay=0.3, gain=2, nominal={"gain": 1.5})
    assert json.loads(cost[1])["summary"][0]["cost"] == pytest.approx(expected.cost.mean())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compar", "did you mean 'compare'"),
        ("compare --sistem-delay 1", "did you mean '--system-delay'"),
        ("compare --system-delay -1e-3", "system_delay=-0.001"),
        ("compare --system-delay 1e9", "limit"),
        ("compare --sample-period 1e-12", "sample_period=1e-12"),
        ("compare --episodes 0", "episodes='0'"),
        ("compare --policies predictve", "did you mean 'predictive'"),
        ("compare --policies pd,pd", "twice"),
        ("compare --option lqr.efort=1", "did you mean 'effort'"),
        ("compare --option ppo.gamma=2", "gamma=2"),
        ("compare --option k1=2", "must name its policy"),
        ("compare --jitter {oops", "jitter.*JSON"),
        ("compare --config typo.toml", "typo.toml.*did you mean 'system_delay'"),
        ("compare --config broken.json", "broken.json.*line 1"),
        ("compare --config missing.toml", "cannot read missing.toml"),
        ("compare --out typo.toml", "a folder"),
        ("compare --env nowhere:plant", "cannot import"),
        ("sweep --vary gain=1:2:1e-9", "gain"),
        ("sweep --vary gain=1:99:1 --vary duration=1:99:1", "limit"),
        ("sweep --vary gian=1,2", "did you mean 'gain'"),
        ("train ppo2", "did you mean 'ppo'"),
        ("train --resume .", "not a run"),
        ("evaluate", "name a policy"),
        ("evaluate ppo", "trained first"),
        ("evaluate typo.toml", "not a model"),
        ("analyze --loss 0.1", "one fixed loop"),
        ("watch pd --gif typo.toml", "exists"),
    ],
)
def test_user_errors_are_one_line_and_exit_with_2(cli, line, message):
    Path("typo.toml").write_text("sytem_delay = 1")
    Path("broken.json").write_text("{'a': 1}")
    code, out, error = cli(line)
    said = error.split("\r")[-1]
    assert (code, out, said.count("\n")) == (2, "", 1) and re.search(message, said)
    assert not Path("runs").exists()


def test_help_has_an_example_and_imports_nothing_heavy():
    program = (
        "import sys, contextlib\nfrom baselines.cli import main\n"
        f"for name in {list(COMMANDS)}:\n  with contextlib.suppress(SystemExit): main([name, '--help'])\n"
        "assert not {'numba', 'scipy', 'matplotlib', 'torch'} & set(sys.modules)"
    )
    text = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert text.count("example: delay-gym") == text.count("--json") == text.count("--config FILE") == len(COMMANDS)
    assert all(f"--{name.replace('_', '-')} " in text for name in NAMES)


@pytest.mark.usefixtures("brief_tuning")
def test_analyze(cli):
    result = cli("analyze --policies baseline,exact_predictive --json")[1]
    assert result["controllers"][0]["delay_margin"] == pytest.approx(0.417972, abs=1e-5)
    assert result["period_limit"] == {"theorem": pytest.approx(0.001, rel=0.2), "exact": pytest.approx(1)}
    assert result["recommended"]["spectral_radius"] < 1
    timed = cli("analyze --policies pd --slowdown 0.001 --json")[1]
    assert timed["controllers"][0]["computation_delay"] == timed["hardware"]["control_time"] != 0.025


def test_watch_saves_an_animation(cli):
    assert cli("watch baseline predictive --duration 1 --gif a.gif")[0] == 0
    assert (Image.open("a.gif").n_frames, Image.open("a.gif").width) == (11, 1024)


def test_paper_agrees_with_a_separate_implementation(cli, monkeypatch):
    # Tuning the PD takes half the time, and none of these claims is about it.
    monkeypatch.setattr("baselines.paper.benchmarks._pd_gains", lambda delay, omega: {"kp": 0.3, "kd": 0.6})
    # These points of the grids are enough for the claims below.
    monkeypatch.setattr("baselines.paper.benchmarks._AXES", {"system_delay": [0.0, 0.3, 0.4], "omega": [1.0, 2.0]})
    monkeypatch.setattr("baselines.paper.contour._COMBINED", [0.2, 0.4, 0.8])
    monkeypatch.setattr("baselines.paper.contour._LAG_SHARES", [0.1, 0.9])
    claims = {claim["claim"]: claim for claim in cli("paper --out p --json")[1]["claims"]}
    assert (
        "0.341 s; rmse 0.056 at 0.3 s and 3.9 at"
        in claims["truncated works below Δs = 0.4 s and fails above"]["measured"]
    )
    assert "0.006 against 0.015" in claims["truncated beats predictive at small delay"]["measured"]
    assert [claim["verdict"] for claim in claims.values() if claim["study"] == "2_computation"] == ["holds"] * 4
    assert len(list(Path("p").glob("*.png"))) == 4 == len(list(Path("p").glob("[1-4]*.csv")))


def test_watch_without_a_display_fails_in_one_line(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    command = [sys.executable, "-m", "baselines", "watch", "lqr", "--duration", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and "--gif" in done.stderr


def test_a_closed_pipe_ends_it_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "baselines", "evaluate", "pd", "--episodes", "1", "--duration", "1"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert done.returncode == 141 and "Error" not in done.stderr


def test_a_sweep_begins_with_who_won_by_how_much_and_how_surely(cli):
    result = cli("sweep --vary system_delay=0.1,0.3 --policies lqr,baseline --episodes 8 --jobs 1 --out o --json")[1]
    leads = sorted(-row["score_difference"] for row in result["summary"] if row["policy"] == "baseline")
    assert result["verdict"].startswith("The winner is lqr at all 2 points")
    assert f"It leads by {leads[0]:.3f} to {leads[1]:.3f}, with 95% confidence at 2 of them" in result["verdict"]
