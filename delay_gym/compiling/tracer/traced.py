"""What a traced function has in place of its numbers and arrays.

Each operation is done twice: on symbols for the values, and by Python or NumPy itself, on made-up numbers, for the
result's type. So truth values add as they really do, and what would be computed in another precision is refused.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from delay_gym.compiling.tracer.array_rules import ARRAY_RULES, ArrayRule, each
from delay_gym.compiling.tracer.tape import BRANCH, COMPARISONS, RULES, Symbol, UntraceableError

CONVERSION = (
    "a value is needed as a plain number, as by a table look-up or another library; write it with NumPy's arithmetic, "
    "elementary functions and np.where"
)
KEEPS_STATE = "it changes an object outside itself; functions must not keep state from one call to the next"
_NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)
_EXAMPLES = {"f": 0.5, "i": 1, "u": 1, "b": True}
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor"}
_BITWISE |= {"invert": "logical_not"}
_METHODS = (
    *("sum", "prod", "mean", "max", "min", "any", "all", "cumsum", "trace"),
    *("dot", "clip", "round", "ravel", "squeeze"),
)


class Listed:
    """A listed function or type, as a traced function sees it."""

    def __init__(self, original: Any, stand_in: Callable[..., Any] | None = None) -> None:
        self._original = original
        self._stand_in = stand_in

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self._stand_in is not None:
            return self._stand_in(*arguments, **keywords)
        return constant_call(self._original, *arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        return bool(self._original == plain(other))

    def __hash__(self) -> int:
        return hash(self._original)


class Traced:
    """A number or an array, of the type and dtype of `example`.

    A number is `unsure` if it depends on the state whether it is Python's or NumPy's, as after max(0.0, x[0]).
    """

    __slots__ = ("_dtype", "_entries", "_type", "_unsure")

    def __init__(self, entries: Any, example: Any, unsure: bool = False) -> None:
        self._entries = np.asarray(entries, object)
        self._type = type(example)
        self._dtype = np.asarray(example).dtype
        self._unsure = unsure

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        # A Python float lacks what NumPy's has.
        real = getattr(_example(self), name)
        if name in ("shape", "ndim", "size"):
            return real
        if name in ("dtype", "T"):
            return Listed(real) if name == "dtype" else array_call(np.transpose, self)
        if name in _METHODS:
            return functools.partial(array_call, getattr(np, name), self)
        if name in ("astype", "copy", "flatten", "item", "reshape", "tolist", "transpose"):
            return object.__getattribute__(self, f"_{name}")
        raise UntraceableError(f".{name} is not among the calls that can be compiled")

    def _astype(self, dtype: Any) -> Any:
        converted = as_array(self, dtype)
        return converted if self._type is np.ndarray else converted[()]

    def _copy(self) -> Any:
        return Traced(self._entries.copy(), _example(self))

    def _flatten(self) -> Any:
        return array_call(np.ravel, self._copy())

    def _item(self) -> Any:
        return _typed(self._entries.item(), _example(self).item())

    def _reshape(self, *shape: Any) -> Any:
        return array_call(np.reshape, self, shape if len(shape) > 1 else shape[0])

    def _tolist(self) -> Any:
        if not self._entries.ndim:
            return self._item()
        return [part.tolist() for part in self]

    def _transpose(self) -> Any:
        return array_call(np.transpose, self)

    def __len__(self) -> int:
        return len(_example(self))

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        example = _example(self)[plain(index)]
        return _typed(self._entries[plain(index)], example)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self._entries.flags.writeable:
            raise UntraceableError(KEEPS_STATE)
        _example(self)[plain(index)] = _mapped(_example, value)
        entries = as_array(value, self._dtype)._entries
        self._entries[plain(index)] = entries.item() if entries.size == 1 else entries

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            raise UntraceableError(f"np.{ufunc.__name__} is compiled only when it is called without further options")
        return elementwise(ufunc.__name__, ufunc, *operands)

    def __array_function__(self, function: Any, types: object, arguments: Sequence[Any], keywords: Any) -> Any:
        return array_call(function, *arguments, **keywords)

    def __bool__(self) -> bool:
        if has_symbols(self):
            raise UntraceableError(BRANCH)
        return bool(plain(self))

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise UntraceableError(CONVERSION)

    __float__ = __int__ = __index__ = __complex__ = __hash__ = __format__ = __str__ = __repr__ = __array__


def _mapped(convert: Callable[[Any], Any], value: Any) -> Any:
    return type(value)(_mapped(convert, entry) for entry in value) if type(value) in (list, tuple) else convert(value)


def has_symbols(value: object) -> bool:
    if isinstance(value, Traced):
        return any(isinstance(entry, Symbol) for entry in value._entries.flat)
    return type(value) in (list, tuple) and any(map(has_symbols, value))  # type: ignore[call-overload]


def plain(value: Any) -> Any:
    """Return what a value that does not depend on the state really is."""
    if type(value) in (list, tuple):
        return _mapped(plain, value)
    if isinstance(value, Listed):
        return value._original
    if has_symbols(value):
        raise UntraceableError(CONVERSION)
    if isinstance(value, Traced):
        return value._entries.astype(value._dtype) if value._type is np.ndarray else value._type(value._entries.item())
    if not isinstance(value, (*_NUMBERS, np.ndarray, np.dtype, str, range, slice, type(None), type(...))):
        raise UntraceableError("an object that is no number or array is passed on; only numbers can be compiled")
    return value


def _example(value: Any) -> Any:
    if not isinstance(value, Traced):
        return plain(value)
    number = _EXAMPLES[value._dtype.kind]
    return np.full(value._entries.shape, number, value._dtype) if value._type is np.ndarray else value._type(number)


def entries_of(value: Any) -> Any:
    """Return the value's entries as an object array, which is its own if it has one."""
    if value is None or isinstance(value, Traced):
        return None if value is None else value._entries
    if has_symbols(value):
        return np.array(_mapped(lambda entry: entries_of(entry)[()], value), object)
    if (array := np.asarray(plain(value))).dtype.kind not in _EXAMPLES:
        raise UntraceableError(f"only real numbers can be compiled, and not {array.dtype}")
    return array.astype(float).astype(object)


