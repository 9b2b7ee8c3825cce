"""A run's checkpoints. Each is a folder that appears whole, by renaming, and is read without unpickling."""

import contextlib
import dataclasses
import io
import os
import pickle
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from baselines.learning.trainee import Trainee
from baselines.storage.files import read_record, write_record, write_whole
from delay_gym import InputError

MODEL_FILE, STATISTICS_FILE, WEIGHTS_FILE = MODEL_FILES = "model.zip", "normalization.json", "weights.pt"
# Only the latest checkpoint keeps it.
DATA_FILE = "replay.npz"


@dataclass(frozen=True)
class CurvePoint:
    timesteps: int
    cost: float
    diverged: float


@dataclass(frozen=True)
class Progress:
    curve: tuple[CurvePoint, ...] = ()
    seconds: float = 0.0
    timesteps: int = 0


@contextlib.contextmanager
def written(path: Path) -> Iterator[io.BytesIO]:
    """A file in memory, which is then written whole."""
    yield (file := io.BytesIO())
    write_whole(path, file.getvalue())


def latest(run: Path) -> Path | None:
    numbered = [path for path in (run / "checkpoints").glob("[0-9]*") if path.name.isdigit()]
    return max(numbered, key=lambda path: int(path.name), default=None)


def save(run: Path, trainee: Trainee, progress: Progress) -> Path:
    previous = latest(run)
    draft = run / "checkpoints" / f"partial-{os.getpid()}"
    write_record(draft / "progress.json", dataclasses.asdict(progress) | trainee.save(draft))
    folder = draft.with_name(f"{progress.timesteps:010d}")
    # The worker of a killed sweep may have lived on and saved the same checkpoint.
    if not folder.exists():
        draft.rename(folder)
    if previous is not None and previous != folder:
        (previous / DATA_FILE).unlink(missing_ok=True)
    return folder


def publish(run: Path, folder: Path) -> None:
    """Copies the final model to the top of the run, for use without this package."""
    for name in MODEL_FILES:
        if (folder / name).exists():
            write_whole(run / name, (folder / name).read_bytes())
    for abandoned in (run / "checkpoints").glob("partial-*"):
        shutil.rmtree(abandoned, ignore_errors=True)


def restore(folder: Path, trainee: Trainee, *, for_training: bool) -> Progress:
    stored = read_record(folder / "progress.json", ["timesteps", "updates", "curve", "seconds"])
    try:
        trainee.restore(folder, stored, for_training)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the checkpoint {folder} is damaged, or is not of this run: {reason}") from error
    return Progress(tuple(CurvePoint(**point) for point in stored["curve"]), stored["seconds"], stored["timesteps"])
