"""How kernel functions are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_HERE = Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.parent / "limits.py", _HERE.parent / "timing.py"]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]
# No fastmath: a slot must give the same bits in a vector lane as alone.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """An entry point from Python, cached on disk where a folder is writable."""
    # Numba watches only a function's own file, and would keep stale copies of callees from other files.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def announce_compilation(function: Any) -> None:
    """Says why the first environment after an installation takes long."""
    cache = function.stats.cache_path
    if not function.signatures and not (cache and any(Path(cache).glob(f"*{function.__name__}_{_DIGEST}*.nbc"))):
        again = "once" if cache else "in every process, unless NUMBA_CACHE_DIR names a writable folder"
        logging.getLogger("delay_gym").warning("delay_gym: compiling its kernel, which takes about 20 s, %s", again)


def stage(function: Function) -> Function:
    """Called from compiled code only."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Merged into the calling loop, which can then be vectorised."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
