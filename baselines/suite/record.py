"""A suite's results as one file. Every suite folder has one, and our reference results ship in the same form."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from baselines.scoring.results import Result
from baselines.scoring.standings import Entry, Style
from baselines.storage.files import FORMAT_VERSION, check_version, plain, write_whole
from baselines.yardsticks.yardstick import Yardstick
from delay_gym import InputError
from delay_gym.values import Array

RECORD_FILE = "scores.npz"
# Only plots, and searches for a yardstick, need these fields of a result.
_BULKY = ("per_episode", "trace", "sensitivity", "packed_path")
# An agent has many runs, so only these of its arrays are kept.
_ESSENTIAL = ("seed", "cost", "diverged")


@dataclass(frozen=True)
class Record:
    """What one run of a suite found. Each entry's `reference` is the yardstick that it is scored against."""

    version: int
    episodes: int
    # By task, its `Suite.definition` at the time.
    definitions: Mapping[str, Mapping[str, Any]]
    # By task and label.
    entries: Mapping[str, Mapping[str, Entry]]
    # By label, in the order in which the policies were named.
    styles: Mapping[str, Style | None]
    # Why it is not citable.
    shortcut: str | None
    # The command that made it, or nothing for a folder of a release that did not store one.
    command: str
    versions: Mapping[str, str]

    def first(self, episodes: int) -> "Record":
        """Return the record of only its first episodes."""

        def cut(entry: Entry) -> Entry:
            results = [
                replace(each, per_episode={name: array[:episodes] for name, array in each.per_episode.items()})
                for each in entry.results
            ]
            costs = entry.reference.costs
            reference = entry.reference if costs is None else replace(entry.reference, costs=costs[:episodes])
            return replace(entry, results=results, reference=reference)

        entries = {task: {label: cut(each) for label, each in row.items()} for task, row in self.entries.items()}
        return replace(self, episodes=min(episodes, self.episodes), entries=entries)

    def write(self, path: Path) -> None:
        """Write NumPy's archive: the JSON `record`, and the arrays that it names. Equal arrays are stored once."""
        arrays: dict[str, Any] = {}

        def stored(array: Array) -> str:
            name = hashlib.sha256(array.dtype.str.encode() + array.tobytes()).hexdigest()[:12]
            arrays[name] = array
            return name

        def of_result(result: Result, is_whole: bool) -> dict[str, object]:
            kept = {name: each for name, each in result.per_episode.items() if is_whole or name in _ESSENTIAL}
            scalars = {name: value for name, value in asdict(result).items() if name not in _BULKY}
            return scalars | {"per_episode": {name: stored(_compact(each)) for name, each in kept.items()}}

        def of_entry(entry: Entry) -> dict[str, object]:
            costs = entry.reference.costs
            return vars(entry) | {
                "results": [of_result(each, entry.is_controller) for each in entry.results],
                "reference": vars(entry.reference) | {"costs": None if costs is None else stored(costs)},
            }

        entries = {task: {label: of_entry(each) for label, each in row.items()} for task, row in self.entries.items()}
        text = json.dumps(plain({"format_version": FORMAT_VERSION, **vars(self), "entries": entries}))
        archive = io.BytesIO()
        np.savez_compressed(archive, record=np.array(text.encode()), **arrays)
        write_whole(path, archive.getvalue())

    @classmethod
    def read(cls, path: Path) -> "Record":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            record = json.loads(arrays["record"].item())
            check_version(path, record.pop("format_version"))
            record["entries"] = {
                task: {label: _entry(each, arrays) for label, each in row.items()}
                for task, row in record["entries"].items()
            }
            record["styles"] = {label: style and Style(*style) for label, style in record["styles"].items()}
            return cls(**record)
        except InputError:
            raise
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} cannot be read as a suite's results: {error!r}") from error


def _compact(array: Array) -> Array:
    """Return floats in single precision, unless that cannot hold one of them."""
    with np.errstate(over="ignore"):
        single = array.astype(np.float32)
    return single if array.dtype.kind == "f" and np.allclose(single, array, 1e-7, 0, equal_nan=True) else array


def _entry(stored: Mapping[str, Any], arrays: Mapping[str, Array]) -> Entry:
    def array(name: str) -> Array:
        return arrays[name].astype(float) if arrays[name].dtype.kind == "f" else arrays[name]

    # A field that is newer than the file has its default.
    defaults = vars(Result(per_episode={}))
    results = [
        replace(
            Result.from_record(defaults | each | {"per_episode": {}}),
            per_episode={key: array(name) for key, name in each["per_episode"].items()},
        )
        for each in stored["results"]
    ]
    yardstick = stored["reference"]
    reference = Yardstick(**yardstick | {"costs": yardstick["costs"] and array(yardstick["costs"])})
    return Entry(**{**stored, "results": results, "reference": reference})
