"""The instants at which a traced function switches because of the time alone, found by interval arithmetic."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.tracer.tape import COMPARISONS, EXTREMES, PRIMITIVES, ROUNDINGS, Trace, needed_places
from delay_gym.values import Array

# The least and the greatest value over each of many intervals of time.
Bounds = tuple[Array, Array]
Flags = NDArray[np.bool_]
# (place, name, operands' places...), where a constant has its value in place of operands.
Program = tuple[tuple[Any, ...], ...]
_STEPWISE = (*COMPARISONS, *ROUNDINGS)
_JUMPS = ("less", "less_equal", *ROUNDINGS, "fmod", "copysign")
# A corner can hide a pulse as well as a jump can.
_SWITCHES = (*_STEPWISE, *_JUMPS, *EXTREMES, "absolute", "arctan2")
_PERIODS_PER_BLOCK = 16
_MOST_INTERVALS = 1_000_000
_RESOLUTION = 2.0**-46


class TimeSwitches:
    """The switches in time of a traced function.

    `exist` says whether there can be any. `also_with_state`: a jump depends on both t and the other inputs.
    """

    def __init__(self, trace: Trace, time_input: int) -> None:
        # The places whose values follow t between switches, and those that depend on any other input.
        varying: set[int] = set()
        stateful: set[int] = set()
        self.also_with_state = False
        switching = []
        for place in needed_places(trace.operations, trace.results):
            name, *operands = trace.operations[place]
            if name == "input":
                (varying if operands == [time_input] else stateful).add(place)
            if name in ("input", "constant"):
                continue
            if not stateful.isdisjoint(operands):
                stateful.add(place)
            if varying.isdisjoint(operands):
                continue
            if name not in _STEPWISE:
                varying.add(place)
            if place in stateful:
                self.also_with_state |= name in _JUMPS
            elif name in _SWITCHES:
                switching.append(place)
        self.exist = bool(switching)
        self._program: Program = tuple(
            (place, name, trace.constants[operands[0]]) if name == "constant" else (place, name, *operands)
            for place in needed_places(trace.operations, tuple(switching))
            for name, *operands in [trace.operations[place]]
        )

    def around(self, times: Array, longest: float) -> tuple[Array, Array, Array] | None:
        """Return for each time: just after the switch before it, just before the next one, and that switch itself.

        It looks `longest` seconds ahead. None if there are too many switches to find.
        """
        length = 2.0 ** math.ceil(math.log2(_PERIODS_PER_BLOCK * longest))
        blocks = np.floor(times / length)
        after, before, instant = np.empty((3, len(times)))
        for block in set(blocks.tolist()):
            if (found := _switches_in(self._program, block * length, length)) is None:
                return None
            begins, ends = found
            chosen = blocks == block
            following = np.searchsorted(begins, times[chosen], side="right")
            after[chosen] = ends[following - 1]
            before[chosen] = begins[following]
            instant[chosen] = (begins[following] + ends[following]) / 2
        return after, before, instant


@functools.lru_cache(maxsize=4096)
def _switches_in(program: Program, start: float, length: float) -> Bounds | None:
    """Return the narrow intervals that hold a switch, in and just around the block, and one at each infinity."""
    width = length / _PERIODS_PER_BLOCK
    begins = start + width * np.arange(-1, _PERIODS_PER_BLOCK + 1)
    while len(begins := begins[_may_switch(program, begins, begins + width)]):
        if width <= _RESOLUTION * (abs(start) + length):
            break
        if 4 * len(begins) > _MOST_INTERVALS:
            return None
        width /= 4
        begins = (begins[:, None] + width * np.arange(4)).ravel()
    # Compiled code may round otherwise, so each gets a margin, and those that then touch are one.
    apart = np.diff(begins, prepend=-np.inf, append=np.inf) > 4 * width if len(begins) else np.zeros(1, bool)
    return np.r_[-np.inf, begins[apart[:-1]] - width, np.inf], np.r_[-np.inf, begins[apart[1:]] + 2 * width, np.inf]


def _may_switch(program: Program, begins: Array, ends: Array) -> Flags:
    values: dict[int, Any] = {}
    switches = np.zeros(len(begins), bool)
    with np.errstate(all="ignore"):
        for place, name, *operands in program:
            if name in ("input", "constant"):
                values[place] = (begins, ends) if name == "input" else (np.float64(operands[0]),) * 2
                continue
            values[place], switch = _bounds(name, *(values[operand] for operand in operands))
            switches |= switch
    return switches


def _corners(function: Callable[..., Any], *operands: Bounds) -> Bounds:
    """Return the bounds of a function that is monotonic in each operand. At its domain's edge, nothing is known."""
    corners = np.array(np.broadcast_arrays(*(function(*corner) for corner in itertools.product(*operands))), float)
    unknown = np.isnan(corners).any(axis=0) & ~np.isnan(corners).all(axis=0)
    return _widened((corners.min(axis=0), corners.max(axis=0)), unknown, np.inf)


