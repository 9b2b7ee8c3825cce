"""The suite with a user's `train`: never an old code's result, and citable only if it is fair."""

import builtins
import functools
import importlib
import json
import os
import shutil
import sys
import tempfile
import threading
import time
import types
from datetime import UTC, datetime
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import DATA, OWN
from stable_baselines3 import PPO

import baselines
from baselines.comparison import contenders, running, stored_runs
from baselines.comparison.base import Job
from baselines.comparison.scheduling import Workers, run_cells, usable_cores
from baselines.comparison.snapshot import TaskSnapshot
from baselines.learning.recipe import Recipe
from baselines.storage.fingerprints import digest
from baselines.storage.inputs import Inputs
from baselines.suite import frozen
from baselines.tasks.plant_task import PlantTask
from delay_gym import Plant
from delay_gym.compiling.tracer import tape
from delay_gym.simulation.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*(play exactly alike|worse than doing nothing)")
GAIN = 0.2
WEIGHTS = torch.tensor([0.2])
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
METHOD = (
    "def train(env_id, settings, seed):\n    {}\n    return lambda seen: -gain * (seen[..., :1] + seen[..., 1:2])\n"
)


@pytest.fixture(autouse=True)
def small_suite(monkeypatch, tmp_path):
    """One short task, in a folder whose modules are forgotten afterwards."""
    task = frozen.SuiteTask("DelayedDoubleIntegrator-v0", {"duration": 2}, "lqr")
    monkeypatch.setitem(frozen.SUITES, "v1", frozen.Suite(1, 1_000_000, {"nominal": task}))
    monkeypatch.setattr(frozen, "EPISODES", 4)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    restart()


def restart():
    for name in ("method", "algo", "helper"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def write(**modules):
    for name, text in modules.items():
        Path(f"{name}.py").write_text(text)
    importlib.invalidate_caches()


def pd(gain):
    return lambda seen: -gain * (seen[..., :1] + seen[..., 1:2])


def cost_of(gain):
    return pytest.approx(baselines.evaluate(pd(gain), episodes=4, duration=2).cost.mean())


def run(train, **more):
    """The cost, and how many of its cells were reused."""
    result = baselines.run_suite(train, **{"out": "o", "jobs": 1} | more)
    return result.summary[1]["cost"], sum(not title.startswith("best") for title in result.reused)


@pytest.mark.parametrize(
    ("line", "file", "text"),
    [
        ("import algo; gain = algo.GAIN", "algo.py", "GAIN = {}"),
        ("from algo import GAIN as gain", "helper.py", "GAIN = {}"),
        ("import importlib; gain = importlib.import_module('al' + 'go').GAIN", "algo.py", "GAIN = {}"),
        ("import numpy; gain = float(numpy.loadtxt('gain.txt'))", "gain.txt", "{}"),
    ],
)
def test_an_edit_of_what_the_training_reads_is_noticed(line, file, text):
    write(method=METHOD.format(line), algo="from helper import GAIN")
    for gain in (0.2, 0.4):
        Path(file).write_text(text.format(gain))
        restart()
        assert run("method:train") == (cost_of(gain), 0) and run("method:train") == (cost_of(gain), 3)
        restart()
        assert run("method:train") == (cost_of(gain), 3)
    assert "Reused results: 3 of method:train" in Path("o/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "count",
    [
        "len(glob.glob('data/*.txt'))",
        "len(os.listdir('data'))",
        "len(list(Path('data').rglob('*.txt')))",
        "sum(len(names) for _, _, names in os.walk('data'))",
        "opens('data/new.txt')",
    ],
)
def test_a_file_that_comes_or_goes_is_noticed(count):
    imports = "import glob, os\nfrom pathlib import Path\n"
    imports += (
        "def opens(name):\n    try:\n        return not open(name).close()\n    except OSError:\n        return False\n"
    )
    write(method=imports + METHOD.format(f"gain = 0.2 + 0.2 * {count}"))
    Path("data").mkdir()
    assert [run("method:train") for _ in "12"] == [(cost_of(0.2), 0), (cost_of(0.2), 3)]
    Path("data/new.txt").touch()
    assert run("method:train") == (cost_of(0.4), 0)
    Path("data/new.txt").unlink()
    # The first trainings were kept, and hold again.
    assert run("method:train") == (cost_of(0.2), 3)


def with_a_cache_and_logs(env_id, settings, seed):
    if not os.path.exists("logs"):
        os.makedirs("logs")
    with open("logs/all.csv", "a") as log:
        log.write("again" if os.path.exists("logs/all.csv") else "first")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "last.zip").symlink_to("model.zip")
        shutil.copy2(Path(folder, "last.zip"), Path(folder, "best.zip"), follow_symlinks=False)
        assert len(os.listdir(folder)) == 2
    if not os.path.exists("cache.txt"):
        Path("cache.txt").write_text("0.2")
    return pd(float(Path("cache.txt").read_text()))


