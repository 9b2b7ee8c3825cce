"""The verdict in words, and what a table's columns mean. Only what is shown is explained."""

import textwrap
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence

from baselines.reporting import tables
from baselines.reporting.context import Context
from baselines.scoring.standings import Ranking, Standing
from baselines.yardsticks import yardstick
from delay_gym.settings.traces import LatencyTrace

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
PRIVILEGED = (
    "* Had privileged information, in training or in play: true states or parameters that no observation holds."
)


def wrapped(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, tables.WIDTH, break_on_hyphens=False) for line in lines)


def warn_of(lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(line.removeprefix("warning: "), stacklevel=3)


def verdict(ranking: Ranking) -> str:
    winner, rival, lead = ranking.verdict.winner, ranking.verdict.rival, ranking.verdict.lead
    if winner.entry.is_unstable:
        return "No policy wins: the loop is unstable under each of them."
    if rival is None or lead is None:
        score = tables.estimate(winner.score, ".3f")
        return f"{winner.label} scores {score}. {_distance(ranking, [winner])}{_caveats([winner])}"
    digits = 3 if lead.value >= 0.002 else 4
    scores = f"{winner.score.value:.{digits}f} against {rival.score.value:.{digits}f}"
    margin = f"a lead of {lead.value:.{digits}f} (95% interval {lead.low:.{digits}f} to {lead.high:.{digits}f})"
    first, second = (_role(ranking, each) for each in (winner, rival))
    first = first if first == winner.label else first.replace("the", "The", 1)
    outcome = f"{first} {'beats' if ranking.verdict.is_clear else 'cannot be told from'} {second}"
    return f"{outcome}: it scores {scores}, {margin}. {_distance(ranking, [winner, rival])}{_caveats([winner, rival])}"


def _role(ranking: Ranking, standing: Standing) -> str:
    side = sum(each.entry.is_controller == standing.entry.is_controller for each in ranking.standings)
    if side in (1, len(ranking.standings)):
        return standing.label
    return f"the best {'controller' if standing.entry.is_controller else 'agent'} ({standing.label})"


def _distance(ranking: Ranking, rows: list[Standing]) -> str:
    ratios = [each.ratio for each in rows if each.ratio]
    if len(ratios) < len(rows):
        return f"A score of 1 is the {ranking.yardstick}."
    # An episode that diverges costs so much that it would be all of a mean.
    by_median = any(each.diverged.value for each in rows)
    numbers = [each.median_ratio for each in rows] if by_median else [each.value for each in ratios]
    times = " and ".join(f"{number:.3f}" if number < 10 else f"{number:,.0f}" for number in numbers)
    subject = "they cost" if rows[1:] else "it costs"
    subject = f"In the median episode {subject}" if by_median else subject.capitalize()
    return f"{subject} {times} times the {ranking.yardstick}."


def _caveats(rows: list[Standing]) -> str:
    said = ""
    shares = [tables.percent(each.diverged.value) for each in rows]
    if rows[1:] and abs(rows[0].diverged.value - rows[1].diverged.value) > 1e-12:
        said += f" Their divergence rates differ: {shares[0]} against {shares[1]} of the episodes."
    elif rows[0].diverged.value:
        said += f" {'Both diverge' if rows[1:] else 'It diverges'} in {shares[0]} of the episodes."
    said += about_one_seed([each.label for each in rows if not each.entry.is_controller and each.seeds == 1])
    if helped := [each.label for each in rows if each.first.privileged]:
        said += f" {' and '.join(helped)} had privileged information."
    for each in rows:
        if each.entry.is_unstable:
            said += f" The loop of {each.label} is unstable."
        elif (share := each.delay_tolerance) is not None and share < _FRAGILE:
            said += f" The loop of {each.label} turns unstable if the delay is off by {tables.percent(share)}."
    if any(each.first.uses_preview for each in rows) and any(each.first.uses_preview is False for each in rows):
        said += f" Only {next(each.label for each in rows if each.first.uses_preview)} uses the reference's preview."
    return said


def about_one_seed(labels: Sequence[str]) -> str:
    single = " and of ".join(labels)
    return f" With one training seed, this is about this one model of {single}, not its algorithm." * bool(single)


def overall_verdict(rankings: Sequence[Ranking]) -> str:
    if len(rankings) == 1:
        return verdict(rankings[0])
    winners = Counter(
        "no policy" if each.verdict.winner.entry.is_unstable else each.verdict.winner.label for each in rankings
    )
    wins = ", ".join(f"{label} wins {count}" for label, count in winners.most_common(4)) + ", ..." * (len(winners) > 4)
    scores = _span(each.verdict.winner.score.value for each in rankings)
    who = f"The winner is {next(iter(winners))} at all {len(rankings)} points, and"
    if len(winners) > 1:
        who = f"Of the {len(rankings)} points, {wins}. The winner"
    said = f"{who} scores {scores}, where 1 is the yardstick."
    verdicts = [each.verdict for each in rankings]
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


def legend(rankings: Sequence[Ranking], context: Context | None = None) -> list[str]:
    rows = [each for ranking in rankings for each in ranking.standings]
    names = list(dict.fromkeys(each.yardstick for each in rankings))
    seeds = ", and over training seeds" * any(each.seeds > 1 for each in rows)
    ratio = f" ratio: mean cost / {' or '.join(names)}." * any(each.ratio for each in rows)
    lines = [
        f"score: the mean of min(1, {names[0] if len(names) == 1 else 'yardstick'} / cost) per episode, 0 "
        f"if it diverged.{ratio} Δc: the computation delay that the policy paid. Brackets: 95% intervals over "
        f"{len(rankings[0].episodes)} episodes{seeds}.",
        " ".join(_YARDSTICKS[name] for name in names),
    ]
    if any(each.first.overshoot is not None for each in rows):
        lines.append("overshoot and settling (to within 2% of the step's height) are those of the median episode.")
    if any(each.first.stable is not None for each in rows):
        lines.append(
            "stable: the true system delays that leave the loop stable, while the controller assumes the nominal "
            "one. An unstable loop scores 0, however long its limits or the episode's end hide that."
        )
    if any(each.first.every for each in rows):
        lines.append(
            "every: the periods from one decision to the next. stale: the share of the time in which the actuator "
            "had no fresh entry. jump: the mean size of the command's step as a new chunk takes over."
        )
    if any(each.first.repeats for each in rows):
        lines.append("† Gave one action at each decision, which was repeated to fill the chunk.")
    lines += _about_preview(rows)
    if any(each.diverged.value for each in rows):
        lines.append("A diverged episode is charged for the steps that it misses, so one can decide a mean cost.")
    if context and context.has_fixed_surprise and not all(each.entry.is_controller for each in rows):
        lines.append(
            "A step comes at the same time in every episode. An agent can learn that time and act earlier than "
            "any controller. To rule that out, give its start as a range."
        )
    if context and not context.operation_time and not all(each.entry.is_controller for each in rows):
        lines.append("An agent's computation delay is assumed; operation_time would charge it by its size.")
    return lines + [PRIVILEGED] * any(each.first.privileged for each in rows)


def _about_preview(rows: list[Standing]) -> list[str]:
    using, shown = (
        ", ".join(dict.fromkeys(each.label for each in rows if each.first.uses_preview is how)) for how in (True, None)
    )
    who = " and ".join([f"used by {using}"] * bool(using) + [f"shown to {shown}"] * bool(shown))
    return [f"The reference's future, one delay ahead, is {who}. With preview=False no policy sees it."] * bool(who)


def about_task(context: Context) -> list[str]:
    by_states = ", scored by its states" * context.env_id.startswith("DelayedPlant")
    scored = ", scored by its outputs" if context.by_outputs else by_states
    lines = [f"Environment: {context.env_id}{scored}."]
    if context.depends_on_time:
        lines.append(
            "The plant's dynamics read t, and a controller's model is those dynamics: what is written there as a "
            "function of time is known to it beforehand. For a load that no policy sees coming, use disturbance."
        )
    return [*lines, about_log(context.log)] if context.log else lines


def about_log(log: LatencyTrace) -> str:
    return f"Latency log: {log.summary}. Replayed {'by the clock' if len(log.times) else 'one entry per command'}."


def as_text(rankings: Sequence[Ranking], context: Context) -> str:
    parts = [wrapped([context.task]), wrapped([overall_verdict(rankings)])]
    for ranking in rankings:
        if len(rankings) > 1 or ranking.point:
            parts.append(wrapped([tables.point_title(ranking.point), *[verdict(ranking)] * (len(rankings) > 1)]))
        table = tables.as_text(tables.ranked_table(ranking, with_gists=len(rankings) == 1), keys=2)
        parts.append("\n".join(filter(None, [table, wrapped(tables.folded(ranking))])))
    return "\n\n".join([*parts, wrapped([*legend(rankings, context), *about_task(context)])])
