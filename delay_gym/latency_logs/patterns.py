"""Any log of lines as a table, through the user's regular expression."""

import re
from collections import Counter
from collections.abc import Iterator

from delay_gym import values
from delay_gym.tables.structured import LINE_COLUMNS, STAMP, line_cells
from delay_gym.tables.table import Row, Table
from delay_gym.tables.text import LONGEST_LINE, Text, tidied
from delay_gym.tables.units import ANY_UNIT
from delay_gym.tables.vocabulary import names_a_delay, states_failure
from delay_gym.values import InputError

_UNIT = re.compile(rf" ?(?:{ANY_UNIT})\b")
_LABELLED_TIME = re.compile(rf"([A-Za-z_ ]{{0,30}}[:=]|[A-Za-z_]{{0,30}}(?= )) *\d+(?:[.,]\d+)? ?({ANY_UNIT})\b")


def as_table(text: Text, pattern: str) -> Table:
    """Read a log as a table, through the pattern.

    A line that matches is a probe, and a lost one if the delay's group takes no part. Named groups are columns.
    """
    try:
        compiled = re.compile(tidied(pattern))
    except (re.error, OverflowError, RecursionError) as error:
        raise values.refuse("pattern", pattern, f"a regular expression ({error})") from None
    named = dict(compiled.groupindex)
    unnamed = [group for group in range(1, compiled.groups + 1) if group not in named.values()]
    name = next(filter(names_a_delay, named), next(iter(named)) if compiled.groups == len(named) == 1 else "delay")
    groups = [named.pop(name)] if name in named else unnamed
    if not groups:
        raise values.refuse("pattern", pattern, "one with the delay in brackets, as in 'time: ([0-9.]+) ms'")

    def rows() -> Iterator[Row]:
        match = None
        for number, whole in text.lines():
            if found := compiled.search(line := whole[:LONGEST_LINE]):
                match = found
                stamp = STAMP.search(line)
                rest = STAMP.sub("", f"{line[: match.start()]} - {line[match.end() :]}")
                columns = [_delay(number, match, groups), *((match[group] or "").strip() for group in named)]
                yield number, [*columns, stamp[1] if stamp else "", *line_cells(rest)]
        if match is None:
            raise InputError(f"no line matches {pattern!r}{advice(text, '')}")

    header = [name, *named, "line stamp", *LINE_COLUMNS]
    return Table("lines that match the pattern", header, rows, derived=len(header) - 1)


def _delay(number: int, match: re.Match[str], groups: list[int]) -> str:
    """Return the matched delay with the unit that follows it, or "lost"."""
    if not (groups := [group for group in groups if match[group] is not None]):
        return "lost"
    if len(groups) > 1:
        raise InputError(f"line {number} fills several groups of the pattern: write the delay's as (?P<delay>...)")
    line = match.string
    start, end = match.span(groups[0])
    for cut, outside in ((start, start == match.start()), (end, end == match.end())):
        # A comma that the pattern spells out is a separator.
        mark = "[.,]" if outside else r"\."
        if re.search(rf"\d{mark}?\0\d|\d\0{mark}\d", f"{line[max(cut - 2, 0) : cut]}\0{line[cut : cut + 2]}"):
            raise InputError(
                f"line {number}: the pattern takes {line[start:end]!r}, a part of a number in {line[:100]!r}: "
                "write the group as ([0-9.,]+), or put a comma that separates into the pattern"
            )
    unit = _UNIT.match(line, end) if line[start:end][-1:].isdigit() else None
    return line[start : unit.end() if unit else end].strip()


def advice(text: Text, refusal: str) -> str:
    """Return the end of a refusal: a pattern that fits the file, unless it names what is sure to settle it."""
    if re.search(r"'(where|unit|gaps|delays)'|keep only that", refusal):
        return ""
    lines = (line[:300] for _, line in text.head if not states_failure(line))
    labels = Counter(found for line in lines for found in set(_LABELLED_TIME.findall(line)))
    if labels:
        label, unit = max(labels, key=lambda found: (labels[found], names_a_delay(found[0]), found))
        return f". To pick the delays from the lines, give 'pattern', such as '{label.lstrip()} *([0-9.,]+) ?{unit}'"
    return ". Or give 'pattern', a regular expression with the delay in brackets"
