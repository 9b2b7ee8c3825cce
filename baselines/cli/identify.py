"""`delay-gym identify`."""

import shlex

from baselines.cli.options import COMMANDS
from baselines.cli.request import Outcome, Request
from baselines.identification.identifying import PLOT_FILE, SETTINGS_FILE, identify
from delay_gym import InputError, values
from delay_gym.tables.series import read_series


def run(request: Request) -> Outcome:
    if any(request[key] is None for key in ("recording", "input", "output")):
        raise InputError(f"name a recording and two of its columns, as in: delay-gym {COMMANDS['identify'].example}")
    out = request.new_folder()
    keywords = {key: request[key] for key in ("time", "time_unit", "period", "model", "overwrite")}
    keywords |= {key: _one_or_several(request, key) for key in ("input", "output", "rest_input")}
    result = identify(request["recording"], out=out, **keywords)
    command = f"delay-gym compare --config {shlex.quote(str(out / SETTINGS_FILE))}"
    text = f"{result}\nThe fit is drawn in {out / PLOT_FILE}. To rank controllers for this rig: {command}"
    return Outcome(text, result.to_dict() | {"out": out})


def _one_or_several(request: Request, key: str) -> object:
    """Return what a flag lists, by being repeated or between commas. A column's own name may hold a comma too."""
    listed: list[object] = []
    for each in request[key] if values.is_sequence(request[key]) else [request[key]]:
        is_list = isinstance(each, str) and "," in each and not _is_column(request["recording"], each)
        listed += [part.strip() for part in each.split(",")] if is_list else [each]
    return listed[0] if len(listed) == 1 else listed


def _is_column(path: str, name: str) -> bool:
    try:
        read_series(path, {"column": name}, period=1.0, warn=lambda _: None)
    except InputError:
        return False
    return True
