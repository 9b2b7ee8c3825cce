"""Stored files: written whole or not at all, and marked with their format's version."""

import contextlib
import csv
import importlib.metadata
import io
import json
import math
import os
import platform
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from delay_gym import InputError
from delay_gym.plants import plain_matrices
from delay_gym.settings.traces import LatencyTrace, parse_trace
from delay_gym.text_files import read_text

FORMAT_VERSION = 2
# A longer latency log is stored beside the record that names it.
_MOST_INLINE_PROBES = 10_000
_LIBRARIES = ("delay-gym", "gymnasium", "numba", "numpy", "pytorch-optimizer", "scipy", "stable-baselines3", "torch")


def write_whole(path: Path, content: str | bytes) -> None:
    """Write a file so that a reader, or a crash, finds either the old content or the new."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if draft.exists():
            draft.unlink()


def plain(value: object) -> Any:
    """Return the value as strict JSON: infinity becomes "inf", NaN null, and a Python object its description."""
    if isinstance(value, LatencyTrace):
        if len(value.array) <= _MOST_INLINE_PROBES:
            return value.to_dict()
        return {"stored": f"latency-{value.digest}.npz", "start": value.start, "interval": value.interval}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, str | float | int | None | Path):
        return str(value) if isinstance(value, Path) else value
    return plain_matrices(value) or f"<{getattr(value, '__qualname__', type(value).__name__)}, a Python object>"


def write_record(path: Path, record: Mapping[str, object]) -> None:
    settings = record.get("settings")
    if isinstance(settings, Mapping) and isinstance(trace := settings.get("latency_trace"), LatencyTrace):
        _store_trace(path.parent, trace)
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **plain(record)}, indent=1) + "\n")


def read_record(path: Path, required: Iterable[str] = ()) -> dict[str, Any]:
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    if not isinstance(record, dict) or (missing := [key for key in ("format_version", *required) if key not in record]):
        lacking = ", ".join(missing) if isinstance(record, dict) else "its keys"
        raise InputError(f"{path} is damaged: it lacks {lacking}")
    check_version(path, record["format_version"])
    return record | ({"settings": with_stored_trace(path, record["settings"])} if "settings" in record else {})


def _store_trace(folder: Path, trace: LatencyTrace) -> None:
    """Store a long latency log in the folder. A staging folder, or a run of a sweep, links to the copy above it."""
    name = plain(trace).get("stored")
    if name is None or zipfile.is_zipfile(folder / name):
        return
    for copy in filter(zipfile.is_zipfile, (folder.parent / name, folder.parent.parent / name)):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return os.link(copy, folder / name)
    archive = io.BytesIO()
    np.savez(archive, delays=trace.array, **({"times": trace.times} if len(trace.times) and not trace.interval else {}))  # type: ignore[arg-type]
    write_whole(folder / name, archive.getvalue())


def with_stored_trace(path: Path, settings: Any) -> Any:
    """Return the settings of the record at `path`, with the long latency log that lies beside it filled in."""
    trace = settings.get("latency_trace") if isinstance(settings, dict) else None
    if not (isinstance(trace, dict) and "stored" in trace):
        return settings
    file = path.parent / Path(str(trace["stored"])).name
    keys = {key: value for key, value in trace.items() if key != "stored" and value is not None}
    try:
        with np.load(file, allow_pickle=False) as arrays:
            keys |= dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} needs the latency log {file}, which cannot be read: {error}") from error
    return settings | {"latency_trace": parse_trace(keys)}


def check_version(path: Path, version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        advice = f"this release reads up to {FORMAT_VERSION}: upgrade delay-gym"
        raise InputError(f"{path} has format_version {version!r}; {advice}")


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_whole(path, text.getvalue())


def _cell(value: object) -> object:
    value = plain(value)
    if isinstance(value, dict | list):
        return json.dumps(value)
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value


def timestamp() -> str:
    """Return the present time as it is stored: in UTC, in the form that `datetime.fromisoformat` reads."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
