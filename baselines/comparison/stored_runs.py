"""Which folder holds a learner's training. No stored run is ever replaced: one that does not fit is left as it is."""

import dataclasses
import json
from pathlib import Path

from baselines.comparison.base import Job
from baselines.comparison.snapshot import hashed
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.storage.files import library_versions, plain, read_record, write_record
from baselines.storage.inputs import Inputs
from delay_gym import InputError

# What the plant's code read in training. The runs of the first two releases lack it.
INPUTS_FILE = "inputs.json"
# Filled in by tuning, unless they are given.
_TUNED = ("residual_options", "teacher_options")


def _third_party(versions: dict[str, str]) -> dict[str, str]:
    """An agent outlives a new delay-gym, whose environments keep their meaning, and is scored again by it."""
    return {name: version for name, version in versions.items() if name not in ("python", "delay-gym")}


_LIBRARIES = _third_party(library_versions())


def folder_for(name: str, untuned: Recipe, job: Job) -> Path:
    """That of the same training, finished or not, or else a new one."""
    stem = f"{name}-{hashed(job.snapshot.key, untuned.settings, untuned.hyperparameters, untuned.seed, _LIBRARIES)}"
    if not (job.runs / stem).exists() and not job.snapshot.is_watched:
        released = (run for run in sorted(job.runs.glob(f"{name}-*")) if not (run / INPUTS_FILE).exists())
        if found := next((run for run in released if _says(run, untuned)), None):
            return found
    folder = job.runs / stem
    count = 1
    while (folder / RUN_FILE).exists() and not _has_same_inputs(folder, job):
        count += 1
        folder = job.runs / f"{stem}-{count}"
    return folder


def note_inputs(run: Path, job: Job) -> None:
    write_record(run / INPUTS_FILE, {"inputs": dataclasses.asdict(job.inputs)})


def _has_same_inputs(run: Path, job: Job) -> bool:
    try:
        stored = Inputs(**read_record(run / INPUTS_FILE)["inputs"])
    except (InputError, KeyError, TypeError):
        return False
    if not stored.is_certain or stored.difference():
        return False
    # They are this cell's too, although it will not train on them again.
    for kind, found in vars(stored).items():
        getattr(job.inputs, kind).update(found)
    return True


def _says(run: Path, untuned: Recipe) -> bool:
    try:
        record = json.loads((run / RUN_FILE).read_bytes())
        if record["seed"] != untuned.seed or _third_party(record["versions"]) != _LIBRARIES:
            return False
        stored = Recipe.read(run)
    except (InputError, OSError, ValueError, KeyError):
        return False
    stated = {key: value for key, value in untuned.hyperparameters.items() if value is not None or key not in _TUNED}
    alike = stored.algorithm == untuned.algorithm and plain(stored.settings) == plain(untuned.settings)
    return alike and all(stored.hyperparameters[key] == value for key, value in stated.items())
