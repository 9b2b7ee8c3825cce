"""The tables of a ranking by score."""

import math
from collections.abc import Callable

from baselines.reporting.tables import YOURS, Table, estimate, marked, percent
from baselines.scoring.by_score import ByScore
from baselines.scoring.standings import Ranking

_FIRST_LOOK = 8
# The paper's controller, and the one that it improves on, which a newcomer has come to see.
_OF_THE_PAPER = ("predictive", "baseline")


def _margin(name: str, style: str) -> Callable[[ByScore], str]:
    return lambda row: format(row.first.margins[name], style) if row.first.margins else "-"


_ENGINEERS: dict[str, Callable[[ByScore], str]] = {
    "gain margin": _margin("gain_margin", ".3g"),
    "phase margin (°)": _margin("phase_margin", ".0f"),
    "travel": lambda row: "-" if (travel := row.mean("travel")) is None else f"{travel:.4g}",
}


def _table(ranked: list[ByScore], rows: list[ByScore], columns: dict[str, Callable[[ByScore], str]]) -> Table:
    """Return the header, then a line per policy. Columns that no policy has are left out."""
    ranks = {each.label: f"{rank}{f' {YOURS}' * each.is_users}" for rank, each in enumerate(ranked, 1)}
    filled = {"#": [ranks[each.label] for each in rows], "policy": list(map(marked, rows))}
    filled |= {header: cells for header, cell in columns.items() if set(cells := list(map(cell, rows))) != {"-"}}
    return [list(line) for line in zip(*([header, *cells] for header, cells in filled.items()), strict=True)]


def of_the_paper(ranking: Ranking[ByScore]) -> list[ByScore]:
    """Return the rows that stand for the paper's two controllers, if those take part."""
    heads = {each.same_as or each.label for each in ranking.standings if each.label in _OF_THE_PAPER}
    return [each for each in ranking.distinct if each.label in heads]


def first_look(ranking: Ranking[ByScore]) -> list[ByScore]:
    """Return the user's policies, the agents, those of the verdict and of the paper, and the best of the rest."""
    rows = ranking.distinct
    duel = ranking.verdict.winner, ranking.verdict.rival
    kept = {each.label for each in rows if each.is_users or not each.entry.is_controller}
    kept |= {each.label for each in (*duel, *of_the_paper(ranking)) if each}
    others = [each.label for each in rows if each.label not in kept]
    # To fold away one row would save nothing.
    room = len(others) if len(rows) <= _FIRST_LOOK + 1 else max(_FIRST_LOOK - len(kept), 0)
    return [each for each in rows if each.label not in others[room:]]


def ranked_table(ranking: Ranking[ByScore], with_gists: bool = True, is_narrow: bool = False) -> Table:
    """Return the table of the `first_look`."""

    def diverged(row: ByScore) -> str:
        return f"{percent(row.diverged.value)} [{percent(row.diverged.low)[:-1]}, {percent(row.diverged.high)[:-1]}]"

    def settling(row: ByScore) -> str:
        time = row.median("settling_time")
        return "-" if time is None else "never" if math.isinf(time) else f"{time:.3g} s"

    def stable_for(row: ByScore) -> str:
        if row.first.tolerated is None:
            return {None: "-", True: "yes", False: "UNSTABLE"}[row.first.stable]
        _, low, high = row.first.tolerated
        return f"from {low:.3g}" if math.isinf(high) else f"{low:.3g}–{high:.3g}"

    columns: dict[str, Callable[[ByScore], str]] = {
        "score": lambda row: estimate(row.score, ".3f"),
        "raw score": lambda row: f"{row.raw_scores.mean():.3f}" if row.entry.is_unstable else "-",
        "what it is": lambda row: (row.entry.gist or "your policy") if with_gists else "-",
        "cost": lambda row: f"{row.cost.value:#.4g}".rstrip("."),
        "ratio": lambda row: "-" if row.ratio is None else f"{row.ratio.value:#.4g}".rstrip("."),
        "diverged": diverged,
        "seeds": lambda row: str(row.training_seeds or "-"),
        "Δc (ms)": lambda row: f"{1000 * row.first.computation_delay:.4g}",
        "every": lambda row: str(row.first.every or "-"),
        "overshoot": lambda row: "-" if (share := row.median("overshoot")) is None else percent(round(share, 4)),
        "settling": settling,
        "violation": lambda row: "-" if (most := row.largest("violation")) is None else f"{most:.3g}",
        "at limit": lambda row: "-" if (share := row.mean("at_limit")) is None else percent(round(share, 4)),
        "stable (s)": stable_for,
        "Ms": _margin("peak_sensitivity", ".3g"),
        **({} if is_narrow else _ENGINEERS),
        "stale": lambda row: "-" if (share := row.mean("stale")) is None else percent(round(share, 4)),
        "jump": lambda row: "-" if (jump := row.mean("jump")) is None else f"{jump:.3g}",
    }
    return _table(ranking.distinct, first_look(ranking), columns)


def full_table(ranking: Ranking[ByScore]) -> Table:
    """Return every row, with the cost's intervals."""
    best = ranking.best_controller
    columns: dict[str, Callable[[ByScore], str]] = {
        "score": lambda row: estimate(row.score, ".3f"),
        f"score - {best and best.label}": lambda row: estimate(row.score_less(best), "+.3f"),
        "what it is": lambda row: row.entry.gist or "your policy",
        "cost": lambda row: estimate(row.cost),
        "median cost": lambda row: f"{row.median('cost'):.4g}",
        f"cost / {ranking.standings[0].against}": lambda row: estimate(row.ratio),
        "rmse": lambda row: "-" if (rmse := row.mean("rmse")) is None else f"{rmse:.3g}",
        "iae": lambda row: "-" if (iae := row.mean("iae")) is None else f"{iae:.4g}",
        "Ms": _margin("peak_sensitivity", ".3g"),
        **_ENGINEERS,
        "operations": lambda row: "-" if row.first.operations is None else f"{row.first.operations:,}",
    }
    return _table(ranking.standings, ranking.standings, columns)


def folded(ranking: Ranking[ByScore]) -> list[str]:
    rows = ranking.standings
    twins = {head.label: [each.label for each in rows if each.same_as == head.label] for head in ranking.distinct}
    lines = [f"Within 0.1% of {head} in every episode: {', '.join(same)}." for head, same in twins.items() if same]
    shown = {each.label for each in first_look(ranking)}
    rest = [
        marked(each)
        + (" is unstable (raw {:.3f})" if each.entry.is_unstable else " {:.3f}").format(each.raw_scores.mean())
        for each in ranking.distinct
        if each.label not in shown
    ]
    return [*lines, f"The other scores: {', '.join(rest)}."] if rest else lines
