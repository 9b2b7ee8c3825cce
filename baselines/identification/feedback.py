"""Whether an input follows the output, as it does in a running loop. A fit of such a recording is biased."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from baselines.identification.fitting import Fit
from baselines.identification.recording import HeldInput, Recording
from delay_gym.values import Array

_MOST_MOVES = 5000
_MOST_LAGS = 10
_FALSE_ALARMS = 1e-6
# Of what the inputs' own past leaves unexplained, the share that the output must explain.
_LEAST_SHARE = 0.25
# An input that its own past predicts to this share of its moves follows a plan, such as a sum of sines.
_PLANNED = 0.02
# The share of moves that a controller's law need not explain, since its set-point changed.
_OUTLIERS = 0.05
_FEWEST_SWITCHES = 6


def followers(fit: Fit, recording: Recording, inputs: Sequence[HeldInput]) -> list[HeldInput]:
    """Return the inputs that follow this output. `recording` has all rows, of which the fit may have left some out."""

    def follows(held: HeldInput) -> bool:
        # A logger may write an output beside the input that it has just answered, which looks the same in that row.
        pair = fit.pair_of(held)
        is_prompt = bool(
            pair and pair.dead_time < recording.period / 2 and not pair.model.has_zero and fit.explained > 0.9
        )
        if pair and pair.is_quicker_than(recording.period) and 2 * len(held.times) > len(recording.times):
            is_prompt = False
        return _is_predicted(held, fit.on(recording), inputs, int(is_prompt)) or _is_relay(held, recording)

    return list(filter(follows, inputs))


def _is_predicted(held: HeldInput, fit: Fit, inputs: Sequence[HeldInput], first_lag: int) -> bool:
    """Return whether the output predicts the input's moves better than all inputs' past alone: Granger's test."""
    recording = fit.recording
    times, moves = held.times[1:_MOST_MOVES], held.changes[1:_MOST_MOVES]
    lags = min(_MOST_LAGS, len(times) // (4 * (len(inputs) + 2)))
    if lags < 2:
        return False

    def past(series: Array, first: int) -> list[Array]:
        scaled = (series - series.mean()) / (series.std() or 1)
        return [scaled[lags - lag : len(series) - lag] for lag in range(first, lags + 1)]

    pauses = np.diff(held.times[:_MOST_MOVES])
    # Between uneven rows, a smooth input moves in proportion to the time.
    onward = np.roll(moves / np.maximum(pauses, recording.period / 100), 1) * pauses
    own = [np.ones(len(times) - lags), past(onward, 0)[0]]
    own += [column for each in inputs for column in past(each.at(times), 1)]
    # The simulated output is their past too. So what the output adds is its noise, which only feedback passes on.
    at = _rows_at(recording, times)
    own += past(fit.simulated[at], 0)
    every = np.column_stack([*own, *past(recording.output[at], first_lag)])
    moves = moves[lags:]

    def misses(columns: Array, rows: Any) -> Array:
        return moves - columns @ np.linalg.lstsq(columns[rows], moves[rows], rcond=1e-9)[0]

    rows = np.arange(len(moves))
    for _ in range(5):
        rows = np.argsort(np.abs(misses(every, rows)))[: round((1 - _OUTLIERS) * len(moves))]
    without, left = (np.mean(misses(columns, rows)[rows] ** 2) for columns in (every[:, : len(own)], every))
    if without <= _PLANNED**2 * np.mean(moves[rows] ** 2) or left > (1 - _LEAST_SHARE) * without:
        return False
    freedom, added = len(rows) - every.shape[1], every.shape[1] - len(own)
    # The p-value of the F-test.
    return bool(special.betainc(freedom / 2, added / 2, left / without) < _FALSE_ALARMS)


def _is_relay(held: HeldInput, recording: Recording) -> bool:
    """Return whether the input has two levels, and leaves each just when the output passes a threshold."""
    if len(set(held.levels.tolist())) != 2 or len(held.times) <= _FEWEST_SWITCHES:
        return False
    # A square wave with a steady beat switches at the same outputs too.
    pauses = np.diff(held.times[1:])
    if max(np.ptp(pauses[0::2][1:]), np.ptp(pauses[1::2])) < 1.5 * recording.period:
        return False
    stretches = np.searchsorted(held.times, recording.times, side="right") - 1
    # Each second stretch is turned over, so that all end by rising through their threshold, or all by falling.
    turns = (-1) ** np.arange(len(held.times))
    for late, sign in itertools.product((0, 1), (1, -1)):
        # A controller may act a row after the reading.
        switches = _rows_at(recording, held.times[2:]) - late
        is_waiting = (stretches > 0) & ~np.isin(np.arange(len(stretches)), [switches, switches + late])
        ends = sign * turns[1:-1] * recording.output[switches]
        waits = np.where(is_waiting, sign * turns[stretches] * recording.output, -np.inf)
        if all(ends[1 - odd :: 2].min() > waits[stretches % 2 == odd].max(initial=-np.inf) > -np.inf for odd in (0, 1)):
            return True
    return False


def _rows_at(recording: Recording, times: Array) -> Any:
    return np.maximum(np.searchsorted(recording.times, times, side="right") - 1, 0)
