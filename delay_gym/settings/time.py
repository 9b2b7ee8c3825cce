"""Delays counted in sample periods."""

import math

# Far above the rounding error of a sum or a quotient, far below any difference that is meant.
ROUNDING = 1e-13
# Of a period: a reading that arrives this little after a sample is only late by rounding.
ON_TIME = 1e-9


def split_periods(delay: float, period: float) -> tuple[int, float]:
    """Return the whole periods in a delay, and the seconds left over. 0.3/0.1 and 0.07/0.01 leave nothing over."""
    periods = delay / period
    if abs(periods - round(periods)) <= ROUNDING * periods:
        return round(periods), 0.0
    return math.floor(periods), delay - math.floor(periods) * period


def periods_spanned(delay: float, period: float) -> int:
    periods, rest = split_periods(delay, period)
    return periods + (rest > 0)
