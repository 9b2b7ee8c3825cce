"""Calls a user's function as it is, one state at a time. That is right by construction, if it keeps no state."""

import contextlib
import copy
import dis
import functools
import inspect
import itertools
import math
import time
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from delay_gym.compiling.tracer.sandbox import Shape, leaves
from delay_gym.values import Array, InputError

_DENSE_CHECKS = 256
_SHARE_OF_TIME = 0.01


class Schedule:
    """A schedule for checking a function: at each of its first uses, and then for a small share of the time."""

    def __init__(self) -> None:
        self.checks = 0
        self._due = 0.0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as a fresh schedule, since another process has another clock."""
        return Schedule, ()

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.checks += 1
        if self.checks >= _DENSE_CHECKS:
            self._due = began + (time.perf_counter() - began) / _SHARE_OF_TIME


class PlainFunction:
    """A user's function, called on one column: the entries of all arguments, and then the keywords."""

    def __init__(self, name: str, source: Any, shapes: Sequence[Shape], keywords: Sequence[str], rows: int) -> None:
        self.name = name
        self.source = source
        self.shapes = tuple(shapes)
        self.keywords = tuple(keywords)
        self.rows = rows
        self.all_shapes = [*shapes, *[()] * len(keywords)]
        self.sizes = [math.prod(shape) for shape in self.all_shapes]
        self._parts = list(zip(itertools.accumulate(self.sizes, initial=0), self.sizes, self.all_shapes, strict=False))
        self._schedule = Schedule()
        # What it raised when it was last called outside its domain.
        self.last_error: str | None = None
        self._visited: Array | None = None

    def apply(self, given: Sequence[Any], source: Any = None) -> Any:
        count = len(self.shapes)
        return (source or self.source)(*given[:count], **dict(zip(self.keywords, given[count:], strict=True)))

    def arguments(self, column: Array, number: type = float) -> list[Any]:
        own = column.copy()
        return [own[at : at + size].reshape(shape) if shape else number(own[at]) for at, size, shape in self._parts]

    def shown(self, column: Array) -> str:
        return f"({', '.join(str(np.asarray(each).tolist()) for each in self.arguments(column))})"

    def __call__(self, column: Array, source: Any = None) -> list[float]:
        """Return the function's values, or NaN outside its domain, so that a solver or a search tries nearer by."""
        if not math.isfinite(sum(column.tolist())):
            # A solver goes on with NaN after a step that was too long.
            return [math.nan] * self.rows
        try:
            try:
                returned = self.apply(self.arguments(column), source)
            except (ArithmeticError, AttributeError):
                # It was written for NumPy's numbers, for which 1/0 is inf.
                returned = self.apply(self.arguments(column, np.float64), source)
        except (ArithmeticError, ValueError) as error:
            self.last_error = f"{self.name} raised {error!r} for {self.shown(column)}{self._times_needed()}"
            return [math.nan] * self.rows
        except Exception as error:
            error.add_note(f"{self.name} was called with {self.shown(column)}{self._times_needed(error)}")
            raise
        if returned is None:
            raise InputError(f"{self.name} returned None; it must return {self.rows} numbers")
        if len(numbers := numbers_in(self.name, returned)) != self.rows:
            raise self.wrong_shape(tuple(getattr(returned, "shape", (len(numbers),))))
        return numbers

    def _times_needed(self, error: Exception | None = None) -> str:
        """Return a hint on the times at which the function is called, since a table tends to end too early."""
        if self.shapes == ((),):
            return (
                ". A reference is read ahead by the delay, and so beyond the episode's duration: let a table hold its "
                "last value, as np.interp does"
            )
        if isinstance(error, LookupError) and () in self.shapes:
            return (
                ". It is also called at t = duration, and beyond that by whatever predicts: let a schedule hold its "
                "last value, as table[min(k, len(table) - 1)] does"
            )
        return ""

    def wrong_shape(self, shape: Shape) -> InputError:
        return InputError(f"{self.name} returned shape {shape}; it must return shape ({self.rows},)")

    def check_stateless(self, columns: Array) -> None:
        """Refuse a function that keeps state, by asking twice, and elsewhere in between.

        The first check is on a copy, which spares the original.
        """
        if not self._schedule.is_due():
            return
        with self._schedule.checking():
            column = columns[self._schedule.checks % len(columns)]
            # An integrator that goes back by the same path would undo what it has added, so all arguments move.
            later = column * (1 + 1e-3)
            later[[at for at, _, shape in self._parts[: len(self.shapes)] if not shape]] += 1e-3
            source = self.source if self._schedule.checks else detached(self.source, {})
            first = np.array(self(column, source))
            last_error = self.last_error
            for elsewhere in (later,) if self._visited is None else (later, self._visited):
                # It need not be defined there.
                with contextlib.suppress(Exception):
                    self(elsewhere, source)
            self.last_error = last_error
            second = np.array(self(column, source))
            if self._schedule.checks % _DENSE_CHECKS == 0:
                self._visited = column.copy()
            if not np.allclose(first, second, rtol=1e-7, atol=1e-12, equal_nan=True):
                raise InputError(
                    f"{self.name} gave {first.tolist()} and then {second.tolist()} for the same arguments. Functions "
                    "must not keep state or draw random numbers, because they are called many times per step and for "
                    "many episodes at once: make an integrator a state of the plant, or write a policy"
                )

    def may_read(self, position: int) -> bool:
        """Return False only if the code plainly never looks at this argument."""
        source = self.source
        while isinstance(source, functools.partial):
            source = source.func
        code = getattr(source, "__code__", None) or getattr(type(source).__call__, "__code__", None)
        try:
            parameter = list(inspect.signature(self.source, follow_wrapped=False).parameters.values())[position]
        except (IndexError, TypeError, ValueError):
            return True
        if code is None or parameter.name in code.co_cellvars or "locals" in code.co_names:
            return True
        names = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
        return parameter.name in leaves(list(names))


