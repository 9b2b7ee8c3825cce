"""The calls that a traced function may make. Any other sends it down the plain path."""

import builtins
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from delay_gym.compiling.tracer import traced
from delay_gym.compiling.tracer.array_rules import ARRAY_RULES, each
from delay_gym.compiling.tracer.tape import RULES, UntraceableError
from delay_gym.compiling.tracer.traced import Listed, computed, constant_call, elementwise, has_symbols

# These learn nothing about a value but through its operators.
_AS_THEY_ARE = (
    abs,
    all,
    any,
    dict,
    enumerate,
    len,
    list,
    map,
    pow,
    range,
    reversed,
    slice,
    sum,
    tuple,
    zip,
    np.errstate,
)
# These are called only on values that do not depend on the state, as are all other ufuncs and all of `math`.
_OF_CONSTANTS: tuple[Any, ...] = (np.zeros, np.ones, np.eye, np.identity, np.arange, np.linspace, np.linalg.pinv)
_MATH_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "power"}


def _ufunc(ufunc: np.ufunc) -> Callable[..., Any]:
    def call(*operands: Any, **keywords: Any) -> Any:
        if keywords or len(operands) != ufunc.nin:
            raise UntraceableError(f"{ufunc.__name__} is compiled only when it is called without further options")
        is_numpys = getattr(np, ufunc.__name__, None) is ufunc
        return elementwise(ufunc.__name__ if is_numpys else f"another library's {ufunc.__name__}", ufunc, *operands)

    return call


def _extreme(name: str) -> Callable[..., Any]:
    def call(*given: Any) -> Any:
        operands = given if len(given) > 1 else tuple(given[0])
        return traced.extreme(name, operands) if has_symbols(operands) else getattr(builtins, name)(operands)

    return call


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    filled = constant_call(np.zeros, shape, traced.as_array(fill_value, dtype).dtype)
    filled[...] = fill_value
    return filled


def _like(fill_value: float) -> Callable[..., Any]:
    def call(a: Any, dtype: Any = None) -> Any:
        array = traced.as_array(a)
        return constant_call(np.full, array.shape, fill_value, dtype or array.dtype)

    return call


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    return traced.array_call(np.clip, a, a_min, a_max)


def _logarithm(x: Any, base: Any = None) -> Any:
    return RULES["log"](x) if base is None else RULES["divide"](RULES["log"](x), RULES["log"](base))


# Functions of single numbers. Python itself checks how many they take.
_OF_NUMBERS: dict[Any, Callable[..., Any]] = {
    **{
        function: RULES[_MATH_NAMES.get(name, name)]
        for name, function in vars(math).items()
        # Python's remainder is not NumPy's.
        if _MATH_NAMES.get(name, name) in RULES and name != "remainder"
    },
    math.log: _logarithm,
    math.hypot: lambda first, *others: functools.reduce(RULES["hypot"], others, first) if others else abs(first),
    **dict.fromkeys((float, bool), RULES["positive"]),
    int: RULES["trunc"],
    round: lambda x: RULES["rint"](x),
}
_STAND_INS: dict[Any, Callable[..., Any] | None] = {
    **dict.fromkeys([*_OF_CONSTANTS, *filter(callable, vars(math).values())]),
    **{function: functools.partial(computed, function, each(rule)) for function, rule in _OF_NUMBERS.items()},
    **{function: functools.partial(traced.array_call, function) for function in ARRAY_RULES},
    **{getattr(np, name): lambda a, name=name: getattr(traced.as_array(a), name) for name in ("shape", "ndim", "size")},
    **{function: _extreme(function.__name__) for function in (min, max)},
    divmod: lambda a, b: (operator.floordiv(a, b), operator.mod(a, b)),
    np.array: lambda object, dtype=None: traced.as_array(object, dtype),
    np.asarray: lambda a, dtype=None: traced.as_array(a, dtype, copy=False),
    np.float64: lambda x: traced.as_array(x, np.dtype(float))[()],
    np.empty: functools.partial(constant_call, np.zeros),
    np.full: _full,
    np.zeros_like: _like(0),
    np.empty_like: _like(0),
    np.ones_like: _like(1),
    np.clip: _clip,
}
# By identity, since a user's object may have any hash and equality.
_LISTED = {id(function): Listed(function, stand_in) for function, stand_in in _STAND_INS.items()}


def listed(value: object) -> object | None:
    """Return what stands for the value in a traced function, or None if it is not listed."""
    if any(value is function for function in _AS_THEY_ARE):
        return value
    return _LISTED.get(id(value)) or (Listed(value, _ufunc(value)) if isinstance(value, np.ufunc) else None)
