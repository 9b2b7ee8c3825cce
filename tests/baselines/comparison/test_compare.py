import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
from helpers import OWN, TEXTBOOK, make

import baselines
from baselines.comparison.contenders import palette_of, parse_contenders
from baselines.storage.folders import held
from delay_gym import Plant

COMMAND = [sys.executable, "-m", "baselines"]
PLANT = (
    "from delay_gym import Plant\nimport numbers_of_mine as mine\nplant = Plant(lambda x, u, t: [x[1], u[0] / "
    "mine.MASS], 2)\n"
)
SWEEP = "sweep --env my_plant:plant --policies pd,baseline --episodes 2 --duration 1 --json --out o --overwrite"


def pd(kp):
    return lambda seen: -(kp * seen[:, :1] + 2 * seen[:, 1:2]) / 5


def wait_until(condition, seconds=90):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)


def test_seeds_of_one_algorithm_make_one_row(tmp_path):
    result = baselines.compare(
        {"mine": [pd(1), pd(1.5), pd(2)], "lqr": "lqr", "lqg": "lqg"}, episodes=20, seed=5, out=tmp_path, duration=4
    )
    with open(tmp_path / "summary.csv", newline="") as file:
        assert list(next(csv.DictReader(file))) == list(result.summary[0])
    row = result.summary[2]
    costs = np.array([baselines.evaluate(pd(kp), episodes=20, seed=5, duration=4).cost for kp in (1, 1.5, 2)])
    envs = gym.make_vec("DelayedDoubleIntegrator-v0", 20, duration=4)
    envs.reset(seed=5)
    assert (row["policy"], row["training_seeds"], row["cost"]) == ("mine", 3, pytest.approx(costs.mean()))
    assert (
        row["score_low"] < row["score"] == pytest.approx(np.mean(baselines.optimal_cost(envs) / costs))
        and row["diverged_high"] > 0
    )
    text = str(result)
    assert "\n\nThe best controller (lqr) beats mine" in text and "Within 0.1% of lqr in every episode: lqg" in text
    assert max(map(len, text.splitlines()[:-1])) <= 100 and "<table>" in result._repr_html_()


def test_one_bad_episode_does_not_decide_and_is_told():
    controller, start = baselines.make_policy("lqr", make()), make().reset(seed=1_000_003)[0]

    class Unlucky:
        def predict(self, observation, state, episode_start):
            action, memory = controller.predict(observation, state and state[0], episode_start)
            doomed = state[1] if state else (observation == start).all(axis=1)
            return np.where(doomed[:, None], 1, action), (memory, doomed)

    result = baselines.compare({"agent": Unlucky(), "baseline": "baseline"}, episodes=30)
    assert result.summary[0]["policy"] == "agent" and result.summary[0]["cost"] > 100 * result.summary[1]["cost"]
    assert all(
        words in result.verdict for words in ("agent beats baseline", "rates differ: 3.3% against 0%", "this one model")
    )


@pytest.mark.parametrize(
    ("limit", "other"), [({"command_range": (-2, 3)}, "max_command"), ({"max_command": 2}, "command_range")]
)
def test_a_report_lists_only_the_limit_that_is_in_force(limit, other, tmp_path):
    baselines.compare(["lqr"], episodes=2, duration=1, out=tmp_path, **limit)
    listed = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<h2>Settings")[2]
    assert next(iter(limit)) in listed and other not in listed