def numbers_in(name: str, returned: Any) -> list[float]:
    """Return the numbers in nested lists, arrays, matrices and tensors. What is not real is NaN."""
    numbers: list[float] = []
    for leaf in leaves(returned):
        if isinstance(leaf, float):
            numbers.append(leaf)
            continue
        array = np.asarray(leaf.detach().cpu().tolist() if hasattr(leaf, "detach") else leaf).ravel()
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        try:
            numbers += [float(entry) for entry in array.tolist()]
        except (TypeError, ValueError):
            raise InputError(f"{name} returned {leaf!r}; it must return numbers") from None
    return numbers


def detached(value: Any, memo: dict[int, Any]) -> Any:
    """Return a copy that shares no state with the value, as far as one can be made."""
    if id(value) in memo:
        return memo[id(value)]
    if not isinstance(value, types.FunctionType):
        try:
            return copy.deepcopy(value, memo)
        except Exception:
            return value
    scope = memo.setdefault(id(value.__globals__), dict(value.__globals__))
    cells = tuple(memo.setdefault(id(cell), types.CellType()) for cell in value.__closure__ or ())
    twin = memo[id(value)] = types.FunctionType(value.__code__, scope, value.__name__, None, cells)
    twin.__defaults__, twin.__kwdefaults__, twin.__dict__ = (
        detached(part, memo) for part in (value.__defaults__, value.__kwdefaults__, vars(value))
    )
    for cell, real in zip(cells, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            cell.cell_contents = detached(real.cell_contents, memo)
    for name in value.__code__.co_names:
        # Another module's functions are a library, whose caches are its own business.
        if name in scope and getattr(value.__globals__[name], "__globals__", value.__globals__) is value.__globals__:
            scope[name] = detached(value.__globals__[name], memo)
    return twin
