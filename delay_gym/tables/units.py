"""Units of time, and which of them a header states."""

import re
from decimal import Decimal

from delay_gym.tables.vocabulary import AVERAGE, DELAY, words
from delay_gym.values import SECONDS_PER_UNIT

_SECOND = ("sec", "secs", "second", "seconds", "sek", "sekunden", "secondes", "segundos")
_PREFIXES = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "mikro": -6, "n": -9, "nano": -9}
# The seconds in each unit that a delay may have.
UNITS = {prefix + word: Decimal(f"1e{power}") for prefix, power in _PREFIXES.items() for word in _SECOND}
UNITS |= SECONDS_PER_UNIT | dict.fromkeys(("milli", "millis", "мс"), UNITS["msec"])
UNITS |= dict.fromkeys(("micro", "micros", "mikros"), UNITS["usec"]) | {"nanos": UNITS["nsec"]}
ANY_UNIT = "|".join(sorted(UNITS, key=len, reverse=True))
_LONG = {60: "min mins minute minutes minuten minutos", 3600: "h hr hrs hour hours stunden", 86_400: "d day days tage"}
# Beside a delay, these words are a minimum, a date or a name.
CLOCK_UNITS = UNITS | {word: Decimal(seconds) for seconds, names in _LONG.items() for word in names.split()}
# These are also places, or plain words.
_WEAK = {"s", "us", "ns", "second", "micro"}
_PLACES = {"to", "from", "eu", "asia", "east", "west", "north", "south", "aws", "gcp", "azure", "region"}
_MULTIPLE = re.compile(r"[(\[] ?(?:in )?(0[.,]0{0,9}[1-9]\d{0,9}|[1-9]\d{0,8}(?:\.\d{1,9})?(?:[eE]-?\d\d?)?) ?$")
_NUMBER_BEFORE = re.compile(r"\d$|(?<![\w.:])\d+(?:[.,]\d+)? $|(?<![^\W_])(?<![.:])(?:\d\d+|\d+\.\d+)_$|\d[eE^]-?\d+ $")
# Whether "ms x 10" is to be multiplied or has been, nobody can tell.
_SCALED = re.compile(
    r"(?i)(?:(?<![a-z])[x×]|\*|(?<!\d)/|\b1/)[ _]?(?:0[.,]\d|10+(?![\d.])|1e)|(?<![\w.])(?:0[.,]\d+|10+) ?[x×*]"
    r"|s ?[×*/] ?\d|tenth|hundred|thousand|zehntel|(?<![a-z])(?:tens|half|deci|centi)(?![a-z])"
)
_APART = rf"[ _.$}}-]{{1,3}}(?=(?:s|{'|'.join(_SECOND)})(?![^\W_]))"
_SPLIT = re.compile(rf"(?i)(?<![^\W_])(milli|micro|mikro|nano|[μµ]|(?<=[(\[\\])mu){_APART}")
# "m s" may be milliseconds, or minutes and seconds, and outside brackets "mu" may be a mean.
_SPLIT_IN_DOUBT = re.compile(rf"(?i)(?<![^\W_])(?:[mun]|mu|my|mil|mill|mic|pico|kilo|(?<=[(\[])[a-z]){_APART}")


def units_in(name: str, clock: bool = False) -> set[Decimal]:
    """Return the seconds in each unit that a header states, as "(ms)" and "(0.1 ms)" do. A doubtful one is left out.

    Unless the header is known to be a `clock`'s, the "us" of "us-east-1" is no unit, nor the "s" of "kB/s".
    """
    # "mSec" stays one word.
    spaced = re.sub(r"(?:(?<=[a-z]{2})|(?<=[a-z])(?<![mun]))(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])", "_", name)
    spaced = _SPLIT.sub(lambda prefix: prefix[1] if len(prefix[1]) > 2 else "μ", spaced)
    known = {} if _SCALED.search(name) or _SPLIT_IN_DOUBT.search(spaced) else CLOCK_UNITS if clock else UNITS
    found = set()
    for match in re.finditer(r"[^\W\d_]+", spaced):
        word, before, after = match[0], spaced[: match.start()], spaced[match.end() :]
        if (unit := known.get(word.lower())) and (multiple := _MULTIPLE.search(before)):
            found.add(unit * Decimal(multiple[1].replace(",", ".")))
        elif unit and not _NUMBER_BEFORE.search(before) and (clock or _is_meant(word, before, after)):
            found.add(unit)
    return found


def _is_meant(word: str, before: str, after: str) -> bool:
    if re.match(r"\d|\.\w", after) or re.search(r"(?i)\w[.']$|\b\w{1,4}/$(?<!rtt/)", before):
        return False
    ends_name = (DELAY | AVERAGE).issuperset(words(re.split(r"[\s)\]]", after)[0])) and not re.match(r"[-_]\d", after)
    if word.lower() not in _WEAK:
        return ends_name or not after.startswith("-") or bool(before[-1:].strip())
    placed = (word == "US" and not (before + word + after).isupper()) or _PLACES.intersection(words(before)[-1:])
    bracketed = before.endswith(("(", "[")) and after.startswith((")", "]")) and word.islower()
    return bracketed or (ends_name and not placed and not _PLACES.intersection(words(after)[:1]) - {"to", "from"})


def epoch_unit(count: float) -> float | None:
    """Return the unit in which the number is a time of our age since 1970, if there is one."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= count * unit < 4e9), None)
