"""A function written for one state, applied to a batch: compiled if it can be, and checked against itself.

The compiled code is compared with the function at states and times that episodes visit: at each of the first 256 uses,
and then in checks that take 1% of the running time. To find a function that keeps state, a call is sometimes repeated
with a different call in between. A counter or a cache that does not change the answer passes that check.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.compiling.callbacks import JIT, SIGNATURE
from delay_gym.compiling.plain import PlainFunction, Schedule, detached
from delay_gym.compiling.tracer.sandbox import Sandbox, Shape, trace
from delay_gym.compiling.tracer.switches import TimeSwitches
from delay_gym.compiling.tracer.tape import Trace, UntraceableError
from delay_gym.values import Array, InputError

# The user's, which may read numbers that change; the user's, with compile=False; our own, which never changes; and our
# own that takes a whole batch.
Origin = Literal["user", "uncompiled", "fixed", "batched"]
# Tracing an operation takes about as long as a plain call. Of the calls that compiled code has saved, so many tracings
# may be ahead. Then the function is called plainly, for so many times as long as one more would take.
_TRACING_OVERHEAD, _TRACINGS_AHEAD, _PAUSE = 30, 8, 20
_TRANSIENT = ("_trace", "_sandbox", "_workspaces", "time_switches")
HIDDEN_SWITCHES = (
    "the plant's dynamics depend on t in a way whose switching instants cannot be found (they are not compiled, or a "
    "condition mixes t with x or eta), so the solver may step over a short pulse: give Plant a max_step below the "
    "shortest, or of the sample period if there is none"
)


class SlowFunctionWarning(UserWarning):
    """A warning that a function cannot be compiled."""


class MiscompiledError(RuntimeError):
    """Raised if compiled code differs from its function.

    No result of it may be reported, so this is not an `InputError`.
    """


class RowFunction:
    """A function of one state, applied to a batch.

    Arguments and the result of shape (`rows`, batch) have the batch as their last axis. Gains are keywords.
    """

    def __init__(
        self,
        name: str,
        source: Callable[..., Any],
        shapes: Sequence[Shape],
        rows: int,
        gains: Iterable[str] = (),
        origin: Origin = "user",
    ) -> None:
        if not callable(source):
            raise InputError(f"{name} must be a function, not {source!r}")
        self.plain = PlainFunction(name, source, shapes, tuple(gains), rows)
        self.origin = origin
        self._traceable = origin in ("user", "fixed")
        self._mismatch: str | None = None
        self._forget()
        if origin == "user":
            self.refresh()

    def _forget(self) -> None:
        self._trace: Trace | None = None
        self._sandbox: Sandbox | None = None
        self._address = 0
        self._constants = np.zeros(0)
        self._workspaces: dict[int, _Workspace] = {}
        self._debt = self._pause = 0
        self.schedule = Schedule()
        # Counts the changes of `code`.
        self.version = 0

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in _TRANSIENT}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._forget()

    def refresh(self, calls: int = 0) -> None:
        """Follow what has changed in the function or in the numbers that it reads, before about so many calls."""
        if self._mismatch:
            raise MiscompiledError(self._mismatch)
        if self._pause:
            self._pause = max(self._pause - calls, 0)
            if self._pause:
                return
            self.version += 1
        elif self._debt:
            self._debt = max(self._debt - calls, 0)
        if not self._traceable or (self._trace and (self._sandbox is None or self._sandbox.unchanged())):
            return
        cost = _TRACING_OVERHEAD + len(self._trace.operations) if self._trace else 0
        if self._debt > _TRACINGS_AHEAD * cost > 0 and not self.time_switches:
            self._debt -= cost
            self._pause = _PAUSE * cost
            self.version += 1
            return
        self._debt += cost
        self._retrace()

    def _retrace(self) -> None:
        plain = self.plain
        before = self._trace
        sandbox = Sandbox() if self.origin == "user" else None
        vars(self).pop("time_switches", None)
        try:
            now = trace(plain.source, plain.shapes, plain.keywords, sandbox)
            if sandbox and not sandbox.unchanged():
                raise UntraceableError("something that it reads changes by itself; functions must not keep state")
        except UntraceableError as error:
            return self._give_up(error)
        if not now.results:
            raise InputError(f"{plain.name} returned None; it must return {plain.rows} numbers")
        if len(now.results) != plain.rows:
            raise plain.wrong_shape((len(now.results),))
        self._trace = now
        self._sandbox = sandbox
        if before and (before.operations, before.results) == (now.operations, now.results):
            self._constants[:] = now.constants
            return
        self._address = 0
        self._constants = np.array(now.constants, float)
        self.schedule = Schedule()
        self.version += 1

    def _give_up(self, error: UntraceableError) -> None:
        if self.origin == "user" and not isinstance(error.__cause__, UntraceableError | None):
            self._refuse_if_broken(error.__cause__)
        self._traceable = False
        self._trace = None
        self.version += 1
        if self.origin == "user" and JIT:
            slow = (
                f"{self.plain.name} cannot be compiled, so it is called once per state, which is slow, and right only "
            )
            slow += "if nothing that it keeps between calls changes its result."
            warnings.warn(f"{slow} {error}", SlowFunctionWarning, stacklevel=7)

    def _refuse_if_broken(self, on_symbols: BaseException) -> None:
        """Raise if the function fails in the same way on symbols and on numbers, as x[5] of two states does."""
        plain = self.plain
        try:
            with np.errstate(all="ignore"):
                plain.apply(plain.arguments(np.full(sum(plain.sizes), 0.5)), detached(plain.source, {}))
        except Exception as error:
            if repr(error) == repr(on_symbols) or (isinstance(error, NameError) and isinstance(on_symbols, KeyError)):
                shapes = ", ".join(map(str, plain.shapes))
                raise InputError(f"{plain.name} failed on arguments of shapes {shapes}: {error!r}") from error

    def definition(self) -> object:
        """Return the operations and constants that the function is today, or else the function itself."""
        self._debt = 0
        self.refresh(self._pause)
        return self._trace or self.plain.source

    @property
    def operations(self) -> int:
        """The multiply-adds of one call. Those of a function that is not traced are guessed from its sizes."""
        self.refresh()
        return self._trace.multiply_adds if self._trace else self.plain.rows * sum(self.plain.sizes)

    @cached_property
    def time_switches(self) -> TimeSwitches | None:
        """The function's switches in time, if it is traced and has any. The time is its last positional argument."""
        switches = self._trace and TimeSwitches(self._trace, sum(self.plain.sizes) - len(self.plain.keywords) - 1)
        return switches if switches and (switches.exist or switches.also_with_state) else None

    @property
    def is_paused(self) -> bool:
        """Whether the function changes so often that it is called plainly for a while."""
        return self._pause > 0

    def hides_switches(self) -> bool:
        """Return whether the function may switch, because of the time, at instants that cannot be found beforehand."""
        self.refresh()
        if self._trace is None:
            return self.origin != "batched" and self.plain.may_read(len(self.plain.shapes) - 1)
        return self.time_switches is not None and self.time_switches.also_with_state

    def code(self) -> tuple[int, Array] | None:
        """Return the callback's address and constants as of the last `refresh`, or None if it is called plainly."""
        if self._trace is None or self._pause or not JIT:
            return None
        if not self._address:
            from delay_gym.compiling.machine_code import compile_tape

            self._address = compile_tape(self._trace.operations, self._trace.results)
        return self._address, self._constants

    def __call__(self, *arguments: Array, **gains: ArrayLike) -> Array:
        result = self.unchecked(*arguments, **gains)
        if not np.isfinite(result).all():
            index = np.flatnonzero(~np.isfinite(result).all(axis=0))[0]
            shown = self.plain.shown(self._columns(arguments, gains)[index])
            nan = f"{self.plain.name} returned NaN or inf, {result[:, index].tolist()}, for {shown}"
            raise InputError(self.plain.last_error if shown in (self.plain.last_error or "") else nan)
        if self.origin == "user" and self.schedule.is_due():
            self.compare(*arguments, **gains)
        return result

    def unchecked(self, *arguments: Array, **gains: ArrayLike) -> Array:
        """Return the function's values, with NaN outside its domain."""
        batch = arguments[0].shape[-1]
        self.refresh(batch)
        if self.code() is None:
            return self.interpret(self._columns(arguments, gains))
        return self._run((*arguments, *(gains[name] for name in self.plain.keywords)), batch)

    def _columns(self, arguments: Sequence[Array], gains: Mapping[str, ArrayLike]) -> Array:
        """Return the arguments and gains with a row for each entry of the batch."""
        zeros = np.zeros(arguments[0].shape[-1])
        given = (*arguments, *(gains[name] for name in self.plain.keywords))
        return np.vstack([np.reshape(np.add(each, zeros), (-1, len(zeros))) for each in given]).T

    def interpret(self, columns: Array) -> Array:
        plain = self.plain
        if self.origin == "batched":
            blocks = np.split(columns.T, np.cumsum(plain.sizes)[:-1])
            shaped = [block.reshape(*shape, -1) for block, shape in zip(blocks, plain.all_shapes, strict=True)]
            return np.reshape(plain.apply(shaped), (plain.rows, -1))
        index: Any = slice(None)
        if columns.shape[1] == 1 and len(columns) > 1:
            # A function of time alone is called once for each distinct time.
            times, index = np.unique(columns[:, 0], return_inverse=True)
            columns = times[:, None]
        with np.errstate(all="ignore"):
            if self._trace is None and self.origin != "fixed" and len(columns):
                plain.check_stateless(columns)
            return np.array([plain(column) for column in columns]).reshape(-1, plain.rows).T[:, index]

    def compare(self, *arguments: Array, **gains: ArrayLike) -> None:
        """Check the compiled code against the function, at one of these points, which episodes have visited."""
        with self.schedule.checking(), np.errstate(all="ignore"):
            if self._trace is None or self.code() is None or not (batch := arguments[0].shape[-1]):
                return
            # A prime stride comes to every entry of the batch in turn.
            index = 7919 * self.schedule.checks % batch
            own_gains = {name: np.broadcast_to(gain, batch)[index] for name, gain in gains.items()}
            (column,) = self._columns([each[..., index, None] for each in arguments], own_gains)
            ours = self._run(np.split(column[:, None], np.cumsum(self.plain.sizes)[:-1]), 1)[:, 0]
            own = np.array(self.plain(column))
            # Where the function has no value, compiled code that has one did not need the part that failed.
            differs = np.isfinite(own) & ~(np.abs(ours - own) <= 1e-9 * np.abs(own))
            if differs.any():
                differs &= ~np.isfinite(ours) | (np.abs(ours - own) > self._trace.rounding_spread(column))
            if differs.any():
                self._mismatch = (
                    f"{self.plain.name} gives {own.tolist()} for {self.plain.shown(column)}, but its compiled form "
                    f"gives {ours.tolist()}, so no result with it can be trusted. Pass compile=False to Plant, or give "
                    "a reference as {'function': f, 'compile': False}"
                )
                raise MiscompiledError(self._mismatch)

    def _run(self, given: Sequence[ArrayLike], batch: int) -> Array:
        """Run the compiled code on kept rows, because finding an array's address is slower than copying a small one."""
        space = self._workspaces.get(thread := threading.get_ident())
        if space is None or space.width < batch or space.constants is not self._constants:
            space = self._workspaces[thread] = _Workspace(self._constants, [self.plain.rows, *self.plain.sizes], batch)
        for block, value in zip(space.blocks[1:], given, strict=True):
            block[:, :batch] = value if np.ndim(value) < 3 else np.reshape(value, (len(block), -1))
        SIGNATURE(self._address)(space.address, 0, 0, batch)
        return space.blocks[0][:, :batch].copy()


def row_addresses(constants: Array, blocks: Sequence[Array]) -> Array:
    table = [constants.ctypes.data]
    for block in blocks:
        table += [block.ctypes.data + row * block.strides[0] for row in range(len(block))]
    return np.array(table, np.int64)


class _Workspace:
    def __init__(self, constants: Array, sizes: Sequence[int], width: int) -> None:
        self.constants = constants
        self.width = width
        self.blocks = [np.zeros((size, width + 8)) for size in sizes]
        self._table = row_addresses(constants, self.blocks)
        self.address = self._table.ctypes.data
