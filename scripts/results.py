"""Regenerates the tables and figures of the manual with `delay-gym`'s own commands."""

import argparse
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import manual_pictures
import numpy as np
import prediction_tradeoff
from mujoco_error import error_table
from pages import DOCS, ROOT, fill, machine

import baselines
from baselines.comparison.scheduling import usable_cores
from baselines.reporting.tables import as_markdown, percent
from baselines.suite.frozen import SUITES
from baselines.suite.record import RECORD_FILE
from baselines.suite.reference import reference_file
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from baselines.yardsticks.yardstick import yardstick

WORK, TABLES = ROOT / "runs" / "results", DOCS / "reference/tables.md"
_PAPER = "baseline,truncated,predictive,tuned-truncated,tuned-predictive"
_DEAD_TIME = (
    """--env DelayedPlant-v2 --plant '{"num": [2], "den": [120, 1]}' --system-delay 30 --sample-period 1 """
    "--computation-delay 0 --actuator-rate inf --duration 900 --command-range 0,100 "
    """--reference '{"kind": "step", "amplitude": 50, "start": 10}'"""
)
Row = dict[str, Any]


def folder_of(name: str) -> Path:
    """Return a study's own folder, in which an interrupted run continues. All share their trained agents."""
    for folder in (WORK / name, WORK / "agents"):
        folder.mkdir(parents=True, exist_ok=True)
    if not (agents := WORK / name / "runs").exists():
        agents.symlink_to("../agents")
    return WORK / name


