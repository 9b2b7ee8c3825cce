"""From a column per slot, as the stages want it, to a row per slot, as Gymnasium does."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.kernels import entry_point, exported, stage
from delay_gym.compiling.maths import span
from delay_gym.compiling.routines import JIT

Number = TypeVar("Number", np.float32, np.float64)
_TILE = 16
# Below this many slots, NumPy's copy is quicker than a call.
_FEW = 200
_FLOATS = types.Array(types.float32, 2, "C")


def _tile_mover(height: int) -> Callable[..., None]:
    """move(rows, row, slot, out) turns `height` rows of a tile in registers. No loop is vectorised to this.

    Below a height of 8 these must be all the rows, and the tile is then stored in one piece.
    """

    def move(typing_context: object, *kinds: types.Type) -> object:
        def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
            element, (_, row, slot, _) = context.get_data_type(kinds[0].dtype), arguments

            def pointer(which: int, first: ir.Value, ahead: int, second: ir.Value, width: int) -> ir.Value:
                array = context.make_array(kinds[which])(context, builder, arguments[which])
                item = cgutils.get_item_pointer(context, builder, kinds[which], array, [first, second])
                item = builder.gep(item, [builder.mul(builder.extract_value(array.shape, 1), first.type(ahead))])
                return builder.bitcast(item, ir.VectorType(element, width).as_pointer())

            def pick(first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
                return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

            vectors = [builder.load(pointer(0, row, k, slot, _TILE), align=4) for k in range(height)]
            if height < 8:
                while len(vectors) > 1:
                    pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
                    vectors = [pick(*pair, list(range(2 * pair[0].type.count))) for pair in pairs]
                woven = [k * _TILE + lane for lane in range(_TILE) for k in range(height)]
                builder.store(pick(vectors[0], vectors[0], woven), pointer(3, slot, 0, row, len(woven)), align=4)
                return context.get_dummy_value()
            zipped = [lane + side for lane in range(_TILE) for side in (0, _TILE)]
            for _ in range(3):
                pairs = zip(vectors[:4], vectors[4:], strict=True)
                vectors = [pick(*pair, half) for pair in pairs for half in (zipped[:_TILE], zipped[_TILE:])]
            for index in range(_TILE):
                vector, first = vectors[index * height // _TILE], index * height % _TILE
                part = pick(vector, vector, list(range(first, first + height)))
                builder.store(part, pointer(3, slot, index, row, height), align=4)
            return context.get_dummy_value()

        return types.void(kinds[0], types.int64, types.int64, kinds[3]), generate

    return intrinsic(lambda typing_context, rows, row, slot, out: move(typing_context, rows, row, slot, out))


_move_2, _move_3, _move_8 = map(_tile_mover, (2, 3, 8))


@stage
def transpose(rows: NDArray[Number], out: NDArray[Number]) -> None:
    """As many slots as `out` has rows."""
    slots, size = out.shape
    tiled = slots - slots % _TILE if JIT and (size in (2, 3) or size >= 8) else 0
    for slot in range(0, tiled, _TILE):
        if size == 2:
            _move_2(rows, 0, slot, out)
        elif size == 3:
            _move_3(rows, 0, slot, out)
        else:
            # The last tile overlaps the one above it.
            for top in range(0, size, 8):
                _move_8(rows, min(top, size - 8), slot, out)
    for i in span(tiled, slots):
        for k in span(0, size):
            out[i, k] = rows[k, i]


@exported
def _transpose_floats(rows: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    transpose(rows, out)


def by_slot(rows: NDArray[np.float32], slots: int) -> NDArray[np.float32]:
    """A fresh, C-contiguous transpose of the first columns."""
    if slots < _FEW or not JIT:
        return rows[:, :slots].T.copy()
    out = np.empty((slots, len(rows)), np.float32)
    entry_point(_transpose_floats, (_FLOATS, _FLOATS))(rows, out)
    return out
