"""Regenerates the tables and figures of docs/results.md and docs/paper.md with `delay-gym`'s own commands."""

import argparse
import json
import shutil
import subprocess
import sys
from typing import Any

from pages import DOCS, ROOT, fill, machine

from baselines.reporting.tables import as_markdown, estimate, ranked_table
from baselines.scoring.statistics import Row, by_point

PAGE = DOCS / "results.md"
_LINEAR = "tuned-truncated,tuned-predictive,tuned-exact_predictive,tuned-lqr,tuned-lqg"
_GENERAL = "baseline,derivative,truncated,predictive,tuned-baseline,tuned-observer,tuned-truncated,tuned-predictive"


def delay_gym(name: str, command: str) -> Any:
    """Each study has a folder of its own, so an interrupted run continues where it was."""
    arguments = [sys.executable, "-m", "baselines", *command.split(), "--out", f"runs/results/{name}", "--json"]
    return json.loads(subprocess.run(arguments, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def keep_figure(study: str, figure: str, name: str) -> None:
    (DOCS / "images").mkdir(exist_ok=True)
    shutil.copyfile(ROOT / "runs" / "results" / study / figure, DOCS / "images" / name)


def verdict(rows: list[Row]) -> str:
    agent = next(row for row in rows if row["kind"] == "agent")
    outcome = "beats" if agent["difference_high"] < 0 else "loses to" if agent["difference_low"] > 0 else None
    rival = next(row for row in rows if row["policy"] == agent["best_controller"])
    return (
        f"The best agent, `{agent['policy']}`, **{outcome or 'cannot be told from'}** the best controller, "
        f"`{rival['policy']}`: the ratio of their costs is {agent['cost'] / rival['cost']:.2f}, and the difference "
        f"{estimate(agent, 'difference', '+.3g')}."
    )


def section(rows: list[Row]) -> str:
    return f"{verdict(rows)}\n\n{as_markdown(ranked_table(rows))}"


def default() -> None:
    rows = delay_gym(
        "default",
        f"sweep --seeds 5 --policies pd,exact_predictive,lqr,tuned-pd,tuned-exact_predictive,{_GENERAL},ppo,sac,td3",
    )["summary"]
    agents = [row for row in rows if row["kind"] == "agent"]
    times = ", ".join(f"`{row['policy']}` {row['training_seconds']:.0f} s" for row in agents)
    fill(PAGE, "default", f"{section(rows)}\n\nThe slowest seed trained, on one core, in: {times}.")
    headline = [
        row for row in rows if row in agents or row["policy"] in ("lqr", "tuned-predictive", "predictive", "baseline")
    ]
    fill(
        ROOT / "README.md",
        "headline",
        as_markdown(
            [["policy", "cost / optimum"], *([f"`{row['policy']}`", estimate(row, "ratio")] for row in headline)]
        ),
    )


def delays() -> None:
    policies = "baseline,predictive,tuned-truncated,tuned-predictive,lqr,ppo-measured,ppo-augmented,ppo-predicted"
    points = by_point(
        delay_gym("delays", f"sweep --vary system_delay=0:1:0.2 --seeds 3 --policies {policies}")["summary"]
    )
    table = [["cost / optimum at Δs =", *(f"{rows[0]['point']['system_delay']:g} s" for rows in points)]]
    for policy in policies.split(","):
        own = [next(row for row in rows if row["policy"] == policy) for rows in points]
        cells = [
            f"{row['ratio']:,.{3 if row['ratio'] < 10 else 0}f}"
            + (f" ({100 * row['diverged']:.0f}% diverged)" if row["diverged"] else "")
            for row in own
        ]
        table.append([policy, *cells])
    verdicts = [f"- Δs = {rows[0]['point']['system_delay']:g} s. {verdict(rows)}" for rows in points]
    fill(PAGE, "delays", "\n".join([as_markdown(table), "", *verdicts]))
    keep_figure("delays", "costs.png", "cost_against_delay.png")


def scenarios() -> None:
    command = (
        "sweep --vary scenario=nominal,long-delay,wireless,uncertain --seeds 3 --episodes 300 --policies "
        f"{_LINEAR},ppo,ppo-history,ppo-residual"
    )
    points = by_point(delay_gym("scenarios", command)["summary"])
    fill(PAGE, "scenarios", "\n\n".join(f"### {rows[0]['point']['scenario']}\n\n{section(rows)}" for rows in points))


def plants() -> None:
    for name in ("Pendulum", "Quadrotor"):
        rows = delay_gym(name.lower(), f"sweep --env Delayed{name}-v0 --seeds 3 --policies {_GENERAL},ppo")["summary"]
        fill(PAGE, name.lower(), section(rows))


def paper() -> None:
    claims = delay_gym("paper", "paper")["claims"]
    table = [
        ["study", "claim", "measured", "verdict"],
        *([claim["study"][0], claim["claim"], claim["measured"], claim["verdict"]] for claim in claims),
    ]
    fill(DOCS / "paper.md", "claims", as_markdown(table))
    for study in dict.fromkeys(claim["study"] for claim in claims):
        keep_figure("paper", f"{study}.png", f"paper_{study}.png")


def animation() -> None:
    command = "watch baseline predictive --system-delay 0.5 --duration 10 --overwrite --gif docs/images/delay.gif"
    subprocess.run([sys.executable, "-m", "baselines", *command.split()], cwd=ROOT, check=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (default, scenarios, delays, plants, paper, animation)}
    parser = argparse.ArgumentParser("scripts/results", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; known: {', '.join(parts)}")
    for name in chosen:
        parts[name]()
    fill(PAGE, "machine", machine())
