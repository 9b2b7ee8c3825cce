"""From a row per quantity, as the stages want it, to a row per slot, as Gymnasium does.

The compiler vectorises no loop to this, so tiles of slots are turned in registers by hand.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.kernels import inlined, stage
from delay_gym.compiling.maths import span
from delay_gym.compiling.routines import JIT
from delay_gym.limits import MAGNITUDE
from delay_gym.values import Array

Floats = NDArray[np.float32]
# The addresses of rows that lie in different arrays; without compilation, the rows themselves.
RowTable = NDArray[Any]
_TILE = 8
_INDEX, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), _TILE)
_LARGEST_BITS = int(np.float32(MAGNITUDE).view(np.int32))


def row_table(rows: int) -> RowTable:
    return np.zeros(rows, np.int64 if JIT else object)


@inlined
def enter(table: RowTable, index: int, row: Array) -> None:
    table[index] = row.ctypes.data if JIT else row


@intrinsic
def _load(typing_context: object, address: types.Type, slot: types.Type) -> object:
    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        return builder.load(builder.gep(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()), arguments[1:]))

    return types.float64(address, types.int64), generate


_read: Callable[[Any, int], float] = _load if JIT else np.ndarray.__getitem__


def _pick(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def _as(builder: ir.IRBuilder, pointer: ir.Value, vector: ir.VectorType) -> ir.Value:
    return builder.bitcast(pointer, vector.as_pointer())


@intrinsic
def _narrow_tile(
    typing_context: object, table: types.Type, top: types.Type, slot: types.Type, out: types.Type
) -> object:
    """Moves 8 rows of a tile as float32. Returns whether all are numbers within `MAGNITUDE`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        addresses, goal = (
            context.make_array(kind)(context, builder, arguments[k]) for k, kind in ((0, table), (3, out))
        )
        _, first_row, first_slot, _ = arguments
        rows, word, width = [], first_row.type, 2 * _TILE
        for k in range(_TILE):
            address = builder.load(builder.gep(addresses.data, [builder.add(first_row, word(k))]))
            pointer = builder.gep(builder.inttoptr(address, ir.DoubleType().as_pointer()), [first_slot])
            doubles = builder.load(_as(builder, pointer, _DOUBLES), align=8)
            rows.append(builder.fptrunc(doubles, ir.VectorType(ir.FloatType(), _TILE)))
        # Four vectors, each with two rows; then with four rows of four slots; then with two slots.
        pairs = [_pick(builder, rows[k], rows[k + 1], range(width)) for k in range(0, _TILE, 2)]
        quarters = [[k * _TILE + half + lane for lane in range(4) for k in range(4)] for half in (0, 4)]
        upper, lower = ([_pick(builder, pairs[k], pairs[k + 1], lanes) for lanes in quarters] for k in (0, 2))
        corner = cgutils.get_item_pointer(context, builder, out, goal, [first_slot, first_row])
        for lane in range(0, _TILE, 2):
            lanes = [side + 4 * (lane % 4 + step) + k for step in (0, 1) for side in (0, width) for k in range(4)]
            both = _pick(builder, upper[lane // 4], lower[lane // 4], lanes)
            for step in (0, 1):
                row = _pick(builder, both, both, range(step * _TILE, (step + 1) * _TILE))
                pointer = builder.gep(corner, [builder.mul(builder.extract_value(goal.shape, 1), word(lane + step))])
                builder.store(row, _as(builder, pointer, row.type), align=4)
        # Without its sign, a float's bits order like its size, and NaN comes last.
        bits = ir.VectorType(_INDEX, width)
        largest, *others = (builder.and_(builder.bitcast(pair, bits), bits([2**31 - 1] * width)) for pair in pairs)
        for other in others:
            largest = builder.select(builder.icmp_signed(">", other, largest), other, largest)
        beyond = builder.icmp_signed(">", largest, bits([_LARGEST_BITS] * width))
        return builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(width)), ir.IntType(width)(0))

    return types.boolean(table, types.int64, types.int64, out), generate


@stage
def gather(table: RowTable, out: Floats) -> bool:
    """At least 8 rows, clipped to `MAGNITUDE`. Returns whether all are finite."""
    slots, size = out.shape
    tiled, usual, finite = slots - slots % _TILE if JIT else 0, True, True
    for slot in range(0, tiled, _TILE):
        # The last tile overlaps the one above it.
        for top in range(0, size, _TILE):
            usual &= _narrow_tile(table, min(top, size - _TILE), slot, out)
    for i in span(tiled if usual else 0, slots):
        for k in span(0, size):
            value = _read(table[k], i)
            finite &= abs(value) < np.inf
            out[i, k] = min(max(value, -MAGNITUDE), MAGNITUDE)
    return finite


def _weaver(height: int) -> Callable[[Array, int, Array], None]:
    """weave(rows, slot, out) moves a tile of an array with `height` rows."""

    def weave(typing_context: object, rows: types.Type, slot: types.Type, out: types.Type) -> object:
        def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
            def item(which: int, kind: types.Type, place: list[ir.Value]) -> ir.Value:
                array = context.make_array(kind)(context, builder, arguments[which])
                return cgutils.get_item_pointer(context, builder, kind, array, place)

            first, word = arguments[1], arguments[1].type
            loaded = [
                builder.load(_as(builder, item(0, rows, [word(k), first]), _DOUBLES), align=8) for k in range(height)
            ]
            padded = [*loaded, *loaded][:4]
            halves = [_pick(builder, padded[k], padded[k + 1], range(2 * _TILE)) for k in (0, 2)]
            lanes = [k * _TILE + lane for lane in range(_TILE) for k in range(height)]
            woven = _pick(builder, halves[0], halves[1], lanes)
            builder.store(woven, _as(builder, item(2, out, [first, word(0)]), woven.type), align=8)
            return context.get_dummy_value()

        return types.void(rows, types.int64, out), generate

    return intrinsic(weave)


_weave_2, _weave_3, _weave_4 = map(_weaver, (2, 3, 4))


@stage
def transpose(rows: Array, out: Array) -> None:
    """Only a small plant's step is quick enough for tiles to matter."""
    slots, size = out.shape
    tiled = slots - slots % _TILE if JIT and 2 <= size <= 4 else 0
    for slot in range(0, tiled, _TILE):
        if size == 2:
            _weave_2(rows, slot, out)
        elif size == 3:
            _weave_3(rows, slot, out)
        else:
            _weave_4(rows, slot, out)
    for i in span(tiled, slots):
        for k in span(0, size):
            out[i, k] = rows[k, i]