def test_a_report_explains_only_what_it_shows(tmp_path):
    baselines.compare(["predictive", "baseline"], "DelayedQuadrotor-v0", episodes=2, duration=1, out=tmp_path / "a")
    page = (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert "optimum" not in page and "best known" in page and "figure_eight" in page and "overshoot" not in page
    plant, settings = TEXTBOOK["dead time"]
    text = str(
        baselines.compare(
            {"a label that is far too long to fit in any column of it": "pid", "smith": "smith"},
            OWN,
            episodes=2,
            plant=plant,
            **settings,
        )
    )
    assert (
        all(word in text for word in ("overshoot", "settling", "DelayedPlant-v1"))
        and max(map(len, text.splitlines())) <= 100
    )


def test_a_long_log_is_stored_once_and_shown(cli):
    np.savetxt("log.csv", np.random.default_rng(0).uniform(10, 60, 20_000), "%.2f", header="rtt_ms")
    tiny = (
        "--timesteps 32 --option ppo.n_envs=2 --option ppo.n_steps=16 --option ppo.batch_size=32 --episodes 2 "
        "--duration 1"
    )
    code, text, errors = cli(
        f"compare --policies lqr,ppo {tiny} --out a --latency-trace", '{"path": "log.csv", "interval": "20ms"}'
    )
    assert code == 0 and "20,000 probes every 0.02 s" in " ".join(text.split()) and "\r" not in errors
    assert (
        len({path.stat().st_ino for path in Path("a").rglob("latency-*.npz")}) == 1 and Path("a/latency.png").exists()
    )
    assert max(path.stat().st_size for path in Path("a").rglob("*.json")) < 20_000
    Path("log.csv").unlink()
    assert (
        cli("compare --config a/settings.json --out b")[0] == 0
        and Path("a/results.csv").read_text() == Path("b/results.csv").read_text()
    )
    assert baselines.load_agent(next(Path("a/runs").iterdir())).settings.latency_trace.interval == 0.02


def test_work_is_reused_only_while_nothing_that_it_reads_has_changed(tmp_path):
    numbers = {"mass": 1.0}
    plant = Plant(lambda x, u, t: [x[1], u[0] / numbers["mass"]], 2)

    def cost():
        return baselines.compare(["pd"], OWN, plant=plant, episodes=2, duration=1, out=tmp_path).summary[0]["cost"]

    light, files = cost(), {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*")}
    assert cost() == light and files == {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*")}
    numbers["mass"] = 3.0
    assert cost() == baselines.evaluate("pd", OWN, plant=plant, episodes=2, duration=1).cost.mean() != light


def test_dask_workers_in_other_processes_with_an_old_module_are_caught(tmp_path, monkeypatch):
    from distributed import LocalCluster

    def command(*more):
        done = subprocess.run(
            [*COMMAND, *SWEEP.split(), *more],
            capture_output=True,
            text=True,
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        )
        return done.returncode, done.stdout and json.loads(done.stdout)["summary"][0]["cost"], done.stderr

    (
        monkeypatch.chdir(tmp_path),
        monkeypatch.syspath_prepend(tmp_path),
        monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1"),
    )
    Path("my_plant.py").write_text(PLANT), Path("numbers_of_mine.py").write_text("MASS = 1.0")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        code, light, _ = command("--scheduler", cluster.scheduler_address)
        Path("numbers_of_mine.py").write_text("MASS = 30.0")
        refused, _, said = command("--scheduler", cluster.scheduler_address)
    assert (code, refused) == (0, 2) and "a worker holds another copy of my_plant:plant" in said
    assert command("--jobs", "1")[1] > light


def test_a_folder_is_locked_until_its_command_is_killed_with_its_workers(cli):
    Path("slow.py").write_text(
        "import os, time\ndef policy(seen):\n    open(f'{os.getpid()}.pid', 'w').close()\n    "
        "time.sleep(600)\nother = policy"
    )
    line = "sweep --policies slow:policy,slow:other --jobs 2 --out o"
    first = subprocess.Popen([*COMMAND, *line.split()], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: list(Path().glob("*.pid")))
        workers = psutil.Process(first.pid).children(recursive=True)
        code, _, error = cli(line)
    finally:
        first.send_signal(signal.SIGKILL), first.wait()
    assert code == 2 and "in use by another command" in error
    wait_until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    with held(Path("o")):
        assert cli("train --out o --overwrite")[0] == 2


def test_a_chunks_length_and_one_of_its_keys_are_varied_together():
    result = baselines.compare(["lqr"], episodes=2, duration=1, vary={"chunk": [8], "chunk.every": [1, 3]})
    assert [(row["chunk"], row["every"]) for row in result.summary] == [(8, 1), (8, 3)]


@pytest.mark.parametrize(
    ("settings", "line"),
    [
        ({}, "the double integrator; system delay 200 ms; period 100 ms."),
        ({"scenario": "wireless"}, "scenario wireless; system delay 50 ms + jitter + losses;"),
        ({"scenario": "handover"}, "system delay 50 to 450 ms from a trace;"),
        ({"system_delay": (0.5, 1.5), "vary": {"sample_period": [0.1, 0.2]}}, "delay 0.5 to 1.5 s; period varied."),
    ],
)
def test_the_first_line_states_the_task(settings, line):
    assert line in str(baselines.compare(["pd"], episodes=2, duration=3, **settings)).splitlines()[0]


def test_the_first_look_keeps_the_users_policy_however_far_down(tmp_path):
    ours = ["lqr", "lqg", "pid", "smith", "markov", "predictive", "truncated", "derivative", "baseline", "pd"]
    policies = {name: name for name in ours} | {"mine": lambda seen: np.ones(1)}
    text = str(baselines.compare(policies, episodes=2, duration=3, measurement_noise=0.01, out=tmp_path))
    table = text.split("\n\n")[2].splitlines()
    assert len(table) == 1 + 8 and table[-1].startswith("11 ›  mine") and "The other scores: " in text
    assert "<tr class=yours><td>11 ›</td><td>mine" in (tmp_path / "report.html").read_text()


def test_a_policy_has_one_colour_whatever_it_is_drawn_with():
    def palette(*policies):
        return palette_of(parse_contenders(policies, {}))

    alone, crowded = palette("mine=math:sin", "mpc"), palette("ppo", "mpc", "tuned-lqr", "mine=math:sin")
    assert [alone.style(each) for each in alone.labels] == [crowded.style(each) for each in alone.labels]
    many = palette(*(f"policy {k}=math:sin" for k in range(30)), "a=lqg", "b=lqg")
    assert len({(many.colour(each), many.style(each)["linestyle"]) for each in many.labels}) == 32
    swapped = palette("mpc=math:sin", "fast=mpc")
    assert swapped.style("fast") == alone.style("mpc") != swapped.style("mpc")


@pytest.mark.parametrize("preview", [False, True])
def test_a_step_that_an_agent_can_learn_the_time_of_is_pointed_out(preview):
    def text(start):
        task = {"reference": {"kind": "step", "start": start}, "preview": preview, "duration": 3, "episodes": 2}
        return str(baselines.compare({"mine": lambda seen: np.zeros(1), "lqr": "lqr"}, **task))

    assert "A step comes at the same time" in text(1.0) and "A step comes" not in text((0.5, 1.5))


@pytest.mark.parametrize(("episodes", "is_doubted"), [(9, True), (10, False)])
def test_a_verdict_from_few_episodes_doubts_its_intervals(episodes, is_doubted):
    ours = baselines.compare(["pd", "lqr"], episodes=episodes, duration=1)
    theirs = baselines.compare({"a": lambda seen: 0, "b": lambda seen: 1}, "CartPole-v1", episodes=episodes)
    assert ["too narrow" in result.verdict for result in (ours, theirs)] == [is_doubted] * 2


def test_a_sweep_says_that_it_changes_the_log_that_it_describes():
    log = {"delays": [0.1, 0.2]}
    for vary, is_said in (({"latency_trace.scale": [0.5, 1]}, True), ({"gain": [0.5, 1]}, False)):
        result = baselines.compare(["pd"], episodes=2, duration=1, latency_trace=log, vary=vary)
        assert ("of the log as given" in " ".join(str(result).split())) == is_said
