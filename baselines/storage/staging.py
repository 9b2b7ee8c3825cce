"""Replaces the outputs in a folder together, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from delay_gym import InputError

_PREFIX = ".staging-"


@contextlib.contextmanager
def replacing(out: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files all move into `out` at the end. After an error, `out` is as it was.

    Args:
        out: the folder of the outputs. Its other files are left alone.
        stale: the names of earlier outputs, which are removed even if nothing replaces them. A folder's ends in "/".

    Example:
        with replacing(out, ["plot.png"]) as stage:
            write_csv(stage / "results.csv", rows)
    """
    stage = out / f"{_PREFIX}{secrets.token_hex(4)}"
    try:
        try:
            stage.mkdir(parents=True)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from error
        yield stage
        _swap(out, stage, stale)
    except InputError as error:
        if str(stage) not in str(error):
            raise
        raise InputError(f"{str(error).replace(str(stage), str(out))}; nothing was replaced") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def remove_abandoned(out: Path) -> None:
    """Remove the staging folders that killed processes have left in `out`."""
    for folder in out.glob(f"{_PREFIX}*"):
        shutil.rmtree(folder, ignore_errors=True)


def _swap(out: Path, stage: Path, stale: Iterable[str]) -> None:
    """Move all old files out before any new one comes in, so that not even a killed process leaves a mixture."""
    new = sorted(os.listdir(stage))
    if folder := next((name for name in new if (out / name).is_dir()), None):
        raise InputError(f"cannot write {stage / folder}: it is a folder")
    old = {name.rstrip("/") for name in (*new, *stale) if name.endswith("/") or not (out / name).is_dir()}
    aside = stage.with_name(f"{stage.name}-old")
    moves = [(out / name, aside / name) for name in sorted(old) if os.path.lexists(out / name)]
    moves += [(stage / name, out / name) for name in new]
    name = ""
    try:
        with contextlib.ExitStack() as undo:
            aside.mkdir()
            undo.callback(aside.rmdir)
            for source, target in moves:
                name = source.name
                source.replace(target)
                undo.callback(target.replace, source)
            undo.pop_all()
    except OSError as error:
        if aside.exists():
            raise InputError(f"cannot write {out / name}: {error.strerror}; take the old files from {aside}") from error
        raise InputError(f"cannot write {stage / name}: {error.strerror}") from error
    shutil.rmtree(aside, ignore_errors=True)
