"""Lets compiled code read a dataclass of arrays, numbers, routines and further dataclasses through one pointer."""

import dataclasses
import hashlib
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, lower_getattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import from_dtype
from numpy.typing import ArrayLike, DTypeLike, NDArray

from delay_gym import limits
from delay_gym.compiling.callbacks import JIT, Callback
from delay_gym.compiling.kernels import c_function
from delay_gym.values import Array, InputError

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
_WORD = ir.IntType(64)
_CACHE_LINE, _PAGE = 64, 4096


class Allocator:
    """Allocates a batch's arrays, until they would pass the memory limit. `slots` are those of the current shard."""

    def __init__(self, slots: int) -> None:
        self.slots, self._all_slots, self._bytes, self._offset = slots, slots, 0, 0
        self._memory = np.zeros(0, np.uint8)
        self._scratch: dict[tuple[int, int], NDArray[Any]] = {}
        self._scratch_taken = 0

    def begin_shard(self, slots: int) -> None:
        self.slots, self._scratch_taken = slots, 0

    def scratch(self, *shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """For what a call writes before it reads it. Shards of one size share it, so it stays in the cache."""
        self._scratch_taken += 1
        if (key := (self.slots, self._scratch_taken)) not in self._scratch:
            self._scratch[key] = self(*shape, dtype=dtype)
        return self._scratch[key]

    def drawn(self, limits: ArrayLike) -> Array:
        """A row for each (low, high) that episodes draw from, filled with low. Shards share rows that never vary."""
        low, high = np.moveaxis(np.array(limits, float), -1, 0)
        rows = (self if (low != high).any() else self.scratch)(*low.shape, self.slots)
        rows[:] = low[..., None]
        return rows

    def __call__(self, *shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._bytes += size
        if self._bytes > limits.BATCH_BYTES:
            raise InputError(
                f"{self._all_slots:,} environments with these delays need more than the limit of "
                f"{limits.BATCH_BYTES // 2**30} GB: lower num_envs, or the delay in sample periods"
            )
        # Each array starts on a cache line, and on another one of its page than its neighbours in a loop.
        self._offset = (self._offset + 7 * _CACHE_LINE) % _PAGE
        if len(self._memory) < size + _PAGE:
            # NumPy asks for huge pages only for a large allocation, so a large batch's arrays share one.
            self._memory = np.zeros(max(size + _PAGE, 640 * self._all_slots * (self._all_slots > 2048)), np.uint8)
        start = (self._offset - self._memory.ctypes.data) % _PAGE
        taken, self._memory = self._memory[start : start + size], self._memory[start + size :]
        return taken.view(dtype).reshape(shape)


class RecordType(types.Type):
    """A pointer to 8-byte words. `fields` are (name, type, first word)."""

    def __init__(self, name: str, fields: tuple[tuple[str, types.Type, int], ...]) -> None:
        self.fields = {field: (kind, word) for field, kind, word in fields}
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:8]}")


class Packed:
    """`handle` stands for the record in a call. Arrays are shared with it; numbers are copied."""

    def __init__(self, record: Any) -> None:
        self._kept_alive: list[object] = []
        packed: tuple[object, RecordType | None] = self._pack(record) if JIT else (record, None)
        self.handle, self.type = packed

    def _pack(self, record: Any) -> tuple[int, RecordType]:
        words: list[int] = []
        fields = []
        kind: types.Type
        for field in dataclasses.fields(record):
            value, first = getattr(record, field.name), len(words)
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
    """`function(record, piece, first slot, end slot)`, compiled apart from its caller and only when it is needed."""

    def __init__(self, function: Callable[..., None], record: object) -> None:
        super().__init__()
        self._function, self._record = (function.__module__, function.__name__), record

    def _found(self) -> Callable[..., None]:
        # By name, because pickle looks a function up by its qualified name, which `exported` changes.
        module, name = self._function
        return getattr(__import__(module, fromlist=[name]), name)

    def connect(self) -> None:
        self._kept_alive = Packed(self._record)
        self.pointers[:] = c_function(self._found(), self._kept_alive.type).address, self._kept_alive.handle

    def interpret(self, piece: int, slots: range) -> None:
        with np.errstate(all="ignore"):
            self._found()(self._record, piece, slots.start, slots.stop)


register_model(RecordType)(models.OpaqueModel)


@unbox(RecordType)
def _from_address(kind: RecordType, address: ir.Value, unboxing: Any) -> NativeValue:
    return NativeValue(unboxing.pyapi.long_as_voidptr(address))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:
        return record.fields[name][0] if name in record.fields else None


@lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: ir.IRBuilder, record: RecordType, pointer: ir.Value, name: str) -> ir.Value:
    kind, first = record.fields[name]

    def word(index: int) -> ir.Value:
        value = builder.load(builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [_WORD(first + index)]))
        # Lets a loop read the field once, although it writes to arrays.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if kind == types.float64:
        return builder.bitcast(word(0), ir.DoubleType())
    if kind == types.boolean:
        return builder.trunc(word(0), ir.IntType(1))
    if isinstance(kind, RecordType):
        return builder.inttoptr(word(0), cgutils.voidptr_t)
    if not isinstance(kind, types.Array):
        return word(0)
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape, strides = [word(1 + axis) for axis in range(kind.ndim)], [_WORD(context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), element.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def _call(typing_context: object, callback: types.Type, piece: types.Type, slots: types.Type) -> object:
    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]) -> ir.Value:
        pointers = context.make_array(callback)(context, builder, arguments[0]).data
        address, data = (builder.load(builder.gep(pointers, [_WORD(index)])) for index in range(2))
        span = context.make_helper(builder, slots, arguments[2])
        function_type = ir.FunctionType(ir.VoidType(), [_WORD] * 4)
        with builder.if_then(builder.icmp_unsigned("!=", address, _WORD(0))):
            builder.call(
                builder.inttoptr(address, function_type.as_pointer()), [data, arguments[1], span.start, span.stop]
            )
        return context.get_dummy_value()

    return types.void(callback, types.int64, slots), generate


call: Callable[[Callback, int, range], None] = (
    _call if JIT else lambda callback, piece, slots: callback.interpret(piece, slots)
)
