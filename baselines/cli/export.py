"""`delay-gym export`."""

import dataclasses
import warnings
from pathlib import Path

from baselines.cli.config import read_config
from baselines.cli.evaluate import ready_contenders
from baselines.cli.request import Outcome, Request
from baselines.comparison.compared_gains import latest_compared
from baselines.comparison.contenders import split_label
from baselines.comparison.laws import TunedController, UsersTunable
from baselines.comparison.ready import ReadyPolicy
from baselines.controllers.design import Design
from baselines.exporting.exporter import export
from baselines.reporting.tables import point_title
from baselines.tasks.access import checked_access, practice_task, told_settings
from baselines.tasks.choosing import with_model
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError


def run(request: Request) -> Outcome:
    if not request.policies([]):
        raise InputError("name a policy, as in: delay-gym export tuned-pid --config rig/settings.toml --out deploy")
    request.refuse_worlds()
    (contender, *others), task = ready_contenders(_without_rivals(request))
    if others:
        raise InputError(f"export takes one policy, not {1 + len(others)}")
    access = checked_access(request["access"], task)
    task = task.changed(**told_settings(task, access))
    said: list[str] = []
    data: dict[str, object] = {}
    if isinstance(contender, ReadyPolicy):
        policy = contender.policy()
        if contender.trained_on() is None and not (request["env"] or request.settings or contender.is_controller):
            raise InputError(
                f"{contender.source} does not say what it was trained on: give that with --config, or with --env and "
                "the settings' flags"
            )
        task = task.changed(**contender.own_settings(task))
    elif isinstance(contender, TunedController | UsersTunable):
        task = with_model(task, contender.source)
        policy, data["gains_from"], origin = _tuned(contender, task, request)
        said.append(origin)
    else:
        task = with_model(task, contender.source)
        policy = contender.design(task, show_progress=True)
    files = export(policy, task, out=request.new_folder(), overwrite=request["overwrite"]).files
    return Outcome("\n".join([*said, f"Wrote {', '.join(map(str, files))}"]), {"files": files, **data})


def _without_rivals(request: Request) -> Request:
    """Return the request without the options that a comparison's settings file holds for its other policies."""
    if (config := request.path("config")) is None or not isinstance(options := request["options"], dict):
        return request
    compared = Request(request.command, *read_config(config))
    listed, exported = ({split_label(text)[0] for text in each.policies([])} for each in (compared, request))
    own = {label: table for label, table in options.items() if label not in listed - exported}
    return dataclasses.replace(request, given=request.given | {"options": own})


def _tuned(
    contender: TunedController | UsersTunable, task: PlantTask, request: Request
) -> tuple[Design, Path | None, str]:
    """Return the tuned design, the folder of the comparison that gave its gains if one did, and that in words."""
    here = Path()
    beside_config = [config.parent] if (config := request.path("config")) else []
    folders = [*beside_config, *(each.parent for each in (*here.glob("runs/*/cells"), *here.glob("*/cells")))]
    practice = with_model(practice_task(task, request["access"]), contender.source)
    if compared := latest_compared(contender, task, request["access"], folders):
        # One of them may say that the gains miss a demand.
        for text in compared.result.warnings:
            warnings.warn(text, stacklevel=1)
        made = f"{compared.made.astimezone():%Y-%m-%d %H:%M %Z}"
        gains = compared.result.options
        origin = f"Took the gains that were compared in {compared.folder} on {made}: {point_title(gains)}."
        return contender.design_with(practice, gains), compared.folder, origin
    if isinstance(contender, TunedController):
        # A refusal should not wait for the tuning.
        with warnings.catch_warnings(action="ignore"):
            export(contender.untuned, task)
    gains = contender.tuned(practice, show_progress=True)
    origin = "Tuned the gains, since no comparison with these settings, options and code was found"
    return contender.design_with(practice, gains), None, f"{origin}: {point_title(gains)}."
