"""Tables as LaTeX, which needs only the package booktabs. All text is escaped, and compiles under pdfLaTeX."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from baselines.reporting import tables
from baselines.reporting.page import Section

# What fits the text block of the class `article` in \footnotesize: characters across, and rows down.
_WIDTH, _MOST_ROWS = 92, 40
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon"
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # After the end of a row, these would be read as its arguments.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    **{
        chr(ord("α") + place): "o" if name == "o" else f"$\\{name}$"
        for place, name in enumerate(f"{_GREEK} phi chi psi omega".split())
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "Δ": r"$\Delta$",
    "−": "$-$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "…": r"\dots{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
# Grave, acute, circumflex, tilde, diaeresis, ring, caron and cedilla, which every font encoding of LaTeX has.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


def escaped(text: str) -> str:
    """Return LaTeX that prints the text. A character that pdfLaTeX would stop at is printed as its code point."""
    signed = re.sub(r"(?<![^\s\[])-(?=\d)", "−", _printable(text))
    return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(character, character) for character in signed))


def _printable(text: str) -> str:
    def of(character: str) -> str:
        if character.isspace():
            return " "
        parts = unicodedata.normalize("NFD", character)
        is_latin = " " <= parts[0] <= "~" and character < "\u0180" and all(each in _ACCENTS for each in parts[1:])
        return character if is_latin or character in _ESCAPES else f"(U+{ord(character):04X})"

    return "".join(map(of, unicodedata.normalize("NFC", text)))


def as_latex(sections: Sequence[Section]) -> str:
    """Return a floating table for each section, under its title and notes. One that is too large is split."""
    floats = [each for section in sections for each in _floats(section)]
    return "\n".join(["% Needs \\usepackage{booktabs}.", *floats])


def _floats(section: Section) -> Iterator[str]:
    caption = escaped(" ".join(filter(None, map(str.strip, [section.title, *section.notes]))))
    printed = [list(map(_printable, line)) for line in section.table]
    for header, *rows in tables.blocks(printed, section.keys, _WIDTH):
        for start in range(0, len(rows), _MOST_ROWS):
            lines = [" & ".join(map(escaped, row)) + r" \\" for row in (header, *rows[start : start + _MOST_ROWS])]
            columns = "l" * section.keys + "r" * (len(header) - section.keys)
            head = [
                r"\begin{table}",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}\setlength{\belowcaptionskip}{4pt}",
                rf"\caption{{{caption}}}",
                rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
            ]
            body = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
            yield "\n".join([*head, *body, r"\end{tabular}", r"\end{table}", ""])
            caption = escaped(f"{section.title} Continued.")
