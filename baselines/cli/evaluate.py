"""`delay-gym evaluate`."""

import math
from pathlib import Path

import numpy as np

from baselines.cli.compare import RESULT_FILES, present, scored_episodes
from baselines.cli.request import Outcome, Request
from baselines.comparison.cells import Cell, run_cell
from baselines.comparison.contenders import Contender, parse_contenders
from baselines.files import read_record
from baselines.learning.recipe import SCORE_FILE, Recipe
from baselines.task import Task
from delay_gym import InputError


def run(request: Request) -> Outcome:
    contenders, task = ready_contenders(request)
    episodes, out = scored_episodes(request), request.path("out")
    record = {"settings": task.given, "policies": [contender.written for contender in contenders]}
    record |= {"options": {each.label: each.options for each in contenders if each.options}}
    if out is not None:
        record = request.claim(out, record | {"episodes": len(episodes), "episode_seed": episodes.start}, RESULT_FILES)
    cells = [Cell({}, task.given, contender, None, episodes) for contender in contenders]
    results, notes = [run_cell(cell, Path(), show_progress=True) for cell in cells], []
    for contender, result in zip(contenders, results, strict=True):
        logged = Path(contender.source, SCORE_FILE)
        if result.get("as_trained") and logged.exists():
            score = read_record(logged, ["cost", "episodes", "episode_seed"])
            if (score["episode_seed"], score["episodes"]) == (episodes.start, len(episodes)):
                verdict = (
                    "reproduced"
                    if math.isclose(score["cost"], np.mean(result["cost"]), rel_tol=1e-6)
                    else "NOT reproduced"
                )
                notes.append(f"{contender.label}: the logged cost of {score['cost']:.6g} is {verdict}")
    return present(cells, results, out, record, notes)


def ready_contenders(request: Request) -> tuple[list[Contender], Task]:
    """Policies that need no training, on the settings of the first run among them."""
    texts = request.policies([])
    if not texts:
        raise InputError(f"name a policy, as in: delay-gym {request.command} predictive")
    contenders = parse_contenders(texts, request.options(Contender.parse(texts[0]).label if len(texts) == 1 else None))
    if untrained := [contender.source for contender in contenders if contender.kind == "agent"]:
        raise InputError(
            f"{untrained[0]} must be trained first: delay-gym train {untrained[0]} --out DIR, then name DIR"
        )
    runs = [Recipe.read(Path(contender.source)).settings for contender in contenders if contender.kind == "run"]
    # Each agent brings its own kind of observation.
    task = request.task(
        {key: value for key, value in runs[0].items() if key not in ("observation", "reveal")} if runs else None
    )
    for contender in contenders:
        contender.check(task)
    return contenders, task
