"""The look that all plots share. Matplotlib is imported only when one is drawn."""

import contextlib
import io
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines.reporting.tables import shortened
from baselines.scoring.standings import Style
from baselines.storage.files import write_whole

# Distinct under the common colour-vision deficiencies.
_CLEAREST = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#666666", "#8C510A")
_MUTED = ("#999933", "#332288", "#AA4499", "#44AA99", "#882255", "#117733", "#88CCEE", "#CC6677")
COLOURS = (*_CLEAREST, *_MUTED, "#B8A000", "#003F5C", "#FF7C43")
# For users' policies. Ours state their own colours.
_VIVID = ("#D55E00", "#7B3294", "#E7298A", "#1F3DFF")
_STYLE: Any = {
    # Names that users choose are text, even with dollar signs in them.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "axes.titlesize": 11,
    # TrueType, since publishers refuse the Type 3 fonts that are the default.
    "pdf.fonttype": 42,
}


@contextlib.contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, *, size: tuple[float, float], pdf: bool = False, **sharing: Any
) -> Iterator[Any]:
    """Yield a 2-d array of axes, and then save the figure as PNG, and with `pdf` also as that."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Figure(figsize=size, layout="constrained")
        yield canvas.subplots(rows, columns, squeeze=False, **sharing)
        for axes in canvas.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":
                    _plain_log_ticks(axis)
        picture = io.BytesIO()
        canvas.savefig(picture, format="png", dpi=110)
        write_whole(path, picture.getvalue())
        if pdf:
            _write_pdf(canvas, path.with_suffix(".pdf"))


def _write_pdf(canvas: Any, path: Path) -> None:
    # Finding the layout again would take as long as the drawing. Text is a little wider here, so it gets a margin.
    canvas.set_layout_engine(None)
    drawing = io.BytesIO()
    canvas.savefig(drawing, format="pdf", bbox_inches=canvas.bbox_inches.padded(0.1), metadata={"CreationDate": None})
    write_whole(path, drawing.getvalue())


def with_pdfs(names: Sequence[str]) -> list[str]:
    """Return the names of files, and that of the PDF beside each PNG."""
    return [*names, *(name.removesuffix("png") + "pdf" for name in names if name.endswith(".png"))]


def line_style(index: int) -> dict[str, str]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": ("-", "--", ":")[index // len(COLOURS) % 3]}


class Palette:
    """The line of each label. Our own policies state their `Style`, and a user's colour follows from its label.

    So a policy looks the same in every command, unless an earlier one has taken its line.
    """

    def __init__(self, styles: Mapping[str, Style | None]) -> None:
        self.labels = list(styles)
        self._is_users = {label: style is None for label, style in styles.items()}
        self._lines: dict[str, Style] = {}
        for label, style in styles.items():
            if style and style not in self._lines.values():
                self._lines[label] = style
        taken = {style.colour for style in self._lines.values()}
        for label in sorted(styles.keys() - self._lines.keys()):
            first = zlib.crc32(label.encode(errors="replace")) % len(_VIVID)
            wanted = [*_VIVID[first:], *_VIVID[:first], *(each for each in COLOURS if each not in (*_VIVID, *taken))]
            lines = [Style(colour, line) for line in ("-", "--", ":") for colour in wanted]
            self._lines[label] = next((each for each in lines if each not in self._lines.values()), lines[0])

    def style(self, label: str) -> dict[str, Any]:
        """Return Matplotlib's arguments for a line. A user's policy is drawn boldly."""
        weight = {"linewidth": 2.2, "zorder": 2.5} if self._is_users[label] else {"linewidth": 1.3}
        return {"color": self.colour(label), "linestyle": self._lines[label].line, **weight}

    def colour(self, label: str) -> str:
        return self._lines[label].colour


def shared_legend(axes: Any, place: str = "outside right upper", columns: int = 1) -> None:
    lines = {line.get_gid(): line for each in axes.figure.axes for line in each.get_lines() if line.get_gid()}
    if not lines:
        return
    # The name is kept as the line's id, since a label that starts with "_" would be dropped.
    legend = axes.figure.legend(lines.values(), ["x"] * len(lines), loc=place, ncols=columns)
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(shortened(name))


def _plain_log_ticks(axis: Any) -> None:
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if isinstance(axis.get_major_locator(), ticker.FixedLocator):
        axis.set_minor_locator(ticker.NullLocator())
    elif high / low < 3:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    elif high / low > 1e7:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
