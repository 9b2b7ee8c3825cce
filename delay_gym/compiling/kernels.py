"""How our own kernels are compiled with Numba, and cached."""

import functools
import gc
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from delay_gym.compiling import numba_internals
from delay_gym.compiling.callbacks import JIT

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("compiling/*.py", "plants/flows/*.py", "simulation/*.py", "limits.py", "settings/time.py")
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for pattern in _SOURCES for path in sorted(_PACKAGE.glob(pattern)))
).hexdigest()[:10]
# No fastmath: an environment must give the same bits in a batch as alone.
_OPTIONS = {"error_model": "numpy", **numba_internals.WITHOUT_RUNTIME}
_INNER = _OPTIONS | numba_internals.WITHOUT_WRAPPERS


def kernel(function: Function) -> Function:
    """Called from compiled code only."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """Merged into the calling loop, which can then be vectorised."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def exported(function: Function) -> Function:
    """Marks a function for `entry_point` or `c_function`."""
    # Numba watches only a function's own file, and would keep stale copies of callees from other files.
    function.__qualname__ += f"_{_DIGEST}"
    return function


@functools.cache
def entry_point(function: Function, signature: tuple[Any, ...], announced: bool = False) -> Function:
    """The compiled function itself: a dispatcher's type check would take as long as a step."""
    if not JIT:
        return function
    dispatcher = _cached(lambda cache: numba.njit(cache=cache, **_OPTIONS)(function))
    folder = numba_internals.cache_folder(dispatcher)
    if announced and not (folder and any(Path(folder).glob(f"*{function.__qualname__}*.nbc"))):
        again = "once" if folder else "in every process, unless NUMBA_CACHE_DIR names a writable folder"
        logging.getLogger("delay_gym").warning("delay_gym: compiling its kernel, which takes about 30 s, %s", again)
    return cast(Function, _unhindered(lambda: dispatcher.compile(signature)))


@functools.cache
def c_function(function: Callable[..., None], record_type: Any) -> Any:
    signature = numba.void(record_type, numba.int64, numba.uint64, numba.uint64)
    return _unhindered(lambda: _cached(lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS)(function)))


def _unhindered(compile_it: Callable[[], Any]) -> Any:
    """The garbage collector would search the compiler's many objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return numba_internals.compile_checked(compile_it)
    finally:
        if collecting:
            gc.enable()


def _cached(build: Callable[[bool], Any]) -> Any:
    try:
        return build(True)
    except RuntimeError:
        # No folder is writable.
        return build(False)
