"""Allocates the arrays of a batch of environments."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from delay_gym import limits
from delay_gym.values import Array, InputError

_CACHE_LINE = 64
_PAGE = 4096
# NumPy asks for huge pages only for a large allocation, so the arrays of a large batch share blocks.
_LARGE_BATCH = 2048
_BLOCK_BYTES_PER_ENV = 640


class Allocator:
    """An allocator of a batch's arrays, which refuses what would pass the memory limit."""

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs
        self._bytes = 0
        self._offset = 0
        self._block = np.zeros(0, np.uint8)

    def per_env(self, *shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Return zeros of this shape for each environment, which is the last axis."""
        return self.zeros(*shape, self.num_envs, dtype=dtype)

    def drawn(self, ranges: ArrayLike) -> Array:
        """Return a row for each (low, high) that episodes draw from, filled with low."""
        low = np.array(ranges, float)[..., :1]
        rows = self.per_env(*low.shape[:-1])
        rows[:] = low
        return rows

    def zeros(self, *shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._bytes += size
        if self._bytes > limits.BATCH_BYTES:
            raise InputError(
                f"{self.num_envs:,} environments with these delays need more than the limit of "
                f"{limits.BATCH_BYTES // 2**30} GB: lower num_envs, or the delay in sample periods"
            )
        if len(self._block) < size + _PAGE:
            shared = _BLOCK_BYTES_PER_ENV * self.num_envs if self.num_envs > _LARGE_BATCH else 0
            self._block = np.zeros(max(size + _PAGE, shared), np.uint8)
        # Each array starts on a cache line, and on another one of its page than its neighbours in a loop.
        self._offset = (self._offset + 7 * _CACHE_LINE) % _PAGE
        start = (self._offset - self._block.ctypes.data) % _PAGE
        taken = self._block[start : start + size]
        self._block = self._block[start + size :]
        return taken.view(dtype).reshape(shape)
