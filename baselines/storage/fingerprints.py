"""A digest of what a user's objects are now, in memory, and of all that their code reads.

It goes by the loaded code and not by files, so it sees an edited import, a changed data file that was read at import,
and a worker that still holds an old copy.
"""

import dataclasses
import dis
import functools
import hashlib
import importlib.metadata
import itertools
import sys
import sysconfig
import types
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

import delay_gym
from delay_gym import Plant
from delay_gym.compiling.functions import RowFunction
from delay_gym.settings.references import UserSignal
from delay_gym.settings.traces import LatencyTrace

_PLAIN = (int, float, complex, str, bytes, bool, type(None), range, slice, np.generic, PurePath)
# Code that uses one of these may read what is not in memory.
_READS_FILES = {"open", "load", "loadtxt", "genfromtxt", "loadmat", "read_csv", "read_text"}
_READS_OUTSIDE = _READS_FILES | {"environ", "getenv", "eval"}
_PACKAGES = Path(delay_gym.__file__).parent, Path(__file__).parent.parent
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
_MOST_OBJECTS = 100_000


@dataclass(frozen=True)
class Digest:
    text: str
    certain: bool


def digest(value: object) -> Digest:
    walk = _Walk()
    walk.add(value, frozenset())
    return Digest(walk.hash.hexdigest()[:16], walk.certain)


@functools.cache
def own_code() -> str:
    """Changes with any of our sources, so that a corrected result is never taken from a cache."""
    paths = [path for package in _PACKAGES for path in sorted(package.rglob("*.py"))]
    sources = (path.read_bytes() for path in paths if path.parent.name not in ("cli", "reporting", "studies"))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _is_users(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if file is None:
        return module == "__main__" or module not in sys.modules
    is_ours = str(module).partition(".")[0] in ("delay_gym", "baselines")
    return not (is_ours or file.startswith(_INSTALLED) or "site-packages" in file)


@functools.cache
def _version(module: str) -> str:
    try:
        return importlib.metadata.version(module.partition(".")[0])
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return ""


def _codes(code: types.CodeType) -> list[types.CodeType]:
    return [code, *(inner for each in code.co_consts if isinstance(each, types.CodeType) for inner in _codes(each))]


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.certain = True
        self._seen: dict[tuple[int, frozenset[str]], object] = {}

    def add(self, value: Any, names: frozenset[str]) -> None:
        """`names` are the attributes that the code which reached `value` may look up."""
        if isinstance(value, (*_PLAIN, LatencyTrace)):
            return self.hash.update(repr(value).encode() + b";")
        key = id(value), names if isinstance(value, types.ModuleType) else frozenset()
        if key in self._seen and not isinstance(value, tuple | frozenset):
            return self.hash.update(b"again;")
        self._seen[key] = value
        if len(self._seen) > _MOST_OBJECTS:
            self.certain = False
            return None
        for part in (type(value).__name__, *self._parts(value, names)):
            self.add(part, names)
        return None

    def _parts(self, value: Any, names: frozenset[str]) -> list[object]:
        if isinstance(value, Plant | RowFunction):
            return [value.definition()]
        if isinstance(value, UserSignal):
            return [value.compiled]
        if isinstance(value, np.ndarray):
            return [value.shape, value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, Mapping):
            return [part for pair in value.items() for part in pair]
        if isinstance(value, list | tuple | set | frozenset):
            return list(value) if isinstance(value, list | tuple) else [*sorted(map(repr, value))]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property | staticmethod | classmethod):
            return [getattr(value, "fget", None) or value.__wrapped__]  # type: ignore[union-attr]
        if isinstance(value, types.ModuleType):
            used = {name: vars(value)[name] for name in sorted(names) if name in vars(value)}
            return [used] if _is_users(value.__name__) else [value.__name__, _version(value.__name__)]
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | np.ufunc)
        if is_code or hasattr(value, "__wrapped__"):
            return self._definition(value)
        if dataclasses.is_dataclass(value) and not _is_users(type(value).__module__):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
        self.certain &= hasattr(value, "__dict__") or bool(slots)
        return [type(value), getattr(value, "__dict__", None), [getattr(value, name, None) for name in slots]]

    def _definition(self, value: Any) -> list[object]:
        module = getattr(value, "__module__", None) or "builtins"
        if not _is_users(module):
            return [module, getattr(value, "__qualname__", getattr(value, "__name__", "")), _version(module)]
        if isinstance(value, type):
            members = vars(value).items()
            own = {name: each for name, each in members if callable(each) or not name.startswith(("__", "_abc"))}
            own = {name: each for name, each in own.items() if not isinstance(each, types.MemberDescriptorType)}
            return [value.__bases__, own]
        if not isinstance(value, types.FunctionType):
            return [value.__wrapped__]
        codes = _codes(value.__code__)
        names = frozenset(name for code in codes for name in code.co_names)
        steps = [step for code in codes for step in dis.get_instructions(code)]
        self.certain &= names.isdisjoint(_READS_OUTSIDE)
        imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        self.certain &= not any(map(_is_users, imported))
        read = {name: value.__globals__[name] for name in sorted(names) if name in value.__globals__}
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        read |= {name: cell.cell_contents for name, cell in cells}
        # What the code itself counts or collects is its output.
        written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        written |= {
            step.argval
            for step, after in itertools.pairwise(steps)
            if after.argval in ("append", "add") and step.opname.startswith("LOAD")
        }
        constants = [[each for each in code.co_consts if not isinstance(each, types.CodeType)] for code in codes]
        self.add([[code.co_code, code.co_names] for code in codes], names)
        read = {name: each for name, each in read.items() if name not in written or isinstance(each, types.ModuleType)}
        self.add([constants, value.__defaults__, value.__kwdefaults__, read], names)
        return []
