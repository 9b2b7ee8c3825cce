"""Calls a copy of a function on symbols. It sees the user's world through read-only views, which note each read.

So tracing changes nothing of the user's, meets no call that is not listed, and knows when it must be done again.
"""

import builtins
import dis
import functools
import itertools
import linecache
import math
import operator
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np

from delay_gym.compiling.tracer.listed import listed
from delay_gym.compiling.tracer.tape import Tape, Trace, UntraceableError
from delay_gym.compiling.tracer.traced import CONVERSION, KEEPS_STATE, Traced, entries_of, plain

Shape = tuple[int, ...]
Function = TypeVar("Function")
_OURS = str(Path(__file__).parent)
_IMMUTABLE = (int, float, bool, str, type(None), range, slice, type(...))
# Looking for a change in more than this, at every step, would take longer than calling the function.
_MOST_LISTED, _MOST_BYTES = 2000, 2**20


def trusted(function: Function) -> Function:
    """Mark a method of ours that runs as it is. Its arguments are still seen through views."""
    vars(function)["is_trusted"] = True
    return function


def _is_immutable(value: object) -> bool:
    return type(value) in _IMMUTABLE or isinstance(value, np.bool_ | np.integer | np.floating)


def _contents(value: Any) -> object:
    """Return a key that stays equal as long as a view of the value would."""
    if type(value) is np.ndarray:
        return value.shape, value.dtype, value.nbytes > _MOST_BYTES or value.tobytes()
    if type(value) in (list, tuple):
        return [_contents(entry) for entry in value[: _MOST_LISTED + 1]]
    if isinstance(value, types.MethodType):
        return id(value.__func__), id(value.__self__)
    return (type(value), value) if _is_immutable(value) else id(value)


class Sandbox:
    def __init__(self) -> None:
        # (how to read it, what was read, its contents if they can change in place)
        self._reads: dict[object, tuple[Callable[[], object], object, object]] = {}
        self._views: dict[int, tuple[object, Any]] = {}
        self._unwritten: list[Callable[[], bool]] = []

    def unchanged(self) -> bool:
        """Return whether all that the function has read is as it was."""
        try:
            for get, before, contents in self._reads.values():
                now = get()
                if (now is not before or contents is not None) and _contents(now) != (contents or _contents(before)):
                    return False
        except Exception:
            return False
        return True

    def was_written_to(self) -> bool:
        return not all(check() for check in self._unwritten)

    def read(self, operation: Callable[..., Any], owner: object, *arguments: object) -> Any:
        """Return a view of operation(owner, *arguments), which is looked at again before every step."""
        if (key := (operation, id(owner), repr(arguments))) not in self._reads:
            get = functools.partial(operation, owner, *arguments)
            value = get()
            self._reads[key] = get, value, _contents(value) if type(value) in (np.ndarray, list, tuple) else None
        return self.view(self._reads[key][1])

    def view(self, value: Any) -> Any:
        if _is_immutable(value):
            return value
        if id(value) not in self._views:
            self._views[id(value)] = value, listed(value) or self._new_view(value)
        return self._views[id(value)][1]

    def _new_view(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype.kind in "fiub" and value.nbytes <= _MOST_BYTES:
            entries = entries_of(value)
            entries.flags.writeable = False
            return Traced(entries, value)
        if type(value) in (list, tuple) and len(value) <= _MOST_LISTED:
            copy = type(value)(map(self.view, value))
            before = list(copy)
            self._unwritten.append(lambda: list(map(id, copy)) == list(map(id, before)))
            return copy
        if isinstance(value, types.MethodType) and isinstance(value.__func__, types.FunctionType):
            is_trusted = hasattr(value.__func__, "is_trusted")
            return value if is_trusted else functools.partial(self.view(value.__func__), self.view(value.__self__))
        if type(value) is functools.partial:
            keywords = {name: self.read(operator.getitem, value.keywords, name) for name in value.keywords}
            return functools.partial(self.view(value.func), *self.read(getattr, value, "args"), **keywords)
        if isinstance(value, types.FunctionType) and not _obstacle(value.__code__):
            return self._copy_of(value)
        return self._super if value is super else _ObjectView(self, value)

    def _super(self, *views: Any) -> "_ObjectView":
        if not views:
            # Where Python itself finds them.
            caller = sys._getframe(1)
            views = caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]]
        return _ObjectView(self, super(*(_parts(view)[1] for view in views)))

    def _copy_of(self, function: types.FunctionType) -> types.FunctionType:
        scope = _Globals(self, function.__globals__)
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__.replace(), scope, function.__name__, None, cells)
        # Before its closure, which may hold the function itself.
        self._views[id(function)] = function, copy
        self.read(getattr, function, "__code__")
        if function.__defaults__:
            copy.__defaults__ = self.read(getattr, function, "__defaults__")
        keywords = function.__kwdefaults__ or {}
        copy.__kwdefaults__ = {name: self.read(operator.getitem, keywords, name) for name in keywords}
        for cell, real in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.read(getattr, real, "cell_contents")
        enclosed = [cell.cell_contents for cell in cells]
        self._unwritten.append(lambda: all(a.cell_contents is b for a, b in zip(cells, enclosed, strict=True)))
        self._unwritten.append(lambda: len(scope) == 1 and not vars(copy))
        return copy


class _Globals(dict[str, Any]):
    """The globals of a traced function, which stay empty unless it assigns one."""

    def __init__(self, sandbox: Sandbox, real: dict[str, Any]) -> None:
        def view_of_import(name: str, scope: object, local: object, names: Any, level: int) -> object:
            return sandbox.view(__import__(name, real, None, names, level))

        super().__init__(__builtins__={"__import__": view_of_import})
        self._sandbox = sandbox
        self._real = real

    def __missing__(self, name: str) -> Any:
        if name in self._real or not hasattr(builtins, name):
            return self._sandbox.read(operator.getitem, self._real, name)
        self._sandbox.read(operator.contains, self._real, name)
        return self._sandbox.view(getattr(builtins, name))


