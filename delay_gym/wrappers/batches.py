"""Values with a row for each environment of a vector. A single environment's are the case without rows."""

import numbers
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

# The environments that something concerns: a mask, or one answer for all.
Rows = NDArray[np.bool_] | bool


def where(rows: Rows, chosen: Any, other: Any) -> Any:
    """Return `chosen` in these rows and `other` in the rest, also within dicts and tuples. It need not be a copy."""
    if not isinstance(rows, np.ndarray):
        return chosen if rows else other
    if rows.all():
        return chosen
    if isinstance(chosen, dict):
        return {key: where(rows, each, other[key]) for key, each in chosen.items()}
    if isinstance(chosen, tuple):
        return tuple(where(rows, *pair) for pair in zip(chosen, other, strict=True))
    return np.where(as_column(rows, chosen), chosen, other)


def as_column(per_row: Any, like: Any) -> Any:
    """Return one number for each row in the shape that multiplies the rows of `like`."""
    return per_row.reshape(-1, *[1] * (np.ndim(like) - 1))


def row_of(batch: Any, index: int) -> Any:
    if isinstance(batch, dict):
        return {key: row_of(each, index) for key, each in batch.items()}
    return tuple(row_of(each, index) for each in batch) if isinstance(batch, tuple) else batch[index].copy()


def put_row(batch: Any, index: int | slice, value: Any) -> None:
    if isinstance(batch, np.ndarray):
        batch[index] = value
        return
    for key in batch if isinstance(batch, dict) else range(len(batch)):
        put_row(batch[key], index, value[key])


def each_seed(seed: Any, count: int) -> list[int | None]:
    """Return the seed that a vector's `reset` gives to each environment."""
    if isinstance(seed, numbers.Integral):
        return list(range(int(seed), int(seed) + count))
    return [None] * count if seed is None else list(seed)


def holds_arrays(space: spaces.Space[Any]) -> bool:
    """Return whether a batch of the space consists of arrays."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return all(map(holds_arrays, space.values() if isinstance(space, spaces.Dict) else space))
    return isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)


def flattened(space: spaces.Space[Any], value: Any, count: int | None) -> Any:
    """Return the value as Gymnasium's `flatten` gives it, or with a `count` each of its rows."""
    if count is None:
        return np.ravel(value) if type(space) is spaces.Box else spaces.flatten(space, value)
    if isinstance(space, spaces.Dict):
        return np.hstack([flattened(each, value[key], count) for key, each in space.items()])
    if isinstance(space, spaces.Tuple):
        return np.hstack([flattened(each, part, count) for each, part in zip(space, value, strict=True)])
    rows = np.reshape(value, (count, -1))
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        choices = (rows - np.ravel(space.start)).T
        return np.hstack([each[:, None] == np.arange(size) for each, size in zip(choices, sizes, strict=True)])
    return rows
