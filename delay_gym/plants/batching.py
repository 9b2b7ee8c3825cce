"""Runs a user's plain NumPy function on a batch, and checks what it returns."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from delay_gym.values import Array, InputError


class Batched:
    """Every argument has the batch as its last axis, and so has the result of shape (rows, batch).

    A function written for one state usually works on such a batch as it is. That is tried once, against
    calls for single states; a function that fails or mixes the columns is called in a loop instead.
    """

    def __init__(self, name: str, function: Callable[..., Any], rows: int, *probe: Array, **probe_gains: Array) -> None:
        if not callable(function):
            raise InputError(f"the plant's {name} must be a function, not {function!r}")
        self._name, self._function, self._rows = name, function, rows
        with np.errstate(all="ignore"):
            try:
                expected = self._one_by_one(probe, probe_gains)
            except InputError:
                raise
            except Exception as error:
                shapes = ", ".join(str(argument.shape[:-1]) for argument in probe)
                raise InputError(f"the plant's {name} failed on arguments of shapes {shapes}: {error!r}") from error
            try:
                together = self._all_at_once(probe, probe_gains)
                self._vectorised = np.allclose(together, expected, rtol=1e-9, atol=1e-12, equal_nan=True)
            except Exception:
                self._vectorised = False
        if not self._vectorised:
            warnings.warn(
                f"the plant's {name} does not work on a batch along the last axis, so it is called once per "
                "state, which is correct but slow",
                stacklevel=4,
            )

    def __call__(self, *arguments: Array, **gains: Any) -> Array:
        result = self.unchecked(*arguments, **gains)
        if not np.isfinite(result).all():
            raise self.not_finite(result, *arguments)
        return result

    def unchecked(self, *arguments: Array, **gains: Any) -> Array:
        return self._all_at_once(arguments, gains) if self._vectorised else self._one_by_one(arguments, gains)

    def not_finite(self, result: Array, *arguments: Array) -> InputError:
        column = np.flatnonzero(~np.isfinite(result).all(axis=0))[0]
        shown = ", ".join(str(argument[..., column].tolist()) for argument in arguments)
        return InputError(f"the plant's {self._name} returned NaN or inf, {result[:, column].tolist()}, for ({shown})")

    def _all_at_once(self, arguments: tuple[Array, ...], gains: dict[str, Any]) -> Array:
        returned, shape = self._function(*arguments, **gains), (self._rows, arguments[0].shape[-1])
        if isinstance(returned, np.ndarray) and returned.shape == shape:
            return returned.astype(float, copy=False)
        rows = returned if self._rows > 1 or isinstance(returned, list | tuple) else [returned]
        if len(rows) != self._rows:
            raise self._wrong_shape((len(rows),))
        result = np.empty(shape)
        for index, row in enumerate(rows):
            result[index] = row
        return result

    def _one_by_one(self, arguments: tuple[Array, ...], gains: dict[str, Any]) -> Array:
        result = np.empty((self._rows, arguments[0].shape[-1]))
        for column in range(result.shape[1]):
            own_gains = {name: gain[column] if np.ndim(gain) else gain for name, gain in gains.items()}
            returned = self._function(*(argument.T[column].T.copy() for argument in arguments), **own_gains)
            if returned is None:
                raise InputError(f"the plant's {self._name} returned None; it must return {self._rows} numbers")
            if isinstance(returned, list | tuple):
                returned = np.concatenate([np.ravel(entry) for entry in returned])
            if np.size(returned) != self._rows:
                raise self._wrong_shape(np.shape(returned))
            result[:, column] = np.ravel(returned)
        return result

    def _wrong_shape(self, shape: tuple[int, ...]) -> InputError:
        return InputError(f"the plant's {self._name} returned shape {shape}; it must return shape ({self._rows},)")
