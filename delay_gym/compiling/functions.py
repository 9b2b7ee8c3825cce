"""A function written for one state, applied to a batch: compiled if it can be, and otherwise column by column."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.compiling.callbacks import JIT, SIGNATURE, Callback
from delay_gym.compiling.symbols import UntraceableError
from delay_gym.compiling.tracing import Shape, Trace, flattened, trace
from delay_gym.compiling.watch import Watch
from delay_gym.values import Array, InputError

# "user": may read numbers that change. "fixed": our own, and never changes. "batched": our own, and takes a batch.
Origin = Literal["user", "fixed", "batched"]
_PROBE_SCALES = (1.0, 1.0, 1.0, -1.0, -1.0, 0.03, -0.03, 4.0, -4.0, 9.0, 30.0)


class SlowFunctionWarning(UserWarning):
    """A function cannot be compiled."""


class RowFunction:
    """Arguments and the result of shape (`rows`, batch) have the batch as their last axis. Gains are keywords."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        shapes: Sequence[Shape],
        rows: int,
        gains: Mapping[str, float] | None = None,
        origin: Origin = "user",
        probe: bool = True,
    ) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function, not {function!r}")
        self.name = name
        self.rows = rows
        self.origin = origin
        self.source = function
        self._shapes = tuple(shapes)
        self._gains = gains or {}
        self._all_shapes = [*self._shapes, *[()] * len(self._gains)]
        self.sizes = [math.prod(shape) for shape in self._all_shapes]
        self._interpreted = origin == "batched" or not JIT
        self._forget()
        if origin == "user":
            if probe:
                self._check_shape()
            self.refresh()

    def _forget(self) -> None:
        self._trace: Trace | None = None
        self._watch: Watch | None = None
        self._address = 0
        self._constants = np.zeros(0)
        self._rooms: dict[int, _Room] = {}
        # Counts the changes of `code`.
        self.version = 0

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in ("_trace", "_watch", "_rooms")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._forget()

    def refresh(self) -> None:
        """Follows what has changed in the function or in the numbers that it reads."""
        if self._interpreted or (self._trace and (self._watch is None or self._watch.unchanged())):
            return
        before = self._trace
        watch = self._watch
        if self.origin == "user" and not (watch and watch.blind):
            self._watch = Watch(self.source)
        try:
            now = trace(self.source, self._shapes, list(self._gains))
            if len(now.results) != self.rows:
                raise self._wrong_shape((len(now.results),))
            if before and (before.operations, before.results) == (now.operations, now.results):
                self._trace = now
                self._constants[:] = now.constants
                return
            if self.origin == "user" and trace(self.source, self._shapes, list(self._gains)) != now:
                raise UntraceableError("two calls with the same arguments differ; it must not draw or count")
        except UntraceableError as error:
            return self._give_up(str(error))
        self._trace = now
        self._address = 0
        self._constants = np.array(now.constants, float)
        self.version += 1

    def definition(self) -> object:
        """The operations and constants that the function is today, or else the function itself."""
        self.refresh()
        return self._trace or self.source

    @property
    def operations(self) -> int:
        """Of one call, counting a multiplication and an addition as one. An interpreted function is guessed."""
        self.refresh()
        if self._trace is None:
            return self.rows * sum(self.sizes)
        costs = {"input": 0.0, "constant": 0.0, "add": 0.5, "subtract": 0.5, "multiply": 0.5, "negative": 0.0}
        elementary = ("sin", "cos", "exp", "tanh", "log", "arctan2", "power")
        return math.ceil(sum(costs.get(name, 12 if name in elementary else 1) for name, *_ in self._trace.operations))

    def code(self) -> tuple[int, Array] | None:
        """The callback's address and its constants. None if the function is interpreted."""
        self.refresh()
        if self._trace is not None and not self._address:
            from delay_gym.compiling.machine_code import compile_tape

            self._address = compile_tape(self._trace.operations, self._trace.results)
            if self.origin == "user" and not self._agrees():
                self._give_up("its compiled form gave other results than it does itself; it must not test for types")
        return None if self._interpreted else (self._address, self._constants)

    def __call__(self, *arguments: Array, **gains: ArrayLike) -> Array:
        result = self.unchecked(*arguments, **gains)
        if not np.isfinite(result).all():
            column = np.flatnonzero(~np.isfinite(result).all(axis=0))[0]
            shown = ", ".join(str(argument[..., column].tolist()) for argument in arguments)
            raise InputError(f"{self.name} returned NaN or inf, {result[:, column].tolist()}, for ({shown})")
        return result

    def unchecked(self, *arguments: Array, **gains: ArrayLike) -> Array:
        batch = arguments[0].shape[-1]
        given = (*arguments, *(gains[name] for name in self._gains))
        if self.code() is not None:
            return self._run(given, batch)
        return self.interpret(
            [
                np.reshape(np.add(each, np.zeros(batch)), (size, batch))
                for each, size in zip(given, self.sizes, strict=True)
            ]
        )

    def interpret(self, blocks: list[Array]) -> Array:
        """Each block has the rows of one argument or gain."""
        batch = blocks[0].shape[1]
        if self.origin == "batched":
            shaped = [block.reshape(*shape, batch) for block, shape in zip(blocks, self._all_shapes, strict=True)]
            return np.reshape(self._apply(shaped), (self.rows, batch))
        columns = np.vstack(blocks).T
        if columns.shape[1] == 1 and batch > 1:
            # A function of time alone is called once for each distinct time.
            times, index = np.unique(columns, return_inverse=True)
            return np.array([self._for_one(time) for time in times[:, None]]).T[:, index.ravel()]
        return np.array([self._for_one(column) for column in columns]).reshape(batch, self.rows).T

    def _apply(self, given: list[Any]) -> Any:
        count = len(self._shapes)
        return self.source(*given[:count], **dict(zip(self._gains, given[count:], strict=True)))

    def _for_one(self, column: Array) -> list[float]:
        given = []
        start = 0
        for shape in self._all_shapes:
            end = start + math.prod(shape)
            given.append(column[start:end].reshape(shape).copy() if shape else column[start])
            start = end
        with np.errstate(all="ignore"):
            returned = self._apply(given)
        if returned is None:
            raise InputError(f"{self.name} returned None; it must return {self.rows} numbers")
        if len(numbers := flattened(returned)) != self.rows:
            raise self._wrong_shape(returned.shape if isinstance(returned, np.ndarray) else (len(numbers),))
        return [float(number) for number in numbers]

    def _run(self, given: Sequence[ArrayLike], batch: int) -> Array:
        """Through rows that are kept, because finding an array's address takes longer than copying a small one."""
        room = self._rooms.get(thread := threading.get_ident())
        if room is None or room.width < batch or room.constants is not self._constants:
            room = self._rooms[thread] = _Room(self._constants, [self.rows, *self.sizes], batch)
        for block, value in zip(room.blocks[1:], given, strict=True):
            block[:, :batch] = value if np.ndim(value) < 3 else np.reshape(value, (len(block), -1))
        SIGNATURE(self._address)(room.address, 0, 0, batch)
        return room.blocks[0][:, :batch].copy()

    def _probes(self) -> list[Array]:
        draw = np.random.default_rng(0).uniform
        scales = np.array(_PROBE_SCALES)
        arguments = [draw(0.1, 0.4, (math.prod(shape), len(scales))) * scales for shape in self._shapes]
        return [*arguments, *(gain * draw(0.9, 1.1, (1, len(scales))) for gain in self._gains.values())]

    def _check_shape(self) -> None:
        try:
            self._for_one(np.vstack(self._probes())[:, 0])
        except InputError:
            raise
        except Exception as error:
            shapes = ", ".join(map(str, self._shapes))
            raise InputError(f"{self.name} failed on arguments of shapes {shapes}: {error!r}") from error

    def _agrees(self) -> bool:
        probes = self._probes()
        for column, compiled in zip(np.vstack(probes).T, self._run(probes, len(_PROBE_SCALES)).T, strict=True):
            try:
                expected = np.array(self._for_one(column))
            except (ArithmeticError, ValueError):
                # The probe lies outside the function's domain.
                continue
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
            if not np.allclose(compiled, expected, rtol=1e-9, atol=1e-12 * size, equal_nan=True):
                return False
        return True

    def _give_up(self, reason: str) -> None:
        self._interpreted = True
        self._trace = None
        self.version += 1
        if self.origin != "user":
            return
        message = f"{self.name} cannot be compiled, so it is called once per state, which is right but slow. {reason}"
        warnings.warn(message, SlowFunctionWarning, stacklevel=5)

    def _wrong_shape(self, shape: Shape) -> InputError:
        return InputError(f"{self.name} returned shape {shape}; it must return shape ({self.rows},)")


