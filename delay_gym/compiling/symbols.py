"""Numbers that write down what is done with them, so that a NumPy function can be replayed as straight-line code."""

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

# (name, operands...). An operand is an earlier operation's place; "input" and "constant" take their own number.
Operation = tuple[Any, ...]
_MOST_OPERATIONS = 200_000
_BRANCH = "a Python branch on a value; write np.where(condition, a, b), np.minimum, np.maximum or np.clip"
_CONVERSION = (
    "a value is turned into a plain number, as by a table look-up or another library; write it with NumPy's "
    "arithmetic, elementary functions and np.where"
)
# The machine code has these by name. All others are written in terms of them below.
PRIMITIVES = {
    **dict.fromkeys(("negative", "absolute", "sqrt", "floor", "ceil", "rint", "trunc", "sin", "cos", "tanh"), 1),
    **dict.fromkeys(("exp", "expm1", "log", "log2", "log10", "log1p", "arcsin", "arccos", "sinh", "cosh", "cbrt"), 1),
    **dict.fromkeys(("add", "subtract", "multiply", "divide", "arctan2", "fmod", "copysign", "hypot"), 2),
}


class UntraceableError(Exception):
    """The message says why, and what to write instead."""


class Tape:
    """Every plain number becomes a constant of its own, so that changing one changes no code."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.constants: list[float] = []
        # Kept, because the function may catch the exception and go on along one branch.
        self.refusal: UntraceableError | None = None

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = UntraceableError(reason)
        raise self.refusal

    def place(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Symbol):
            if value.tape is not self:
                self.refuse("a value is kept from an earlier call; the function must not remember anything")
            return value.place
        if not isinstance(value, float | numbers.Real | np.bool_):
            self.refuse(f"{type(value).__name__} is not a real number")
        self.operations.append(("constant", len(self.constants)))
        self.constants.append(float(value))
        return len(self.operations) - 1

    def write(self, name: str, *operands: Any, condition: bool = False) -> "Symbol":
        self.operations.append((name, *map(self.place, operands)))
        if len(self.operations) > _MOST_OPERATIONS:
            self.refuse(f"more than {_MOST_OPERATIONS:,} operations")
        return Symbol(self, len(self.operations) - 1, condition)

    def inputs(self, first: int, shape: tuple[int, ...]) -> Any:
        start = len(self.operations)
        size = math.prod(shape)
        self.operations += [("input", first + k) for k in range(size)]
        symbols = [Symbol(self, start + k) for k in range(size)]
        return np.array(symbols, object).reshape(shape).view(Symbols) if shape else symbols[0]


def _primitive(name: str, condition: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        for operand in operands:
            if isinstance(operand, Symbol):
                return operand.tape.write(name, *operands, condition=condition)
        return getattr(np, name)(*operands)

    return apply


def _is_condition(value: object) -> bool:
    return value.is_condition if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _add(a: Any, b: Any) -> Any:
    # NumPy adds two truth values by "or".
    return _either(a, b) if _is_condition(a) and _is_condition(b) else _sum(a, b)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Symbol) or not isinstance(base, Symbol) or exponent not in (-3, -2, -1, 0.5, *range(1, 9)):
        return _primitive("power")(base, exponent)
    if exponent == 0.5:
        return RULES["sqrt"](base)
    product = functools.reduce(operator.mul, [base] * abs(int(exponent)))
    return product if exponent > 0 else RULES["divide"](1.0, product)


def _remainder(a: Any, b: Any) -> Any:
    rest = RULES["fmod"](a, b)
    return where(rest * RULES["sign"](b) < 0, rest + b, rest)


def _either(a: Any, b: Any) -> Any:
    return where(a, 1.0, b) != 0


def _truths(rule: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if not all(map(_is_condition, operands)):
            raise UntraceableError("&, | and ~ need conditions on both sides, each in parentheses")
        return rule(*operands)

    return apply


where = _primitive("where")
_sum = _primitive("add")
_less = _primitive("less", True)
_at_most = _primitive("less_equal", True)
# By the names of NumPy's ufuncs.
RULES: dict[str, Callable[..., Any]] = {name: _primitive(name) for name in PRIMITIVES} | {
    "add": _add,
    "power": _power,
    "float_power": _power,
    "remainder": _remainder,
    "floor_divide": lambda a, b: RULES["rint"]((a - _remainder(a, b)) / b),
    "less": _less,
    "less_equal": _at_most,
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _at_most(b, a),
    "equal": _primitive("equal", True),
    "not_equal": _primitive("not_equal", True),
    "logical_and": lambda a, b: where(a, b, 0.0) != 0,
    "logical_or": _either,
    "logical_not": lambda a: a == 0,
    "bitwise_and": _truths(lambda a, b: where(a, b, 0.0) != 0),
    "bitwise_or": _truths(_either),
    "invert": _truths(lambda a: a == 0),
    # Adding b·0 would turn an infinite limit into NaN, so a NaN is passed on by choosing it.
    "maximum": lambda a, b: where(_either(a > b, a != a), a, b),
    "minimum": lambda a, b: where(_either(a < b, a != a), a, b),
    "clip": lambda x, low, high: RULES["minimum"](RULES["maximum"](x, low), high),
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, x * 0.0)),
    "heaviside": lambda x, middle: where(x > 0, 1.0, where(x < 0, 0.0, middle + x * 0.0)),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "exp2": lambda x: _power(2.0, x),
    "tan": lambda x: RULES["sin"](x) / RULES["cos"](x),
    "arctan": lambda x: RULES["arctan2"](x, 1.0),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
}


def _plain(value: Any) -> Any:
    """Without our classes, so that NumPy does not hand the call back."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Symbol):
        return np.array(value, object)
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def traced(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    return value.view(Symbols) if value.ndim else value.item()


def _each(rule: Callable[..., Any], *operands: Any) -> Any:
    return traced(np.frompyfunc(rule, len(operands), 1)(*(np.array(each, object) for each in operands)))


def _solve(matrix: Any, right: Any) -> Any:
    """Gaussian elimination, with the pivot chosen by `where`."""
    size = len(matrix)
    rows = list(np.column_stack([np.array(matrix, object), np.array(right, object)]))
    for k in range(size):
        for other in range(k + 1, size):
            swap = abs(rows[other][k]) > abs(rows[k][k])
            upper = rows[k]
            lower = rows[other]
            rows[k] = _each(where, swap, lower, upper)
            rows[other] = _each(where, swap, upper, lower)
        rows[k] = rows[k] / rows[k][k]
        rows = [row if index == k else row - rows[k] * row[k] for index, row in enumerate(rows)]
    return traced(np.array(rows, object)[:, size:].reshape(np.shape(right)))


FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: lambda condition, a, b: _each(where, condition, a, b),
    np.clip: lambda a, a_min, a_max: _each(
        RULES["clip"], a, -math.inf if a_min is None else a_min, math.inf if a_max is None else a_max
    ),
    np.linalg.norm: lambda x: RULES["sqrt"](sum(each * each for each in np.array(x, object).flat)),
    **dict.fromkeys((np.max, np.amax), lambda x, axis=None: np.maximum.reduce(traced(np.array(x, object)), axis)),
    **dict.fromkeys((np.min, np.amin), lambda x, axis=None: np.minimum.reduce(traced(np.array(x, object)), axis)),
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
}


