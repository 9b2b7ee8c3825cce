"""`delay-gym identify`."""

import shlex

from baselines.cli.options import COMMANDS
from baselines.cli.request import Outcome, Request
from baselines.identification.identifying import PLOT_FILE, SETTINGS_FILE, identify
from delay_gym import InputError


def run(request: Request) -> Outcome:
    if any(request[key] is None for key in ("recording", "input", "output")):
        raise InputError(f"name a recording and two of its columns, as in: delay-gym {COMMANDS['identify'].example}")
    out = request.new_folder()
    keys = ("input", "output", "time", "period", "model", "overwrite")
    result = identify(request["recording"], out=out, **{key: request[key] for key in keys})
    command = f"delay-gym compare --config {shlex.quote(str(out / SETTINGS_FILE))}"
    text = f"{result}\nThe fit is drawn in {out / PLOT_FILE}. To rank controllers for this rig: {command}"
    return Outcome(text, result.to_dict() | {"out": out})
