"""A rig's recorded inputs and outputs, and their file."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from delay_gym import InputError, values
from delay_gym.tables.series import Series, read_series
from delay_gym.values import Array

FEWEST_ROWS = 12
# A pause is a gap if it is this many times as long as nine in ten are.
_GAP = 1.75
_MOST_OTHERS = 16
# An input moves with the others if they explain this share of its variance.
_TOGETHER = 0.99


@dataclass(frozen=True, eq=False)
class HeldInput:
    """An input that is held between its changes.

    `levels[k]` holds from `times[k]` on, and the first also before that. Each level differs from the one before.
    """

    times: Array
    levels: Array
    name: str = "input"

    @classmethod
    def of(cls, times: Array, levels: Array, name: str = "input") -> Self:
        """Return the input of a column, which holds through its empty cells."""
        times, levels = times[np.isfinite(levels)], levels[np.isfinite(levels)]
        changed = np.diff(levels, prepend=np.nan) != 0
        return cls(times[changed], levels[changed], name)

    def at(self, times: Array) -> Array:
        return self.levels[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]

    @functools.cached_property
    def changes(self) -> Array:
        return np.diff(self.levels, prepend=self.levels[0])

    @functools.cached_property
    def integrals(self) -> Array:
        """The integral of the input's distance from its first level, up to each of `times`."""
        return np.append(0.0, np.cumsum((self.levels[:-1] - self.levels[0]) * np.diff(self.times)))


@dataclass(frozen=True)
class Recording:
    """One `output` at `times`, in seconds from the first row. `period` is the usual time between two rows."""

    times: Array
    output: Array
    period: float
    # A row (from, to) for each stretch in which the inputs were not recorded.
    gaps: Array
    name: str

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def rows(self, kept: Any) -> Self:
        """Return the recording with only these rows."""
        return dataclasses.replace(self, times=self.times[kept], output=self.output[kept])


@dataclass(frozen=True)
class Experiment:
    """What a file holds. `others` are its further columns that move, and `assumed` says how its time was read."""

    inputs: list[HeldInput]
    outputs: list[Recording]
    others: list[HeldInput]
    assumed: str
    notes: list[str]


def read_experiment(
    path: str | os.PathLike[str],
    inputs: Sequence[object],
    outputs: Sequence[object],
    time: object = None,
    period: object = None,
    time_unit: object = None,
    rest_input: object = None,
) -> Experiment:
    for name, given in (("time", time), ("time_unit", time_unit)):
        if given is not None and period is not None:
            raise InputError(f"give either {name}={given!r} or period={period!r}, not both")
    seconds = None if period is None else values.seconds("period", period, positive=True)
    rests = np.full(len(inputs), np.nan)
    if rest_input is not None:
        rests[:] = values.one_each("rest_input", rest_input, len(inputs))
    asked = {
        kind + f"[{index}]" * (len(listed) > 1): column
        for kind, listed in (("input", inputs), ("output", outputs))
        for index, column in enumerate(listed)
    }
    notes: list[str] = []
    series = read_series(path, asked, time, seconds, time_unit=time_unit, most_others=_MOST_OTHERS, warn=notes.append)
    try:
        return _assembled(series, rests, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _assembled(series: Series, rests: Array, notes: list[str]) -> Experiment:
    columns = [(series.names[key], column) for key, column in series.columns.items()]
    inputs, outputs = columns[: len(rests)], columns[len(rests) :]
    for name, column in outputs:
        if (count := np.isfinite(column).sum()) < (fewest := FEWEST_ROWS * len(inputs)):
            raise InputError(f"{name!r} has {count} values, and a fit needs at least {fewest}")
    times = series.times - series.times[0]
    stamps, first, counts = np.unique(times, return_index=True, return_counts=True)
    if len(stamps) < 3:
        raise InputError("the time hardly moves: name another column as time=, or give period=")
    if max(np.isfinite(column).sum() for _, column in outputs) > 1.5 * len(stamps):
        times = _spread_out(stamps, first, counts)
        notes.append(
            "Most time stamps are repeated, so the rows of each are spread evenly up to the next. If the rows are "
            "evenly spaced, period= is more exact."
        )
    held = [_input(times, *each, rest) for each, rest in zip(inputs, rests, strict=True)]
    _check_apart(held, times)
    others = [HeldInput.of(times, column, name) for name, column in series.others.items()]
    # A counter or a second clock would explain any drift.
    others = [each for each in others if len(each.levels) > 1 and (len(each.levels) < 5 or (each.changes < 0).any())]
    return Experiment(held, [_output(times, *each) for each in outputs], others, series.assumed, notes)


def _input(times: Array, name: str, column: Array, rest: float) -> HeldInput:
    if np.isnan(column).all():
        raise InputError(f"{name!r} has no values")
    held = HeldInput.of(np.append(0.0, times), np.append(rest, column), name)
    if len(held.levels) < 2:
        raise InputError(
            f"the input {name!r} never moves, so nothing can be learned of its effect. If a step was made at the "
            "first row, give its value before the step as rest_input= (--rest-input), such as 0"
        )
    return held


def _check_apart(inputs: list[HeldInput], times: Array) -> None:
    # With the row before the first, in which the inputs may have rested.
    levels = np.array([np.append(held.levels[0], held.at(times)) for held in inputs]).T
    levels -= levels.mean(axis=0)
    for index, held in enumerate(inputs[1:], 1):
        left = levels[:, index] - levels[:, :index] @ np.linalg.lstsq(levels[:, :index], levels[:, index], None)[0]
        if left.var() < (1 - _TOGETHER) * levels[:, index].var():
            raise InputError(
                f"the input {held.name!r} moves together with {[each.name for each in inputs[:index]]}, so their "
                "effects cannot be told apart: record again, and move them at different times"
            )


def _output(times: Array, name: str, column: Array) -> Recording:
    is_measured = np.isfinite(column)
    if np.ptp(column[is_measured]) == 0:
        raise InputError(f"the output {name!r} never moves: record again with larger changes of the input")
    period = float(np.median(np.diff(np.unique(times[is_measured]))))
    pauses = np.diff(times)
    longest_usual = max(period, float(np.quantile(pauses, 0.9, method="lower")))
    gaps = np.column_stack([times[:-1], times[1:]])[pauses > _GAP * longest_usual]
    return Recording(times[is_measured], column[is_measured], period, gaps, name)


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