class _Dispatching:
    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        rule = RULES.get(ufunc.__name__)
        if rule is None and ufunc is not np.matmul:
            raise UntraceableError(f"np.{ufunc.__name__} is not among the functions that can be compiled")
        if rule and method == "__call__" and not keywords and not any(map(_is_many, operands)):
            return rule(*operands)
        if rule and (method == "__call__" or ufunc not in (np.add, np.multiply)):
            ufunc = np.frompyfunc(rule, ufunc.nin, 1)
        given = {key: _plain(value) for key, value in keywords.items()}
        return traced(getattr(ufunc, method)(*_plain(operands), **given))

    def __array_function__(self, function: Any, types: object, arguments: tuple[Any, ...], keywords: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*arguments, **keywords)
        return traced(function(*_plain(arguments), **{key: _plain(value) for key, value in keywords.items()}))


def _is_many(value: object) -> bool:
    return isinstance(value, np.ndarray | list | tuple)


class Symbols(_Dispatching, np.ndarray):  # type: ignore[misc]
    """An array of symbols."""

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
        return self * 1.0 if dtype in (float, np.float64) else super().astype(dtype, *arguments, **keywords)


class Symbol(_Dispatching):
    """One number. A condition is 1 or 0."""

    __slots__ = ("is_condition", "place", "tape")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, place: int, is_condition: bool = False) -> None:
        self.tape = tape
        self.place = place
        self.is_condition = is_condition

    def __bool__(self) -> NoReturn:
        self.tape.refuse(_BRANCH)

    def __float__(self) -> NoReturn:
        self.tape.refuse(_CONVERSION)

    __int__ = __index__ = __complex__ = __hash__ = __float__


def _operator(name: str, reflected: bool) -> Callable[..., Any]:
    rule = RULES[name]

    def apply(self: Symbol, *other: Any) -> Any:
        operands = (*other, self) if reflected else (self, *other)
        return _each(rule, *operands) if other and isinstance(other[0], np.ndarray) else rule(*operands)

    return apply


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"mod": "remainder", "floordiv": "floor_divide", "and": "bitwise_and", "or": "bitwise_or"}
_OTHERS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_OTHERS |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
for _short, _name in (_ARITHMETIC | _OTHERS).items():
    setattr(Symbol, f"__{_short}__", _operator(_name, False))
for _short, _name in _ARITHMETIC.items():
    setattr(Symbol, f"__r{_short}__", _operator(_name, True))
# On a plain array of objects, a ufunc calls the method of its own name.
for _name in RULES:
    setattr(Symbol, _name, _operator(_name, False))
