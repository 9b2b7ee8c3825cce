"""`delay-gym train`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from baselines import learning
from baselines.cli.request import Outcome, Request
from baselines.learning import presets
from baselines.learning.checkpoints import MODEL_FILES
from baselines.learning.curve import write_curve
from baselines.learning.finishing import finish
from baselines.learning.recipe import RUN_FILE, SCORE_FILE, Recipe
from baselines.reporting.score_words import about_task
from baselines.storage import folders
from baselines.storage.files import plain
from baselines.storage.folders import SETTINGS_FILE
from baselines.storage.staging import replacing
from baselines.tasks import seeds
from baselines.tasks.access import checked_access, practice_in, told_settings
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task
from delay_gym import InputError, values

_RUN_FOLDERS = ("checkpoints/", "tensorboard/")
_FINAL_FILES = (SCORE_FILE, *MODEL_FILES, "curve.csv", "curve.png")


def run(request: Request) -> Iterator[Outcome]:
    """Yield the result as soon as it is known, and draw the learning curve afterwards."""
    learning.require()
    request.refuse_worlds()
    folder, recipe = _resumed(request) if request["resume"] else _begun(request)
    with folders.held(folder):
        (_record_resumed if request["resume"] else _record_begun)(request, folder, recipe)
        try:
            score, said, progress = finish(folder)
            yield _outcome(folder, recipe, score, said)
            write_curve(folder, recipe, progress)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"The last checkpoint is kept. To continue: delay-gym train --resume {folder}"
            ) from None


def _outcome(folder: Path, recipe: Recipe, score: dict[str, Any], said: str) -> Outcome:
    said += ", with privileged information" * recipe.privileged
    said += ", on the nominal model" * bool(recipe.access)
    task = recipe.task
    about = about_task(task) if isinstance(task, PlantTask) else [f"Environment: {task.env_id}."]
    lines = [said, *about, f"The run is in {folder}"]
    return Outcome("\n".join(lines), {"out": folder, **score})


def _overrides(request: Request, agent: str) -> dict[str, object]:
    algorithm = agent.partition("-")[0]
    options = values.known_keys("policy in the options", request.options(agent), dict.fromkeys([agent, algorithm]))
    overrides = options.get(algorithm, {}) | options.get(agent, {})
    return overrides | ({} if request["timesteps"] is None else {"timesteps": request["timesteps"]})


def _begun(request: Request) -> tuple[Path, Recipe]:
    folder = request.new_folder()
    agent = values.choice("agent", request["agent"] or "ppo", presets.AGENTS)
    if not request["overwrite"] and any((folder / name).exists() for name in (RUN_FILE, *_RUN_FOLDERS, *_FINAL_FILES)):
        raise InputError(
            f"{folder} already holds a run: pass --resume to continue it, --overwrite to replace it, or another --out"
        )
    generation = request.whole("presets", 1, presets.GENERATION, presets.GENERATION)
    asked = agent, request.any_task(), request["seed"], _overrides(request, agent), generation
    return folder, Recipe.of(*asked, access=request["access"])


def _record_begun(request: Request, folder: Path, recipe: Recipe) -> None:
    folders.check_claim(folder, _as_config(recipe), [], request["overwrite"])
    _record(folder, recipe, *_RUN_FOLDERS, *folders.earlier_outputs(folder))


def _resumed(request: Request) -> tuple[Path, Recipe]:
    """Return the folder and the recipe of the run to resume. Only its number of steps may change."""
    folder = request.path("out" if request["resume"] is True else "resume")
    if folder is None:
        raise InputError("--resume needs the run's folder: delay-gym train --resume RUN")
    stored = Recipe.read(folder)
    agent = values.choice("agent", request["agent"] or stored.algorithm, presets.AGENTS)
    if not agent.startswith(stored.algorithm):
        raise InputError(f"{folder} is a run of {stored.algorithm}, and cannot be resumed as {agent}")
    chosen = presets.choose(agent, {**stored.hyperparameters, **_overrides(request, agent)}).to_dict()
    asked = request.any_task(stored.settings | ({"env": stored.env} if stored.env else {}))
    if type(asked) is not type(stored.task):
        raise values.refuse("env", asked.env_id, f"{stored.task.env_id} to resume {folder}")
    access = checked_access(request["access"] or stored.access, asked)
    before = _all_settings(stored, stored.task) | {**stored.hyperparameters, "seed": stored.seed}
    now = _all_settings(stored, asked.changed(**told_settings(asked, access)))
    if (practice_in(asked, access) == "model") != bool(stored.access):
        raise values.refuse("access", access, f"{stored.access or 'left out'} to resume {folder}")
    now |= {**chosen, "seed": values.whole("seed", request.given.get("seed", stored.seed), 0, seeds.MOST_TRAINING_SEED)}
    for key in before:
        if plain(now[key]) != plain(before[key]) and (key != "timesteps" or now[key] < before[key]):
            raise values.refuse(key, now[key], f"{before[key]} to resume {folder}; only timesteps may change, upwards")
    return folder, dataclasses.replace(stored, hyperparameters=chosen)


def _all_settings(recipe: Recipe, task: Task) -> dict[str, Any]:
    if isinstance(task, PlantTask):
        return recipe.settings_in(task).compact()
    given = task.checked().in_effect
    return {"env": task.env_id} | {name: given.get(name) for name in task.setting_names}


def _record_resumed(request: Request, folder: Path, recipe: Recipe) -> None:
    if recipe != Recipe.read(folder):
        _record(folder, recipe)


def _record(folder: Path, recipe: Recipe, *stale: str) -> None:
    """Store the recipe, and remove the final files of the one that it replaces."""
    with replacing(folder, [*_FINAL_FILES, *stale]) as stage:
        recipe.write(stage)
        folders.write_settings(stage / SETTINGS_FILE, _as_config(recipe))


def _as_config(recipe: Recipe) -> dict[str, object]:
    return {
        "command": "train",
        **recipe.task.record,
        "agent": recipe.algorithm,
        # Also the fields at their defaults, which a preset may give other values.
        "options": {recipe.algorithm: recipe.chosen.to_dict()},
        "seed": recipe.seed,
        **({"access": recipe.access} if recipe.access else {}),
    }
