"""A run's checkpoints. Each is a folder that appears whole, by renaming, and is read without unpickling."""

import io
import os
import pickle
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from baselines.files import read_record, write_record, write_whole
from delay_gym import InputError

_STATISTICS = ("obs_rms", "ret_rms")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def latest(run: Path) -> Path | None:
    numbered = [path for path in (run / "checkpoints").glob("[0-9]*") if path.name.isdigit()]
    return max(numbered, key=lambda path: int(path.name), default=None)


def save(run: Path, model: Any, progress: dict[str, Any]) -> Path:
    previous, draft = latest(run), run / "checkpoints" / f"partial-{os.getpid()}"
    archive = io.BytesIO()
    # Without the schedule, which is our code, the file opens wherever Stable-Baselines3 is installed.
    model.save(archive, exclude=["lr_schedule"])
    write_whole(draft / "model.zip", archive.getvalue())
    normaliser = model.get_vec_normalize_env()
    statistics = {name: vars(vars(normaliser)[name]) for name in _STATISTICS if name in vars(normaliser)}
    write_record(
        draft / "normalization.json", statistics | {"clip_obs": normaliser.clip_obs, "epsilon": normaliser.epsilon}
    )
    write_record(draft / "progress.json", progress | {"timesteps": model.num_timesteps, "updates": model._n_updates})
    if (buffer := getattr(model, "replay_buffer", None)) is not None:
        archive = io.BytesIO()
        np.savez(archive, position=buffer.pos, **{name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY})
        write_whole(draft / "replay.npz", archive.getvalue())
    folder = draft.with_name(f"{model.num_timesteps:010d}")
    # The worker of a killed sweep may have lived on and saved the same checkpoint.
    if not folder.exists():
        draft.rename(folder)
    if previous is not None and previous != folder:
        (previous / "replay.npz").unlink(missing_ok=True)
    return folder


def publish(run: Path, folder: Path) -> None:
    """Copies the final model to the top of the run, for use without this package."""
    for name in ("normalization.json", "model.zip"):
        write_whole(run / name, (folder / name).read_bytes())
    for abandoned in (run / "checkpoints").glob("partial-*"):
        shutil.rmtree(abandoned, ignore_errors=True)


def restore(folder: Path, model: Any, *, for_training: bool) -> dict[str, Any]:
    """Returns the progress that was saved."""
    try:
        parameters = _read_tensors(folder / "model.zip")
        variables = parameters.pop("pytorch_variables", None)
        model.set_parameters(parameters, device="cpu")
        for name, tensor in (variables or {}).items():
            if tensor is not None:
                getattr(model, name).data.copy_(tensor)
        if for_training and getattr(model, "replay_buffer", None) is not None:
            _restore_replay(folder / "replay.npz", model.replay_buffer)
    except (OSError, ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the checkpoint {folder} is damaged, or is not of this run: {' '.join(str(error).split())}"
        ) from error
    normaliser = model.get_vec_normalize_env()
    kept = [name for name in _STATISTICS if name in vars(normaliser)]
    statistics = read_record(folder / "normalization.json", kept)
    for name in kept:
        vars(getattr(normaliser, name)).update({key: np.array(value) for key, value in statistics[name].items()})
    progress = read_record(folder / "progress.json", ["timesteps", "updates", "curve", "seconds"])
    model.num_timesteps, model._n_updates = progress["timesteps"], progress["updates"]
    return progress


def _read_tensors(path: Path) -> dict[str, Any]:
    """Stable-Baselines3's own reader unpickles them in some of the versions that we support."""
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".pth"): torch.load(io.BytesIO(archive.read(name)), "cpu", weights_only=True)
            for name in archive.namelist()
            if name.endswith(".pth")
        }


def _restore_replay(path: Path, buffer: Any) -> None:
    with np.load(path, allow_pickle=False) as stored:
        filled = len(stored["dones"])
        for name in _REPLAY:
            getattr(buffer, name)[:filled] = stored[name]
        buffer.pos, buffer.full = int(stored["position"]), filled == buffer.buffer_size