def _widened(bounds: Bounds, condition: Any, size: Any) -> Bounds:
    return np.where(condition, -size, bounds[0]), np.where(condition, size, bounds[1])


def _crosses_zero(x: Bounds) -> Any:
    return (x[0] <= 0) & (x[1] >= 0) & (x[0] < x[1])


def _size(x: Bounds) -> Bounds:
    least, most = _corners(np.abs, x)
    return np.where(_crosses_zero(x), 0.0, least), most


def _bounds(name: str, *operands: Bounds) -> tuple[Bounds, Any]:
    """Return the bounds of one operation, and where it may switch."""
    a, b = operands[0], operands[-1]
    if name in ("absolute", "cosh", "hypot"):
        return _corners(PRIMITIVES[name], *map(_size, operands)), name == "absolute" and _crosses_zero(a)
    if name == "where":
        may_hold = (a[0] != 0) | (a[1] != 0)
        may_fail = (a[0] <= 0) & (a[1] >= 0)
        first, second = (
            tuple(np.where(chosen, yes, no) for yes, no in zip(*operands[1:], strict=True))
            for chosen in (may_hold, ~may_fail)
        )
        return (np.fmin(first[0], second[0]), np.fmax(first[1], second[1])), False
    if name == "fmod":
        whole = _corners(lambda above, below: np.trunc(above / below), a, b)
        wraps = (whole[0] < whole[1]) | _crosses_zero(b)
        least, most = _widened(_corners(lambda x, y: x - whole[0] * y, a, b), wraps, _size(b)[1])
        return (np.where(a[0] >= 0, np.maximum(least, 0.0), least), most), wraps
    least, most = bounds = _corners(PRIMITIVES[name], *operands)
    if name in ("sin", "cos"):
        turns = [(end - (math.pi / 2 if name == "sin" else 0.0)) / (2 * math.pi) for end in a]
        trough, crest = (np.floor(turns[1] - shift) > np.floor(turns[0] - shift) for shift in (0.5, 0.0))
        return (np.where(trough, -1.0, least), np.where(crest, 1.0, most)), False
    if name in ("divide", "power"):
        return _widened(bounds, _crosses_zero(b if name == "divide" else a), np.inf), False
    if name == "arctan2":
        wraps = _crosses_zero(a) & (b[0] <= 0)
        return _widened(bounds, wraps, math.pi), wraps
    if name == "copysign":
        return _widened(bounds, _crosses_zero(a) | _crosses_zero(b), _size(a)[1]), _crosses_zero(a) | _crosses_zero(b)
    if name in ("equal", "not_equal"):
        open_question = (a[0] <= b[1]) & (b[0] <= a[1]) & ((a[0] < a[1]) | (b[0] < b[1]))
        return (np.where(open_question, 0.0, least), np.where(open_question, 1.0, most)), open_question
    if name in EXTREMES:
        return bounds, (a[0] < b[1]) & (b[0] < a[1])
    return bounds, name in _STEPWISE and least < most