def _typed(entries: Any, example: Any, unsure: bool = False) -> Any:
    if not isinstance(example, _NUMBERS) and type(example) is not np.ndarray:
        raise UntraceableError(f"only real numbers can be compiled, and not {type(example).__name__}")
    entries = np.asarray(entries, object)
    result = Traced(
        entries if entries.shape == np.shape(example) else entries.reshape(np.shape(example)), example, unsure
    )
    if not has_symbols(result):
        return result if type(example) is np.ndarray else plain(result)
    if result._dtype not in (np.float64, np.int64, np.bool_):
        raise UntraceableError(f"a value is computed as {result._dtype}, and compiled code has only float64")
    return result


def _as_kind(entry: Any, kind: str) -> Any:
    """Convert an entry to a dtype's kind: a truth value is 1 or 0, and an integer has no negative zero."""
    made_by = entry.made_by if isinstance(entry, Symbol) else None
    if made_by in COMPARISONS or (kind == "i" and made_by == "add"):
        return entry
    return RULES["not_equal"](entry, 0.0) if kind == "b" else entry + 0.0


def constant_call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a pure function on values that do not depend on the state."""
    result = function(*plain(arguments), **{name: plain(value) for name, value in keywords.items()})
    return _mapped(lambda part: Traced(entries_of(part), part) if type(part) is np.ndarray else part, result)


def computed(real: Callable[..., Any], symbolic: Callable[..., Any], *operands: Any) -> Any:
    if not has_symbols(operands):
        return constant_call(real, *operands)
    return _finished(real(*_mapped(_example, operands)), symbolic, operands)


def _finished(example: Any, symbolic: Callable[..., Any], operands: Sequence[Any], unsure: bool = False) -> Any:
    entries = np.array(symbolic(*map(entries_of, operands)), object)
    if (kind := np.asarray(example).dtype.kind) in "bi":
        entries = each(lambda entry: _as_kind(entry, kind))(entries)
    return _typed(entries, example, unsure)


def elementwise(name: str, real: Callable[..., Any], *operands: Any) -> Any:
    """Apply the ufunc of this name, or Python's operator for it."""
    if not has_symbols(operands):
        return constant_call(real, *operands)
    if name == "matmul":
        return computed(real, np.matmul, *operands)
    if (rule := RULES.get(_BITWISE.get(name, name))) is None:
        raise UntraceableError(f"{name} is not among the calls that can be compiled")
    examples = _mapped(_example, operands)
    example = real(*examples)
    kind = np.asarray(example).dtype.kind
    if (name in _BITWISE and kind != "b") or (name == "reciprocal" and kind != "f"):
        raise UntraceableError(
            f"{name} on integers cannot be compiled; for a condition write np.logical_and, _or or _not"
        )
    unsure = type(example) in (bool, int, float) and any(isinstance(each, Traced) and each._unsure for each in operands)
    if unsure and kind != "b" and all(type(each) is bool for each in examples):
        raise UntraceableError(
            "these truth values are Python's or NumPy's as min or max has chosen; multiply each by 1.0"
        )
    return _finished(example, each(rule), operands, unsure)


