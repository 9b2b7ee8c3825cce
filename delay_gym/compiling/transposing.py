"""From a row per quantity, as the stages want it, to a row per slot, as Gymnasium does.

The compiler vectorises no loop to this, so tiles of slots are turned in registers by hand.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.callbacks import JIT
from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.maths import index_range
from delay_gym.limits import MAGNITUDE
from delay_gym.values import Array

Floats = NDArray[np.float32]
# The addresses of rows that lie in different arrays; without compilation, the rows themselves.
RowTable = NDArray[Any]
_TILE, _TALLEST, _STREAM_ALIGNMENT = 8, 4, 16
_FLOATS_PER_LINE, _LEAD = 16, 1024
_INDEX, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), _TILE)
_LARGEST_BITS = int(np.float32(MAGNITUDE).view(np.int32))
# Two vectors interleaved within each half: from the half's first two entries, and from its last two.
_BY_ONES = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
_BY_TWOS = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)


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


def _prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    # For reading, into every level, as data.
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), _INDEX(0), _INDEX(3), _INDEX(1)])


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
        word, quad, bits = first_row.type, ir.VectorType(ir.DoubleType(), 4), ir.VectorType(_INDEX, _TILE)
        rows = [builder.load(builder.gep(addresses.data, [builder.add(first_row, word(k))])) for k in range(_TILE)]
        corner = cgutils.get_item_pointer(context, builder, out, goal, [first_slot, first_row])
        largest = bits(None)
        # The results' memory is fresh. Asked for now, it has come by the time that it is written.
        for line in range(_TILE * _TILE // _FLOATS_PER_LINE):
            ahead = builder.add(builder.mul(first_row, word(_TILE - 1)), word(_LEAD + line * _FLOATS_PER_LINE))
            _prefetch(builder, builder.gep(corner, [ahead]))

        def four_slots(row: int, lane: int) -> ir.Value:
            start = builder.inttoptr(rows[row], ir.DoubleType().as_pointer())
            doubles = builder.load(
                _as(builder, builder.gep(start, [builder.add(first_slot, word(lane))]), quad), align=8
            )
            return builder.fptrunc(doubles, ir.VectorType(ir.FloatType(), 4))

        for lane in (0, 4):
            # With rows k and k + 4 side by side, no later shuffle crosses a register's halves, which is slow.
            sides = [_pick(builder, four_slots(k, lane), four_slots(k + 4, lane), range(_TILE)) for k in range(4)]
            pairs = [[_pick(builder, sides[k], sides[k + 1], lanes) for k in (0, 2)] for lanes in _BY_ONES]
            for step, row in enumerate(_pick(builder, a, b, lanes) for a, b in pairs for lanes in _BY_TWOS):
                pointer = builder.gep(corner, [builder.mul(builder.extract_value(goal.shape, 1), word(lane + step))])
                builder.store(row, _as(builder, pointer, row.type), align=4)
            # Without its sign, a float's bits order like its size, and NaN comes last.
            for side in sides:
                size = builder.and_(builder.bitcast(side, bits), bits([2**31 - 1] * _TILE))
                largest = builder.select(builder.icmp_signed(">", size, largest), size, largest)
        beyond = builder.icmp_signed(">", largest, bits([_LARGEST_BITS] * _TILE))
        return builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(_TILE)), ir.IntType(_TILE)(0))

    return types.boolean(table, types.int64, types.int64, out), generate


@kernel
def gather(table: RowTable, out: Floats) -> bool:
    """At least 8 rows, clipped to `MAGNITUDE`. Returns whether all are finite."""
    slots, size = out.shape
    tiled, usual, finite = slots - slots % _TILE if JIT else 0, True, True
    for slot in range(0, tiled, _TILE):
        # The last tile overlaps the one above it.
        for top in range(0, size, _TILE):
            usual &= _narrow_tile(table, min(top, size - _TILE), slot, out)
    for i in index_range(tiled if usual else 0, slots):
        for k in index_range(0, size):
            value = _read(table[k], i)
            finite &= abs(value) < np.inf
            out[i, k] = min(max(value, -MAGNITUDE), MAGNITUDE)
    return finite


def _weave_tile(builder: ir.IRBuilder, rows: list[ir.Value], out: ir.Value, slot: ir.Value, streaming: bool) -> None:
    height, word = len(rows), slot.type
    loaded = [builder.load(_as(builder, builder.gep(row, [slot]), _DOUBLES), align=8) for row in rows]
    halves = [_pick(builder, loaded[k % height], loaded[(k + 1) % height], range(2 * _TILE)) for k in (0, 2)]
    woven = _pick(builder, halves[0], halves[1], [k * _TILE + lane for lane in range(_TILE) for k in range(height)])
    goal = _as(builder, builder.gep(out, [builder.mul(slot, word(height))]), woven.type)
    store = builder.store(woven, goal, align=_STREAM_ALIGNMENT if streaming else 8)
    if streaming:
        store.set_metadata("nontemporal", builder.module.add_metadata([_INDEX(1)]))


@intrinsic
def _weave(typing_context: object, rows: types.Type, end: types.Type, out: types.Type, streaming: types.Type) -> object:
    """Moves the tiles before slot `end`. There is a loop for each height, and each kind of store."""

    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        source, goal = (context.make_array(kind)(context, builder, arguments[k]) for k, kind in ((0, rows), (2, out)))
        word, (given_height, slots) = arguments[1].type, cgutils.unpack_tuple(builder, source.shape)
        for height, streams in itertools.product(range(1, _TALLEST + 1), (False, True)):
            tall = builder.icmp_signed("==", given_height, word(height))
            with builder.if_then(builder.and_(tall, arguments[3] if streams else builder.not_(arguments[3]))):
                starts = [builder.gep(source.data, [builder.mul(slots, word(k))]) for k in range(height)]
                with cgutils.for_range_slice(builder, word(0), arguments[1], word(_TILE)) as (slot, _):
                    _weave_tile(builder, starts, goal.data, slot, streams)
                if streams:
                    # Such stores are otherwise not ordered, for another thread that reads them.
                    builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.void(rows, types.int64, out, types.boolean), generate


@kernel
def transpose(rows: Array, out: Array, streaming: bool) -> None:
    """`streaming` writes past the cache. Only a small plant's step is quick enough for that, or tiles, to matter."""
    slots, size = out.shape
    tiled = slots - slots % _TILE if JIT and size <= _TALLEST else 0
    if tiled:
        _weave(rows, tiled, out, streaming and out.ctypes.data % _STREAM_ALIGNMENT == 0)
    for i in index_range(tiled, slots):
        for k in index_range(0, size):
            out[i, k] = rows[k, i]