def row_addresses(constants: Array, blocks: Sequence[Array]) -> Array:
    table = [constants.ctypes.data]
    for block in blocks:
        first = block.ctypes.data
        stride = block.strides[0]
        table += [first + row * stride for row in range(len(block))]
    return np.array(table, np.int64)


class _Room:
    def __init__(self, constants: Array, sizes: Sequence[int], width: int) -> None:
        self.constants = constants
        self.width = width
        self.blocks = [np.zeros((size, width + 8)) for size in sizes]
        self._table = row_addresses(constants, self.blocks)
        self.address = self._table.ctypes.data


class BoundFunction(Callback):
    """A function that writes `result`, and reads the leading rows of an array for each argument."""

    def __init__(self, function: RowFunction, result: Array, *arguments: Array) -> None:
        super().__init__()
        self.function = function
        self._rows = (result, *arguments)
        self._version = -1

    def _blocks(self) -> list[Array]:
        sizes = self.function.rows, *self.function.sizes
        return [np.atleast_2d(array)[:size] for array, size in zip(self._rows, sizes, strict=True)]

    def refresh(self) -> None:
        self.function.refresh()
        if self._pointers is not None and self._version != self.function.version:
            self.connect()

    def connect(self) -> None:
        if (code := self.function.code()) is None:
            self._call_back(self.interpret)
        else:
            self._kept_alive = code[1], row_addresses(code[1], self._blocks())
            self.pointers[:] = code[0], self._kept_alive[1].ctypes.data
        self._version = self.function.version

    def interpret(self, piece: int, envs: range) -> None:
        result, *arguments = (block[:, envs.start : envs.stop] for block in self._blocks())
        # If the function raises, its caller finds NaN and stops.
        result[:] = np.nan
        result[:] = self.function.interpret(arguments)

    def check(self) -> None:
        """Raises if the function gives NaN for what is in its arguments now."""
        self.function(*self._blocks()[1:])


def functions_in(record: Any) -> list[BoundFunction]:
    """Those that a record of the simulation may call, in the order of its fields."""
    record = getattr(record, "record", record)
    if dataclasses.is_dataclass(record):
        return list(dict.fromkeys(each for part in vars(record).values() for each in functions_in(part)))
    return [record] if isinstance(record, BoundFunction) else []