@functools.lru_cache(maxsize=1024)
def _obstacle(code: types.CodeType) -> str | None:
    """Return what would let the code tell a symbol from a number without any call."""
    steps = {step.offset: step for step in dis.get_instructions(code)}
    catching = {
        one.offset
        for one, after in itertools.pairwise(steps.values())
        if one.opname == "PUSH_EXC_INFO" and after.opname != "WITH_EXCEPT_START"
    }
    for tried in vars(dis.Bytecode(code))["exception_entries"]:
        if tried.target in catching:
            line = getattr(steps[tried.start].positions, "lineno", None) or code.co_firstlineno
            return f"{_place(code.co_filename, line)}: it stands in a try statement; write np.where for a choice"
    if special := [name for name in code.co_names if name.startswith("__") and name.endswith("__")]:
        return f"{_place(code.co_filename, code.co_firstlineno)}: it uses {special[0]}"
    return next(filter(None, (_obstacle(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))), None)


class _ObjectView:
    """A read-only view of any other object or module."""

    def __init__(self, sandbox: Sandbox, real: object) -> None:
        object.__setattr__(self, "_parts", (sandbox, real))

    def __getattribute__(self, name: str) -> Any:
        sandbox, real = _parts(self)
        if name.startswith("__") and name.endswith("__"):
            return object.__getattribute__(self, name)
        if real is np or real is math or real is np.linalg:
            return sandbox.view(getattr(real, name))
        if isinstance(real, Mapping) and name in ("get", "keys", "values", "items"):
            if name == "get":
                return lambda key, default=None: self[key] if key in self else default  # noqa: SIM401
            return getattr({key: self[key] for key in self}, name)
        return sandbox.read(getattr, real, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        sandbox, real = _parts(self)
        if isinstance(real, types.FunctionType):
            raise UntraceableError(_obstacle(real.__code__))
        if isinstance(getattr(type(real), "__call__", None), types.FunctionType):  # noqa: B004
            return sandbox.read(getattr, real, "__call__")(*arguments, **keywords)
        if isinstance(getattr(real, "__self__", None), dict | list | set):
            raise UntraceableError(KEEPS_STATE)
        raise UntraceableError(
            f"{getattr(real, '__name__', type(real).__name__)} is not among the calls that can be compiled; write it "
            "with NumPy's arithmetic, elementary functions and np.where"
        )

    def _asked(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        sandbox, real = _parts(self)
        given = (_parts(each)[1] if type(each) is _ObjectView else plain(each) for each in arguments)
        return sandbox.read(operation, real, *given)

    __bool__ = functools.partialmethod(_asked, bool)
    __len__ = functools.partialmethod(_asked, len)
    __hash__ = functools.partialmethod(_asked, hash)
    __eq__ = functools.partialmethod(_asked, operator.eq)
    __getitem__ = functools.partialmethod(_asked, operator.getitem)
    __contains__ = functools.partialmethod(_asked, operator.contains)

    def __iter__(self) -> Iterator[Any]:
        if not isinstance(_parts(self)[1], Sequence | Mapping):
            raise UntraceableError(CONVERSION)
        return iter(_ObjectView._asked(self, tuple))

    def __setattr__(self, *arguments: object) -> NoReturn:
        raise UntraceableError(KEEPS_STATE)

    __delattr__ = __setitem__ = __delitem__ = __setattr__

    def __repr__(self, *arguments: object) -> NoReturn:
        raise UntraceableError(CONVERSION)

    __format__ = __repr__


def _parts(view: _ObjectView) -> tuple[Sandbox, Any]:
    return object.__getattribute__(view, "_parts")


def leaves(returned: Any) -> list[Any]:
    """Return the numbers and arrays in what a function returned, however they are nested."""
    return [leaf for entry in returned for leaf in leaves(entry)] if isinstance(returned, list | tuple) else [returned]


def trace(
    function: Callable[..., Any], shapes: Sequence[Shape], keywords: Sequence[str], sandbox: Sandbox | None
) -> Trace:
    """Run the function on symbols, and return its operations.

    An argument of shape () is a Python float, as each keyword is. Only our own functions go without a sandbox.
    """
    tape = Tape()
    inputs = (tape.write(("input", number)) for number in itertools.count())
    given = [
        Traced(np.array([next(inputs) for _ in range(math.prod(shape))]).reshape(shape), np.zeros(1) if shape else 0.0)
        for shape in (*shapes, *[()] * len(keywords))
    ]
    try:
        with np.errstate(all="ignore"):
            called = sandbox.view(function) if sandbox else function
            returned = called(*given[: len(shapes)], **dict(zip(keywords, given[len(shapes) :], strict=True)))
            entries = [entry for leaf in leaves(returned) if leaf is not None for entry in entries_of(leaf).flat]
        if sandbox and sandbox.was_written_to():
            raise UntraceableError(KEEPS_STATE)
    except Exception as error:
        raise UntraceableError(_explained(error)) from error
    results = tuple(map(tape.place, entries))
    return Trace(tuple(tape.operations), results, tape.constants)


def _explained(error: Exception) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_OURS)]
    own = [frame for frame in frames if "-packages" not in frame.filename] or frames[:1]
    in_own_code = isinstance(error, UntraceableError) and own[-1:] == frames[-1:]
    reason = str(error) if in_own_code else CONVERSION
    return f"{_place(own[-1].filename, own[-1].lineno or 0)}: {reason}" if own and ", line " not in reason else reason


def _place(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + (f" ({text})" if text else "")
