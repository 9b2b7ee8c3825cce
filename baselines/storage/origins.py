"""Tells the user's code, which may change at any time, from a library's, which has a version."""

import functools
import hashlib
import importlib.metadata
import os
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import delay_gym

_PACKAGES = Path(delay_gym.__file__).parent, Path(__file__).parent.parent
_INSTALLED = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
_NOT_USERS = tuple(os.path.join(str(folder), "") for folder in (*_INSTALLED, Path(sys.base_prefix, "DLLs"), *_PACKAGES))
# The running script, and what older versions of torch generate in a new temporary folder in every process.
_NOT_MODULES = ("__main__", "__mp_main__", "_remote_module_")


def is_users_file(path: str) -> bool:
    return not (path.startswith(_NOT_USERS) or "site-packages" in path or "dist-packages" in path)


def is_users(namespace: Mapping[str, Any]) -> bool:
    """Return whether a module's variables, or a function's globals, are the user's."""
    if isinstance(file := namespace.get("__file__"), str):
        return is_users_file(file)
    if folders := list(namespace.get("__path__") or ()):
        return any(is_users_file(os.path.join(folder, "")) for folder in folders)
    # A built-in module has a spec. What was typed at a prompt has none.
    return namespace.get("__spec__") is None


def users_modules() -> dict[str, ModuleType]:
    """Return the user's loaded modules by name. The running script is not among them."""
    # Asking a lazily loaded module for an attribute would load it.
    loaded = {name: each for name, each in sys.modules.copy().items() if type(each) is ModuleType}
    return {
        name: module
        for name, module in loaded.items()
        if not name.startswith(_NOT_MODULES)
        and not vars(module).keys().isdisjoint(("__file__", "__path__"))
        and is_users(vars(module))
    }


def file_hash(path: str | None) -> str | None:
    """Return a hash of the file's content, or None if it cannot be read."""
    try:
        with open(path or "", "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


@functools.cache
def own_code() -> str:
    """Return a hash of our sources, so that a corrected result is never taken from a cache."""
    paths = [path for package in _PACKAGES for path in sorted(package.rglob("*.py"))]
    # These only ask for results, or show them.
    spared = [_PACKAGES[1] / name for name in ("cli", "reporting", "paper")]
    sources = (path.read_bytes() for path in paths if path.parent not in spared)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


@functools.cache
def version_of(package: str) -> str:
    """Return the version of the library that is imported by this name, or "" for Python's own and for ours."""
    if package in (*sys.stdlib_module_names, *(folder.name for folder in _PACKAGES)):
        return ""
    try:
        found = [importlib.metadata.distribution(package)]
    except (importlib.metadata.PackageNotFoundError, ValueError):
        found = [importlib.metadata.distribution(name) for name in sorted(set(_distributions().get(package, ())))]
    return " ".join(map(_version, found))


def _version(distribution: importlib.metadata.Distribution) -> str:
    if not distribution.read_text("direct_url.json"):
        return distribution.version
    # What is installed from a folder or a repository changes while its version stays.
    sources = [f"{file}{file.hash.value}" for file in distribution.files or () if file.hash and file.suffix == ".py"]
    return f"{distribution.version}+{hashlib.sha256(''.join(sorted(sources)).encode()).hexdigest()[:12]}"


_distributions = functools.cache(importlib.metadata.packages_distributions)