def delay_gym(name: str, command: str) -> Any:
    arguments = [sys.executable, "-m", "baselines", *shlex.split(command), "--out", str(folder_of(name)), "--json"]
    return json.loads(subprocess.run(arguments, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def keep_figure(study: str, figure: str, name: str) -> None:
    shutil.copyfile(WORK / study / figure, DOCS / "images" / name)


def with_interval(row: Row, name: str) -> str:
    return "{:.3f} [{:.3f}, {:.3f}]".format(row[name], row[f"{name}_low"], row[f"{name}_high"])


def named(row: Row) -> str:
    return f"`{row['policy']}`" + "*" * row["privileged"]


def study(name: str, flags: str) -> None:
    result = delay_gym(name, command := f"sweep {flags}")
    columns = {
        "policy": named,
        "score": lambda row: with_interval(row, "score"),
        "cost": lambda row: f"{row['cost']:#.4g}",
        f"cost / {result['summary'][0]['yardstick']}": lambda row: f"{row['ratio']:,.3f}",
        "rmse": lambda row: f"{row['rmse']:.2g}",
        "diverged": lambda row: percent(row["diverged"]),
    }
    if "overshoot" in result["summary"][0]:
        columns["overshoot"] = lambda row: percent(row["overshoot"])
        columns["settling"] = lambda row: f"{row['settling_time']:.0f} s" if row["settling_time"] else "never"
        columns["stable for delays of"] = lambda row: (
            "{tolerated_delay_low:.3g} to {tolerated_delay_high:.3g} s".format(**row)
        )
    if any(row["training_steps"] for row in result["summary"]):
        columns["training steps"] = lambda row: f"{row['training_steps']:,}" if row["training_steps"] else ""
    table = [list(columns), *([cell(row) for cell in columns.values()] for row in result["summary"])]
    fill(TABLES, name, f"`delay-gym {command}`\n\n{result['verdict']}\n\n{as_markdown(table)}")


def suite() -> None:
    _suite("suite", "v1", "apg dida ppo")


def suite2() -> None:
    fill(ROOT / "README.md", "headline", _suite("suite2", "v2", "apg ppo ppo-history"))


def _suite(name: str, version: str, learners: str) -> str:
    """Also replaces the reference results that ship with the package."""
    command = f"suite {learners} --suite {version} --recompute"
    # Our learners' runs are kept under --overwrite.
    result = delay_gym(name, f"{command} --overwrite")
    print(*result["warnings"], sep="\n", file=sys.stderr)
    if not result["citable"]:
        raise SystemExit(f"nothing was replaced: {result['verdict']}")
    shutil.copyfile(WORK / name / RECORD_FILE, reference_file(SUITES[version]))
    rows = {(row["policy"], row["task"]): row for row in result["summary"]}
    means = sorted((row for row in rows.values() if row["task"] == "mean"), key=lambda row: -row["score"])
    tasks = SUITES[version].tasks
    table = [
        ["policy", "mean score", "training steps per task", *tasks],
        *(
            [
                row["policy"] + "*" * row["privileged"],
                with_interval(row, "score"),
                f"{row['training_steps'] / len(tasks) / 1e6:.3g}M" if row["training_steps"] else "",
                *(f"{rows[row['policy'], task]['score']:.3f}" for task in tasks),
            ]
            for row in means
        ),
    ]
    keep_figure(name, "suite.png", f"{name}.png")
    picture = f"![The score in each task of suite {version}](../images/{name}.png)"
    fill(TABLES, name, f"`delay-gym {command}`\n\n{result['verdict']}\n\n{as_markdown(table)}\n\n{picture}")
    return as_markdown(table)


def _score_or_why_not(row: Row) -> str:
    return f"unstable (raw {row['raw_score']:.3f})" if row["stable"] is False else with_interval(row, "score")


def access() -> None:
    """Everybody is designed, tuned or trained on a wrong model, and then meets the truth."""
    truth = {"gain": 1.25, "actuator_rate": 4, "system_delay": 0.26}
    believed = {"gain": 1, "actuator_rate": 5, "system_delay": 0.2}
    ranges = {"gain": (0.7, 1.3), "actuator_rate": (3, 7), "system_delay": (0.1, 0.3)}
    tasks: dict[str, tuple[str, dict[str, Any]]] = {
        "`column`": baselines.suite_tasks("v2")["column"],
        "mildly wrong": (DEFAULT_ENV, truth | {"nominal": believed}),
        "the same with ranges": (DEFAULT_ENV, truth | {"nominal": ranges}),
    }
    policies = {name: name for name in ("lqg", "tuned-lqg", "adaptive_mpc", "adaptive", "imm", "apg")}
    policies["tuned-lqg, Ms ≤ 2"] = "tuned-lqg"
    table = [["policy", *tasks], *([f"`{name}`" + "*" * (name == "apg")] for name in sorted(policies))]
    for number, (task, (env, settings)) in enumerate(tasks.items()):
        # These have no form for a plant with several dead times.
        left_out = ("adaptive", "imm") if task == "`column`" else ()
        entered = {label: name for label, name in policies.items() if name not in left_out}
        result = baselines.compare(
            entered,
            env,
            access="model",
            options={"tuned-lqg, Ms ≤ 2": {"max_sensitivity": 2}},
            episodes=300,
            seeds=3,
            jobs=usable_cores(),
            out=folder_of(f"access-{number}"),
            **settings,
        )
        rows = {row["policy"]: row for row in result.summary}
        for line, label in zip(table[1:], sorted(policies), strict=True):
            line.append(_score_or_why_not(rows[label]) if label in rows else "")
    fill(DOCS / "explanation/results.md", "access", as_markdown(table))


def nominal() -> None:
    study("nominal", f"--scenario nominal --seeds 5 --episodes 300 --policies mpc,lqr,{_PAPER},ppo")


def uncertain() -> None:
    study("uncertain", "--scenario uncertain --seeds 5 --episodes 300 --policies adaptive,imm,tuned-lqg,ppo-history")


def saturated() -> None:
    study("saturated", "--scenario saturated --episodes 300 --policies mpc,tuned-lqr")


def wireless() -> None:
    study("wireless", "--scenario wireless --episodes 300 --policies imm,markov,lqg,tuned-lqg")


def field() -> None:
    study("field", "--scenario field --episodes 300 --policies imm,adaptive,markov")


def handover() -> None:
    study("handover", "--scenario handover --episodes 300 --policies imm,adaptive,markov")


def late() -> None:
    study("late", "--system-delay 0.9 --seeds 3 --episodes 300 --policies lqr,bpql,sac --option sac.timesteps=200000")


def dead_time() -> None:
    study("dead_time", f"{_DEAD_TIME} --episodes 20 --policies pid,tuned-pid,smith,tuned-smith,mpc")
    keep_figure("dead_time", "tracking.png", "dead_time.png")


def thinking() -> None:
    command = (
        """sweep --system-delay 0 --disturbance '{"std": 0.05}' --chunk '{"length": 12, "every": "asap"}' """
        "--vary computation_delay=0.1:0.7:0.1 --vary chunk.starts=observation,arrival "
        "--policies hold=lqg,unaware=lqg,planner=lqg --option hold.plan=false --option unaware.lead=0 "
        "--option hold.effort=10 --option unaware.effort=10 --option planner.effort=10"
    )
    delay_gym("thinking", command)
    fill(TABLES, "thinking", f"`delay-gym {command}`")
    keep_figure("thinking", "costs.png", "thinking.png")


def bridging() -> None:
    """Each is scored against the yardstick of the link without chunks, so that the scores can be compared."""
    link: dict[str, Any] = {"scenario": "wireless", "episodes": 300}
    plain = baselines.evaluate("markov", **link)
    least = yardstick(PlantTask(plain.settings, {}), plain.settings.period, plain.seed.tolist()).costs
    assert least is not None
    table = [["policy", "chunk", "score", "cost", "diverged"]]
    for name, chunk in (("markov", None), ("markov", 16), ("mpc", 16)):
        played = baselines.evaluate(name, chunk=chunk, **link)
        score = np.where(played.diverged, 0.0, np.minimum(least / played.cost, 1.0)).mean()
        figures = f"{score:.3f}", f"{played.cost.mean():#.4g}", percent(played.diverged.mean())
        table.append([f"`{name}`", str(chunk or "none"), *figures])
    fill(TABLES, "bridging", as_markdown(table))


def tradeoff() -> None:
    result = delay_gym("tradeoff", command := "tradeoff --timesteps 400000")
    table = [
        ["ns per multiply-add", "policy", "width", "multiply-adds", "Δc, ms", "T, ms", "cost", "diverged"],
        *(
            [
                f"{1e9 * row['operation_time']:,.0f}",
                named(row),
                str(row["width"] or ""),
                f"{row['operations']:,}",
                *(f"{1000 * row[name]:.4g}" for name in ("computation_delay", "sample_period")),
                f"{row['cost']:#.4g}",
                percent(row["diverged"]),
            ]
            for row in result["rows"]
        ),
    ]
    fill(TABLES, "tradeoff", f"`delay-gym {command}`\n\n{as_markdown(table)}")
    keep_figure("tradeoff", "tradeoff.png", "tradeoff.png")


def mujoco() -> None:
    fill(DOCS / "reference/wrappers.md", "mujoco", as_markdown(error_table()))


def prediction() -> None:
    prediction_tradeoff.draw(DOCS / "images" / "prediction.png", WORK / "prediction" / "cheetah.npz")


def cures() -> None:
    """The networks are narrower than the presets', and the training shorter, so that it takes minutes."""
    env, late, steps, seeds = "Pendulum-v1", "4 steps", 8000, 3

    def trained(name: str, seed: int, flags: str) -> Path:
        run = WORK / "cures" / f"{name}-{seed}"
        command = f"train {flags} --env {env} --option net_arch=[64,64] --seed {seed} --overwrite --out"
        if not (run / "score.json").exists():
            subprocess.run([sys.executable, "-m", "baselines", *shlex.split(command), run], cwd=ROOT, check=True)
        return run

    def row(label: str, means: list[float], steps: str) -> list[str]:
        each = ", ".join(f"{mean:.0f}" for mean in means) if len(means) > 1 else ""
        return [label, f"{np.mean(means):.0f}", each, steps, str(len(means))]

    def logged(run: Path) -> float:
        return json.loads((run / "score.json").read_text())["returns"]

    def under_delay(policy: object) -> list[float]:
        return [baselines.evaluate(policy, env, system_delay=late).returns.mean()]

    undelayed = trained("undelayed", 0, "sac --timesteps 15000")
    agent = baselines.load_agent(undelayed)
    own = f"{agent.num_timesteps:,} without delay"
    table = [
        ["policy", "mean return", "of each seed", "training steps", "seeds"],
        row("undelayed `sac`, without delay", [logged(undelayed)], own),
        row("the same, as it is", under_delay(agent), own),
        row("the same, behind `PredictivePolicy`", under_delay(baselines.PredictivePolicy(agent)), own),
    ]
    learners = {
        "sac": ("augmented `sac`", "", ""),
        "bpql": ("`bpql`*", "--option critic_arch=[64,64]", ""),
        "dida": ("`dida`*", f"--option teacher={shlex.quote(str(undelayed))}", ", and its teacher's"),
    }
    for name, (label, flags, more) in learners.items():
        command = f"{name} --system-delay '{late}' --timesteps {steps} {flags}"
        table.append(row(label, [logged(trained(name, seed, command)) for seed in range(seeds)], f"{steps:,}{more}"))
    fill(TABLES, "cures", as_markdown(table))


def paper() -> None:
    claims = delay_gym("paper", "paper")["claims"]
    table = [
        ["study", "claim", "measured", "verdict"],
        *([claim["study"][0], claim["claim"], claim["measured"], claim["verdict"]] for claim in claims),
    ]
    fill(DOCS / "explanation/paper.md", "claims", as_markdown(table))
    for name in dict.fromkeys(claim["study"] for claim in claims):
        keep_figure("paper", f"{name}.png", f"paper_{name}.png")


def animation() -> None:
    command = "watch baseline predictive --system-delay 0.5 --duration 10 --overwrite --gif docs/images/delay.gif"
    subprocess.run([sys.executable, "-m", "baselines", *command.split()], cwd=ROOT, check=True)


def examples() -> None:
    manual_pictures.draw()


if __name__ == "__main__":
    scenarios = nominal, uncertain, saturated, wireless, field, handover
    others = late, dead_time, thinking, bridging, tradeoff, mujoco, prediction, cures, paper, animation, examples
    parts = {part.__name__: part for part in (suite2, suite, access, *scenarios, *others)}
    parser = argparse.ArgumentParser("scripts/results", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; known: {', '.join(parts)}")
    for name in chosen:
        parts[name]()
    fill(TABLES, "machine", machine())
