"""`delay-gym analyze`."""

import dataclasses
import math

from baselines.cli.request import Outcome, Request
from baselines.comparison.contenders import parse_contenders, usual_controllers
from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Controller
from baselines.controllers.law import Options
from baselines.controllers.linear_model import warn_of_analysis
from baselines.reporting import tables, text
from baselines.reporting.score_words import about_task
from baselines.storage.files import write_record
from baselines.storage.folders import workplace
from baselines.storage.progress import progress_bar
from baselines.tasks.plant_task import PlantTask
from baselines.theory import advice
from delay_gym import InputError, values

_TIMED = "Timed here: C_f = {model_time:.3g} s, C_0 = {overhead:.3g} s, C_eta = {control_time:.3g} s"
_LEGEND = (
    "Times are in s. radius: stable below 1. delay margin: the system delay at which the loop turns unstable if the "
    "controller knows it. true delay: the range that it tolerates while assuming the nominal one. > x: still stable "
    "where the search ended."
)


def run(request: Request) -> Outcome:
    task = request.task()
    lines = []
    if request["time_here"] or request["slowdown"] is not None:
        timed = advice.time_hardware(task, values.number("slowdown", request.given.get("slowdown", 1), positive=True))
        task = PlantTask(task, {"computation_delay": dataclasses.asdict(task.hardware) | timed})  # type: ignore[arg-type]
        lines.append(_TIMED.format(**timed))
    options = request.options()
    usual = [name for name in usual_controllers(task) if name in CONTROLLERS and CONTROLLERS[name].linear]
    contenders = parse_contenders(request.policies(usual or list(CONTROLLERS)[:1]), options)
    rows = []
    problems = []
    used = {}
    for contender in contenders:
        if not contender.is_controller:
            raise values.refuse("policies", contender.label, "controllers: exact stability needs a linear law")
        contender.check(task)
    with progress_bar("analysing", len(contenders), "controllers") as bar:
        for contender in contenders:
            try:
                design = contender.design(task, show_progress=True)
                used[design.kind] = design.options
                rows.append(advice.margins(contender.label, design, task))
            except InputError as error:
                problems.append(f"{contender.label}: {error}")
            bar.update()
    if not rows:
        raise InputError(problems[0])
    warn_of_analysis(task.settings().nominal_model)
    data: dict[str, object] = {
        "env": task.env_id,
        "hardware": task.hardware and dataclasses.asdict(task.hardware),
        "controllers": [dataclasses.asdict(row) for row in rows],
        "problems": problems,
    }
    about = about_task(task)
    advised = [_LEGEND, *about, "", _theorem(task, used, data), _recommendation(task, used, data)]
    header = ["controller", "computation", "radius", "delay margin", "largest period", "true delay"]
    lines += [tables.as_text([header, *map(_cells, rows)]), text.wrapped(advised), *problems]
    if out := request.path("out"):
        policies = [each.written for each in contenders]
        record = {"command": "analyze", "settings": task.given, "policies": policies, "options": options}
        with workplace(out, record, ["analysis.json"], request["overwrite"]) as (_, stage):
            write_record(stage / "analysis.json", data)
    return Outcome("\n".join(lines), data)


def _cells(row: advice.Margins) -> list[str]:
    def seconds(name: str, value: float) -> str:
        if math.isnan(value):
            return "-"
        return f"> {row.searched[name]:.3g}" if name in row.searched else f"{value:.4g}"

    low, high = row.delay_tolerance
    tolerated = "unstable" if math.isnan(low) else f"{low:.4g} to {seconds('delay_tolerance', high)}"
    margins = (seconds(name, getattr(row, name)) for name in ("delay_margin", "period_margin"))
    return [row.controller, f"{row.computation_delay:.4g}", f"{row.spectral_radius:.4f}", *margins, tolerated]


def _theorem(task: PlantTask, used: dict[type[Controller], Options], data: dict[str, object]) -> str:
    try:
        limits = advice.period_limits(task, used)
    except InputError as error:
        return f"The paper's theorem does not apply: {error}"
    data["period_limit"] = dataclasses.asdict(limits)
    exact = "no exact limit was found" if math.isinf(limits.exact) else f"the exact limit is {limits.exact:.4g} s"
    return f"Sample period of exact_predictive: the paper's theorem guarantees {limits.theorem:.2g} s; {exact}."


def _recommendation(task: PlantTask, used: dict[type[Controller], Options], data: dict[str, object]) -> str:
    try:
        best = advice.recommend_scheme(task, used)
    except InputError as error:
        return f"No scheme is recommended: {error}"
    data["recommended"] = best and dataclasses.asdict(best)
    if best is None:
        return "No scheme of predictive is stable at these gains."
    return (
        f"Recommended for predictive: order {best.order} with {best.steps} step(s). It computes in "
        f"{best.computation_delay:.4g} s, and is the quickest stable scheme within 0.2% of the least cost "
        "at these gains."
    )
