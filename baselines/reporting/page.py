"""One self-contained HTML page. All text is escaped, and the page runs no script."""

import base64
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from baselines.reporting import tables
from baselines.storage.files import library_versions, plain, write_whole
from delay_gym.settings.traces import LatencyTrace

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white }
body { max-width: 66rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.1rem; color: #555; margin: 0 }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .4rem }
img { max-width: 100% }
.verdict { font-size: 1.15rem; border-left: 4px solid #0072B2; padding-left: 1rem }
.small { font-size: 13px; color: #444 }
.wide { overflow-x: auto; margin: .5rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13px }
th, td { padding: .25rem .7rem; text-align: left; white-space: nowrap; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #888 }
tr.yours { font-weight: 700; background: #fdf0e6 }
@media (max-width: 30rem) { th, td { padding: .25rem .4rem } .verdict { font-size: 1rem } }
summary { cursor: pointer; color: #0072B2 }
.problems { border-left: 4px solid #D55E00; padding-left: 1.5rem }
"""


class Remarks(NamedTuple):
    problems: Sequence[str]
    tracebacks: Sequence[str]
    notes: Sequence[str]


class Section(NamedTuple):
    """A table under its title, if it needs one."""

    table: tables.Table
    title: str = ""
    verdict: str = ""
    notes: Sequence[str] = ()
    # How many of the first columns say what a row is.
    keys: int = 2
    # Further tables by their titles, which only the page shows.
    details: Mapping[str, tables.Table] = {}


def html_table(table: tables.Table) -> str:
    def line(cells: list[str], tag: str) -> str:
        start = "<tr class=yours>" if table[0][0] == "#" and cells[0].endswith(tables.YOURS) else "<tr>"
        return start + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(cells, "td") for cells in table[1:])
    return f"<div class=wide><table>{line(table[0], 'th')}{body}</table></div>"


def paragraphs(lines: Sequence[str], style: str = "small") -> str:
    return "".join(f"<p class={style}>{escape(line)}</p>" for line in lines)


def titled_pictures(pictures: Mapping[str, Path]) -> list[str]:
    return [f"<h2>{escape(title)}</h2>{_picture(title, file)}" for title, file in pictures.items()]


def write_page(path: Path, body: Sequence[str], settings: Mapping[str, object], request: Mapping[str, object]) -> None:
    stated = [[name, _value(value)] for name, value in settings.items()]
    everything = {**request, **library_versions()}
    asked = [
        [name, _value(value)] for name, value in everything.items() if name != "settings" and value not in ({}, [])
    ]
    end = [
        f"<h2>Settings</h2>{html_table([['setting', 'value'], *stated])}",
        _details("The request, and the versions", html_table([["key", "value"], *asked])),
    ]
    _write(path, str(request["command"]), [*body, *end])


def write_suite(path: Path, summary: str, picture: Path, tasks: Sequence[str], remarks: Remarks) -> None:
    versions = _details("Versions", html_table([["library", "version"], *map(list, library_versions().items())]))
    _write(
        path, "suite", [summary, listed_remarks(remarks), _picture("The score in each task", picture), *tasks, versions]
    )


def _write(path: Path, command: str, parts: Sequence[str]) -> None:
    head = (
        '<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content="width=device-width">'
        f'<title>delay-gym report</title><link rel=icon href="data:,"><style>{_STYLE}</style>'
    )
    write_whole(path, "\n".join([head, f"<h1>delay-gym {escape(command)}</h1>", *parts, "</html>\n"]))


def section(part: Section, details: bool = True) -> str:
    heading = f"<h2>{escape(part.title)}</h2><p>{escape(part.verdict)}</p>" * bool(part.title)
    folded = [_details(title, html_table(table)) for title, table in part.details.items()] * details
    return "".join([heading, html_table(part.table), paragraphs(part.notes), *folded])


def listed_remarks(remarks: Remarks) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in remarks.problems)
    traced = [_details("Traceback", f"<pre class=wide>{escape(text)}</pre>") for text in remarks.tracebacks]
    return "".join([f"<ul class=problems>{items}</ul>" * bool(items), *traced, paragraphs(remarks.notes)])


def _details(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>{body}</details>"


def _picture(description: str, file: Path) -> str:
    encoded = base64.b64encode(file.read_bytes()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _value(value: object) -> str:
    if isinstance(value, LatencyTrace):
        return f"{len(value.array):,} delays"
    return tables.shortened(value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False), 400)
