"""One self-contained HTML page. All text is escaped, and the page runs no script."""

import base64
import json
from html import escape
from pathlib import Path
from typing import Any

from baselines.comparison import tables
from baselines.comparison.statistics import Row, by_point
from baselines.files import library_versions, plain, write_whole

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white }
body { max-width: 80rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13px }
th, td { padding: .25rem .7rem; text-align: left; white-space: nowrap; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #888 }
pre { background: #f5f5f5; padding: 1rem; overflow: auto; max-height: 30rem }
.problems { border-left: 4px solid #D55E00; padding-left: 1.5rem }
"""
_READING = (
    "Cost is T·Σc over an episode; lower is better. The optimum is the least cost that any commands within the "
    "limit reach in the same episodes, at the computation delay C_η. It is called a clairvoyant bound where it knows "
    "what no policy can. A diverged episode is charged for the steps that it misses. Each policy pays its own "
    "computation delay; that of an agent is assumed to be C_η."
)


def write_report(
    path: Path, rows: list[Row], problems: list[str], pictures: dict[str, Path], request: dict[str, Any]
) -> None:
    parts = [f"<h1>delay-gym {escape(request['command'])}</h1>", f"<p>{escape(_READING)} {escape(tables.METHOD)}</p>"]
    if problems:
        parts += ["<h2>Problems</h2><ul class=problems>", *(f"<li>{escape(line)}</li>" for line in problems), "</ul>"]
    for description, picture in pictures.items():
        parts.append(
            f'<img alt="{escape(description)}" '
            f'src="data:image/png;base64,{base64.b64encode(picture.read_bytes()).decode()}">'
        )
    for point in by_point(rows):
        title = tables.point_title(point[0]["point"]) or "Ranking"
        parts += [
            f"<h2>{escape(title)}</h2><p>{point[0]['episodes']} episodes.</p>",
            _table(tables.ranked_table(point)),
        ]
        if options := [[row["policy"], tables.point_title(row["options"])] for row in point if row["options"]]:
            parts.append(
                "<details><summary>Options and tuned "
                f"gains</summary>{_table([['policy', 'options'], *options])}</details>"
            )
    stored = json.dumps(plain(request | {"versions": library_versions()}), indent=1, ensure_ascii=False)
    parts.append(f"<h2>Settings and versions</h2><pre>{escape(stored)}</pre>")
    head = (
        '<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content="width=device-width">'
        f'<title>delay-gym report</title><link rel=icon href="data:,"><style>{_STYLE}</style>'
    )
    write_whole(path, "\n".join([head, *parts, "</html>\n"]))


def _table(table: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        "<div "
        f"class=wide><table>{line(table[0], 'th')}{''.join(line(cells, 'td') for cells in table[1:])}</table></div>"
    )
