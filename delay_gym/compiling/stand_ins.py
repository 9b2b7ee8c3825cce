"""A copy of a function in which `math.sin`, `np.zeros`, `float`, `min` and the like accept symbols."""

import builtins
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from delay_gym.compiling.symbols import FUNCTIONS, RULES, Symbol, traced
from delay_gym.compiling.watch import global_names

_MATH_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "power"}
_DEEPEST = 8


def _has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object)
    return any(map(_has_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol)


def _on_symbols(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given, **keywords: (rule if _has_symbols(given) else original)(*given, **keywords)


def _array(entries: object, dtype: object = None) -> object:
    if dtype not in (None, float, np.float64):
        raise TypeError(f"dtype={dtype} cannot be compiled")
    return traced(np.array(entries, object))


def _filled(original: Callable[..., Any]) -> Callable[..., Any]:
    def make(*given: Any, **keywords: Any) -> object:
        array = original(*given, **keywords)
        return traced(array.astype(object)) if array.dtype == np.float64 else array

    return make


def _extreme(name: str) -> Callable[..., Any]:
    return lambda *given: functools.reduce(RULES[name], given if len(given) > 1 else given[0])


class _Float(float):
    """Still stands for float as a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return np.array(value, object).item() * 1.0 if _has_symbols(value) else float(value)


_STAND_INS: dict[Any, Any] = {
    **{each: _filled(each) for each in (np.zeros, np.ones, np.empty, np.eye, np.full)},
    **{
        each: _on_symbols(each, lambda entries, dtype=None: _array(entries, float if dtype is _Float else dtype))
        for each in (np.array, np.asarray)
    },
    **{each: _on_symbols(each, rule) for each, rule in FUNCTIONS.items()},
    **{
        each: _on_symbols(each, RULES[_MATH_NAMES.get(name, name)])
        for name, each in vars(math).items()
        # Python's remainder is not NumPy's.
        if _MATH_NAMES.get(name, name) in RULES and name != "remainder"
    },
    builtins.min: _on_symbols(min, _extreme("minimum")),
    builtins.max: _on_symbols(max, _extreme("maximum")),
    builtins.float: _Float,
}


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return with_stand_ins(getattr(self._module, name), _DEEPEST)


def with_stand_ins(value: Any, depth: int = 0) -> Any:
    if value is np or value is math or value is np.linalg:
        return _Module(value)
    if callable(value) and getattr(value, "__hash__", None) and value in _STAND_INS:
        return _STAND_INS[value]
    if isinstance(value, types.MethodType):
        return types.MethodType(with_stand_ins(value.__func__, depth), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(with_stand_ins(value.func, depth), *value.args, **value.keywords)
    if (
        not isinstance(value, types.FunctionType)
        or depth >= _DEEPEST
        or (names := global_names(value.__code__)) is None
    ):
        return value
    visible = vars(builtins) | value.__globals__
    scope = {name: with_stand_ins(visible[name], depth + 1) for name in names if name in visible}
    copy = types.FunctionType(value.__code__, scope, value.__name__, value.__defaults__, value.__closure__)
    copy.__kwdefaults__ = value.__kwdefaults__
    return copy
