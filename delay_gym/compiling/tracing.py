"""Calls a function on symbols, and says which line stood in the way if that fails."""

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from delay_gym.compiling.stand_ins import with_stand_ins
from delay_gym.compiling.symbols import Operation, Tape, UntraceableError

Shape = tuple[int, ...]
_OURS = str(Path(__file__).parent)


@dataclass(frozen=True)
class Trace:
    operations: tuple[Operation, ...]
    results: tuple[int, ...]
    constants: list[float]


def flattened(returned: Any) -> list[Any]:
    """The numbers in what a function returned, however they are nested."""
    if isinstance(returned, list | tuple):
        return [number for entry in returned for number in flattened(entry)]
    return returned.ravel().tolist() if isinstance(returned, np.ndarray) else [returned]


def trace(function: Callable[..., Any], shapes: Sequence[Shape], keywords: Sequence[str]) -> Trace:
    try:
        return _record(function, shapes, keywords)
    except Exception:
        try:
            return _record(with_stand_ins(function), shapes, keywords)
        except Exception as error:
            raise UntraceableError(_explained(error)) from error


def _record(function: Callable[..., Any], shapes: Sequence[Shape], keywords: Sequence[str]) -> Trace:
    tape = Tape()
    first = 0
    given = []
    for shape in (*shapes, *[()] * len(keywords)):
        given.append(tape.inputs(first, shape))
        first += math.prod(shape)
    try:
        returned = function(*given[: len(shapes)], **dict(zip(keywords, given[len(shapes) :], strict=True)))
    finally:
        if tape.refusal is not None:
            raise tape.refusal
    results = tuple(map(tape.place, flattened(returned)))
    return Trace(tuple(tape.operations), results, tape.constants)


def _explained(error: Exception) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_OURS)]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames[:1]
    reason = str(error)
    if not isinstance(error, UntraceableError):
        reason = (
            "it needs plain numbers, as a table look-up or another library does; write it with NumPy's arithmetic, "
            "elementary functions and np.where"
        )
    if not own:
        return reason
    return f"{own[-1].filename}, line {own[-1].lineno}{f' ({own[-1].line})' if own[-1].line else ''}: {reason}"
