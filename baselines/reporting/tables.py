"""Numbers as cells of text, and tables as plain text or Markdown."""

import math

from baselines.scoring.standings import Point, Standing
from baselines.scoring.statistics import Estimate

Table = list[list[str]]
WIDTH = 100
_LONGEST_LABEL = 34
# Beside the rank of a user's policy.
YOURS = "›"


def point_title(point: Point) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def estimate(value: Estimate | None, style: str = "#.4g") -> str:
    if value is None:
        return "-"
    mean, low, high = (format(each, style).rstrip(".") for each in vars(value).values())
    return mean if math.isnan(value.low) else f"{mean} [{low}, {high}]"


def unless_certain(value: Estimate | None) -> Estimate | None:
    """Return the estimate, without its interval if all episodes and seeds agree, so that it has no width."""
    return (
        Estimate(value.value, math.nan, math.nan)
        if value and value.high - value.low <= 1e-12 * abs(value.value)
        else value
    )


def with_error(mean: float, error: float | None) -> str:
    """Return "mean ± error", with the decimals that show the error's first two digits."""
    if not error:
        return f"{mean:.5g}" + " ± 0" * (error is not None)
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"


def percent(share: float) -> str:
    share = round(share, 8)
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def marked(standing: Standing) -> str:
    return standing.label + "*" * standing.first.privileged + "†" * standing.first.repeats


def shortened(name: str, most: int = _LONGEST_LABEL) -> str:
    return name if len(name) <= most else f"{name[: most // 3]}…{name[most // 3 - most + 1 :]}"


def without_empty_columns(table: Table) -> Table:
    filled = [column for column in zip(*table, strict=True) if set(column[1:]) != {"-"}]
    return [list(line) for line in zip(*filled, strict=True)]


def blocks(table: Table, keys: int, width: int) -> list[Table]:
    """Split a table so that each part fits the width, and begins with the first `keys` columns."""
    columns = list(zip(*table, strict=True))
    parts = [columns[:keys]]
    for column in columns[keys:]:
        if parts[-1][keys:] and sum(max(map(len, each)) + 2 for each in (*parts[-1], column)) - 2 > width:
            parts.append(columns[:keys])
        parts[-1].append(column)
    return [[list(line) for line in zip(*part, strict=True)] for part in parts]


def as_text(table: Table, keys: int = 1) -> str:
    """Lay out a table. Columns beyond the width go into a further block, behind the first `keys` columns again."""

    def lines(block: Table) -> str:
        widths = [max(map(len, column)) for column in zip(*block, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in block)

    return "\n\n".join(map(lines, blocks([list(map(shortened, line)) for line in table], keys, WIDTH)))


def as_markdown(table: Table) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    escaped = [[cell.replace("|", "\\|").replace("*", "\\*") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)
