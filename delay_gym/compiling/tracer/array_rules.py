"""NumPy's functions of whole arrays, on object arrays whose entries are symbols and floats."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from delay_gym.compiling.tracer.tape import RULES, UntraceableError, where


@dataclass(frozen=True)
class ArrayRule:
    """A rule for tracing one of NumPy's functions.

    The first arguments are `operands`. Only these `options` may follow, and they must not depend on the state.
    """

    symbolic: Callable[..., Any]
    operands: int = 1
    options: tuple[str, ...] = ()
    # It only moves entries, and may return a view.
    rearranges: bool = False
    # Its operand is a list of arrays.
    joins: bool = False
    # What gives the result's type and shape from made-up operands, if the function itself would not.
    typed_by: Callable[..., Any] | None = None


def each(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: np.frompyfunc(rule, len(operands), 1)(*operands)


def _reduction(name: str) -> Callable[..., Any]:
    return lambda x, axis=None, keepdims=False: np.frompyfunc(RULES[name], 2, 1).reduce(x, axis, keepdims=keepdims)


def _norm(x: Any, ord: object = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and not (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        raise UntraceableError(f"np.linalg.norm with ord={ord} is not among the calls that can be compiled")
    return each(RULES["sqrt"])(np.sum(x * x, axis, keepdims=keepdims, initial=0.0))


def _solve(matrix: Any, right: Any) -> Any:
    """Solve a linear system by Gaussian elimination, with the pivot chosen by `where`."""
    if matrix.ndim != 2 or right.ndim > 2:
        raise UntraceableError("only one matrix at a time can be inverted in compiled code")
    rows = list(np.column_stack([matrix, right]))
    for k in range(len(rows)):
        for other in range(k + 1, len(rows)):
            swap = RULES["greater"](abs(rows[other][k]), abs(rows[k][k]))
            rows[k], rows[other] = each(where)(swap, rows[other], rows[k]), each(where)(swap, rows[k], rows[other])
        rows[k] = each(RULES["divide"])(rows[k], rows[k][k])
        rows = [row if index == k else row - rows[k] * row[k] for index, row in enumerate(rows)]
    return np.array(rows, object)[:, len(rows) :].reshape(right.shape)


def _clip(x: Any, low: Any, high: Any) -> Any:
    above = x if low is None else each(RULES["maximum"])(x, low)
    return above if high is None else each(RULES["minimum"])(above, high)


def _round(x: Any, decimals: int = 0) -> Any:
    """Round as NumPy does, through a multiple of a power of ten."""
    scale = 10.0 ** abs(decimals)
    there, back = (each(RULES[name]) for name in ("multiply", "divide")[:: -1 if decimals < 0 else 1])
    return back(each(RULES["rint"])(there(x, scale)), scale)


def sparse_product(matrix: Any, rows: Any) -> Any:
    """Return matrix @ rows, without the terms whose weight is 0."""
    terms = ([weight * row for weight, row in zip(line, rows, strict=True) if weight] for line in matrix)
    return np.array([sum(line[1:], line[0]) if line else 0.0 for line in terms], object)


def _square_like(matrix: Any) -> Any:
    return np.eye(*np.shape(matrix), dtype=np.asarray(matrix).dtype)


_REDUCING = ("axis", "keepdims")
_REARRANGING: dict[Callable[..., Any], tuple[str, ...]] = {
    **dict.fromkeys((np.ravel, np.copy, np.atleast_1d, np.atleast_2d), ()),
    **dict.fromkeys((np.squeeze, np.expand_dims, np.flip), ("axis",)),
    np.reshape: ("shape",),
    np.transpose: ("axes",),
    np.roll: ("shift", "axis"),
    np.tile: ("reps",),
    np.repeat: ("repeats", "axis"),
    np.diag: ("k",),
}
_PRODUCTS: tuple[Any, ...] = (np.dot, np.matmul, np.inner, np.outer, np.kron, np.cross, np.polyval)
ARRAY_RULES: dict[Callable[..., Any], ArrayRule] = {
    **{function: ArrayRule(function, 1, options, rearranges=True) for function, options in _REARRANGING.items()},
    **{function: ArrayRule(function, 1, ("axis",), True, True) for function in (np.concatenate, np.stack)},
    **{function: ArrayRule(function, 1, (), True, True) for function in (np.hstack, np.vstack, np.column_stack)},
    np.append: ArrayRule(np.append, 2, ("axis",), rearranges=True),
    **{function: ArrayRule(function, 1, _REDUCING) for function in (np.sum, np.prod, np.mean)},
    **{function: ArrayRule(function, 1, ("axis",)) for function in (np.cumsum, np.cumprod)},
    **{function: ArrayRule(function, 2) for function in _PRODUCTS},
    **dict.fromkeys((np.max, np.amax), ArrayRule(_reduction("maximum"), 1, _REDUCING)),
    **dict.fromkeys((np.min, np.amin), ArrayRule(_reduction("minimum"), 1, _REDUCING)),
    np.any: ArrayRule(_reduction("logical_or"), 1, _REDUCING),
    np.all: ArrayRule(_reduction("logical_and"), 1, _REDUCING),
    np.diff: ArrayRule(np.diff),
    np.trace: ArrayRule(np.trace),
    np.where: ArrayRule(each(where), 3),
    **dict.fromkeys((np.round, np.around), ArrayRule(_round, 1, ("decimals",))),
    np.clip: ArrayRule(_clip, 3),
    np.linalg.norm: ArrayRule(_norm, 1, ("ord", *_REDUCING)),
    np.linalg.solve: ArrayRule(_solve, 2, typed_by=lambda a, b: np.linalg.solve(_square_like(a), b)),
    np.linalg.inv: ArrayRule(lambda a: _solve(a, np.eye(len(a))), typed_by=lambda a: np.linalg.inv(_square_like(a))),
}
