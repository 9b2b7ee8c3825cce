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
_READY = "access does not change a ready-made policy: give the others the access that it was made with."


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
        counted = results[:1] if _is_ready(own[0]) else results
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


def about_access(rankings: Sequence[Ranking[Any]], switch: str | None = _SWITCH) -> str:
    """Return sentences on who knew the truth and who a wrong model, at the first point where that differs.

    `switch` says how to make it even. With None, no advice is given.
    """
    said = ""
    for ranking in rankings:
        rows = ranking.standings
        if not (believers := [row for row in rows if _knows_model(row.first)]):
            continue
        knowing = [row for row in rows if _knows_truth(row.first)]
        unknown = [row for row in rows if row.first.practice is None]
        if knowing and {row.label for row in knowing} != {row.label for row in believers}:
            # Name those who knew only the one or the other, where there are any.
            best = next((row for row in knowing if row not in believers), knowing[0])
            worst = next((row for row in believers if row not in knowing), believers[0])
            how = "was designed on" if best.first.practice == "none" else "practised on"
            advice = _READY if _is_ready(best) or _is_ready(worst) else switch
            uneven = f" The contest is uneven: {best.label} {how} the truth, and {_on_model(worst)}."
            return uneven + f" {advice}" * bool(switch)
        if unknown and not said:
            doubt = f"we cannot tell what {unknown[0].label} was made from"
            said = f" The contest may be uneven: {_on_model(believers[0])}, and {doubt}." + f" {_READY}" * bool(switch)
    return said


def _on_model(row: Standing) -> str:
    how = "practised on" if row.first.practice == "model" else "was designed on"
    return f"{row.label} {how} a wrong model"


def _is_ready(row: Standing) -> bool:
    return row.entry.kind not in ("agent", "trainer", "tuned", "controller")
