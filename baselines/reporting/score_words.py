"""The verdict of a ranking by score in words, and what its table's columns mean. Only what is shown is explained."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from baselines.reporting import tables
from baselines.reporting.text import PRIVILEGED, REPEATED, about_few_episodes, about_log, about_one_seed
from baselines.scoring.by_score import ByScore
from baselines.scoring.standings import Ranking
from baselines.stability.frequency import USUAL_PEAK
from baselines.tasks.plant_task import PlantTask
from baselines.yardsticks import yardstick

_YARDSTICKS = {
    yardstick.OPTIMUM: "The optimum is the least cost that any commands within the limits reach in that episode.",
    yardstick.BOUND: (
        "The clairvoyant bound is the least cost for commands that know the whole episode beforehand, as no policy can."
    ),
    yardstick.BEST_KNOWN: (
        "Best known is the least cost that trajectory optimisation found for that episode, knowing all of it "
        "beforehand."
    ),
    yardstick.BEST_HERE: "For want of a yardstick, each episode is measured against the best of these policies in it.",
}
# A verdict says so if a loop bears less than this error in its delay.
_FRAGILE = 0.2


def verdict(ranking: Ranking[ByScore]) -> str:
    winner, rival, lead = ranking.verdict.winner, ranking.verdict.rival, ranking.verdict.lead
    if winner.entry.is_unstable:
        return "No policy wins: the loop is unstable under each of them."
    if rival is None or lead is None:
        score = tables.estimate(winner.score, ".3f")
        return f"{winner.label} scores {score}. {_distance(ranking, [winner])}{_caveats([winner])}"
    if ranking.verdict.is_open:
        return (
            f"No winner is declared. The loop of {rival.label} is unstable, so it scores 0, but the stability of "
            f"{winner.label} cannot be computed, and may be no better. On the test that both face, {winner.label} "
            f"scores {winner.score.value:.3f} and {rival.label} {rival.raw_scores.mean():.3f}, a difference of "
            f"{tables.estimate(lead, '+.3f')}.{_caveats([winner])}{about_charges([(winner, rival)])}"
        )
    digits = 3 if lead.value >= 0.002 else 4
    scores = f"{winner.score.value:.{digits}f} against {rival.score.value:.{digits}f}"
    margin = f"a lead of {lead.value:.{digits}f} (95% interval {lead.low:.{digits}f} to {lead.high:.{digits}f})"
    first, second = (_role(ranking, each) for each in (winner, rival))
    first = first if first == winner.label else first.replace("the", "The", 1)
    outcome = f"{first} {'beats' if ranking.verdict.is_clear else 'cannot be told from'} {second}"
    caveats = _caveats([winner, rival]) + about_charges([(winner, rival)])
    if winner.first.stable is None and any(each.entry.is_unstable for each in ranking.standings):
        caveats += f" Other loops here are unstable, and the stability of {winner.label} cannot be computed."
    return f"{outcome}: it scores {scores}, {margin}. {_distance(ranking, [winner, rival])}{caveats}"


def _role(ranking: Ranking[ByScore], standing: ByScore) -> str:
    side = sum(each.entry.is_controller == standing.entry.is_controller for each in ranking.standings)
    if side in (1, len(ranking.standings)):
        return standing.label
    return f"the best {'controller' if standing.entry.is_controller else 'agent'} ({standing.label})"


def _distance(ranking: Ranking[ByScore], rows: list[ByScore]) -> str:
    ratios = [each.ratio for each in rows if each.ratio]
    if len(ratios) < len(rows):
        return f"A score of 1 is the {rows[0].against}."
    # An episode that diverges costs so much that it would be all of a mean.
    by_median = any(each.diverged.value for each in rows)
    numbers = [each.median_ratio for each in rows] if by_median else [each.value for each in ratios]
    times = " and ".join(f"{number:.3f}" if number < 10 else f"{number:,.0f}" for number in numbers)
    subject = "they cost" if rows[1:] else "it costs"
    subject = f"In the median episode {subject}" if by_median else subject.capitalize()
    return f"{subject} {times} times the {rows[0].against}."


def _caveats(rows: list[ByScore]) -> str:
    said = ""
    shares = [tables.percent(each.diverged.value) for each in rows]
    if rows[1:] and abs(rows[0].diverged.value - rows[1].diverged.value) > 1e-12:
        said += f" Their divergence rates differ: {shares[0]} against {shares[1]} of the episodes."
    elif rows[0].diverged.value:
        said += f" {'Both diverge' if rows[1:] else 'It diverges'} in {shares[0]} of the episodes."
    said += about_one_seed([each.label for each in rows if not each.entry.is_controller and each.distinct_seeds == 1])
    said += about_few_episodes(rows[0].episodes) * bool(rows[1:])
    if helped := [each.label for each in rows if each.first.privileged]:
        said += f" {' and '.join(helped)} had privileged information."
    for each in rows:
        if each.entry.is_unstable:
            said += f" The loop of {each.label} is unstable."
        elif (share := each.delay_tolerance) is not None and share < _FRAGILE:
            said += f" The loop of {each.label} turns unstable if the delay is off by {tables.percent(share)}."
        elif (peak := each.first.margins.get("peak_sensitivity", 0)) > USUAL_PEAK:
            said += f" The loop of {each.label} has Ms = {peak:.3g}, where engineers ask for {USUAL_PEAK:g} or less."
    if any(each.first.uses_preview for each in rows) and any(each.first.uses_preview is False for each in rows):
        said += f" Only {next(each.label for each in rows if each.first.uses_preview)} uses the reference's preview."
    return said


def about_charges(duels: Sequence[tuple[ByScore, ByScore]]) -> str:
    """Return a sentence on the first of these pairs whose policies pay different computation delays, or nothing."""
    for duel in duels:
        first, second = (1000 * each.first.computation_delay for each in duel)
        if not math.isclose(first, second, rel_tol=1e-3):
            paid = f"{duel[0].label} {first:.4g} ms and {duel[1].label} {second:.4g} ms"
            return f" The rivals pay different computation delays{', such as' if duels[1:] else ':'} {paid}."
    return ""


def overall_verdict(rankings: Sequence[Ranking[ByScore]]) -> str:
    if len(rankings) == 1:
        return verdict(rankings[0])
    verdicts = [each.verdict for each in rankings]
    winners = Counter(
        "no policy"
        if each.winner.entry.is_unstable or each.is_open or (each.lead and not each.lead.value)
        else each.winner.label
        for each in verdicts
    )
    wins = ", ".join(f"{label} wins {count}" for label, count in winners.most_common(4)) + ", ..." * (len(winners) > 4)
    scores = _span(each.verdict.winner.score.value for each in rankings)
    who = f"The winner is {next(iter(winners))} at all {len(rankings)} points, and"
    if list(winners) == ["no policy"]:
        who = f"No policy wins at any of the {len(rankings)} points. The first"
    if len(winners) > 1:
        who = f"Of the {len(rankings)} points, {wins}. The winner"
    said = f"{who} scores {scores}, where 1 is the yardstick."
    if undecided := sum(each.is_open for each in verdicts):
        said += f" At {undecided} of them a rival's loop is unstable and the leader's cannot be tested."
    said += about_charges([(each.winner, each.rival) for each in verdicts if each.rival])
    duels = [each for each in verdicts if each.is_between_sides]
    if not duels:
        leads = [each.lead.value for each in verdicts if each.lead]
        clear = sum(each.is_clear for each in verdicts)
        return f"{said} It leads by {_span(leads)}, with 95% confidence at {clear} of them." if leads else said
    theory = sum(each.is_clear and each.winner.entry.is_controller for each in duels)
    learning = sum(each.is_clear for each in duels) - theory
    return (
        f"{said} With 95% confidence at each, a controller beats every agent at {theory} of the points, and an "
        f"agent every controller at {learning} of them. Too close to tell: {len(duels) - theory - learning}."
    )


def _span(numbers: Iterable[float]) -> str:
    ordered = sorted(numbers)
    return " to ".join(dict.fromkeys(f"{number:.3f}" for number in (ordered[0], ordered[-1])))


def legend(rankings: Sequence[Ranking[ByScore]], task: PlantTask | None = None) -> list[str]:
    rows = [each for ranking in rankings for each in ranking.standings]
    names = list(dict.fromkeys(each.against for each in rows))
    seeds = ", and over training seeds" * any(each.seeds > 1 for each in rows)
    ratio = f" ratio: mean cost / {' or '.join(names)}." * any(each.ratio for each in rows)
    lines = [
        f"score: the mean of min(1, {names[0] if len(names) == 1 else 'yardstick'} / cost) per episode, 0 "
        f"if it diverged.{ratio} Δc: the computation delay that the policy paid. Brackets: 95% intervals over "
        f"{rows[0].episodes} episodes{seeds}.",
        " ".join(_YARDSTICKS[name] for name in names),
    ]
    if any(each.entry.has("overshoot") for each in rows):
        lines.append("overshoot and settling (to within 2% of the step's height) are those of the median episode.")
    lines += _about_limits(rows, task)
    if any(each.first.stable is not None for each in rows):
        lines.append(
            "stable: the true system delays that leave the loop stable, while the controller assumes the nominal "
            "one. An unstable loop scores 0, however long its limits or the episode's end hide that. Its raw score is "
            "the one before that."
        )
    if any(each.first.margins for each in rows):
        several = task is not None and task.plant.inputs > 1
        lines.append(
            "Ms: the peak sensitivity. It and the margins are those of the loop without any limits, broken at the "
            "plant's input, and the worst over the stated ranges."
            + " Gain and phase margins break one input at a time, and Ms all at once." * several
            + " To bound it, give a tuned policy the option max_sensitivity."
        )
    if any(each.first.every for each in rows):
        lines.append(
            "every: the periods from one decision to the next. stale: the share of the time in which the actuator "
            "had no fresh entry. jump: the mean size of the command's step as a new chunk takes over."
        )
    if any(each.first.repeats for each in rows):
        lines.append(REPEATED)
    lines += _about_preview(rows, task.settings().preview_horizon if task else 0.0)
    if any(each.diverged.value for each in rows):
        lines.append("A diverged episode is charged for the steps that it misses, so one can decide a mean cost.")
    if task and _has_fixed_step(task) and not all(each.entry.is_controller for each in rows):
        lines.append(
            "A step comes at the same time in every episode. An agent can learn that time and act earlier than "
            "any controller. To rule that out, give its start as a range."
        )
    if task and not task.operation_time and not all(each.entry.is_controller for each in rows):
        lines.append("An agent's computation delay is assumed; operation_time would charge it by its size.")
    return lines + [PRIVILEGED] * any(each.first.privileged for each in rows)


def _about_limits(rows: list[ByScore], task: PlantTask | None) -> list[str]:
    meanings = {
        "violation": "violation: the furthest that an output was beyond output_range, in any episode.",
        "at_limit": "at limit: the share of the time in which a command was at an end of its range, or at rate_limit.",
    }
    said = [text for name, text in meanings.items() if any(each.entry.has(name) for each in rows)]
    if task:
        truth = task.settings().true_model
        if truth.constraints.has_deadband:
            said.append("The yardstick is found without the deadband, so it may be below what any commands reach.")
        if any(truth.resolutions):
            said.append("The yardstick sees no rounding of the measurements.")
        if (left_out := truth.beyond_linear) and any(each.first.stable is not None for each in rows):
            said.append(f"Stability is that of the loop without its {left_out}.")
    return [" ".join(said)] * bool(said)


def _about_preview(rows: list[ByScore], horizon: float) -> list[str]:
    whole = f"up to {horizon:g} s" if horizon else "one delay"
    by_reach: dict[str, dict[str, list[str]]] = {}
    for each in rows:
        if (uses := each.first.uses_preview) is not False:
            reach = "one delay" if uses and not each.first.reads_horizon else whole
            who = by_reach.setdefault(reach, {"used by": [], "shown to": []})
            who["used by" if uses else "shown to"].append(each.label)
    said = [
        f"The reference's future, {reach} ahead, is "
        + " and ".join(f"{how} {', '.join(dict.fromkeys(labels))}" for how, labels in who.items() if labels)
        for reach, who in by_reach.items()
    ]
    return [f"{'. '.join(said)}. With preview=False no policy sees it."] * bool(said)


def about_task(task: PlantTask) -> list[str]:
    by_states = ", scored by its states" * task.env_id.startswith("DelayedPlant")
    scored = ", scored by its outputs" if task.settings().by_outputs else by_states
    lines = [f"Environment: {task.env_id}{scored}."]
    if task.plant.may_depend_on_time:
        lines.append(
            "The plant's dynamics read t, and a controller's model is those dynamics: what is written there as a "
            "function of time is known to it beforehand. For a load that no policy sees coming, use disturbance."
        )
    return [*lines, about_log(task.latency_log)] if task.latency_log else lines


def _has_fixed_step(task: PlantTask) -> bool:
    """Return whether a step comes at the same time in every episode. A preview shows it only one delay ahead."""
    settings = task.settings()
    reference = settings.compact()["reference"]
    starts = reference.get("start") if isinstance(reference, Mapping) else None, settings.disturbance.start
    return any(isinstance(start, float) and start > 0 for start in starts)
