"""`delay-gym compare` and `delay-gym sweep`: a comparison is a sweep of one point."""

import os

from baselines import learning
from baselines.cli.request import Outcome, Request
from baselines.comparison import grid, lineup
from baselines.comparison.comparing import Comparison, Plan, carry_out
from baselines.comparison.scheduling import Workers
from baselines.learning import presets
from baselines.storage.folders import SETTINGS_FILE, stored_settings


def run(request: Request) -> Outcome:
    sweeping, task, out = request.command == "sweep", request.task(), request.new_folder()
    axes, options = grid.parse_axes(request["vary"]), request.options()
    # A folder that is resumed keeps the usual policies and the presets of the release that began it.
    stored = {} if request["overwrite"] else stored_settings(out)
    stored = stored if stored.get("command") == request.command else {}
    generation = request.whole(
        "presets", 1, presets.GENERATION, stored.get("presets", 1) if stored else presets.GENERATION
    )
    timesteps = None if request["timesteps"] is None else request.whole("timesteps", 0, 10**10)
    usual: list[str] = []
    notes: list[str] = []
    if request["policies"] is None:
        usual, notes = lineup.usual_policies(task, options, sweeping)
        if stored.get("format_version") == 1:
            usual = [name for name in usual if name in stored.get("policies", usual)]
        if not learning.is_available() and timesteps != 0:
            notes.append(f"To add a trained agent: {learning.INSTALL_HINT}")
    contenders, chosen = lineup.with_timesteps(request.policies(usual), options, timesteps, not sweeping, generation)
    plan = Plan(
        request.command,
        task,
        contenders,
        request.episodes(),
        request.training_seeds(3 if sweeping else 1),
        axes,
        chosen,
    )
    workers = Workers(request.whole("jobs", 1, 1024, os.cpu_count() if sweeping else 1), request["scheduler"])
    try:
        return outcome_of(carry_out(plan, out, workers, request["overwrite"], notes))
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Finished work is kept. To continue: delay-gym {request.command} --config "
            f"{out / SETTINGS_FILE} --out {out}"
        ) from None


def outcome_of(result: Comparison) -> Outcome:
    return Outcome(str(result), result.to_dict(), 1 if result.failures else 0)