def test_a_cache_that_the_training_made_is_an_input_and_its_folders_are_none():
    assert [run(with_a_cache_and_logs) for _ in "12"] == [(cost_of(0.2), 0), (cost_of(0.2), 3)]
    Path("cache.txt").write_text("0.4")
    assert run(with_a_cache_and_logs) == (cost_of(0.4), 0)


def test_a_file_that_is_dated_ahead_of_the_clock_is_an_input():
    write(method=METHOD.format("import numpy; gain = float(numpy.loadtxt('gain.txt'))"))
    for gain in (0.2, 0.4):
        Path("gain.txt").write_text(str(gain))
        os.utime("gain.txt", (time.time() + 3600,) * 2)
        assert run("method:train") == (cost_of(gain), 0)


def test_old_code_that_is_still_loaded_is_told_and_not_kept_for_the_new():
    write(method=METHOD.format("import algo; gain = algo.GAIN"), algo="GAIN = 0.2")
    run("method:train")
    write(algo="GAIN = 0.4")
    with pytest.warns(UserWarning, match="algo.py has changed since this process imported it"):
        assert run("method:train") == (cost_of(0.2), 0)
    restart()
    assert run("method:train") == (cost_of(0.4), 0)
    sys.modules["algo"].GAIN = 0.3
    assert run("method:train") == (cost_of(0.3), 0)


@pytest.mark.parametrize("line", ["import algo; gain = algo.GAIN", "import helper; gain = helper.GAIN"])
def test_a_module_that_was_changed_in_memory_does_not_pass_for_a_fresh_one(line):
    write(method=METHOD.format(line), algo="from helper import GAIN", helper="GAIN = 0.2")
    for gain in (0.3, 0.4, None):
        restart()
        if gain:
            importlib.import_module("helper").GAIN = gain
        assert run("method:train") == (cost_of(gain or 0.2), 0)


def test_a_loaded_module_that_is_not_used_counts_only_by_its_source():
    write(method=METHOD.format("gain = 0.2"), helper="import threading, time\nHELD = threading.Lock(), time.time()")
    for reused in (0, 3):
        restart()
        importlib.import_module("helper")
        assert run("method:train")[1] == reused
    restart()
    assert run("method:train")[1] == 3
    write(helper="")
    assert run("method:train")[1] == 0


def test_nothing_of_pythons_is_replaced_while_a_training_runs():
    def functions():
        return builtins.__import__, importlib.import_module, os.stat, Simulator.reset

    def train(env_id, settings, seed):
        assert list(map(id, functions())) == before
        return pd(0.2)

    before = list(map(id, functions()))
    assert run(train) == (cost_of(0.2), 0)


def test_the_inputs_of_an_earlier_release_are_still_checked():
    Path("data").mkdir()
    # As that release wrote them for an empty folder, a file that was missing, and one that was there.
    looks = {"listing data": "4f53cda18c2baa0c", "presence new.txt": None, "presence data": "there"}
    inputs = Inputs.read({"files": {}, "modules": {}, "libraries": {}, "looks": looks})
    assert inputs.difference() is None
    Path("new.txt").touch()
    assert inputs.difference() == "new.txt"
    Path("data/more").touch()
    assert inputs.difference() == "data"


def test_a_reused_cell_says_when_it_was_made():
    cells = running.cells_at(
        {}, PlantTask(settings={"duration": 1}), [contenders.named("pd", "pd", {})], range(1), range(2)
    )
    began = datetime.now(UTC).replace(microsecond=0)
    assert run_cells(cells, Path("o"), Workers())[1] == [None]
    os.utime(next(Path("o/cells").iterdir()), (0, 0))
    assert began <= run_cells(cells, Path("o"), Workers())[1][0] <= datetime.now(UTC)


@pytest.mark.parametrize(
    ("agent", "version", "is_reused"), [("apg", None, True), ("apg", "0.1", False), ("ppo", "0.1", True)]
)
def test_only_apg_is_trained_again_under_another_pytorch_optimizer(agent, version, is_reused):
    job = Job(TaskSnapshot.of(task := PlantTask(settings={"duration": 1})))
    recipe = Recipe.of(agent, task, 0, {}, tuned=False)
    recipe.write(folder := stored_runs.folder_for(agent, recipe, job))
    stored_runs.note_inputs(folder, job)
    assert stored_runs.folder_for(agent, recipe, job) == folder
    record = json.loads((folder / "run.json").read_text())
    assert record["versions"].pop("pytorch-optimizer")
    record["versions"] |= {"pytorch-optimizer": version} if version else {}
    (folder / "run.json").write_text(json.dumps(record))
    assert (stored_runs.folder_for(agent, recipe, job) == folder) == is_reused
    (folder / "run.json").write_text("{")
    assert stored_runs.folder_for(agent, recipe, job) != folder


