"""A digest of a user's object as it is now, in memory: all that a pickle of it would hold, and the code itself.

A function of the user's counts with its closure, the globals that it names and the file that it is from. A library
counts by its version. What cannot be pickled makes the digest uncertain. `inputs.py` adds what work reads as it runs.
"""

import copyreg
import dis
import functools
import hashlib
import os
import pickle
import sys
import types
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.storage.origins import file_hash, is_users, version_of
from delay_gym import Plant, Settings
from delay_gym.compiling.functions import RowFunction
from delay_gym.settings.references import UserSignal
from delay_gym.settings.traces import LatencyTrace

_PLAIN = (int, float, complex, str, bytes, bool, type(None), type(...), LatencyTrace)
# Code that uses one of these can reach a variable without naming it.
_BY_ANY_NAME = {"getattr", "vars", "globals", "eval", "exec", "__dict__"}
_MOST_OBJECTS = 1_000_000


@dataclass(frozen=True)
class Digest:
    """A hash of an object. `imports` has each part of each name that the user's functions in it import as they run."""

    text: str
    certain: bool
    imports: frozenset[str] = field(default=frozenset(), compare=False, repr=False)


def digest(value: object) -> Digest:
    contents = _Contents()
    try:
        contents.add(value)
        contents.add_variables_of_modules(every=isinstance(value, types.ModuleType))
    except RecursionError:
        return Digest("too deep", False)
    return Digest(contents.hash.hexdigest()[:16], contents.certain, frozenset(contents.imports))


class _Contents:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.certain = True
        self.imports: set[str] = set()
        # Each object is kept, so that no other gets its id.
        self._seen: dict[int, tuple[int, object]] = {}
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()

    def add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self.hash.update(f"{value!r};".encode(errors="backslashreplace"))
        elif id(value) in self._seen:
            self.hash.update(f"object {self._seen[id(value)][0]};".encode())
        elif len(self._seen) > _MOST_OBJECTS:
            self.certain = False
        else:
            # Whether equal values that cannot change are one object differs from process to process.
            if not isinstance(value, tuple | frozenset | np.dtype | np.generic | types.CodeType | types.MethodType):
                self._seen[id(value)] = len(self._seen), value
            parts = self._parts(value)
            for part in (type(value).__name__, len(parts), *parts):
                self.add(part)

    def add_variables_of_modules(self, every: bool) -> None:
        """Add each variable of the user's modules that any of the code names. It may lead to more code."""
        done: set[tuple[str, str]] = set()
        while waiting := [
            (module, name)
            for module in self._modules
            for name in _named(vars(module), self._names, every and module is self._modules[0])
            if (module.__name__, name) not in done
        ]:
            for module, name in waiting:
                done.add((module.__name__, name))
                self.add((module.__name__, name, vars(module)[name]))

    def _parts(self, value: Any) -> list[object]:
        if type(value) in (tuple, list):
            return list(value)
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, getattr(sys.modules.get("control"), "InputOutputSystem", ())):
            # Its name counts the systems that the process has made.
            return [type(value), {name: each for name, each in vars(value).items() if name != "name"}]
        if isinstance(value, Plant):
            return value.definition()
        if isinstance(value, RowFunction):
            return [value.origin, value.definition()]
        if isinstance(value, Settings):
            return [value.compact(), value.plant, value.reference, value.nominal.get("plant")]
        if isinstance(value, UserSignal):
            return [value.compiled]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).digest()]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            # Its pickle holds an address.
            return [str(value.dtype), value.requires_grad, value.detach().cpu().to_dense().cdouble().numpy()]
        if isinstance(value, types.ModuleType | types.FunctionType | types.CodeType | type):
            return self._code(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "fset", "func")]
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
            # What a cache holds may have come from anywhere.
            if hasattr(value, "cache_info") and is_users(getattr(value.__wrapped__, "__globals__", vars(sys))):
                self.certain &= not value.cache_info().currsize
            return [type(value), value.__wrapped__]
        return self._pickled(value)

    def _pickled(self, value: Any) -> list[object]:
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            parts = reduce(value) if reduce else value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            self.certain = False
            return []
        if isinstance(parts, str):
            return _of_library(getattr(value, "__module__", None) or type(value).__module__, parts)
        return [*parts[:3], *(list(items or ()) for items in parts[3:5])]

    def _code(self, value: Any) -> list[object]:
        if isinstance(value, types.CodeType):
            words = [*value.co_names, *(each for each in value.co_consts if isinstance(each, str))]
            self._names.update(words)
            self.imports.update(part for name in _imported_by(value) for part in name.split("."))
            from_shell = [(word, os.environ[word]) for word in words if word.isidentifier() and word in os.environ]
            return [
                value.co_code,
                value.co_exceptiontable,
                value.co_names,
                value.co_varnames,
                value.co_consts,
                *from_shell,
            ]
        if isinstance(value, types.ModuleType):
            if not is_users(vars(value)):
                return _of_library(value.__name__, "")
            self._modules.append(value)
            return [value.__name__, _source(vars(value))]
        if isinstance(value, type):
            # In a worker, the script's name is that of the worker's own program.
            module = None if value.__module__ == "__main__" else sys.modules.get(value.__module__)
            if module is not None and not is_users(vars(module)):
                return _of_library(value.__module__, value.__qualname__)
            members = [pair for pair in vars(value).items() if not isinstance(pair[1], types.MemberDescriptorType)]
            own = [(name, each) for name, each in members if callable(each) or not name.startswith(("__", "_abc"))]
            return [value.__name__, value.__bases__, *sorted(own, key=lambda pair: pair[0])]
        held = [[_content(cell) for cell in value.__closure__ or ()], value.__defaults__, value.__kwdefaults__]
        if not is_users(value.__globals__):
            name = _of_library(value.__globals__["__name__"], value.__code__.co_qualname)
            # One that a library has made, such as a decorator's, holds what it was given.
            return name + held * ("<locals>" in value.__code__.co_qualname)
        read = [(name, value.__globals__[name]) for name in _named(value.__globals__, _names_in(value.__code__))]
        return [value.__code__, _source(value.__globals__), *held, vars(value), *read]


def _of_library(module: str, name: str) -> list[object]:
    return [module, name, version_of(module.partition(".")[0])]


def _source(namespace: Mapping[str, Any]) -> str | None:
    """Return the hash of a module's file, since importing it may do more than define variables. A script has none."""
    return None if namespace.get("__name__") == "__main__" else file_hash(namespace.get("__file__"))


def _imported_by(code: types.CodeType) -> list[str]:
    names = [each.argval for each in dis.get_instructions(code) if each.opname in ("IMPORT_NAME", "IMPORT_FROM")]
    if "import_module" in code.co_names or "__import__" in code.co_names:
        names += [each for each in code.co_consts if isinstance(each, str)]
    return names


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _named(namespace: Mapping[str, Any], names: set[str], every: bool = False) -> list[str]:
    is_script = namespace.get("__name__") == "__main__"
    every = every or not names.isdisjoint({"globals", "eval", "exec"} if is_script else _BY_ANY_NAME)
    return sorted(name for name in namespace if (every or name in names) and not name.startswith("__"))


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None
