"""Settings files."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from baselines.cli.options import OPTIONS
from baselines.storage.files import check_version, with_stored_trace
from delay_gym import InputError, values
from delay_gym.settings import NAMES
from delay_gym.text_files import read_text

# Keys of a file that are not settings. `options` is the table of what --option gives one at a time.
_KEYS = (*(key for key in OPTIONS if key not in ("option", "overwrite")), "options", "agent", "presets")
_RECORD_KEYS = ("format_version", "command", "versions", "outputs", "settings")


def read_config(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the file's settings, and its other keys. Settings stand at the top level or in a table `settings`."""
    content = _load(path)
    try:
        entries = values.known_keys("key", _with_underscores(content), [*NAMES, *_KEYS, *_RECORD_KEYS])
        settings = values.known_keys("setting", _with_underscores(entries.get("settings", {})), NAMES)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if "format_version" in entries:
        check_version(path, entries["format_version"])
        if "versions" in entries:
            # A run's settings did not name its presets, while those were as many as the formats.
            entries.setdefault("presets", entries["format_version"])
    if both := sorted(settings.keys() & entries.keys()):
        raise InputError(f"{path}: {both[0]} is given twice, at the top level and under settings")
    settings |= {key: entries[key] for key in NAMES if key in entries}
    settings = {key: _with_nones(value) for key, value in settings.items()}
    if isinstance(trace := settings.get("latency_trace"), str):
        settings["latency_trace"] = {"path": trace}
    for name in ("latency_trace", "reference"):
        if isinstance(keys := settings.get(name), dict) and isinstance(keys.get("path"), str):
            settings[name] = keys | {"path": path.parent / Path(keys["path"]).expanduser()}
    return with_stored_trace(path, settings), {key: entries[key] for key in _KEYS if entries.get(key) is not None}


def _with_nones(value: Any) -> Any:
    """Return a setting with None for each word "none", since TOML has no null."""
    if isinstance(value, list):
        return [_with_nones(each) for each in value]
    if isinstance(value, dict):
        # Other keys may hold a name from the user's files.
        return value | {key: _with_nones(value[key]) for key in ("per_output", "delays") if key in value}
    return None if isinstance(value, str) and value.lower() == "none" else value


def _with_underscores(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    return _without_repeats([(key.replace("-", "_"), value) for key, value in table.items()])


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key} is given twice")
        table[key] = value
    return table


def _load(path: Path) -> Any:
    text = read_text(path)
    if path.suffix.lower() in (".yaml", ".yml"):
        raise InputError(f"{path}: YAML is not read; write the settings as TOML or JSON")
    is_json = path.suffix.lower() == ".json" or (path.suffix.lower() != ".toml" and re.match(r"\s*\{", text))
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from error
