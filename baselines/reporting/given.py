"""What each policy was given before it was scored, and whether that makes the contest uneven."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from baselines.reporting.tables import Table, marked
from baselines.scoring.results import Result
from baselines.scoring.standings import Ranking, Standing

GIVEN_TITLE = "What each policy was given"
_UNKNOWN = "?"
_ANSWERS = {True: "yes", False: "no", None: _UNKNOWN}
_SWITCH = 'Give access="model" or access="truth" (--access) to let all know the same.'


def _count(number: int | None) -> str:
    return _UNKNOWN if number is None else f"{number:,}"


def _steps(result: Result) -> int | None:
    return 0 if result.tuning_episodes is not None else result.training_steps


def _tuning(result: Result) -> int | None:
    return result.tuning_episodes or (0 if _steps(result) is not None else None)


_WORDS: dict[str, Callable[[Result], str]] = {
    "model": lambda result: result.model or _UNKNOWN,
    "practised on": lambda result: {"none": "nothing", None: _UNKNOWN}.get(result.practice, str(result.practice)),
    "true states": lambda result: _ANSWERS[result.true_states],
    "gradients": lambda result: _ANSWERS[result.gradients],
}


def given_table(rankings: Sequence[Ranking[Any]], has_charges: bool = True) -> Table:
    """Return a line for each policy. Steps and episodes are those of one seed, summed over the points."""
    rows: dict[str, list[Standing]] = {}
    for row in (row for ranking in rankings for row in ranking.standings):
        rows.setdefault(row.label, []).append(row)
    table = [["policy", *_WORDS, "training steps", "tuning episodes", *["Δc (ms)"] * has_charges]]
    for own in rows.values():
        results = [each.first for each in own]
        words = [" or ".join(dict.fromkeys(map(word, results))) for word in _WORDS.values()]
        # A ready-made policy was trained once for all points.
        counted = results if own[0].entry.kind in ("agent", "trainer", "tuned", "controller") else results[:1]
        counts = [_count(_total(map(part, counted))) for part in (_steps, _tuning)]
        paid = sorted(1000 * each.computation_delay for each in results)
        charge = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (paid[0], paid[-1])))
        table.append([marked(own[0]), *words, *counts, *[charge] * has_charges])
    return table


def _total(numbers: Iterable[int | None]) -> int | None:
    listed = list(numbers)
    return None if None in listed else sum(filter(None, listed))


def given_notes(rankings: Sequence[Ranking[Any]]) -> list[str]:
    said = "model: the one that it was designed on. practised on: where it was tuned or trained."
    said += " Steps and episodes are those of one seed, over all tasks." * (len(rankings) > 1)
    is_unknown = any(_UNKNOWN in line[1:] for line in given_table(rankings))
    return [said + f" {_UNKNOWN}: we cannot tell, of a policy or a training of your own." * is_unknown]


def involves_wrong_model(rankings: Sequence[Ranking[Any]]) -> bool:
    return any(_knows_model(row.first) for ranking in rankings for row in ranking.standings)


def _knows_model(result: Result) -> bool:
    return result.model == "nominal" or result.practice == "model"


def _knows_truth(result: Result) -> bool:
    return result.model == "true" or result.practice == "truth"


def about_access(rankings: Sequence[Ranking[Any]], switch: str = _SWITCH) -> str:
    """Return sentences on who knew the truth and who a wrong model, at the first point where that differs."""
    said = ""
    for ranking in rankings:
        rows = ranking.standings
        if not (believers := [row for row in rows if _knows_model(row.first)]):
            continue
        knowing = [row for row in rows if _knows_truth(row.first)]
        unknown = [row for row in rows if row.first.practice is None]
        if knowing and {row.label for row in knowing} != {row.label for row in believers}:
            # Name those who knew only the one or the other, where there are any.
            best = [row for row in knowing if row not in believers] or knowing
            worst = [row for row in believers if row not in knowing] or believers
            how = "was designed on" if best[0].first.practice == "none" else "practised on"
            had = "practised on" if worst[0].first.practice == "model" else "was designed on"
            return (
                f" The contest is uneven: {best[0].label} {how} the truth, and {worst[0].label} {had} the nominal "
                f"model, which is wrong. {switch}"
            )
        if unknown and not said:
            said = (
                f" The contest may be uneven: {believers[0].label} had the nominal model, which is wrong, and we "
                f"cannot tell what {unknown[0].label} was made from. access holds only for what is designed, tuned "
                'or trained here: give access="truth" if it knew the truth.'
            )
    return said
