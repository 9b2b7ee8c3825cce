"""Lets compiled code read a dataclass of arrays, numbers, callbacks and further dataclasses through one pointer."""

import dataclasses
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from delay_gym.compiling.callbacks import JIT, Callback
from delay_gym.compiling.instructions import WORD
from delay_gym.compiling.kernels import c_function, inlined
from delay_gym.compiling.numba_internals import RecordType

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Packed:
    """A record packed for compiled code, in which `handle` stands for it. Arrays are shared; numbers are copied."""

    def __init__(self, record: Any) -> None:
        self._kept_alive: list[object] = []
        packed: tuple[object, RecordType | None] = self._pack(record) if JIT else (record, None)
        self.handle, self.type = packed

    def _pack(self, record: Any) -> tuple[int, RecordType]:
        words: list[int] = []
        fields = []
        kind: types.Type
        for field in dataclasses.fields(record):
            value = getattr(record, field.name)
            first = len(words)
            if field.type in (float, int, bool):
                kind = {float: types.float64, int: types.int64, bool: types.boolean}[field.type]
                words.append(struct.unpack("q", struct.pack("d", value))[0] if field.type is float else int(value))
            elif isinstance(value, np.ndarray | Callback):
                array = value.pointers if isinstance(value, Callback) else value
                if not array.flags.c_contiguous:
                    raise TypeError(f"{type(record).__name__}.{field.name} must be C-contiguous")
                kind = types.Array(from_dtype(array.dtype), array.ndim, "C")
                words += [array.ctypes.data, *array.shape]
            else:
                address, kind = self._pack(value)
                words.append(address)
            self._kept_alive.append(value)
            fields.append((field.name, kind, first))
        memory = np.array(words, np.int64)
        self._kept_alive.append(memory)
        return memory.ctypes.data, RecordType(type(record).__name__, tuple(fields))


class KernelCallback(Callback):
    """A callback to `function(record, piece, first, end)`, compiled apart from its caller and only when needed."""

    def __init__(self, function: Callable[..., None], record: object) -> None:
        super().__init__()
        self._function = (function.__module__, function.__name__)
        self.record = record

    def _found(self) -> Callable[..., None]:
        # By name, because pickle looks a function up by its qualified name, which `exported` changes.
        module, name = self._function
        return getattr(__import__(module, fromlist=[name]), name)

    def connect(self) -> None:
        self._kept_alive = Packed(self.record)
        self.pointers[:2] = c_function(self._found(), self._kept_alive.type).address, self._kept_alive.handle

    def interpret(self, piece: int, envs: range) -> None:
        with np.errstate(all="ignore"):
            self._found()(self.record, piece, envs.start, envs.stop)


@intrinsic
def _call_address(typing_context: object, address: types.Type, arguments: types.Type) -> object:
    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> None:
        function = builder.inttoptr(given[0], ir.FunctionType(ir.VoidType(), [WORD] * 4).as_pointer())
        builder.call(function, [builder.extract_value(given[1], k) for k in range(4)])

    return types.void(types.int64, types.UniTuple(types.int64, 4)), generate


@inlined
def _call(pointers: Integers, piece: int, envs: range) -> None:
    if pointers[0]:
        pointers[2], pointers[3], pointers[4] = piece, envs.start, envs.stop
        _call_address(pointers[0], (pointers[1], pointers[2], pointers[3], pointers[4]))


# To compiled code, a callback is its array of pointers.
call: Callable[[Any, int, range], None] = _call if JIT else lambda callback, *given: callback.interpret(*given)