def extreme(name: str, operands: Sequence[Any]) -> Any:
    """Trace Python's max or min, which returns one of its operands, with that one's type."""
    examples = _mapped(_example, operands)
    if not all(np.ndim(each) == 0 and np.asarray(each).dtype in (np.float64, np.int64) for each in examples):
        raise UntraceableError(f"Python's {name} is compiled only for numbers; write np.maximum or np.minimum")
    pythons = [type(each) in (int, float) for each in examples]
    unsure = any(pythons) and (not all(pythons) or any(getattr(each, "_unsure", False) for each in operands))
    entry = functools.reduce(RULES[name], (entries_of(each).item() for each in operands))
    return _typed(entry, 0.5 if any(pythons) else np.float64(0.5), unsure)


def array_call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    rule: ArrayRule | None = ARRAY_RULES.get(function)
    if rule is None or len(arguments) < rule.operands or keywords.keys() - set(rule.options):
        return _unlisted(function, arguments, keywords)
    operands, options = arguments[: rule.operands], plain(arguments[rule.operands :])
    if options and not set(_parameters(function)[rule.operands : len(arguments)]) <= set(rule.options):
        return _unlisted(function, arguments, keywords)
    keywords = {name: plain(value) for name, value in keywords.items()}
    if not (rule.rearranges or has_symbols(operands)):
        return constant_call(function, *arguments, **keywords)
    example = (rule.typed_by or function)(*_mapped(_example, operands), *options, **keywords)
    if not rule.rearranges:
        return _finished(example, lambda *entries: rule.symbolic(*entries, *options, **keywords), operands)
    entries = [[entries_of(part) for part in operands[0]]] if rule.joins else map(entries_of, operands)
    return _typed(function(*entries, *options, **keywords), example)


@functools.cache
def _parameters(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's parameters.

    Older NumPy has no signature for some, and calls a shape a newshape.
    """
    try:
        return [name.removeprefix("new") for name in inspect.signature(function).parameters]
    except ValueError:
        return ["", "axis", ""] if function is np.concatenate else [""] * 9


def _unlisted(function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> NoReturn:
    given = f"{len(arguments)} arguments" + "".join(f" and {name}=" for name in keywords)
    raise UntraceableError(f"np.{function.__name__} with {given} is not among the calls that can be compiled")


def as_array(value: Any, dtype: Any = None, *, copy: bool = True) -> Any:
    """Trace np.array, or without `copy` np.asarray."""
    example = np.array(_mapped(_example, value), plain(dtype))
    if not copy and isinstance(value, Traced) and value._type is np.ndarray and value._dtype == example.dtype:
        return value
    if not has_symbols(value):
        return constant_call(np.array, value, dtype)
    truncates = example.dtype.kind == "i" and np.array(_mapped(_example, value)).dtype.kind == "f"
    return _finished(example, each(RULES["trunc"]) if truncates else np.copy, [value])


def _set_operator(method: str, name: str, reflected: bool) -> None:
    real = getattr(operator, f"__{method}__")
    setattr(Traced, f"__{method}__", lambda *operands: elementwise(name, real, *operands))
    if not reflected:
        return

    def in_place(self: Traced, other: Any) -> Any:
        result = elementwise(name, real, self, other)
        if self._type is not np.ndarray:
            return result
        getattr(operator, f"__i{method}__")(_example(self), _mapped(_example, other))
        self[...] = result
        return self

    setattr(Traced, f"__r{method}__", lambda self, other: elementwise(name, real, other, self))
    setattr(Traced, f"__i{method}__", in_place)


_BINARY = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power", "mod": "remainder"}
_BINARY |= {"floordiv": "floor_divide", "matmul": "matmul", "and": "bitwise_and", "or": "bitwise_or"}
_BINARY |= {"xor": "bitwise_xor"}
_OTHERS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_OTHERS |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
for _method, _name in (_BINARY | _OTHERS).items():
    _set_operator(_method, _name, _method in _BINARY)
