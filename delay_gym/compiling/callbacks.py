"""Work that a compiled kernel calls through a pointer, so that the kernel is compiled once for every plant."""

import ctypes
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

JIT = os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
# void callback(context, piece, first, end)
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_uint64, ctypes.c_uint64)
# An exception cannot cross compiled code. It waits here, by thread, until that has returned.
FAILURES: dict[int, BaseException] = {}


class Callback:
    """Works on a range of environments. By itself it does nothing."""

    def __init__(self) -> None:
        self._pointers: NDArray[np.int64] | None = None
        self._kept_alive: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pointers": None, "_kept_alive": None}

    @property
    def pointers(self) -> NDArray[np.int64]:
        """The code's address and its context's."""
        if self._pointers is None:
            self._pointers = np.zeros(2, np.int64)
            self.connect()
        return self._pointers

    def connect(self) -> None:
        """Fills `pointers`."""

    def interpret(self, piece: int, envs: range) -> None:
        """The same work, without machine code."""

    def run(self, piece: int, envs: range) -> None:
        """From Python."""
        if not JIT:
            return self.interpret(piece, envs)
        address, context = self.pointers.tolist()
        if address:
            SIGNATURE(address)(context, piece, envs.start, envs.stop)
        raise_failure()

    def _call_back(self, work: Callable[[int, range], None]) -> None:
        def guarded(context: int, piece: int, first: int, end: int) -> None:
            if threading.get_ident() not in FAILURES:
                try:
                    work(piece, range(first, end))
                except BaseException as error:
                    FAILURES[threading.get_ident()] = error

        self._kept_alive = SIGNATURE(guarded)
        self.pointers[:] = ctypes.cast(self._kept_alive, ctypes.c_void_p).value or 0, 0


class OnDemand(Callback):
    """A callback that is seldom needed, and is not compiled until then."""

    def __init__(self, inner: Callback | None = None) -> None:
        super().__init__()
        self.inner = inner or Callback()

    def connect(self) -> None:
        self._call_back(self.interpret)

    def interpret(self, piece: int, envs: range) -> None:
        self.inner.run(piece, envs)


def raise_failure() -> None:
    if FAILURES and (error := FAILURES.pop(threading.get_ident(), None)):
        raise error