def by_globals(env_id, settings, seed):
    global GAIN
    GAIN = float(GAIN)
    return pd(GAIN + WEIGHTS.item())


def test_a_change_in_memory_is_noticed(monkeypatch):
    assert run(by_globals) == (cost_of(0.4), 0) and run(by_globals) == (cost_of(0.4), 3)
    monkeypatch.setitem(globals(), "GAIN", 0.1)
    assert run(by_globals) == (cost_of(0.3), 0)
    monkeypatch.setitem(globals(), "WEIGHTS", torch.tensor([0.4]))
    assert run(by_globals) == (cost_of(0.5), 0)


def test_what_cannot_be_checked_is_run_again():
    lock = threading.Lock()

    def train(env_id, settings, seed):
        with lock:
            return pd(0.2)

    assert run(train)[1] == run(train)[1] == 0 and "never reused" in str(baselines.run_suite(train, jobs=1))


def test_a_digest_tells_objects_apart_by_all_that_they_hold():
    class Holder:
        def __init__(self, value):
            self.value = value

    def makers(number):
        layer = torch.nn.Linear(1, 1, bias=False)
        layer.weight.data[:] = number
        held = [number, np.full(2, number), torch.tensor(number), layer, {"a": {number}}, np.random.default_rng(number)]
        holders = [Holder, pd, lambda value: functools.partial(pd, value), lambda value: torch.no_grad()(pd(value))]
        return [digest(holder(value)) for holder in holders for value in held]

    first, other = makers(1), makers(2)
    assert first == makers(1) and len({*first, *other}) == 2 * len(first) and all(each.certain for each in first)


def test_an_agent_of_other_libraries_is_trained_again_and_kept(cli):
    shutil.copytree(DATA / "release_2/sweep", "sweep")
    for file in Path("sweep/runs").glob("*/run.json"):
        record = json.loads(file.read_text())
        file.write_text(json.dumps(record | {"versions": record["versions"] | {"torch": "1.0"}}))
    before = {path: path.read_bytes() for path in Path("sweep/runs").rglob("*.*")}
    line = "sweep --config sweep/settings.json --jobs 1 --out sweep --json"
    assert cli(line)[1]["reused"] == [] and len(list(Path("sweep/runs").iterdir())) == 4
    assert before == {path: path.read_bytes() for path in before}
    shutil.rmtree("sweep/cells")
    again = cli(line)[1]
    assert (
        len(again["reused"]) == 2
        and "Reused trained agents, scored again: 2 of ppo. They were made 20" in again["notes"][0]
    )


@pytest.mark.filterwarnings("ignore:.*compiled")
def test_a_file_that_a_plant_reads_as_it_runs_is_watched():
    def dynamics(x, u, t):
        return [x[1], u[0] / float(Path("mass.txt").read_text()) if x[0] < 1e9 else 0.0]

    def compared(mass):
        Path("mass.txt").write_text(mass)
        tiny = {"ppo": {"timesteps": 16, "n_envs": 2, "n_steps": 8, "batch_size": 16}}
        return baselines.compare(
            ["pd", "ppo"], OWN, plant=plant, episodes=1, duration=0.3, out="o", options=tiny
        ).reused

    Path("mass.txt").write_text("1")
    plant = Plant(dynamics, 2)
    assert [len(compared(mass)) for mass in "112"] == [0, 2, 0] and len(list(Path("o/runs").iterdir())) == 2


@pytest.mark.filterwarnings("ignore:.*compiled")
@pytest.mark.parametrize("branches", [False, True])
def test_plants_that_differ_at_all_share_no_work(branches):
    def key(mass=1.0, **more):
        cfg = types.SimpleNamespace(mass=mass)
        plant = Plant(lambda x, u, t: [x[1], float(u[0]) / cfg.mass if branches else u[0] / cfg.mass], 2, **more)
        return TaskSnapshot.of(PlantTask(OWN, {"plant": plant})).key

    keys = [key(), key(2.0), key(max_step=0.01), key(compile=False), key(2.0, compile=False)]
    assert len(set(keys)) == 5 and key() == keys[0] and key(compile=False) == keys[3]


MISCOMPILED = """
import numpy as np
from delay_gym import Plant
from delay_gym.compiling.tracer import tape

tape.RULES["maximum"] = lambda a, b: 0.0
plant = Plant(lambda x, u, t: u - x + np.maximum(t - 1, 0) ** 4, 1)
"""


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_miscompiled_plant_stops_the_whole_sweep(jobs, cli, monkeypatch):
    monkeypatch.setitem(tape.RULES, "maximum", tape.RULES["maximum"])
    write(algo=MISCOMPILED)
    code, out, error = cli(f"sweep --env algo:plant --vary duration=0.5,4 --policies baseline --jobs {jobs} --out o")
    assert (code, out, error.count("\n")) == (2, "", 1) and "compile=False" in error
    assert not list(Path("o").glob("cells/*"))


