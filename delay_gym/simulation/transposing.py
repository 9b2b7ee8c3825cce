"""From a column per slot, as the stages want it, to a row per slot, as Gymnasium does."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.kernels import entry_point, exported
from delay_gym.compiling.routines import JIT

Number = TypeVar("Number", np.float32, np.float64)
_SLOTS, _BLOCK = 8, 256
# Below this many slots, NumPy's copy is quicker than a call.
_FEW = 200


def _tile_mover(height: int) -> Callable[..., None]:
    """move(rows, row, slot, out) turns `height` rows of 8 slots in registers. No loop is vectorised to this."""

    def move(typing_context: object, *kinds: types.Type) -> object:
        def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
            element, (_, row, slot, _) = context.get_data_type(kinds[0].dtype), arguments

            def pointer(which: int, first: ir.Value, ahead: int, second: ir.Value, width: int) -> ir.Value:
                array = context.make_array(kinds[which])(context, builder, arguments[which])
                place = [builder.add(first, first.type(ahead)), second]
                item = cgutils.get_item_pointer(context, builder, kinds[which], array, place)
                return builder.bitcast(item, ir.VectorType(element, width).as_pointer())

            def pick(first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
                return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

            vectors = [builder.load(pointer(0, row, k, slot, _SLOTS), align=4) for k in range(height)]
            zipped = [lane + side for lane in range(_SLOTS) for side in (0, _SLOTS)]
            for _ in range(height.bit_length() - 1):
                pairs = zip(vectors[: height // 2], vectors[height // 2 :], strict=True)
                vectors = [pick(*pair, half) for pair in pairs for half in (zipped[:_SLOTS], zipped[_SLOTS:])]
            for index in range(_SLOTS):
                vector, first = vectors[index * height // _SLOTS], index * height % _SLOTS
                part = pick(vector, vector, list(range(first, first + height)))
                builder.store(part, pointer(3, slot, index, row, height), align=4)
            return context.get_dummy_value()

        return types.void(kinds[0], types.int64, types.int64, kinds[3]), generate

    return intrinsic(lambda typing_context, rows, row, slot, out: move(typing_context, rows, row, slot, out))


_move_8, _move_2 = _tile_mover(8), _tile_mover(2)


@exported
def _transpose(rows: NDArray[Number], out: NDArray[Number]) -> None:
    """The last tile in each direction overlaps the one before it."""
    size, slots = rows.shape
    height = 8 if size >= 8 else 2
    for block in range(0, slots, _BLOCK):
        for top in range(0, size, height):
            row, end = min(top, size - height), min(block + _BLOCK, slots)
            if height == 8:
                for slot in range(block, end, _SLOTS):
                    _move_8(rows, row, min(slot, slots - _SLOTS), out)
            else:
                for slot in range(block, end, _SLOTS):
                    _move_2(rows, row, min(slot, slots - _SLOTS), out)


_COMPILED: dict[object, Callable[..., None]] = {}


def by_slot(rows: NDArray[Number]) -> NDArray[Number]:
    """A fresh, C-contiguous transpose."""
    size, slots = rows.shape
    if slots < _FEW or size < 2 or not JIT:
        return rows.T.copy()
    if (transpose := _COMPILED.get(rows.dtype)) is None:
        kind = types.Array(from_dtype(rows.dtype), 2, "C")
        transpose = _COMPILED[rows.dtype] = entry_point(_transpose, (kind, kind))
    out = np.empty((slots, size), rows.dtype)
    transpose(rows, out)
    return out
