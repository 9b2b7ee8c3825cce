"""`delay-gym tradeoff`."""

import dataclasses

from baselines.cli.request import Outcome, Request
from baselines.comparison.scheduling import Workers, usable_cores
from baselines.learning import presets
from baselines.paper import tradeoff
from baselines.reporting import tables
from baselines.reporting.text import PRIVILEGED
from baselines.storage.folders import workplace
from baselines.storage.written_values import parse_value
from delay_gym import values


def run(request: Request) -> Outcome:
    task = request.task({} if request.settings or request["env"] else {"scenario": "uncertain"})
    widths = [values.whole("widths", each, 1, 4096) for each in _listed(request["widths"])]
    times = [values.seconds("operation_times", each, positive=True) for each in _listed(request["operation_times"])]
    timesteps = None if request["timesteps"] is None else request.whole("timesteps", 1, 10**10)
    agent = values.choice("agent", request["agent"] or "dida", presets.AGENTS)
    out = request.new_folder()
    seeds = request.training_seeds(1)
    episodes = request.episodes()
    study = tradeoff.Study(task, agent, sorted(set(widths)), list(dict.fromkeys(times)), timesteps, seeds, episodes)
    record: dict[str, object] = {"command": "tradeoff", "settings": task.given, "agent": agent}
    record |= {"widths": widths, "operation_times": times, "timesteps": timesteps}
    record |= {"seed": seeds.start, "seeds": len(seeds), "episodes": len(episodes), "episode_seed": episodes.start}
    with workplace(out, record, tradeoff.FILES, request["overwrite"]) as place:
        rows, found = tradeoff.measure(study, place, Workers(request.whole("jobs", 1, 1024, usable_cores())))
    table = [["s per operation", "policy", "width", "operations", "compute ms", "period ms", "cost", "diverged"]]
    for row in rows:
        milliseconds = (f"{1000 * each:.4g}" for each in (row.computation_delay, row.sample_period))
        sizes = str(row.width or "-"), f"{row.operations:,}"
        scores = f"{row.cost:.4g}", tables.percent(row.diverged)
        table.append([f"{row.operation_time:g}", row.marked, *sizes, *milliseconds, *scores])
    notes = [PRIVILEGED] * any(row.privileged for row in rows) + found.notes
    text = "\n".join([tables.as_text(table), *notes, *found.problems, f"The picture is {out / 'tradeoff.png'}"])
    data = {"out": out, "rows": [dataclasses.asdict(row) for row in rows], "failures": found.failures}
    return Outcome(text, data | {"reused": found.reused}, 1 if found.failures else 0)


def _listed(value: object) -> list[object]:
    parsed = parse_value(value) if isinstance(value, str) else value
    return list(parsed) if values.is_sequence(parsed) else [parsed]
