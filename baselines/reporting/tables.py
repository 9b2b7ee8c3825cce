"""Rankings as cells of text, and tables as plain text or Markdown."""

import math
from collections.abc import Callable

from baselines.scoring.standings import Point, Ranking, Standing
from baselines.scoring.statistics import Estimate

Table = list[list[str]]
WIDTH = 100
_LONGEST_LABEL = 34
_FIRST_LOOK = 8
# Beside the rank of a user's policy.
YOURS = "›"


def point_title(point: Point) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def estimate(value: Estimate | None, style: str = "#.4g") -> str:
    if value is None:
        return "-"
    mean, low, high = (format(each, style).rstrip(".") for each in vars(value).values())
    return f"{mean} [{low}, {high}]"


def percent(share: float) -> str:
    share = round(share, 8)
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def marked(standing: Standing) -> str:
    return standing.label + "*" * standing.first.privileged + "†" * standing.first.repeats


def _table(ranked: list[Standing], rows: list[Standing], columns: dict[str, Callable[[Standing], str]]) -> Table:
    """The header, then a line per policy. Columns that no policy has are left out."""
    ranks = {each.label: f"{rank}{f' {YOURS}' * each.is_users}" for rank, each in enumerate(ranked, 1)}
    filled = {"#": [ranks[each.label] for each in rows], "policy": list(map(marked, rows))}
    filled |= {header: cells for header, cell in columns.items() if set(cells := list(map(cell, rows))) != {"-"}}
    return [list(line) for line in zip(*([header, *cells] for header, cells in filled.items()), strict=True)]


def first_look(ranking: Ranking) -> list[Standing]:
    """The user's policies, the agents, those of the verdict, and the best of the rest that differ from each other."""
    rows = ranking.distinct
    duel = ranking.verdict.winner, ranking.verdict.rival
    kept = {each.label for each in rows if each.is_users or not each.entry.is_controller}
    kept |= {each.label for each in duel if each}
    others = [each.label for each in rows if each.label not in kept]
    # To fold away one row would save nothing.
    room = len(others) if len(rows) <= _FIRST_LOOK + 1 else max(_FIRST_LOOK - len(kept), 0)
    return [each for each in rows if each.label not in others[room:]]


def ranked_table(ranking: Ranking, with_gists: bool = True) -> Table:
    """Of the `first_look`."""

    def diverged(row: Standing) -> str:
        return f"{percent(row.diverged.value)} [{percent(row.diverged.low)[:-1]}, {percent(row.diverged.high)[:-1]}]"

    def settling(row: Standing) -> str:
        time = row.median("settling_time")
        return "-" if time is None else "never" if math.isinf(time) else f"{time:.3g} s"

    def stable_for(row: Standing) -> str:
        if row.first.tolerated is None:
            return {None: "-", True: "yes", False: "UNSTABLE"}[row.first.stable]
        _, low, high = row.first.tolerated
        return f"from {low:.3g}" if math.isinf(high) else f"{low:.3g}–{high:.3g}"

    columns: dict[str, Callable[[Standing], str]] = {
        "score": lambda row: estimate(row.score, ".3f"),
        "what it is": lambda row: (row.entry.gist or "your policy") if with_gists else "-",
        "cost": lambda row: f"{row.cost.value:#.4g}".rstrip("."),
        "ratio": lambda row: "-" if row.ratio is None else f"{row.ratio.value:#.4g}".rstrip("."),
        "diverged": diverged,
        "seeds": lambda row: "-" if row.entry.training_seeds[0] is None else str(row.seeds),
        "Δc (ms)": lambda row: f"{1000 * row.first.computation_delay:.4g}",
        "every": lambda row: str(row.first.every or "-"),
        "overshoot": lambda row: "-" if (share := row.median("overshoot")) is None else percent(round(share, 4)),
        "settling": settling,
        "stable (s)": stable_for,
        "stale": lambda row: "-" if (share := row.mean("stale")) is None else percent(round(share, 4)),
        "jump": lambda row: "-" if (jump := row.mean("jump")) is None else f"{jump:.3g}",
    }
    return _table(ranking.distinct, first_look(ranking), columns)


def full_table(ranking: Ranking) -> Table:
    """Every row, with the cost's intervals."""
    columns: dict[str, Callable[[Standing], str]] = {
        "score": lambda row: estimate(row.score, ".3f"),
        f"score - {ranking.best_controller}": lambda row: estimate(row.score_difference, "+.3f"),
        "what it is": lambda row: row.entry.gist or "your policy",
        "cost": lambda row: estimate(row.cost),
        "median cost": lambda row: f"{row.median('cost'):.4g}",
        f"cost / {ranking.yardstick}": lambda row: estimate(row.ratio),
        "rmse": lambda row: f"{row.entry.table('rmse').mean():.3g}",
        "iae": lambda row: "-" if (iae := row.mean("iae")) is None else f"{iae:.4g}",
        "travel": lambda row: "-" if (travel := row.mean("travel")) is None else f"{travel:.4g}",
        "operations": lambda row: "-" if row.first.operations is None else f"{row.first.operations:,}",
    }
    return _table(ranking.standings, ranking.standings, columns)


def folded(ranking: Ranking) -> list[str]:
    rows = ranking.standings
    twins = {head.label: [each.label for each in rows if each.same_as == head.label] for head in ranking.distinct}
    lines = [f"Within 0.1% of {head} in every episode: {', '.join(same)}." for head, same in twins.items() if same]
    shown = {each.label for each in first_look(ranking)}
    rest = [
        f"{marked(each)} {'is unstable' if each.entry.is_unstable else format(each.score.value, '.3f')}"
        for each in ranking.distinct
        if each.label not in shown
    ]
    return [*lines, f"The other scores: {', '.join(rest)}."] if rest else lines


def shortened(name: str, most: int = _LONGEST_LABEL) -> str:
    return name if len(name) <= most else f"{name[: most // 3]}…{name[most // 3 - most + 1 :]}"


def as_text(table: Table, keys: int = 1) -> str:
    """Columns beyond the width go into a further block, behind the first `keys` columns again."""
    columns = [[shortened(cell) for cell in column] for column in zip(*table, strict=True)]
    blocks = [columns[:keys]]
    for column in columns[keys:]:
        if sum(max(map(len, each)) + 2 for each in (*blocks[-1], column)) - 2 > WIDTH:
            blocks.append(columns[:keys])
        blocks[-1].append(column)

    def lines(block: Table) -> str:
        widths = [max(map(len, column)) for column in block]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*block, strict=True))

    return "\n\n".join(map(lines, blocks))


def as_markdown(table: Table) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    escaped = [[cell.replace("|", "\\|").replace("*", "\\*") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)
