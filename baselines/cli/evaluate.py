"""`delay-gym evaluate`."""

from pathlib import Path

from baselines.cli.compare import outcome_of
from baselines.cli.request import Outcome, Request
from baselines.comparison.comparing import Plan, carry_out
from baselines.comparison.contenders import Contender, parse_contenders, split_label
from baselines.comparison.scheduling import Workers
from baselines.learning.recipe import Recipe
from baselines.scoring.task import Given, Task
from delay_gym import InputError


def run(request: Request) -> Outcome:
    contenders, task = ready_contenders(request)
    plan = Plan(
        "evaluate",
        task,
        contenders,
        request.episodes(),
        options={each.label: each.options for each in contenders if each.options},
    )
    return outcome_of(carry_out(plan, request.path("out"), Workers(), request["overwrite"]))


def ready_contenders(request: Request) -> tuple[list[Contender], Task]:
    """Policies that need no training, on the settings of the first run among them."""
    texts = request.policies([])
    if not texts:
        raise InputError(f"name a policy, as in: delay-gym {request.command} predictive")
    contenders = parse_contenders(texts, request.options(split_label(texts[0])[0] if len(texts) == 1 else None))
    if untrained := [contender.source for contender in contenders if contender.kind == "agent"]:
        raise InputError(
            f"{untrained[0]} must be trained first: delay-gym train {untrained[0]} --out DIR, then name DIR"
        )
    trained_on = next((given for given in map(_trained_on, contenders) if given is not None), {})
    # Each agent brings its own kind of observation.
    task = request.task({key: value for key, value in trained_on.items() if key not in ("observation", "reveal")})
    for contender in contenders:
        contender.check(task)
    return contenders, task


def _trained_on(contender: Contender) -> Given | None:
    if contender.kind == "run":
        return Recipe.read(Path(contender.source)).settings
    settings = contender.load().settings if contender.kind == "model" else None
    return settings and settings.given()
