"""Finds the few flags that are set among many, a word of them at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.callbacks import JIT
from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import index_range
from delay_gym.compiling.records import Flags

_WORD = 64


@intrinsic
def _as_bits(typing_context: object, flags: types.Type, first: types.Type) -> object:
    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        vector = ir.VectorType(ir.IntType(8), _WORD)
        start = builder.gep(context.make_array(flags)(context, builder, arguments[0]).data, arguments[1:])
        loaded = builder.load(builder.bitcast(start, vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", loaded, vector(None)), ir.IntType(_WORD))

    return types.int64(flags, types.int64), generate


@kernel
def list_set(flags: Flags, out: NDArray[np.uint64]) -> int:
    """Writes their places into `out`, and returns their number."""
    count, whole_words = 0, len(flags) - len(flags) % _WORD if JIT else 0
    for first in range(0, whole_words, _WORD):
        bits = _as_bits(flags, first)
        while bits:
            out[count] = first + trailing_zeros(bits)
            count, bits = count + 1, bits & (bits - 1)
    for i in index_range(whole_words, len(flags)):
        out[count] = i
        count += 1 if flags[i] else 0
    return count
