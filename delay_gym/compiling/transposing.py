"""From a row per quantity, as kernels want it, to a row per environment, as Gymnasium does.

The compiler vectorises no loop to this, so tiles of environments are turned in registers by hand.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.callbacks import JIT
from delay_gym.compiling.instructions import DOUBLE, WORD
from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.maths import index_range
from delay_gym.limits import MAGNITUDE
from delay_gym.values import Array

Floats = NDArray[np.float32]
# The addresses of rows that lie in different arrays; without compilation, the rows themselves.
RowTable = NDArray[Any]
_TILE = 8
_INDEX = ir.IntType(32)
_LARGEST_BITS = int(np.float32(MAGNITUDE).view(np.int32))
# Two vectors interleaved within each half: from the half's first two entries, and from its last two.
_BY_ONES = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
_BY_TWOS = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)


def row_table(rows: int) -> RowTable:
    return np.zeros(rows, np.int64 if JIT else object)


@inlined
def enter(table: RowTable, index: int, row: Array) -> None:
    table[index] = row.ctypes.data if JIT else row


def _at(builder: ir.IRBuilder, address: ir.Value, index: ir.Value, element: ir.Type, count: int = 1) -> ir.Value:
    """Return a pointer to `count` elements of the array at `address`."""
    first = builder.gep(builder.inttoptr(address, element.as_pointer()), [index])
    return first if count == 1 else builder.bitcast(first, ir.VectorType(element, count).as_pointer())


def _pick(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, entries: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(entries))(list(entries)))


@intrinsic
def _load(typing_context: object, address: types.Type, index: types.Type) -> object:
    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> ir.Value:
        return builder.load(_at(builder, given[0], given[1], DOUBLE))

    return types.float64(address, types.int64), generate


_read: Callable[[Any, int], float] = _load if JIT else np.ndarray.__getitem__


@intrinsic
def _narrow_tile(typing_context: object, table: Any, first_env: Any, corner: Any, width: Any) -> object:
    """Move 8 rows of 8 environments as float32, to rows of `width`. Return whether all are within `MAGNITUDE`."""

    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> ir.Value:
        table, first_env, corner, width = given
        rows = [builder.load(_at(builder, table, WORD(k), WORD)) for k in range(_TILE)]
        bits = ir.VectorType(_INDEX, _TILE)
        largest = bits(None)

        def four_envs(row: int, offset: int) -> ir.Value:
            doubles = builder.load(_at(builder, rows[row], builder.add(first_env, WORD(offset)), DOUBLE, 4), align=8)
            return builder.fptrunc(doubles, ir.VectorType(ir.FloatType(), 4))

        for offset in (0, 4):
            # With rows k and k + 4 side by side, no later shuffle crosses a register's halves, which is slow.
            sides = [_pick(builder, four_envs(k, offset), four_envs(k + 4, offset), range(_TILE)) for k in range(4)]
            pairs = [[_pick(builder, sides[k], sides[k + 1], order) for k in (0, 2)] for order in _BY_ONES]
            for step, row in enumerate(_pick(builder, a, b, order) for a, b in pairs for order in _BY_TWOS):
                start = builder.mul(width, WORD(offset + step))
                builder.store(row, _at(builder, corner, start, ir.FloatType(), _TILE), align=4)
            # Without its sign, a float's bits order like its size, and NaN comes last.
            for side in sides:
                size = builder.and_(builder.bitcast(side, bits), bits([2**31 - 1] * _TILE))
                largest = builder.select(builder.icmp_signed(">", size, largest), size, largest)
        beyond = builder.icmp_signed(">", largest, bits([_LARGEST_BITS] * _TILE))
        return builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(_TILE)), ir.IntType(_TILE)(0))

    return types.boolean(*[types.int64] * 4), generate


@kernel
def gather(table: RowTable, out: Floats) -> bool:
    """Gather at least 8 rows into `out`, clipped to `MAGNITUDE`, and return whether all are finite."""
    num_envs, width = out.shape
    tiled = num_envs - num_envs % _TILE if JIT else 0
    usual = finite = True
    for first in range(0, tiled, _TILE):
        for step in range(0, width, _TILE):
            # The last tile overlaps the one above it.
            top = min(step, width - _TILE)
            corner = np.int64(out.ctypes.data) + 4 * (first * width + top)
            usual &= _narrow_tile(np.int64(table.ctypes.data) + 8 * top, first, corner, width)
    for i in index_range(tiled if usual else 0, num_envs):
        for k in index_range(0, width):
            value = _read(table[k], i)
            finite &= abs(value) < np.inf
            out[i, k] = min(max(value, -MAGNITUDE), MAGNITUDE)
    return finite


def _tile_mover(height: int) -> Any:
    """Return an intrinsic that moves 8 environments of so many rows."""

    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> None:
        rows, num_envs, first, out = given
        starts = [builder.add(builder.mul(num_envs, WORD(k % height)), first) for k in range(4)]
        loaded = [builder.load(_at(builder, rows, start, DOUBLE, _TILE), align=8) for start in starts]
        upper, lower = (_pick(builder, loaded[k], loaded[k + 1], range(2 * _TILE)) for k in (0, 2))
        woven = _pick(builder, upper, lower, [k * _TILE + i for i in range(_TILE) for k in range(height)])
        builder.store(woven, _at(builder, out, builder.mul(first, WORD(height)), DOUBLE, _TILE * height), align=8)

    return intrinsic(lambda typing_context, rows, num_envs, first, out: (types.void(*[types.int64] * 4), generate))


_move_2, _move_3, _move_4 = map(_tile_mover, (2, 3, 4))


@kernel
def transpose(rows: Array, out: Array) -> None:
    """Write the transpose of `rows` to `out`. Only a small plant's step is quick enough for tiles to matter."""
    num_envs, height = out.shape
    tiled = num_envs - num_envs % _TILE if JIT and 2 <= height <= 4 else 0
    for first in range(0, tiled, _TILE):
        if height == 2:
            _move_2(rows.ctypes.data, num_envs, first, out.ctypes.data)
        elif height == 3:
            _move_3(rows.ctypes.data, num_envs, first, out.ctypes.data)
        else:
            _move_4(rows.ctypes.data, num_envs, first, out.ctypes.data)
    for i in index_range(tiled, num_envs):
        for k in index_range(0, height):
            out[i, k] = rows[k, i]