def with_gain(env_id, settings, seed, gain):
    return pd(gain + 1e-7 * (seed - 1))


def test_functions_of_one_name_get_a_row_each():
    result = baselines.run_suite([functools.partial(with_gain, gain=gain) for gain in (0.2, 0.4)], jobs=1)
    costs = {row["policy"]: row["cost"] for row in result.summary if row["task"] == "nominal"}
    assert (costs["with_gain 1"], costs["with_gain 2"]) == (cost_of(0.2), cost_of(0.4)) and result.citable


def stating(**attributes):
    def train(env_id, settings, seed):
        vars(policy := pd(0.2 + seed / 100)).update(attributes)
        return policy

    return train


def observing(**mode):
    return lambda env_id, settings, seed: PPO("MlpPolicy", gym.make(env_id, **settings, **mode), seed=seed)


def choosing(split):
    def train(env_id, settings, seed):
        baselines.evaluate(pd(0.2), env_id, episodes=2, split=split, **settings)
        return pd(0.2 + seed / 100)

    return train


def resetting(env_id, settings, seed):
    gym.make(env_id, **settings).reset(seed=1_000_000 * seed)
    return pd(0.2)


def declared(env_id, settings, seed):
    return pd(0.2 + seed / 100), gym.wrappers.ClipAction(gym.make(env_id, **settings))


declared.privileged = True


@pytest.mark.filterwarnings("ignore:.*its training played episodes")
@pytest.mark.parametrize(
    ("train", "fault", "starred"),
    [
        (stating(computation_delay=0), "pays a computation delay of 0 ms, below the task's 25 ms", False),
        (stating(computation_delay=0.05), None, False),
        (observing(observation="state"), "sees true states", True),
        (observing(reveal=True), "sees true states", True),
        (stating(privileged=True), None, True),
        (declared, None, True),
        (choosing("test"), "played test episodes", False),
        (resetting, "played test episodes", False),
        (choosing("validation"), None, False),
    ],
)
def test_only_a_fair_score_is_citable(train, fault, starred):
    for _ in range(2):
        result = baselines.run_suite(train, jobs=1, out="o")
        assert result.citable == (fault is None) and (fault or "") in result.verdict
        assert result.summary[0]["privileged"] == starred


def test_a_failure_in_the_users_code_shows_its_traceback(cli):
    write(method=METHOD.format("gain = 1 / 0"), algo="def policy(seen):\n    return seen.nothing")
    code, text, _ = cli("suite method:train --jobs 1 --out o")
    assert code == 1 and text.count('method.py", line 2, in train') == 1 and "cells.py" not in text
    assert "gain = 1 / 0" in Path("o/report.html").read_text(encoding="utf-8")
    code, _, error = cli("evaluate algo:policy")
    assert code == 2 and "return seen.nothing" in error


SUBPROCESSES = """
import gymnasium
from stable_baselines3.common.vec_env import SubprocVecEnv

def train(env_id, settings, seed):
    import algo
    if seed == 0:
        envs = SubprocVecEnv([lambda: gymnasium.make("CartPole-v1")])
        envs.reset(), envs.close()
    return lambda seen: -algo.GAIN * (seen[..., :1] + seen[..., 1:2])
"""


@pytest.mark.filterwarnings("error:.*so this process does the work")
def test_a_worker_may_start_processes_of_its_own():
    write(method=SUBPROCESSES, algo="GAIN = 0.2")
    assert run("method:train", jobs=2) == (cost_of(0.2), 0) and run("method:train") == (cost_of(0.2), 3)


@pytest.mark.filterwarnings("ignore:failed")
def test_dask_workers_that_lack_a_module_or_hold_an_old_one(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:
        Path("later").mkdir()
        monkeypatch.syspath_prepend(tmp_path / "later")
        write(**{"later/method": METHOD.format("import algo; gain = algo.GAIN"), "later/algo": "GAIN = 0.2"})
        on_cluster = {"scheduler": cluster.scheduler_address, "out": "o"}
        assert "No module named 'method'" in baselines.run_suite("method:train", **on_cluster).failures[0]
        client.run(exec, f"import sys; sys.path.append({str(tmp_path / 'later')!r})", {})
        assert run("method:train", **on_cluster) == (cost_of(0.2), 0)
        write(**{"later/algo": "GAIN = 0.4"})
        stale = baselines.run_suite("method:train", **on_cluster)
    assert (
        stale.score is None and "a worker holds another copy of" in stale.failures[0] and "algo.py" in stale.failures[0]
    )
    assert run("method:train") == (cost_of(0.4), 0)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_number_of_jobs_respects_the_affinity():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
