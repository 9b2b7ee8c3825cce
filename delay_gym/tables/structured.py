"""JSON, JSON Lines and key=value lines, as tables."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator

from delay_gym.tables import cells
from delay_gym.tables.table import Row, Table
from delay_gym.tables.text import LONGEST_LINE, USED, Text
from delay_gym.tables.units import ANY_UNIT
from delay_gym.tables.vocabulary import ADDRESS, FAILURE, TOTALS, names_a_delay, states_failure
from delay_gym.values import InputError

Record = dict[str, str]
Records = Callable[[], Iterator[tuple[int, Record]]]
_PAIR = re.compile(rf'(?<![\w.])([^\W\d][\w.]{{0,60}})=("[^"]*"|(?:[^\s,;"]|,(?=\d))*(?: (?:{ANY_UNIT})(?![\w=]))?)')
# Numbers stay text, so that they are rounded once.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_MOST_COLUMNS = 200
STAMP = re.compile(r"(?<![\d.:])([\d/.-]{8,10}[T ]\d\d:\d\d:[\d.]+|\d\d:\d\d:[\d.]+|\d{10}(?:\.\d+)?)")
# What is made of the words around a line's numbers.
LINE_COLUMNS = ("line host", "line text")


def as_table(text: Text, column: object) -> Table | None:
    lines = [line.strip() for _, line in text.head if not line.lstrip().startswith("#")]
    if not lines:
        return None
    if len(lines) > 1 and all(line.startswith("{") for line in lines) and lines[0].endswith("}"):
        return _of_records("JSON Lines", lambda: _json_lines(text))
    if re.match(r"""\{\s*("|$)|\[\s*([\[{"]|$|(-?[\d.eE+-]+|null|NaN)\s*(,|\]$|$))""", lines[0]):
        text.uses[:] = bytes([USED]) * len(text.uses)
        return _of_document(_parsed(text.whole, 1), text.remarks)
    pairs = [[pair for pair in _PAIR.findall(line) if cells.is_value(pair[1])] for line in lines]
    if 3 * sum(map(bool, pairs)) <= len(lines):
        return None
    if "=" not in lines[0] and re.search(r"[,;\t]", lines[0]):
        # A table may carry such pairs in one of its cells, and the delay is either among them or in a column.
        timed = (key == column or names_a_delay(key) or cells.unit_of(value) for key, value in itertools.chain(*pairs))
        named = column in [name.strip('" ') for name in re.split(r"[,;\t]", lines[0])]
        if names_a_delay(lines[0]) or named or not any(timed):
            return None
    return _of_records("key=value lines", lambda: _pairs(text), LINE_COLUMNS)


def line_cells(rest: str) -> list[str]:
    address = ADDRESS.search(rest)
    return [address[0] if address else "", rest.strip(" -:,|")]


def _parsed(source: str, first_line: int) -> object:
    try:
        return _JSON.decode(source)
    except json.JSONDecodeError as error:
        raise InputError(f"line {first_line + error.lineno - 1}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None


def _cell(value: object) -> str:
    return "" if value is None else value.strip() if isinstance(value, str) else str(value).lower()[:100]


def _flat(value: object, prefix: str = "", depth: int = 0) -> Record:
    if isinstance(value, list) and depth == 0:
        return {f"column {index}": _cell(each) for index, each in enumerate(value)}
    if not isinstance(value, dict) or depth > 3:
        return {prefix.strip() or "value": _cell(value)}
    flat: Record = {}
    for key, each in value.items():
        if isinstance(each, dict):
            flat |= _flat(each, f"{prefix}{key} ", depth + 1)
        else:
            flat[prefix + key] = _cell(each)
    return flat


def _json_lines(text: Text) -> Iterator[tuple[int, Record]]:
    for number, line in text.lines():
        if line.strip() and not line.lstrip().startswith("#"):
            yield number, _flat(_parsed(line, number))


def _pairs(text: Text) -> Iterator[tuple[int, Record]]:
    for number, whole in text.lines():
        line = whole[:LONGEST_LINE]
        record = {key: value.strip('"') for key, value in _PAIR.findall(line)}
        if line.lstrip().startswith("#"):
            continue
        rest = _PAIR.sub("", line)
        if not record and not _is_lost_probe(rest):
            continue
        if stamp := STAMP.match(rest) or (re.match(r"\W", rest) and STAMP.match(rest, 1)):
            record.setdefault("timestamp", stamp[1])
        yield number, record | dict(zip(LINE_COLUMNS, line_cells(STAMP.sub("", rest)), strict=True))


def _is_lost_probe(line: str) -> bool:
    total = "%" in line or any(form.search(line) for form in TOTALS.values())
    return bool(FAILURE.search(line.lower())) and states_failure(line) and not total and len(line.split()) <= 6


def _of_document(document: object, remarks: list[str]) -> Table:
    name = unit = ""
    for _ in range(4):
        if not isinstance(document, dict):
            break
        unit = next((f" ({document[key]})" for key in ("unit", "units") if isinstance(document.get(key), str)), unit)
        lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
        if lists:
            beside = _flat({key: value for key, value in document.items() if key not in lists})
            remarks += [f"{key}: {value}" for key, value in beside.items()]
        parallel = len(lists) > 1 and len(set(map(len, lists.values()))) == 1
        if parallel and not isinstance(next(iter(lists.values()))[0], dict):
            document = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        elif len(inner := lists or {key: document[key] for key in document if isinstance(document[key], dict)}) == 1:
            ((name, document),) = inner.items()
        elif not inner and any(map(names_a_delay, document)):
            document = [document]
        else:
            raise InputError(f"cannot tell which of {list(inner or document)[:20]} holds the probes: keep only that")
    if not isinstance(document, list) or not document:
        raise InputError("the JSON holds no list of probes")
    if not any(isinstance(entry, dict | list) for entry in document):
        return Table("JSON", [(name or "value") + unit], lambda: enumerate(([_cell(each)] for each in document), 1))
    table = _of_records("JSON", lambda: enumerate(map(_flat, document), 1))
    table.header[:] = [each + unit if names_a_delay(each) else each for each in table.header]
    return table


def _of_records(form: str, records: Records, derived: tuple[str, ...] = ()) -> Table:
    """Read records as a table.

    A record without the delay is a loss, unless it has nothing in common with the probes, as a summary has not.
    """
    counts: Counter[str] = Counter()
    timed: Counter[str] = Counter()
    for seen, (_, record) in enumerate(records()):
        own = [key for key in record if key not in derived]
        counts.update(own)
        if any(names_a_delay(key) and cells.is_value(value) for key, value in record.items()):
            timed.update(own)
        if len(counts) > _MOST_COLUMNS or (seen > 1000 and (timed or seen > 100_000)):
            break
    usual = {key for key, count in (timed or counts).items() if 2 * count > max((timed or counts).values())}
    header = list(itertools.islice(counts, _MOST_COLUMNS))
    names = [*header, *derived]

    def rows() -> Iterator[Row]:
        for number, record in records():
            own = record.keys() - derived
            unlike = len(own - usual) > len(own & usual) + (len(usual) <= 2)
            if unlike and not FAILURE.search(" ".join(record[key] for key in own).lower()):
                warning = (
                    f"line {number} is unlike the probes, and is skipped; give 'unused': 'ignored' if that is right"
                )
                table.warnings.setdefault("unused", warning)
                continue
            yield number, [record.get(name, "") for name in names]

    if not header:
        raise InputError("no line holds a number")
    table = Table(form, names.copy(), rows, derived=len(derived))
    return table
