"""`delay-gym analyze`."""

import dataclasses
import math
from typing import Any

from baselines.cli.request import Outcome, Request
from baselines.comparison.cells import ready_policy
from baselines.comparison.contenders import controllers_for, parse_contenders
from baselines.comparison.tables import as_text
from baselines.files import write_record
from baselines.progress import progress_bar
from baselines.task import Task
from baselines.theory import advice
from baselines.theory.stability import linear_plant
from delay_gym import InputError, values

_LEGEND = (
    "Times are in s. radius: stable below 1. delay margin: the system delay at which the loop turns unstable if the "
    "controller knows it. true delay: the range that it tolerates while assuming the nominal one. none: no limit up "
    "to 5 s and 100 periods."
)


def run(request: Request) -> Outcome:
    task, lines = request.task(), []
    linear_plant(task.plant)
    if request["time_here"] or request["slowdown"] is not None:
        timed = advice.time_hardware(task, values.number("slowdown", request.given.get("slowdown", 1), positive=True))
        task = Task(task, {"computation_delay": dataclasses.asdict(task.hardware) | timed})  # type: ignore[arg-type]
        lines.append(
            "Timed here: C_f = {model_time:.3g} s, C_0 = {overhead:.3g} s, C_eta = {control_time:.3g} s".format(**timed)
        )
    options = request.options()
    contenders = parse_contenders(
        request.policies([name for name in controllers_for(task) if "-" not in name]), options
    )
    rows, problems, used = [], [], {}
    for contender in contenders:
        if not contender.is_controller:
            raise values.refuse("policies", contender.label, "controllers: exact stability needs a linear law")
        contender.check(task)
    with progress_bar("analysing", len(contenders), "controllers") as bar:
        for contender in contenders:
            try:
                name, used[contender.source] = ready_policy(contender, task, show_progress=True)
                rows.append(advice.margins(name, task, used[contender.source]) | {"controller": contender.label})
            except InputError as error:
                problems.append(f"{contender.label}: {error}")
            bar.update()
    if not rows:
        raise InputError(problems[0])
    data: dict[str, Any] = {
        "hardware": task.hardware and dataclasses.asdict(task.hardware),
        "controllers": rows,
        "problems": problems,
    }
    lines += [as_text(_table(rows)), _LEGEND, "", *_theorem(task, used.get("exact_predictive", {}), data)]
    lines += [*_recommendation(task, used.get("predictive", {}), data), *problems]
    if out := request.path("out"):
        request.claim(
            out,
            {"settings": task.given, "policies": [each.written for each in contenders], "options": options},
            ["analysis.json"],
        )
        write_record(out / "analysis.json", data)
    return Outcome("\n".join(lines), data)


def _seconds(value: float) -> str:
    return "none" if math.isinf(value) else f"{value:.4g}"


def _table(rows: list[dict[str, Any]]) -> list[list[str]]:
    table = [["controller", "computation", "radius", "delay margin", "largest period", "true delay"]]
    for row in rows:
        low, high = row["delay_tolerance"]
        margins = (_seconds(row[key]) for key in ("delay_margin", "period_margin"))
        tolerated = "unstable" if math.isnan(low) else f"{_seconds(low)} to {_seconds(high)}"
        table.append(
            [
                row["controller"],
                _seconds(row["computation_delay"]),
                f"{row['spectral_radius']:.4f}",
                *margins,
                tolerated,
            ]
        )
    return table


def _theorem(task: Task, options: dict[str, Any], data: dict[str, Any]) -> list[str]:
    try:
        limits = data["period_limit"] = advice.period_limits(task, options)
    except InputError as error:
        return [f"The paper's theorem does not apply: {error}"]
    return [
        (
            f"Sample period of exact_predictive: the paper's theorem guarantees {limits['theorem']:.2g} s; the "
            f"exact limit is {_seconds(limits['exact'])} s."
        )
    ]


def _recommendation(task: Task, options: dict[str, Any], data: dict[str, Any]) -> list[str]:
    try:
        best = data["recommended"] = advice.recommend_scheme(task, options)
    except InputError as error:
        return [f"No scheme is recommended: {error}"]
    if best is None:
        return ["No scheme of predictive is stable at these gains."]
    return [
        "Recommended for predictive: order {order} with {steps} step(s). It computes in "
        "{computation_delay:.4g} s, and is "
        "the quickest stable scheme within 0.2% of the least cost at these gains.".format(**best)
    ]
