"""Work that a compiled kernel calls through a pointer, so that the kernel is compiled once for every plant."""

import ctypes
import os
import threading
from collections.abc import Generator
from typing import Any

import numpy as np
from numpy.typing import NDArray

JIT = os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
# void callback(context, piece, first, end)
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_uint64, ctypes.c_uint64)
# An exception cannot cross compiled code. It waits here, by thread, until that has returned.
FAILURES: dict[int, BaseException] = {}


class Callback:
    """Work on a range of environments that a kernel can call. This base class does nothing."""

    def __init__(self) -> None:
        self._pointers: NDArray[np.int64] | None = None
        self._kept_alive: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pointers": None, "_kept_alive": None}

    @property
    def pointers(self) -> NDArray[np.int64]:
        """The code's address and its context's, and then the piece, first and end of the latest call."""
        if self._pointers is None:
            self._pointers = np.zeros(5, np.int64)
            self.connect()
        return self._pointers

    def connect(self) -> None:
        """Fill `pointers`."""

    def interpret(self, piece: int, envs: range) -> None:
        """Do the callback's work without machine code."""

    def run(self, piece: int, envs: range) -> None:
        """Run the callback from Python."""
        if not JIT:
            return self.interpret(piece, envs)
        address, context = self.pointers[:2].tolist()
        self.pointers[2:] = piece, envs.start, envs.stop
        if address:
            SIGNATURE(address)(context, piece, envs.start, envs.stop)
        raise_failure()

    def connect_to_python(self) -> None:
        """Make compiled code call `interpret`.

        Ctrl-C during compiled code is raised on the first line of Python that runs. In a function, that would be before
        any `try`, and ctypes would swallow it. So compiled code resumes a generator that waits inside one.
        """
        server = self._serve(self.pointers)
        next(server)
        self._kept_alive = ctypes.CFUNCTYPE(None)(server.__next__)
        self.pointers[0] = ctypes.cast(self._kept_alive, ctypes.c_void_p).value or 0

    def _serve(self, pointers: NDArray[np.int64]) -> Generator[None, None, None]:
        while True:
            try:
                while True:
                    yield
                    if threading.get_ident() not in FAILURES:
                        piece, first, end = pointers[2:].tolist()
                        self.interpret(piece, range(first, end))
            except GeneratorExit:
                return
            except BaseException as error:
                FAILURES[threading.get_ident()] = error


class OnDemand(Callback):
    """A callback that is seldom needed, and is not compiled until then."""

    def __init__(self, inner: Callback | None = None) -> None:
        super().__init__()
        self.inner = inner or Callback()

    def connect(self) -> None:
        self.connect_to_python()

    def interpret(self, piece: int, envs: range) -> None:
        self.inner.run(piece, envs)


def raise_failure() -> None:
    if FAILURES and (error := FAILURES.pop(threading.get_ident(), None)):
        raise error
