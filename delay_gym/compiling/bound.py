"""A function of the plant or the reference, as a callback that reads and writes the simulation's own arrays."""

import dataclasses
from typing import Any

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import RowFunction, row_addresses
from delay_gym.compiling.records import KernelCallback
from delay_gym.values import Array


class BoundFunction(Callback):
    """A callback that writes a function's value to `result`.

    It reads the leading rows of an array for each argument, and a row for each keyword.
    """

    def __init__(self, function: RowFunction, result: Array, *arguments: Array, keywords: Array | None = None) -> None:
        super().__init__()
        self.function = function
        # Callbacks that must be connected anew when the function's code changes.
        self.dependants: list[Callback] = []
        self._arrays = result, *arguments
        self._keywords = () if keywords is None else keywords
        self._columns = result.shape[-1]
        self._version = -1

    def _blocks(self) -> list[Array]:
        sizes = self.function.plain.rows, *self.function.plain.sizes
        arrays = *self._arrays, *self._keywords
        return [array[:size] if array.ndim > 1 else array[None] for array, size in zip(arrays, sizes, strict=True)]

    def refresh(self) -> None:
        self.function.refresh(self._columns)
        if self._pointers is not None and self._version != self.function.version:
            for callback in (self, *self.dependants):
                callback.connect()

    def connect(self) -> None:
        self.function.refresh()
        if (code := self.function.code()) is None:
            self.connect_to_python()
        else:
            address, constants = code
            table = row_addresses(constants, self._blocks())
            self._kept_alive = constants, table
            self.pointers[:2] = address, table.ctypes.data
        self._version = self.function.version

    def interpret(self, piece: int, envs: range) -> None:
        result, *arguments = [block[:, envs.start : envs.stop] for block in self._blocks()]
        # If the function raises, its caller finds NaN and stops.
        result[:] = np.nan
        result[:] = self.function.interpret(np.concatenate(arguments).T)

    def arguments(self) -> list[Array]:
        return self._blocks()[1 : len(self._arrays)]


def functions_in(record: Any) -> list[BoundFunction]:
    """Return the bound functions that a record of the simulation may call, in the order of its fields."""
    if isinstance(record, KernelCallback):
        return functions_in(record.record)
    if dataclasses.is_dataclass(record):
        return list(dict.fromkeys(each for part in vars(record).values() for each in functions_in(part)))
    return [record] if isinstance(record, BoundFunction) else []
