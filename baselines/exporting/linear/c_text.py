"""Numbers, tables, comments and templates as the text of C."""

from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template

import numpy as np

from delay_gym.values import Array

_LINE = 110


def filled(name: str, fields: Mapping[str, object]) -> str:
    template = resources.files(__package__) / "templates" / f"{name}.in"
    return Template(template.read_text(encoding="utf-8")).substitute(fields)


def number(value: float) -> str:
    return str(value) if isinstance(value, np.integer) else repr(float(value))


def table(numbers: Array, indent: str = "    ") -> str:
    if numbers.ndim == 1:
        return "{" + wrapped(", ".join(map(number, numbers)).split(), "", indent) + "}"
    rows = [table(row, indent + "    ") + "," for row in numbers]
    return "{\n" + wrapped(rows, indent, indent) + f"\n{indent[4:]}}}"


def comment(paragraph: str) -> str:
    """Return the paragraph as lines of a C comment. Whatever it holds, it stays ASCII and inside the comment."""
    text = paragraph.encode("ascii", "backslashreplace").decode()
    for mark in ("*/", "/*", "??"):
        while mark in text:
            text = text.replace(mark, " ".join(mark))
    return wrapped(text.split(), " * ", " * ")


def wrapped(pieces: Iterable[str], indent: str, later_indent: str) -> str:
    lines: list[str] = []
    for piece in pieces:
        if lines and len(lines[-1]) + len(piece) < _LINE:
            lines[-1] += " " + piece
        else:
            lines.append((later_indent if lines else indent) + piece)
    return "\n".join(lines)
