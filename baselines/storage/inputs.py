"""Records the modules and files that work depends on, so that its result is reused only while they are unchanged."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numba

from baselines.storage.fingerprints import Digest, digest
from baselines.storage.origins import file_hash, is_users, is_users_file, users_modules, version_of

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
# Machine code that we or Numba have cached.
_CACHES = (".o", ".nbi", ".nbc")
# These modules list a folder on behalf of their caller.
_GO_BETWEENS = ("os", "pathlib", "glob")
_UNCERTAIN = "uncertain "
# Each module's spec, which a reload replaces, and its file's hash when that spec was first seen.
_first_seen: dict[str, tuple[object, str | None]] = {}
_listeners: list[Callable[[str], None]] = []


@dataclass
class Inputs:
    """What a piece of work depends on, besides the objects that it is given.

    Attributes:
        files: the hash of each file that it read, and of the source of each of the user's loaded modules.
        modules: the digest in memory of each of the user's modules that it imports as it runs.
        libraries: the version of each library that it imports as it runs.
        local: the state of each folder that it listed, and of each file that it missed, or wrote and read back.
            Workers need not agree on these, since other cells may be writing there.
    """

    files: dict[str, str | None] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)
    local: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Inputs":
        """Return stored inputs. Earlier releases wrote `local` as "looks", with a word before each path."""
        fields = dict(stored)
        looks = fields.pop("looks", {}).items()
        return cls(**{"local": {key.partition(" ")[2]: state for key, state in looks if state != "there"}} | fields)

    def copy(self) -> "Inputs":
        return Inputs(**dataclasses.asdict(self))

    @property
    def is_certain(self) -> bool:
        return not any(state.startswith(_UNCERTAIN) for state in self.modules.values())

    def difference(self, must_find: bool = True) -> str | None:
        """Return the name of an input that is different in this process, or None.

        Unless `must_find`, only what this process has at hand is compared, and nothing is imported.
        """
        for path, then in (self.files | self.local if must_find else self.files).items():
            if (now := _path_state(path)) != then and (must_find or now is not None):
                return path
        for name, then in self.libraries.items():
            if (now := version_of(name)) != then and (must_find or now):
                return name
        for name, then in self.modules.items():
            try:
                if (must_find or name in sys.modules) and _module_state(digest(importlib.import_module(name))) != then:
                    return name
            except Exception:
                return name
        return None

    @contextlib.contextmanager
    def watching(self, out: Path, code: Iterable[Digest | None]) -> Iterator[None]:
        """Add what the work in this block depends on. `code` has the digests of the user's objects that it runs."""
        compiled = [os.path.abspath(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
        ignored = (*_SYSTEM, *compiled, os.path.join(out, "cells", ""), os.path.join(out, "runs", ""))
        imports = {name for each in code if each for name in each.imports}
        before = users_modules()
        self._add_modules(imports)
        _install_audit_hook()
        _listeners.append(listener := functools.partial(self._add_path, ignored, time.time()))
        try:
            yield
        finally:
            _listeners.remove(listener)
            self._add_modules(imports | {name.rpartition(".")[2] for name in users_modules().keys() - before})
            # A file that the work has written counts as the work left it.
            self.local |= {path: file_hash(path) for path in self.local if not os.path.isdir(path)}

    def _add_modules(self, imports: set[str]) -> None:
        """Add the sources of all the user's modules, and the contents of those whose last name is in `imports`."""
        loaded = users_modules()
        for module in loaded.values():
            if path := vars(module).get("__file__"):
                self.files.setdefault(os.path.abspath(path), _hash_when_loaded(module, path))
        while waiting := [name for name in loaded if name.rpartition(".")[2] in imports and name not in self.modules]:
            for name in waiting:
                self.modules[name] = _module_state(found := digest(loaded[name]))
                imports |= found.imports
        self.libraries |= {name: version_of(name) for name in sorted(imports - loaded.keys()) if name in sys.modules}

    def _add_path(self, ignored: tuple[str, ...], began: float, path: str) -> None:
        if path.endswith(".pyc"):
            path = importlib.util.source_from_cache(path)
        is_known = path in self.files or path in self.local
        if is_known or not is_users_file(path) or path.startswith(ignored) or path.endswith(_CACHES):
            return
        is_older = os.path.isfile(path) and not began <= os.path.getmtime(path) <= time.time()
        states = self.files if is_older else self.local
        # Entered first, because hashing opens it too.
        states[path] = None
        states[path] = _path_state(path)


def _path_state(path: str) -> str | None:
    """Return a hash of a file's content or of a folder's names, or None if there is neither."""
    try:
        names = sorted(set(os.listdir(path)) - {"__pycache__"})
    except OSError:
        return file_hash(path)
    return hashlib.sha256(ascii(names).encode()).hexdigest()[:16]


def _module_state(found: Digest) -> str:
    return found.text if found.certain else _UNCERTAIN + found.text


def _hash_when_loaded(module: ModuleType, path: str) -> str | None:
    now = file_hash(path)
    spec, first = _first_seen.get(module.__name__, (None, None))
    if spec is None or spec is not module.__spec__:
        _first_seen[module.__name__] = module.__spec__, now
        return now
    if now not in (first, None):
        warnings.warn(
            f"{path} has changed since this process imported it, so its old code is in use: restart Python",
            stacklevel=2,
        )
    return now and first


@functools.cache
def _install_audit_hook() -> None:
    """Tell the listeners of each path that is read. The hook cannot be removed, and is idle without listeners."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if not _listeners or event not in ("open", "os.listdir", "os.scandir"):
            return
        reads = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_CREAT)
        if reads or (event != "open" and _acts_for_user(sys._getframe().f_back)):
            with contextlib.suppress(OSError, TypeError, ValueError):
                _listeners[-1](os.path.abspath(os.fsdecode("." if arguments[0] is None else arguments[0])))

    sys.addaudithook(hook)


def _acts_for_user(frame: FrameType | None) -> bool:
    """Return whether the user's code asked for a listing. Imports and loggers list folders that change all the time."""
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
    return frame is not None and is_users(frame.f_globals)
