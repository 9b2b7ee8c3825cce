"""Numbers that write down what is done with them, so that a function can be replayed as straight-line code."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from delay_gym.values import Array

# (name, operands...). An operand is an earlier operation's place; "input" and "constant" take their own number.
Operation = tuple[Any, ...]
_MOST_OPERATIONS = 200_000
BRANCH = "a Python branch on a value; write np.where(condition, a, b), np.minimum, np.maximum or np.clip"
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
ROUNDINGS = ("floor", "ceil", "rint", "trunc")
# The last two are Python's max and min, which keep their first argument beside a NaN.
EXTREMES = ("maximum", "minimum", "max", "min")
_FROM_NUMPY = (
    *(*COMPARISONS, *ROUNDINGS, "maximum", "minimum", "where", "negative", "absolute", "sqrt", "cbrt", "sin", "cos"),
    *("tanh", "sinh", "cosh", "exp", "expm1", "log", "log2", "log10", "log1p", "arcsin", "arccos", "arctan2"),
    *("add", "subtract", "multiply", "divide", "power", "fmod", "copysign", "hypot"),
)
# What machine code has by name, and what each means. All others are written in terms of them below.
PRIMITIVES: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _FROM_NUMPY} | {
    "max": lambda a, b: np.where(b > a, b, a),
    "min": lambda a, b: np.where(b < a, b, a),
}
# In multiply-adds. All others count as 1.
_COSTS = {"input": 0.0, "constant": 0.0, "negative": 0.0, "add": 0.5, "subtract": 0.5, "multiply": 0.5}
_COSTS |= dict.fromkeys(("sin", "cos", "exp", "tanh", "log", "arctan2", "power"), 12) | dict.fromkeys(EXTREMES, 5)


class UntraceableError(Exception):
    """Raised if a function cannot be traced. The message says why, and what to write instead."""


@dataclass(frozen=True)
class Trace:
    """A function's operations. Every plain number is a constant of its own, so that changing one changes no code."""

    operations: tuple[Operation, ...]
    results: tuple[int, ...]
    constants: list[float]

    @property
    def multiply_adds(self) -> int:
        return math.ceil(sum(_COSTS.get(name, 1) for name, *_ in self.operations))

    def rounding_spread(self, inputs: Array) -> Array:
        """Return how far each result moves if every step rounds a few hundred times worse than it does."""
        noise = np.random.default_rng(0).uniform(-1e-13, 1e-13, (len(self.operations), 24))
        values: list[Array] = []
        with np.errstate(all="ignore"):
            for (name, *operands), error in zip(self.operations, 1 + noise, strict=True):
                if name in ("input", "constant"):
                    values.append(np.full(len(error), (inputs if name == "input" else self.constants)[operands[0]]))
                    continue
                given = [values[operand] for operand in operands]
                # Near a multiple of π these are small, and their error is a share of the angle.
                given = [given[0] * error] if name in ("sin", "cos", "tan") else given
                value = PRIMITIVES[name](*given).astype(float)
                values.append(value if name in (*COMPARISONS, *ROUNDINGS, *EXTREMES, "where") else value * error)
            return np.ptp([values[place] for place in self.results], axis=1)


def needed_places(operations: tuple[Operation, ...], results: tuple[int, ...]) -> list[int]:
    needed = set(results)
    for place in reversed(range(len(operations))):
        if place in needed and operations[place][0] not in ("input", "constant"):
            needed.update(operations[place][1:])
    return sorted(needed)


class Tape:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.constants: list[float] = []

    def place(self, value: "Symbol | float") -> int:
        if isinstance(value, Symbol):
            return value.place
        self.operations.append(("constant", len(self.constants)))
        self.constants.append(float(value))
        return len(self.operations) - 1

    def write(self, operation: Operation) -> "Symbol":
        self.operations.append(operation)
        if len(self.operations) > _MOST_OPERATIONS:
            raise UntraceableError(f"more than {_MOST_OPERATIONS:,} operations")
        return Symbol(self, len(self.operations) - 1)


class Symbol:
    """One traced float64. A condition is 1 or 0. Its operators are set below."""

    __slots__ = ("place", "tape")

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape = tape
        self.place = place

    @property
    def made_by(self) -> str:
        return self.tape.operations[self.place][0]

    def __bool__(self) -> NoReturn:
        raise UntraceableError(BRANCH)


def _primitive(name: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        for operand in operands:
            if isinstance(operand, Symbol):
                return operand.tape.write((name, *map(operand.tape.place, operands)))
        return float(PRIMITIVES[name](*map(float, operands)))

    return apply


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Symbol) or not isinstance(base, Symbol) or exponent not in (-3, -2, -1, 0.5, *range(1, 9)):
        return _primitive("power")(base, exponent)
    if exponent == 0.5:
        return RULES["sqrt"](base)
    product = functools.reduce(operator.mul, [base] * abs(int(exponent)))
    return product if exponent > 0 else _divide(1.0, product)


def _remainder(a: Any, b: Any) -> Any:
    rest = RULES["fmod"](a, b)
    return where(_less(rest * RULES["sign"](b), 0.0), rest + b, RULES["copysign"](rest, b))


where, _less, _differ, _divide = map(_primitive, ("where", "less", "not_equal", "divide"))
# By the names of NumPy's ufuncs.
RULES: dict[str, Callable[..., Any]] = {name: _primitive(name) for name in PRIMITIVES} | {
    "power": _power,
    "float_power": _power,
    "remainder": _remainder,
    "floor_divide": lambda a, b: RULES["rint"](_divide(a - _remainder(a, b), b)),
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: RULES["less_equal"](b, a),
    "logical_and": lambda a, b: _differ(where(a, b, 0.0), 0.0),
    "logical_or": lambda a, b: _differ(where(a, 1.0, b), 0.0),
    "logical_xor": lambda a, b: _differ(_differ(a, 0.0), _differ(b, 0.0)),
    "logical_not": lambda a: RULES["equal"](a, 0.0),
    "sign": lambda x: where(_less(0.0, x), 1.0, where(_less(x, 0.0), -1.0, abs(x))),
    "heaviside": lambda x, middle: where(_less(0.0, x), 1.0, where(_less(x, 0.0), 0.0, middle + x * 0.0)),
    "positive": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: _divide(1.0, x),
    "exp2": lambda x: _power(2.0, x),
    "tan": lambda x: _divide(RULES["sin"](x), RULES["cos"](x)),
    "arctan": lambda x: RULES["arctan2"](x, 1.0),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
for _method, _name in {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}.items():
    setattr(Symbol, f"__{_method}__", RULES[_name])
    setattr(Symbol, f"__r{_method}__", lambda self, other, rule=RULES[_name]: rule(other, self))
for _method, _name in {"neg": "negative", "abs": "absolute"}.items():
    setattr(Symbol, f"__{_method}__", RULES[_name])
