"""One cell as a number, a delay or a time stamp."""

import datetime
import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal, DecimalException

import numpy as np

from delay_gym import limits
from delay_gym.tables.units import UNITS, epoch_unit
from delay_gym.tables.vocabulary import LOST
from delay_gym.values import Array, InputError

_NUMBER = re.compile(r"([-+]?(?:\d[\d.,' ]{0,40}|[.,]\d{1,40})(?:[eE][-+]?\d{1,3})?)\s?([^\W\d]{0,14})")
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d):(\d\d(?:[.,]\d{1,9})?)(?![\d:])(?:\s?([AP])M)?")
# Without its fraction, it could be hours and minutes.
_MINUTES = re.compile(r"()(\d{1,4}):([0-5]\d[.,]\d{1,9})()")
DAY = 86_400.0


class NoDelayError(InputError):
    """Raised if a cell holds neither a delay nor a loss."""


def is_loss(cell: str) -> bool:
    return cell.lower().rstrip(".") in LOST


def is_value(cell: str) -> bool:
    match = _NUMBER.fullmatch(cell)
    return match is not None and (not match[2] or match[2].lower() in UNITS)


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_stamp(cell) or is_loss(cell))


def is_stamp(cell: str) -> bool:
    return (
        bool(_MINUTES.fullmatch(cell) or _TIME_OF_DAY.search(cell[:60]))
        and len(re.findall(r"[^\W\d]", cell[:60])) <= 10
    )


def unit_of(cell: str) -> str | None:
    return match[2].lower() or None if is_value(cell) and (match := _NUMBER.fullmatch(cell)) else None


def shown_mark(cell: str) -> str | None:
    """Return the decimal mark, if the cell shows it. One mark before exactly three digits may group thousands."""
    if cell.isdecimal() or not is_value(cell):
        return None
    if grouped := re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*\s?[^\W\d]*", cell):
        return grouped[2] and ".,".replace(grouped[1], "")
    return found[1] if (found := re.fullmatch(r"(?:[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*", cell)) else None


def scaled(number: str, unit: Decimal) -> float:
    """Return the number times the unit, rounded once, so that 20 ms is the same float as 0.02 s."""
    return float(Decimal(number) * unit)


def number_reader(point: str) -> Callable[[str], tuple[str, str] | None]:
    """Return a reader of a cell's number, as Python writes it, and its unit of time or "".

    `point` is the decimal mark.
    """
    group = re.compile("[,' ]" if point == "." else "[.' ]")
    form = re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}({group.pattern}\d{{3}})+)(\{point}\d*)?([eE][-+]?\d+)?")

    def read(cell: str) -> tuple[str, str] | None:
        match = _NUMBER.fullmatch(cell)
        if not match or not form.fullmatch(digits := match[1].strip()) or (match[2] and match[2].lower() not in UNITS):
            return None
        return group.sub("", digits).replace(",", "."), match[2].lower()

    return read


def delay_reader(name: str, unit: Decimal | None, point: str, lost: Iterable[float]) -> Callable[[str], float]:
    """Return a reader of a cell as seconds, or inf for a loss. `unit` is the column's, and `point` its decimal mark."""
    suffix = f"e{unit.adjusted()}" if unit else ""
    sentinels = {-1.0, *lost}
    number_of = number_reader(point)
    quick = unit is not None and unit == Decimal(f"1{suffix}") and len(sentinels) == 1

    def read(cell: str) -> float:
        if quick and len(cell) < 12 and cell.replace(point, "", 1).isdecimal():
            return float((cell if point == "." else cell.replace(",", ".")) + suffix)
        plain, own_unit = (found := number_of(cell)) or ("nan", "")
        if float(plain) in sentinels or (not found and is_loss(cell)):
            return math.inf
        if not float(plain) >= 0:
            raise NoDelayError(
                f"{cell[:100]!r} is not a delay, a number of 0 or more with {point!r} as its decimal mark; a number "
                "that stands for a loss goes into the key 'lost'"
            )
        if (size := UNITS.get(own_unit, unit)) is None:
            raise InputError(
                f"{cell!r} under {name!r} has no unit, or a doubtful one: give 'unit', "
                "or a header such as latency_ms or latency (0.1 ms)"
            )
        if (seconds := scaled(plain, size)) > limits.MAGNITUDE:
            raise NoDelayError(f"{cell[:100]!r} is more than the limit of {limits.MAGNITUDE:g} s")
        return abs(seconds)

    return read


def clock_time(text: str) -> float:
    """Return the seconds of a date and time in ISO form, or for another form those into the day, or else NaN."""
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        if not (match := _MINUTES.fullmatch(text) or _TIME_OF_DAY.search(text[:60])):
            return math.nan
    hour = int(match[1]) % 12 + 12 * (match[4] == "P") if match[4] else int(match[1] or 0)
    return 3600 * hour + 60 * int(match[2]) + float(match[3].replace(",", "."))


def past_midnight(stamps: Array) -> Array:
    """Return the stamps, with times of day counting on past midnight, and minutes and seconds past the hour."""
    stamps[~(np.abs(stamps) < limits.MAGNITUDE)] = np.nan
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) and stamps[known].max() <= DAY:
        cycle, least = (DAY, DAY / 2) if stamps[known].max() >= 3600 else (3600, 3540)
        stamps[known] += cycle * np.cumsum(np.diff(stamps[known], prepend=stamps[known[0]]) < -least)
    return stamps


def stamp_reader(unit: Decimal | None, example: str) -> Callable[[str], float] | None:
    """Return a reader of time stamps like `example`, or None. Without a unit, a number must count from 1970."""
    if is_stamp(example):
        return clock_time
    factor = float(unit) if unit else epoch_unit(number(example))
    return None if factor is None or math.isnan(number(example)) else lambda cell: factor * number(cell)


def exact(cell: str) -> Decimal | None:
    try:
        return parsed if (parsed := Decimal(cell.replace(",", "."))).is_finite() else None
    except DecimalException:
        return None


def number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
