"""An output folder: who may write to it, and the settings that reproduce it."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from baselines.storage.files import library_versions, plain, read_record, write_record
from baselines.storage.staging import remove_abandoned, replacing
from delay_gym import InputError, values

SETTINGS_FILE = "settings.json"
# The settings of work that is to replace other results. Those keep their own settings until it has finished.
UNFINISHED_FILE = "unfinished-settings.json"


class Workplace(NamedTuple):
    folder: Path  # for work that is kept as it finishes, to be reused
    stage: Path  # for the outputs, which replace the earlier ones together


@contextmanager
def workplace(
    out: Path | None, record: Mapping[str, object], files: Sequence[str], overwrite: bool
) -> Iterator[Workplace]:
    """Lock `out` for a command, and at the end replace its outputs and its settings.json together.

    Args:
        out: the folder, or None for a temporary one.
        record: the settings that reproduce the outputs.
        files: the names of all the outputs that the command can write. Those that it does not write are removed.
        overwrite: whether outputs of other settings may be replaced.
    """
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Workplace(Path(folder), Path(folder))
        return
    with held(out):
        # Work that was begun with --overwrite continues without it.
        if check_claim(out, record, files, overwrite or not _conflict(out / UNFINISHED_FILE, record)):
            write_settings(out / UNFINISHED_FILE, record)
        else:
            (out / UNFINISHED_FILE).unlink(missing_ok=True)
            if not (out / SETTINGS_FILE).exists():
                write_settings(out / SETTINGS_FILE, record)
        with replacing(out, [*files, *earlier_outputs(out)]) as stage:
            yield Workplace(out, stage)
            write_settings(stage / SETTINGS_FILE, {**record, "outputs": sorted(os.listdir(stage))})


@contextmanager
def held(out: Path) -> Iterator[None]:
    """Lock the folder. The operating system holds the lock, so it ends with the process, however that ends."""
    if out.exists() and not out.is_dir():
        raise values.refuse("out", str(out), "a folder, not a file")
    lock = FileLock(out / ".lock", timeout=0)
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{out} is in use by another command: wait for it, or choose another --out") from None
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error
    try:
        remove_abandoned(out)
        yield
    finally:
        lock.release()


def check_claim(out: Path, record: Mapping[str, object], files: Sequence[str], overwrite: bool) -> bool:
    """Return whether `out` holds results that may not come from these settings. Unless `overwrite`, that is refused."""
    if (out / SETTINGS_FILE).exists():
        conflict = _conflict(out / SETTINGS_FILE, record)
    else:
        found = (name for name in files if (out / name).exists())
        conflict = next((f"{out} holds {name}, but no {SETTINGS_FILE} that says how it was made" for name in found), "")
    if conflict and not overwrite:
        raise InputError(f"{conflict}: choose another --out, or pass --overwrite (overwrite=True)")
    return bool(conflict)


def _conflict(path: Path, record: Mapping[str, object]) -> str:
    try:
        stored = plain(read_record(path))
    except InputError as error:
        return f"{error}, so it is not known what {path.parent} holds"
    if stored["format_version"] == 1:
        stored.setdefault("presets", 1)
    keys = (key for key, value in plain(record).items() if stored.get(key) != value)
    return next((f"{path.parent} holds other results ({key} differs)" for key in keys), "")


def earlier_outputs(out: Path) -> list[str]:
    """Return the names of the files that must go when the folder's settings.json is replaced."""
    listed = _stored(out / SETTINGS_FILE).get("outputs")
    return [name for name in os.listdir(out) if isinstance(listed, list) and name in listed] + [UNFINISHED_FILE]


def stored_settings(out: Path) -> dict[str, Any]:
    """Return the settings of the latest work in `out`, or none if they cannot be read."""
    return _stored(latest_settings(out))


def _stored(path: Path) -> dict[str, Any]:
    try:
        return read_record(path)
    except InputError:
        return {}


def latest_settings(out: Path) -> Path:
    """Return the settings file that continues the latest work in `out`."""
    return out / (UNFINISHED_FILE if (out / UNFINISHED_FILE).exists() else SETTINGS_FILE)


def write_settings(path: Path, record: Mapping[str, object]) -> None:
    write_record(path, {**record, "versions": library_versions()})
