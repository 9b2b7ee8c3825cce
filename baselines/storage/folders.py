"""An output folder: who may write to it, and the settings that reproduce it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from baselines.storage.files import library_versions, plain, read_record, write_record
from delay_gym import InputError, values

SETTINGS_FILE = "settings.json"


@contextmanager
def held(out: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the process, however that ends."""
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
        yield
    finally:
        lock.release()


def stored_settings(out: Path) -> dict[str, Any]:
    """Empty if there are none that can be read."""
    try:
        return read_record(out / SETTINGS_FILE)
    except InputError:
        return {}


def claim(out: Path, record: Mapping[str, object], files: Sequence[str], overwrite: bool) -> None:
    """Stores the settings that reproduce `out`, unless `files` there come from other settings."""
    if not overwrite and any((out / name).exists() for name in (SETTINGS_FILE, *files)):
        stored = plain(stored_settings(out))
        if stored.get("format_version") == 1:
            stored.setdefault("presets", 1)
        if key := next((key for key, value in plain(record).items() if stored.get(key) != value), None):
            raise InputError(f"{out} holds other results ({key} differs): choose another --out, or pass --overwrite")
    write_record(out / SETTINGS_FILE, {**record, "versions": library_versions()})
