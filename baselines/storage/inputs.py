"""What work really imports and opens as it runs, so that its result is reused only while all that is unchanged."""

import builtins
import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

from baselines.storage.fingerprints import digest
from baselines.storage.looks import answer, is_asked_by_user, telling_of_probes
from baselines.storage.origins import file_hash, is_users, is_users_file, version_of

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
# Machine code that we or Numba have cached.
_CACHES = (".o", ".nbi", ".nbc")
_UNCERTAIN = "uncertain "
# The file's hash when each module was first seen, by its spec, which a reload replaces.
_first_seen: dict[str, tuple[object, str | None]] = {}
_watches: list["_FileWatch"] = []


@dataclass
class Inputs:
    """The hashes of files, the digests of the user's modules as the work found them, and libraries' versions.

    `looks` has the answers to what else it asked about files: see `looks.py`.
    """

    files: dict[str, str | None] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)
    looks: dict[str, str | None] = field(default_factory=dict)

    def copy(self) -> "Inputs":
        return Inputs(**dataclasses.asdict(self))

    @contextlib.contextmanager
    def watching(self, out: Path) -> Iterator[None]:
        """Adds what is imported, opened and looked for meanwhile, but for our own files in `out`."""
        _listen()
        watch = _FileWatch(self, out)
        # Python tells of files that are opened, but not of importing a module that it has loaded before.
        statement = builtins.__import__
        function = importlib.import_module

        def by_statement(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
            module = statement(name, globals, locals, fromlist, level)
            if globals and is_users(globals):
                whole = module.__name__ if fromlist else name
                self._imported(whole, *(f"{whole}.{each}" for each in fromlist or ()))
            return module

        def by_function(name: str, package: str | None = None) -> ModuleType:
            module = function(name, package)
            if is_users(sys._getframe(1).f_globals):
                self._imported(module.__name__)
            return module

        with contextlib.ExitStack() as cleanup:
            cleanup.callback(watch.settle)
            _watches.append(watch)
            cleanup.callback(_watches.pop)
            cleanup.enter_context(telling_of_probes(functools.partial(watch.looked, "presence")))
            cleanup.enter_context(mock.patch("importlib.import_module", by_function))
            cleanup.enter_context(mock.patch("builtins.__import__", by_statement))
            yield

    def _imported(self, *names: str) -> None:
        for name in names:
            module = sys.modules.get(name)
            if module is None or name in self.modules or name == "__main__":
                continue
            if not is_users(vars(module)):
                package = name.partition(".")[0]
                self.libraries[package] = version_of(package)
            elif not getattr(module.__spec__, "_initializing", False):
                self.modules[name] = _state(module)
                _warn_if_edited(module)

    @property
    def is_certain(self) -> bool:
        return not any(state.startswith(_UNCERTAIN) for state in self.modules.values())

    def difference(self, must_find: bool = True) -> str | None:
        """The first that is otherwise in this process. Unless `must_find`, those that it lacks are passed over."""
        for path, then in self.files.items():
            if (now := file_hash(path)) != then and (must_find or now is not None):
                return path
        # Another machine has other folders, and other cells may be writing to them.
        for look, then in self.looks.items() if must_find else ():
            if answer(look) != then:
                return look
        for name, then in self.libraries.items():
            if (now := version_of(name)) != then and (must_find or now):
                return name
        with _imports_forgotten():
            for name, then in self.modules.items():
                try:
                    module = importlib.import_module(name)
                except Exception:
                    module = None
                if must_find if module is None else _state(module) != then:
                    return name
        return None


class _FileWatch:
    """Enters what one piece of work reads into `inputs`."""

    def __init__(self, inputs: Inputs, out: Path) -> None:
        self._files = inputs.files
        self._looks = inputs.looks
        self._began = time.time()
        self._ignored = (*_SYSTEM, os.path.join(out, "cells", ""), os.path.join(out, "runs", ""))

    def opened(self, path: str) -> None:
        if path.endswith(".pyc"):
            path = importlib.util.source_from_cache(path)
        if path in self._files or not self._matters(path):
            return
        if not os.path.exists(path):
            self.looked("presence", path)
        elif os.path.isfile(path) and not self._began <= os.path.getmtime(path) <= time.time():
            # Entered first, because hashing opens it too.
            self._files[path] = None
            self._files[path] = file_hash(path)
        elif f"presence {path}" in self._looks:
            # What the work has written itself, such as a checkpoint, is no input. But what it looked for first is a
            # cache, which the next run will take as it finds it.
            self._looks.setdefault(f"content {path}", None)

    def looked(self, kind: str, path: str) -> None:
        if (look := f"{kind} {path}") not in self._looks and self._matters(path):
            self._looks[look] = answer(look)

    def settle(self) -> None:
        """What the work has made or removed itself, such as a folder for its logs, is no change."""
        for look in self._looks:
            if (now := answer(look)) is None or not look.startswith("listing"):
                self._looks[look] = now

    def _matters(self, path: str) -> bool:
        return is_users_file(path) and not (path.startswith(self._ignored) or path.endswith(_CACHES))


def _state(module: ModuleType) -> str:
    found = digest(module)
    return found.text if found.certain else _UNCERTAIN + found.text


def _warn_if_edited(module: ModuleType) -> None:
    now = file_hash(path := getattr(module, "__file__", None))
    spec, first = _first_seen.get(module.__name__, (None, None))
    if spec is None or spec is not module.__spec__:
        _first_seen[module.__name__] = module.__spec__, now
    elif first != now:
        warnings.warn(
            f"{path} has changed since this process imported it, so its old code ran: restart Python", stacklevel=2
        )


@contextlib.contextmanager
def _imports_forgotten() -> Iterator[None]:
    """A mere check must not leave this process with a copy of the user's modules, which would grow old."""
    before = set(sys.modules)
    try:
        yield
    finally:
        for name in sys.modules.keys() - before:
            if is_users(namespace := getattr(sys.modules[name], "__dict__", {})) and namespace.get("__spec__"):
                parent, _, child = name.rpartition(".")
                del sys.modules[name]
                getattr(sys.modules.get(parent), "__dict__", {}).pop(child, None)


@functools.cache
def _listen() -> None:
    """Once, since an audit hook cannot be removed."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watches:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
                with contextlib.suppress(OSError, ValueError):
                    _watches[-1].opened(os.path.abspath(os.fsdecode(path)))
        elif event in ("os.listdir", "os.scandir") and _watches and is_asked_by_user():
            with contextlib.suppress(OSError, TypeError, ValueError):
                _watches[-1].looked("listing", os.path.abspath(os.fsdecode(arguments[0] or ".")))

    sys.addaudithook(hook)
