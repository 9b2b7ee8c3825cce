"""The derivatives of a table between close rows, where those of its cubics are only those of a jump or of noise.

A step within 2.5 sample periods has no slope. A table with 30 or more rows within 10 periods of the next is a log.
There a step between two rows has no slope either, and the derivatives are those of a Savitzky-Golay filter whose window
suits the noise.
"""

import numpy as np
from numpy.typing import NDArray

from delay_gym.values import Array

# Rows are close within so many sample periods, or within more in a log, which is a table with many such rows.
_CLOSE, _CLOSE_IN_A_LOG, _LOG_ROWS = 2.5, 10.5, 30
# A jump is this many times as steep as the rows around it, beyond what their noise explains.
_STEEPER, _NOISE_WIDTHS = 3.0, 8.0
# In samples: the windows of the Savitzky-Golay filter, how far ahead one must predict, and the width of a corner.
_WINDOWS = (5, 9, 15, 23, 35, 53, 81, 121, 181, 271)
_AHEAD, _CORNER = 5, 9
_MOST_SAMPLES = 200_000


def close_pieces(times: Array, period: float) -> tuple[NDArray[np.bool_], bool]:
    """Return for each row but the last whether the next is close to it, and whether the table is a log."""
    periods = np.diff(times) / period
    is_log = bool(np.count_nonzero((periods > 0) & (periods <= _CLOSE_IN_A_LOG)) >= _LOG_ROWS)
    return periods <= (_CLOSE_IN_A_LOG if is_log else _CLOSE), is_log


def jumps(times: Array, column: Array, period: float) -> Array:
    """Return by how much a column jumps from each row to the next, which is mostly 0."""
    from scipy.ndimage import median_filter

    close, is_log = close_pieces(times, period)
    widths, rises = np.diff(times), np.diff(column)
    slopes = np.divide(rises, widths, out=np.zeros_like(rises), where=widths > 0)
    # Beyond its ends, a table is level.
    usual = widths * median_filter(slopes, 7, mode="constant")
    noise = np.median(np.abs(rises - usual)[close]) if is_log else 0.0
    is_jump = close & (np.abs(rises) > _STEEPER * np.abs(usual) + _NOISE_WIDTHS * noise)
    return np.where(is_jump | (widths == 0), rises - usual, 0.0)


def trend_derivatives(times: Array, column: Array, period: float) -> Array:
    """Return at each row, by (row, order), the first three derivatives of a log that has no jumps."""
    from scipy.ndimage import median_filter
    from scipy.signal import savgol_filter

    span = times[-1] - times[0]
    spacing = max(float(np.median(np.diff(times))), period, span / _MOST_SAMPLES)
    grid, step = np.linspace(times[0], times[-1], max(round(span / spacing) + 1, 2 * _WINDOWS[0]), retstep=True)
    samples = np.interp(grid, times, column - column[0])
    window = min((each for each in _WINDOWS if 2 * each <= len(grid)), key=lambda each: _miss(samples, each))
    first, *higher = (savgol_filter(samples, window, 3, deriv=order, delta=step) for order in (1, 2, 3))
    # The median takes out the spike that a corner makes.
    smooth = [first, *(median_filter(each, _CORNER, mode="mirror") for each in higher)]
    return np.column_stack([np.interp(times, grid, each) for each in smooth])


def _miss(samples: Array, window: int) -> float:
    """Return how badly a cubic through so many samples predicts a later one. Noise calls for a wide window."""
    powers = np.vander(np.arange(1 - window - _AHEAD, 1 - _AHEAD) / window, 4)
    padded = np.pad(samples, (window - 1, 0), "reflect", reflect_type="odd")
    predicted = np.correlate(padded, np.linalg.pinv(powers)[-1])
    return float(np.abs(predicted[:-_AHEAD] - samples[_AHEAD:]).mean())
