"""`delay-gym evaluate`, `compare` and `sweep` in an environment that is not ours."""

import contextlib

from baselines.cli.request import Outcome, Request, resumable
from baselines.comparison import grid
from baselines.comparison.contenders import parse_contenders, split_label
from baselines.comparison.gym_comparing import GymPlan, carry_out_in_gym, options_of_policies
from baselines.comparison.scheduling import Workers, usable_cores
from baselines.storage.written_values import parse_value
from baselines.tasks.gym_source import GymSource
from baselines.tasks.gym_task import GYM_SETTINGS, WRAPPERS_OWN, GymTask
from delay_gym import InputError


def run(request: Request) -> Outcome:
    command = request.command
    if name := next((key for key in ("timesteps", "seed", "seeds") if key in request.given), None):
        raise InputError(f"{name} is for training, and nothing is trained in {request['env']}: leave it out")
    if not (texts := request.policies([])):
        flag = "" if command == "evaluate" else "--policies "
        raise InputError(f"name your policies for {request['env']}, as in: {flag}mine=model.zip")
    options = request.options(split_label(texts[0])[0] if len(texts) == 1 else None)
    contenders = parse_contenders(texts, options_of_policies(options))
    own = {name: request[name] for name in WRAPPERS_OWN}
    own = {name: parse_value(value) if isinstance(value, str) else value for name, value in own.items()}
    task = GymTask(GymSource(request["env"]), request.settings | own)
    plan = GymPlan(
        command, task, contenders, request.episodes(), grid.parse_axes(request["vary"], GYM_SETTINGS), options
    )
    out = request.path("out") if command == "evaluate" else request.new_folder()
    workers = Workers(request.whole("jobs", 1, 1024, usable_cores() if command == "sweep" else 1), request["scheduler"])
    with resumable(command, out) if out else contextlib.nullcontext():
        return Outcome.of(carry_out_in_gym(plan, out, workers, request["overwrite"]))
