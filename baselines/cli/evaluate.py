"""`delay-gym evaluate`."""

import contextlib

from baselines.cli.request import Outcome, Request, resumable
from baselines.comparison.base import Contender
from baselines.comparison.comparing import Plan, carry_out
from baselines.comparison.contenders import parse_contenders, split_label
from baselines.comparison.scheduling import Workers
from baselines.learning import presets
from baselines.tasks.task import Task
from delay_gym import InputError


def run(request: Request) -> Outcome:
    contenders, task = ready_contenders(request)
    options = {each.label: each.options for each in contenders if each.options}
    plan = Plan(
        "evaluate",
        task,
        contenders,
        request.episodes(),
        options=options,
        one_by_one=request["one_by_one"],
        worlds=request.worlds(),
        access=request["access"],
    )
    out = request.path("out")
    with resumable("evaluate", out) if out else contextlib.nullcontext():
        return Outcome.of(carry_out(plan, out, Workers(), request["overwrite"]))


def ready_contenders(request: Request) -> tuple[list[Contender], Task]:
    """Return the policies, which must need no training, and the task with the settings of the first run among them."""
    texts = request.policies([])
    if not texts:
        raise InputError(f"name a policy, as in: delay-gym {request.command} predictive")
    contenders = parse_contenders(texts, request.options(split_label(texts[0])[0] if len(texts) == 1 else None))
    if not request.worlds():
        contenders = [each for contender in contenders for each in contender.at({})]
    if name := next((each.source for each in contenders if each.is_trained_here), None):
        advice = (
            f"delay-gym train {name} --out DIR, then name DIR" if name in presets.AGENTS else "use compare or sweep"
        )
        raise InputError(f"{name} must be trained first: {advice}")
    trained_on = next((given for each in contenders if (given := each.trained_on()) is not None), {})
    # Each agent brings its own kind of observation.
    own = ("observation", "reveal", "observe_actions", "observe_ages")
    task = request.any_task({key: value for key, value in trained_on.items() if key not in own})
    for contender in contenders:
        contender.check(task)
    return contenders, task
