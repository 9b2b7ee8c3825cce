"""A recording of one input and one output, and its file."""

import dataclasses
import functools
import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from delay_gym import InputError, values
from delay_gym.tables.series import read_series
from delay_gym.values import Array

FEWEST_ROWS = 12
# A pause is a gap if it is this many times as long as nine in ten are.
_GAP = 1.75


@dataclass(frozen=True)
class HeldInput:
    """An input that is held between its changes.

    `levels[k]` holds from `times[k]` on, and the first also before that. Each level differs from the one before.
    """

    times: Array
    levels: Array

    @classmethod
    def of(cls, times: Array, levels: Array) -> Self:
        changed = np.diff(levels, prepend=np.nan) != 0
        return cls(times[changed], levels[changed])

    @functools.cached_property
    def changes(self) -> Array:
        return np.diff(self.levels, prepend=self.levels[0])

    @functools.cached_property
    def integrals(self) -> Array:
        """The integral of the input's distance from its first level, up to each of `times`."""
        return np.append(0.0, np.cumsum((self.levels[:-1] - self.levels[0]) * np.diff(self.times)))


@dataclass(frozen=True)
class Recording:
    """The `output` at `times`, in seconds from the first row. `period` is the usual time between two rows."""

    input: HeldInput
    times: Array
    output: Array
    period: float
    # A row (from, to) for each stretch in which the input was not recorded.
    gaps: Array
    input_name: str = "input"
    output_name: str = "output"
    notes: tuple[str, ...] = ()

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def rows(self, kept: Any) -> Self:
        """Return the recording with only these rows of the output, and the whole input."""
        return dataclasses.replace(self, times=self.times[kept], output=self.output[kept])


def read_recording(
    path: str | os.PathLike[str], input: object, output: object, time: object, period: object
) -> Recording:
    if time is not None and period is not None:
        raise InputError(f"give either time={time!r} or period={period!r}, not both")
    seconds = None if period is None else values.seconds("period", period, positive=True)
    series = read_series(path, {"input": input, "output": output}, time, seconds)
    inputs, outputs = series.columns["input"], series.columns["output"]
    names = series.names["input"], series.names["output"]
    try:
        if np.isnan(inputs).all():
            raise InputError(f"{names[0]!r} has no values")
        if (count := np.isfinite(outputs).sum()) < FEWEST_ROWS:
            raise InputError(f"{names[1]!r} has {count} values, and a fit needs at least {FEWEST_ROWS}")
        return _assembled(series.times - series.times[0], inputs, outputs, *names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _assembled(times: Array, inputs: Array, outputs: Array, input_name: str, output_name: str) -> Recording:
    stamps, first, counts = np.unique(times, return_index=True, return_counts=True)
    if len(stamps) < 3:
        raise InputError("the time hardly moves: name another column as time=, or give period=")
    notes = []
    is_set = np.isfinite(inputs)
    is_measured = np.isfinite(outputs)
    if is_measured.sum() > 1.5 * len(stamps):
        times = _spread_out(stamps, first, counts)
        notes.append(
            "Most time stamps are repeated, so the rows of each are spread evenly up to the next. If the rows are "
            "evenly spaced, period= is more exact."
        )
    held = HeldInput.of(times[is_set], inputs[is_set])
    if len(held.levels) < 2:
        raise InputError(
            f"the input {input_name!r} never moves, so nothing can be learned of the plant. If a step was made at "
            "the first row, add a row above it with the same time and the input before the step"
        )
    if np.ptp(outputs[is_measured]) == 0:
        raise InputError(f"the output {output_name!r} never moves: record again with larger changes of the input")
    period = float(np.median(np.diff(np.unique(times[is_measured]))))
    pauses = np.diff(times)
    longest_usual = max(period, float(np.quantile(pauses, 0.9, method="lower")))
    gaps = np.column_stack([times[:-1], times[1:]])[pauses > _GAP * longest_usual]
    measured = times[is_measured], outputs[is_measured]
    return Recording(held, *measured, period, gaps, input_name, output_name, tuple(notes))


def _spread_out(stamps: Array, first: NDArray[np.intp], counts: NDArray[np.intp]) -> Array:
    """Return the times of rows whose stamps were cut to whole ticks of a clock.

    The first and the last tick are partial.
    """
    tick = np.median(np.diff(stamps))
    spacing = tick / np.maximum(counts, np.median(counts))
    times = np.repeat(stamps, counts) + (np.arange(counts.sum()) - np.repeat(first, counts)) * np.repeat(
        spacing, counts
    )
    times[: counts[0]] += tick - counts[0] * spacing[0]
    return times - times[0]
