"""Tells quickly that nothing which a function reads has changed. In any doubt it says that something has."""

import builtins
import dis
import functools
import math
import types
from collections.abc import Callable

import numpy as np

_IMMUTABLE = (int, float, complex, str, bytes, bool, type(None), range, slice, np.number, np.bool_, np.ufunc)
_PURE_BUILTINS = {
    "abs",
    "enumerate",
    "float",
    "int",
    "len",
    "list",
    "max",
    "min",
    "pow",
    "range",
    "sum",
    "tuple",
    "zip",
}
_MOST_CHECKS = 200


@functools.lru_cache(maxsize=1024)
def global_names(code: types.CodeType) -> frozenset[str] | None:
    """The globals that the code reads. None if it writes one, or imports."""
    instructions = list(dis.get_instructions(code))
    inner = [global_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    if None in inner or any(each.opname in ("STORE_GLOBAL", "DELETE_GLOBAL", "IMPORT_NAME") for each in instructions):
        return None
    own = frozenset(each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    return own.union(*filter(None, inner))


class Watch:
    """Follows globals, closures and defaults through functions, containers and arrays, but into no other object."""

    def __init__(self, function: object) -> None:
        self._checks: list[Callable[[], bool]] = []
        self._visited: set[int] = set()
        self.blind = not self._follow(function)
        if self.blind:
            self._checks = [lambda: False]

    def unchanged(self) -> bool:
        for check in self._checks:  # noqa: SIM110 - twice as fast as all(), on every step
            if not check():
                return False
        return True

    def _follow(self, value: object) -> bool:
        if isinstance(value, _IMMUTABLE) or value is np or value is math or id(value) in self._visited:
            return True
        self._visited.add(id(value))
        if len(self._checks) > _MOST_CHECKS:
            return False
        if type(value) is tuple:
            return all(map(self._follow, value))
        if type(value) is list or type(value) is dict:
            entries = (lambda: [*value, *value.values()]) if isinstance(value, dict) else value.copy
            before = entries()
            identities = list(map(id, before))
            self._checks.append(lambda: list(map(id, entries())) == identities and before is not None)
            return all(map(self._follow, before))
        if type(value) is np.ndarray and value.dtype.kind in "fiub":
            content = value.shape, value.tobytes()
            self._checks.append(lambda: (value.shape, value.tobytes()) == content)
            return True
        if isinstance(value, types.BuiltinFunctionType) and value.__module__ == "math":
            return True
        return isinstance(value, types.FunctionType) and self._follow_function(value)

    def _follow_function(self, function: types.FunctionType) -> bool:
        code = function.__code__
        defaults = function.__defaults__
        scope = function.__globals__
        if (names := global_names(code)) is None or vars(function) or "random" in code.co_names:
            return False
        self._checks.append(lambda: function.__code__ is code and function.__defaults__ is defaults)
        for name in names:
            if name not in scope and not (name in _PURE_BUILTINS and hasattr(builtins, name)):
                return False
            self._same(functools.partial(scope.get, name))
        for cell in function.__closure__ or ():
            self._same(functools.partial(getattr, cell, "cell_contents"))
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        return all(map(self._follow, [*map(scope.get, names), *enclosed, defaults, function.__kwdefaults__]))

    def _same(self, read: Callable[[], object]) -> None:
        before = read()
        self._checks.append(lambda: read() is before)
