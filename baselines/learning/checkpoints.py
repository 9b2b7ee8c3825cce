"""A run's checkpoints. Each is a folder that appears whole, by renaming, and is read without unpickling."""

import contextlib
import dataclasses
import io
import itertools
import os
import pickle
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.learning.trainee import Trainee
from baselines.storage.files import read_record, timestamp, write_record, write_whole
from baselines.storage.staging import replacing
from delay_gym import InputError

MODEL_FILE, STATISTICS_FILE, WEIGHTS_FILE = MODEL_FILES = "model.zip", "normalization.json", "weights.pt"
PROGRESS_FILE = "progress.json"
# It is large, so only the latest checkpoint keeps it, and the one before to fall back on.
DATA_FILE = "replay.npz"
_PROGRESS_KEYS = ("timesteps", "updates", "curve", "seconds")


# The "timesteps" so far, and what validation episodes gave then.
CurvePoint = dict[str, Any]


@dataclass(frozen=True)
class Progress:
    curve: tuple[CurvePoint, ...] = ()
    seconds: float = 0.0
    timesteps: int = 0


@contextlib.contextmanager
def written(path: Path) -> Iterator[io.BytesIO]:
    """Yield a file in memory, and then write it whole to `path`."""
    yield (file := io.BytesIO())
    write_whole(path, file.getvalue())


def newest_first(run: Path) -> list[Path]:
    numbered = [path for path in (run / "checkpoints").glob("[0-9]*") if path.name.isdigit()]
    return sorted(numbered, key=lambda path: int(path.name), reverse=True)


def save(run: Path, trainee: Trainee, progress: Progress) -> Path:
    draft = run / "checkpoints" / f"partial-{os.getpid()}"
    write_record(draft / PROGRESS_FILE, dataclasses.asdict(progress) | trainee.save(draft) | {"made": timestamp()})
    folder = draft.with_name(f"{progress.timesteps:010d}")
    # The worker of a killed sweep may have lived on and saved the same checkpoint.
    if not folder.exists():
        draft.rename(folder)
    for older in newest_first(run)[2:]:
        (older / DATA_FILE).unlink(missing_ok=True)
    return folder


def publish(run: Path, folder: Path) -> None:
    """Copy the final model to the top of the run, for use without this package."""
    with replacing(run, MODEL_FILES) as stage:
        for name in MODEL_FILES:
            if (folder / name).exists():
                write_whole(stage / name, (folder / name).read_bytes())
    for abandoned in (run / "checkpoints").glob("partial-*"):
        shutil.rmtree(abandoned, ignore_errors=True)


def open_latest(run: Path, new_trainee: Callable[[], Trainee]) -> Trainee:
    """Return the trainee of the last whole checkpoint, for playing. A warning says if that is not the latest."""
    folder, trainee, _, damage = _restore_last_whole(run, new_trainee, total=0)
    advice = f"continue it with delay-gym train --resume {run}"
    if folder is None:
        raise InputError(f"{damage}: {advice}" if damage else f"{run} has no checkpoint yet: {advice}")
    if damage:
        warnings.warn(f"{damage}. The agent is that of step {trainee.timesteps:,}; {advice}", stacklevel=2)
    return trainee


def resume(run: Path, new_trainee: Callable[[], Trainee], total: int) -> tuple[Path | None, Trainee, Progress]:
    """Return the last checkpoint from which training can reach `total` steps, with its trainee and its progress.

    Later checkpoints are renamed, with a warning. Without any, the folder is None and the trainee is untrained.
    """
    folder, trainee, progress, damage = _restore_last_whole(run, new_trainee, total)
    if damage:
        start = f"continues from step {progress.timesteps:,}" if folder else "has no whole checkpoint, and starts again"
        warnings.warn(f"{damage}. Training {start}", stacklevel=2)
        for later in itertools.takewhile(lambda each: each != folder, newest_first(run)):
            shutil.rmtree(aside := later.with_name(f"unused-{later.name}"), ignore_errors=True)
            later.rename(aside)
    return folder, trainee, progress


def _restore_last_whole(
    run: Path, new_trainee: Callable[[], Trainee], total: int
) -> tuple[Path | None, Trainee, Progress, str | None]:
    """Return the checkpoint, its trainee and progress, and what is wrong with the latest checkpoint, if anything."""
    damage = None
    for folder in newest_first(run):
        needs_data = int(folder.name) < total
        if not (fault := _fault(folder, needs_data)):
            # A new one each time, since a restoring that fails leaves it changed.
            trainee = new_trainee()
            try:
                return folder, trainee, _restore(folder, trainee, needs_data), damage
            except FileNotFoundError:
                fault = f"{DATA_FILE} is missing"
        damage = damage or f"the checkpoint {folder} is damaged: {fault}"
    return None, new_trainee(), Progress(), damage


def _fault(folder: Path, needs_data: bool) -> str | None:
    """Return which file is missing, cut short or corrupt. All but the JSON files are zip archives, with checksums."""
    names = [PROGRESS_FILE, *([WEIGHTS_FILE] if (folder / WEIGHTS_FILE).exists() else [MODEL_FILE, STATISTICS_FILE])]
    for name in names + [DATA_FILE] * (needs_data and (folder / DATA_FILE).exists()):
        try:
            if name.endswith(".json"):
                read_record(folder / name, _PROGRESS_KEYS if name == PROGRESS_FILE else ())
                continue
            with zipfile.ZipFile(folder / name) as archive:
                # What is left of an archive that was cut short can pass for one of the archives inside it.
                if min((each.header_offset for each in archive.infolist()), default=0) or archive.testzip():
                    return f"{name} is cut short or corrupt"
        except (InputError, OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return f"{name} cannot be read" if (folder / name).exists() else "a file is missing"
    return None


def _restore(folder: Path, trainee: Trainee, with_data: bool) -> Progress:
    stored = read_record(folder / PROGRESS_FILE)
    try:
        trainee.restore(folder, stored, with_data)
    except (InputError, FileNotFoundError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the checkpoint {folder} is damaged, or is not of this run: {reason}") from error
    # JSON holds infinity as text.
    curve = tuple({key: float(x) if isinstance(x, str) else x for key, x in each.items()} for each in stored["curve"])
    return Progress(curve, stored["seconds"], stored["timesteps"])
