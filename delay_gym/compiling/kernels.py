"""How our own kernels are compiled with Numba, and cached."""

import contextlib
import functools
import gc
import hashlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from delay_gym.compiling import numba_internals
from delay_gym.compiling.callbacks import JIT

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
# All that goes into a kernel.
_COMPILING = ("instructions", "kernels", "maths", "numba_internals", "records", "sums", "transposing")
_SOURCES: tuple[str, ...] = (
    "plants/flows/*.py",
    "simulation/*.py",
    "limits.py",
    "settings/time.py",
    "settings/chunks.py",
)
_SOURCES += tuple(f"compiling/{name}.py" for name in _COMPILING)
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for pattern in _SOURCES for path in sorted(_PACKAGE.glob(pattern)))
).hexdigest()[:10]
# No fastmath: an environment must give the same bits in a batch as alone.
_OPTIONS = {"error_model": "numpy", **numba_internals.WITHOUT_RUNTIME}
_INNER = _OPTIONS | numba_internals.WITHOUT_WRAPPERS


def kernel(function: Function) -> Function:
    """Compile a function that is called from compiled code only."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """Compile a function so that it is merged into the calling loop, which can then be vectorised."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def spliced(function: Function) -> Function:
    """Compile a function only as a part of each caller.

    Numba optimises a kernel again with every kernel above it, so fewer levels of kernels compile sooner.
    """
    return cast(Function, numba.njit(inline="always", **_INNER)(function))


def exported(function: Function) -> Function:
    """Mark a function for `entry_point`, a `KernelCallback` or a `Stage`."""
    # Numba watches only a function's own file, and would keep stale copies of callees from other files.
    function.__qualname__ += f"_{_DIGEST}"
    return function


@functools.cache
def entry_point(function: Function, signature: tuple[Any, ...]) -> Function:
    """Return the compiled function itself, since a dispatcher's type check would take as long as a step."""
    if not JIT:
        return function

    def build(cache: bool) -> Function:
        return numba.njit(cache=cache, **_OPTIONS)(function).compile(signature)

    return _compiled(function, build)


@functools.cache
def c_function(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    return _compiled(function, lambda cache: numba.cfunc(numba.void(*arguments), cache=cache, **_OPTIONS)(function))


@functools.cache
def announce_compiling(function: Callable[..., Any]) -> None:
    """Say that there will be a wait, unless the function is in the cache."""
    if JIT and not _cached_files(function, folder := numba_internals.cache_folder(function)):
        again = "once" if folder else "in every process, unless NUMBA_CACHE_DIR names a writable folder"
        logging.getLogger("delay_gym").warning("delay_gym: compiling its kernel, which takes about 10 s, %s", again)


def _cached_files(function: Callable[..., Any], folder: str | None) -> list[Path]:
    pattern = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}-*"
    return list(Path(folder).glob(pattern)) if folder else []


def _compiled(function: Callable[..., Any], build: Callable[[bool], Any]) -> Any:
    """Return the function from the cache, or compile it again if that cannot be read, as when a file is cut short."""
    folder = numba_internals.cache_folder(function)
    if cached := _cached_files(function, folder):
        with contextlib.suppress(Exception), _undisturbed():
            return build(True)
        for path in cached:
            path.unlink(missing_ok=True)
    with _undisturbed():
        return numba_internals.compile_checked(lambda: build(folder is not None))


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """Turn off the garbage collector, which would search the compiler's objects again and again.

    The compiler's callbacks from LLVM swallow a Ctrl-C, so that is raised again afterwards.
    """
    interrupts: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as undo:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        try:
            yield
        finally:
            if interrupts:
                raise KeyboardInterrupt from None
