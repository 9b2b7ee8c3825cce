"""Stored files: written whole or not at all, and marked with their format's version."""

import csv
import importlib.metadata
import io
import json
import math
import os
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from delay_gym import InputError
from delay_gym.text_files import read_text

FORMAT_VERSION = 1
_LIBRARIES = ("delay-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def write_whole(path: Path, content: str | bytes) -> None:
    """A reader, or a crash, finds either the old file or the new one."""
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


def plain(value: Any) -> Any:
    """Strict JSON values: infinity becomes the text "inf", and NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **plain(record)}, indent=1) + "\n")


def read_record(path: Path, required: Iterable[str] = ()) -> dict[str, Any]:
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    if not isinstance(record, dict) or (missing := [key for key in ("format_version", *required) if key not in record]):
        raise InputError(
            f"{path} is damaged: it lacks {', '.join(missing) if isinstance(record, dict) else 'its keys'}"
        )
    check_version(path, record.pop("format_version"))
    return record


def check_version(path: Path, version: Any) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}; this release reads {FORMAT_VERSION}: upgrade delay-gym"
        )


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_whole(path, text.getvalue())


def _cell(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, dict | list):
        return json.dumps(value)
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions
