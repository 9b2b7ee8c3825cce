"""Lets compiled code read a dataclass of arrays, numbers, callbacks, stages and dataclasses through one pointer."""

import dataclasses
import importlib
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
from delay_gym.compiling.numba_internals import INDEX_RANGE, RecordType

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.uint64]
_ARGUMENT_TYPES = {int: types.int64, float: types.float64, range: INDEX_RANGE, Indices: types.uint64[::1]}


class _ByName:
    """An `exported` function that can be pickled. Pickle would look for its qualified name, which has been changed."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._names = function.__module__, function.__name__

    @property
    def function(self) -> Callable[..., None]:
        return getattr(importlib.import_module(self._names[0]), self._names[1])


class Stage(_ByName):
    """A record's field for a part of the step, which is compiled on its own, and only if it is `needed`.

    Kernels call it by `run_stage`, with exactly the types that its parameters are annotated with: `int`, `float`,
    `range`, `Indices`, and records that are packed with it. If it is not needed, that does nothing.
    """

    def __init__(self, function: Callable[..., None], needed: object = True) -> None:
        super().__init__(function)
        self.needed = bool(needed)

    def address(self, known: dict[Any, types.Type]) -> int:
        if not self.needed:
            return 0
        arguments = tuple(known[kind] for name, kind in self.function.__annotations__.items() if name != "return")
        return c_function(self.function, arguments).address


class Packed:
    """A record packed for compiled code, in which `handle` stands for it. Arrays are shared; numbers are copied."""

    def __init__(self, record: Any) -> None:
        self._kept_alive: list[object] = []
        self._types: dict[Any, types.Type] = dict(_ARGUMENT_TYPES)
        # Each with the word for its address, which can be filled once all records have their types.
        self._stages: list[tuple[Stage, Integers]] = []
        packed: tuple[object, RecordType | None] = self._pack(record) if JIT else (record, None)
        self.handle, self.type = packed
        for stage, word in self._stages:
            word[0] = stage.address(self._types)

    def _pack(self, record: Any) -> tuple[int, RecordType]:
        words: list[int] = []
        fields = []
        stages = []
        kind: types.Type
        for field in dataclasses.fields(record):
            value = getattr(record, field.name)
            first = len(words)
            if field.type in (float, int, bool):
                kind = {float: types.float64, int: types.int64, bool: types.boolean}[field.type]
                words.append(struct.unpack("q", struct.pack("d", value))[0] if field.type is float else int(value))
            elif isinstance(value, Stage):
                kind = types.int64
                words.append(0)
                stages.append((value, first))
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
        self._stages += [(stage, memory[word:]) for stage, word in stages]
        record_type = RecordType(type(record).__name__, tuple(fields))
        if self._types.setdefault(type(record), record_type) != record_type:
            raise TypeError(f"the arrays of every {type(record).__name__} must have the same types and dimensions")
        return memory.ctypes.data, record_type


class KernelCallback(Callback):
    """A callback to `function(record, piece, first, end)`, compiled apart from its caller and only when needed."""

    def __init__(self, function: Callable[..., None], record: object) -> None:
        super().__init__()
        self._named = _ByName(function)
        self.record = record

    def connect(self) -> None:
        self._kept_alive = Packed(self.record)
        arguments = self._kept_alive.type, types.int64, types.uint64, types.uint64
        self.pointers[:2] = c_function(self._named.function, arguments).address, self._kept_alive.handle

    def interpret(self, piece: int, envs: range) -> None:
        with np.errstate(all="ignore"):
            self._named.function(self.record, piece, envs.start, envs.stop)


@intrinsic
def _call_address(typing_context: object, address: types.Type, *arguments: types.Type) -> object:
    """Call the C function at this address, unless it is 0."""

    def generate(context: object, builder: ir.IRBuilder, signature: object, given: list[ir.Value]) -> None:
        passed = [builder.extract_value(given[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
        with builder.if_then(builder.icmp_unsigned("!=", given[0], WORD(0))):
            builder.call(builder.inttoptr(given[0], kind.as_pointer()), passed)

    return types.void(types.int64, types.StarArgTuple.from_types(arguments)), generate


def _interpret_stage(stage: Stage, *arguments: object) -> None:
    if stage.needed:
        stage.function(*arguments)


@inlined
def _call(pointers: Integers, piece: int, envs: range) -> None:
    if pointers[0]:
        pointers[2], pointers[3], pointers[4] = piece, envs.start, envs.stop
        _call_address(pointers[0], pointers[1], pointers[2], pointers[3], pointers[4])


# To compiled code, a callback is its array of pointers.
call: Callable[[Any, int, range], None] = _call if JIT else lambda callback, *given: callback.interpret(*given)
# To compiled code, a stage is its address.
run_stage: Callable[..., None] = _call_address if JIT else _interpret_stage
