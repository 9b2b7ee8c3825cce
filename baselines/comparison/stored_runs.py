"""Finds and reads the stored runs of learners. No run is ever replaced: one that does not fit is left as it is."""

import dataclasses
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from baselines.comparison.base import Job
from baselines.comparison.snapshot import hashed
from baselines.learning import checkpoints
from baselines.learning.recipe import RUN_FILE, SCORE_FILE, Recipe
from baselines.storage.files import library_versions, plain, read_record, write_record
from baselines.storage.inputs import Inputs
from delay_gym import InputError

# What the plant's code read in training. The runs of the first two releases lack it.
INPUTS_FILE = "inputs.json"
# How the folders of a user's trainings begin.
USERS_RUN = "trainer"
# Filled in by tuning, unless they are given.
_TUNED = ("residual_options", "teacher_options")
# The one learner that uses each of these libraries. Earlier releases did not record their versions.
_USED_ONLY_BY = {"pytorch-optimizer": "apg"}
_VERSIONS = library_versions()


def _common_libraries(versions: dict[str, str]) -> dict[str, str]:
    """Return the versions that go into a run's name. An agent outlives a new delay-gym, and is scored again by it."""
    return {name: version for name, version in versions.items() if name not in ("python", "delay-gym", *_USED_ONLY_BY)}


_LIBRARIES = _common_libraries(_VERSIONS)


def folder_for(name: str, untuned: Recipe, job: Job, digests: Mapping[str, str] | None = None) -> Path:
    """Return the folder that holds the same training, finished or not, or else a new one.

    `digests` stand for the hyperparameters that name a user's files or objects.
    """
    chosen = {key: untuned.hyperparameters[key] for key in untuned.chosen.naming()} | dict(digests or {})
    chosen |= {"access": untuned.access} if untuned.access else {}
    stem = f"{name}-{hashed(job.snapshot.key, untuned.settings, chosen, untuned.seed, _LIBRARIES)}"
    if not (job.runs / stem).exists() and not job.snapshot.is_watched:
        released = (run for run in sorted(job.runs.glob(f"{name}-*")) if not (run / INPUTS_FILE).exists())
        if found := next((run for run in released if _has_same_recipe(run, untuned)), None):
            return found
    folder = job.runs / stem
    count = 1
    while (folder / RUN_FILE).exists() and not (_has_same_libraries(folder) and _has_same_inputs(folder, job)):
        count += 1
        folder = job.runs / f"{stem}-{count}"
    return folder


def folder_of_users_run(fingerprint: object, job: Job) -> Path:
    """Return the folder that holds the same training of a user's, or else one that holds no finished training."""
    access = [job.access] * bool(job.access)
    stem = f"{USERS_RUN}-{hashed(job.snapshot.key, fingerprint, job.training_seed, _LIBRARIES, *access)}"
    folder = job.runs / stem
    count = 1
    while (folder / INPUTS_FILE).exists() and not _has_same_inputs(folder, job):
        count += 1
        folder = job.runs / f"{stem}-{count}"
    return folder


def made_at(run: Path) -> datetime:
    """Return when the run's latest checkpoint was saved, or else when the run was begun, with a time zone."""
    files = [*(folder / checkpoints.PROGRESS_FILE for folder in checkpoints.newest_first(run)), run / RUN_FILE]
    file = next(filter(Path.exists, files), run)
    try:
        return datetime.fromisoformat(read_record(file)["made"])
    except (InputError, KeyError, TypeError, ValueError):
        # Earlier releases did not store the time.
        return datetime.fromtimestamp(file.stat().st_mtime, UTC)


def logged_mean(run: Path, episodes: range, name: str) -> float | None:
    """Return the "cost" or the "returns" that the run logged for these episodes, if any. A damaged log is refused."""
    if not (file := run / SCORE_FILE).exists():
        return None
    logged = read_record(file, [name, "episodes", "episode_seed"])
    if (logged["episode_seed"], logged["episodes"]) != (episodes.start, len(episodes)):
        return None
    try:
        return float(logged[name])
    except (TypeError, ValueError):
        raise InputError(f"{file} is damaged: its {name} is {logged[name]!r}") from None


def note_inputs(run: Path, job: Job) -> None:
    write_record(run / INPUTS_FILE, {"inputs": dataclasses.asdict(job.inputs)})


def _has_same_inputs(run: Path, job: Job) -> bool:
    try:
        stored = Inputs.read(read_record(run / INPUTS_FILE)["inputs"])
    except (InputError, AttributeError, KeyError, TypeError, ValueError):
        return False
    # A module that was first imported during the training may since have been changed in memory.
    if not stored.is_certain or job.inputs.modules.keys() - stored.modules.keys() or stored.difference():
        return False
    # They are this cell's too, although it will not train on them again.
    for kind, found in vars(stored).items():
        getattr(job.inputs, kind).update(found)
    return True


def _has_same_libraries(run: Path) -> bool:
    try:
        record = read_record(run / RUN_FILE, ["algorithm", "versions"])
    except InputError:
        return False
    versions = record["versions"]
    own = [name for name, user in _USED_ONLY_BY.items() if user == record["algorithm"] and name in versions]
    return _common_libraries(versions) == _LIBRARIES and all(versions[name] == _VERSIONS.get(name) for name in own)


def _has_same_recipe(run: Path, untuned: Recipe) -> bool:
    try:
        if read_record(run / RUN_FILE)["seed"] != untuned.seed or not _has_same_libraries(run):
            return False
        stored = Recipe.read(run)
    except (InputError, OSError, ValueError, KeyError):
        return False
    stated = {key: value for key, value in untuned.hyperparameters.items() if value is not None or key not in _TUNED}
    alike = (stored.algorithm, stored.access) == (untuned.algorithm, untuned.access)
    alike &= plain(stored.settings) == plain(untuned.settings)
    return alike and all(stored.hyperparameters[key] == value for key, value in stated.items())
