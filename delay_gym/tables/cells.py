"""One cell as a number, a delay or a time stamp."""

import datetime
import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal, DecimalException

from delay_gym import limits
from delay_gym.tables.vocabulary import EXPONENTS, LOST
from delay_gym.values import InputError

_NUMBER = re.compile(r"([-+]?(?:\d[\d.,' ]{0,40}|[.,]\d{1,40})(?:[eE][-+]?\d{1,3})?)\s?([^\W\d]{0,14})")
TIME_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d):(\d\d(?:[.,]\d{1,9})?)(?![\d:])(?:\s?([AP])M)?")
DAY = 86_400.0


class CommaError(Exception):
    """Raised if a cell has a comma before the decimal mark is settled."""


class NoDelayError(InputError):
    """Raised if a cell holds neither a delay nor a loss."""


def is_loss(cell: str) -> bool:
    return cell.lower().rstrip(".") in LOST


def is_value(cell: str) -> bool:
    match = _NUMBER.fullmatch(cell)
    return match is not None and (not match[2] or match[2].lower() in EXPONENTS)


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_stamp(cell) or is_loss(cell))


def is_stamp(cell: str) -> bool:
    return bool(TIME_OF_DAY.search(cell[:60])) and len(re.findall(r"[^\W\d]", cell[:60])) <= 10


def unit_of(cell: str) -> str | None:
    return match[2].lower() or None if is_value(cell) and (match := _NUMBER.fullmatch(cell)) else None


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """Return the decimal mark of these cells.

    A comma before exactly three digits may also group thousands, so some other cell must settle it.
    """
    ambiguous = None
    has_points = False
    for number, cell in cells:
        if match := _NUMBER.fullmatch(cell):
            text = match[1].strip()
            has_points |= "." in text
            if "," in text and not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
                return ","
            ambiguous = ambiguous or ((number, text) if "," in text else None)
    if ambiguous and not has_points:
        number, text = ambiguous
        raise InputError(f"line {number}: in {text!r} the comma may mark decimals or thousands: write a point or none")
    return "."


def scaled(number: str, exponent: int) -> float:
    """Return the number times 10^`exponent`, rounded once, so that 20 ms is the same float as 0.02 s."""
    digits, _, power = number.lower().partition("e")
    return float(f"{digits}e{int(power or 0) + exponent}")


def number_reader(point: str) -> Callable[[str], tuple[str, str] | None]:
    """Return a reader of a cell's number, as Python writes it, and its unit of time or "".

    `point` is the decimal mark.
    """
    group = re.compile("[,' ]" if point == "." else "[.' ]")
    form = re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}({group.pattern}\d{{3}})+)(\{point}\d*)?([eE][-+]?\d+)?")

    def read(cell: str) -> tuple[str, str] | None:
        match = _NUMBER.fullmatch(cell)
        if (
            not match
            or not form.fullmatch(digits := match[1].strip())
            or (match[2] and match[2].lower() not in EXPONENTS)
        ):
            return None
        return group.sub("", digits).replace(",", "."), match[2].lower()

    return read


def delay_reader(name: str, exponent: int | None, mark: str | None, lost: Iterable[float]) -> Callable[[str], float]:
    """Return a reader of a cell as seconds, or inf for a loss. `exponent` is the column's unit as a power of ten."""
    suffix = f"e{exponent}"
    sentinels = {-1.0, *lost}
    point = mark or "."
    number_of = number_reader(point)
    quick = exponent is not None and len(sentinels) == 1

    def read(cell: str) -> float:
        if quick and len(cell) < 12 and cell.replace(point, "", 1).isdecimal():
            return float((cell if point == "." else cell.replace(",", ".")) + suffix)
        if mark is None and "," in cell and _NUMBER.fullmatch(cell):
            raise CommaError
        plain, unit = (found := number_of(cell)) or ("nan", "")
        if float(plain) in sentinels or (not found and is_loss(cell)):
            return math.inf
        if not float(plain) >= 0:
            raise NoDelayError(
                f"{cell[:100]!r} is not a delay, a number of 0 or more with {point!r} as its decimal mark; a number "
                "that stands for a loss goes into the key 'lost'"
            )
        if (power := EXPONENTS[unit] if unit else exponent) is None:
            raise InputError(f"{cell!r} under {name!r} has no unit: give 'unit', or a header such as latency_ms")
        if (seconds := scaled(plain, power)) > limits.MAGNITUDE:
            raise NoDelayError(f"{cell[:100]!r} is more than the limit of {limits.MAGNITUDE:g} s")
        return abs(seconds)

    return read


def clock_time(text: str) -> float:
    """Return the seconds of a date and time in ISO form, or for another form those into the day, or else NaN."""
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        if not (match := TIME_OF_DAY.search(text[:60])):
            return math.nan
    hour = int(match[1]) % 12 + 12 * (match[4] == "P") if match[4] else int(match[1])
    return 3600 * hour + 60 * int(match[2]) + float(match[3].replace(",", "."))


def stamp_reader(exponent: int | None, example: str) -> Callable[[str], float] | None:
    """Return a reader of time stamps like `example`, or None. Without a unit, a number must count from 1970."""
    if is_stamp(example):
        return clock_time
    size = number(example)
    if exponent is None:
        exponent = next((power for power in (0, -3, -6, -9) if 1e9 <= size * 10.0**power < 4e9), None)
    if exponent is None or math.isnan(size):
        return None
    factor = 10.0**exponent
    return lambda cell: factor * number(cell)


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
