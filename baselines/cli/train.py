"""`delay-gym train`."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

from baselines import learning, seeds
from baselines.cli.request import SETTINGS_FILE, Outcome, Request
from baselines.evaluation import evaluate
from baselines.files import plain, write_record
from baselines.learning import presets
from baselines.learning.curve import write_curve
from baselines.learning.recipe import RUN_FILE, SCORE_FILE, Recipe
from baselines.optimum import optimal_costs
from baselines.progress import progress_bar
from baselines.task import is_clairvoyant
from delay_gym import InputError, values

_RUN_FOLDERS = ("checkpoints", "tensorboard")
_FINAL_FILES = (SCORE_FILE, "model.zip", "normalization.json", "curve.csv", "curve.png")


def run(request: Request) -> Outcome:
    learning.require()
    folder, recipe = _resumed(request) if request["resume"] else _begun(request)
    from baselines.learning.agent import load_agent
    from baselines.learning.training import train

    total = recipe.hyperparameters["timesteps"]
    try:
        with progress_bar(f"training {recipe.algorithm}", total, "steps", keep=True) as bar:
            progress = train(folder, lambda done: bar.update(min(done, total) - bar.n), tensorboard=True)
        scores = evaluate(load_agent(folder), recipe.task)
        score: dict[str, Any] = {"episodes": len(scores.seed), "episode_seed": seeds.REPORTING}
        score |= {name: float(getattr(scores, name).mean()) for name in ("cost", "rmse", "returns", "diverged")}
        score |= {"timesteps": progress["timesteps"], "training_seconds": progress["seconds"]}
        write_record(folder / SCORE_FILE, score)
        write_curve(folder, progress["curve"])
        optimum = optimal_costs(recipe.task, scores.settings.period, scores.seed.tolist())
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"The last checkpoint is kept. To continue: delay-gym train --resume {folder}"
        ) from None
    text = f"mean cost {score['cost']:.6g} on {score['episodes']} unseen episodes"
    if optimum is not None and optimum.mean() > 0:
        score["optimal_cost"] = float(optimum.mean())
        text += (
            f", {score['cost'] / optimum.mean():.3f} times the "
            f"{'clairvoyant bound' if is_clairvoyant(scores.settings) else 'optimum'}"
        )
    text += f"; {100 * score['diverged']:.3g}% diverged; trained in {progress['seconds']:.0f} s\nThe run is in {folder}"
    return Outcome(text, {"out": folder, **score})


def _overrides(request: Request, agent: str) -> dict[str, Any]:
    options = values.known_keys(
        "policy in the options", request.options(agent), dict.fromkeys([agent, agent.partition("-")[0]])
    )
    overrides = options.get(agent.partition("-")[0], {}) | options.get(agent, {})
    return overrides | ({} if request["timesteps"] is None else {"timesteps": request["timesteps"]})


def _begun(request: Request) -> tuple[Path, Recipe]:
    folder, agent = request.new_folder(), values.choice("agent", request["agent"] or "ppo", presets.AGENTS)
    if not request["overwrite"] and any((folder / name).exists() for name in (RUN_FILE, *_RUN_FOLDERS, *_FINAL_FILES)):
        raise InputError(
            f"{folder} already holds a run: pass --resume to continue it, --overwrite to replace it, or another --out"
        )
    recipe = Recipe.of(agent, request.task(), request["seed"], _overrides(request, agent))
    request.claim(folder, _as_config(recipe), [])
    (folder / RUN_FILE).unlink(missing_ok=True)
    for name in _RUN_FOLDERS:
        shutil.rmtree(folder / name, ignore_errors=True)
    _remove_final_files(folder)
    recipe.write(folder)
    return folder, recipe


def _resumed(request: Request) -> tuple[Path, Recipe]:
    """Only the number of steps may change."""
    folder = request.path("out" if request["resume"] is True else "resume")
    if folder is None:
        raise InputError("--resume needs the run's folder: delay-gym train --resume RUN")
    stored = Recipe.read(folder)
    agent = values.choice("agent", request["agent"] or stored.algorithm, presets.AGENTS)
    if not agent.startswith(stored.algorithm):
        raise InputError(f"{folder} is a run of {stored.algorithm}, and cannot be resumed as {agent}")
    chosen = presets.hyperparameters(agent, stored.hyperparameters | _overrides(request, agent))
    before, now = (stored.settings_in(task).to_dict() for task in (stored.task, request.task(stored.settings)))
    before |= stored.hyperparameters | {"seed": stored.seed}
    now |= chosen | {"seed": values.whole("seed", request.given.get("seed", stored.seed), 0, seeds.MOST_TRAINING_SEED)}
    for key in before:
        if plain(now[key]) != plain(before[key]) and (key != "timesteps" or now[key] < before[key]):
            raise values.refuse(key, now[key], f"{before[key]} to resume {folder}; only timesteps may change, upwards")
    recipe = dataclasses.replace(stored, hyperparameters=chosen)
    if recipe != stored:
        (folder / SCORE_FILE).unlink(missing_ok=True)
        recipe.write(folder)
        write_record(folder / SETTINGS_FILE, {"command": "train", **_as_config(recipe)})
    return folder, recipe


def _as_config(recipe: Recipe) -> dict[str, Any]:
    return {
        "settings": recipe.settings,
        "agent": recipe.algorithm,
        "options": {recipe.algorithm: recipe.hyperparameters},
        "seed": recipe.seed,
    }


def _remove_final_files(folder: Path) -> None:
    for name in _FINAL_FILES:
        (folder / name).unlink(missing_ok=True)
