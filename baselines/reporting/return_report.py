"""The report of other people's environments, which ranks by return and finds how much delay a policy bears."""

from collections import Counter
from collections.abc import Iterable, Sequence

from baselines.reporting import tables, text
from baselines.reporting.page import Section
from baselines.reporting.plots import Level, Quantity
from baselines.reporting.report import Report
from baselines.scoring.by_return import ENOUGH, ByReturn, largest_borne
from baselines.scoring.curves import Curve
from baselines.scoring.standings import Ranking
from baselines.scoring.statistics import TAIL, Estimate
from baselines.tasks.gym_task import DELAYS, EVERY, GymTask

_ENOUGH = f"{ENOUGH:.0%}"
_MOST_SENTENCES = 12


class ReturnReport(Report[GymTask, ByReturn]):
    picture = "Return", "returns.png"
    aggregated = (
        "normalised return",
        "A normalised return is 0 for a random policy, and 1 for the best one without delay.",
    )

    @property
    def varied(self) -> list[str]:
        return sorted(self.points[0], key=lambda name: not _delays(name))

    @property
    def is_delayed(self) -> bool:
        return any(row.reference.is_delayed for row in self.rows)

    @property
    def labels(self) -> list[str]:
        return self.palette.labels

    def settings(self) -> dict[str, object]:
        return {"env": self.task.env_id} | self.task.given

    def headline(self, row: ByReturn) -> dict[str, str]:
        return {"return": _number(row.score.value) if row.score.low == row.score.high else _estimate(row.score)}

    def caption(self) -> str:
        return "A return is the sum of an episode's rewards."

    def findings(self) -> dict[str, object]:
        return {"tolerated": self._tolerated()}

    def quantities(self, along_curve: bool) -> list[Quantity]:
        def random(ranking: Ranking[ByReturn]) -> Level:
            return None if (mean := ranking.standings[0].random) is None else ("random policy", mean)

        def own(row: ByReturn) -> Level:
            if row.undelayed is None or not (along_curve or row.reference.is_delayed):
                return None
            if not along_curve:
                return "without delay", row.undelayed
            if row.random is None or not (row.kept and _delays(self.curves[0].setting)):
                return None
            return f"{_ENOUGH} for {row.label}", row.random + ENOUGH * (row.undelayed - row.random)

        return [Quantity("mean return, with 95% interval", lambda row: row.score, common_level=random, own_level=own)]

    @property
    def _delay_curves(self) -> list[tuple[Curve[ByReturn], str]]:
        return [
            (each, label)
            for each in self.curves
            if _delays(each.setting)
            for label in self.labels
            if each.rows_of(label)
        ]

    def _tolerated(self) -> list[dict[str, object]]:
        return [
            {
                "policy": label,
                "point": curve.others,
                "setting": curve.setting,
                "unit": curve.unit,
                "largest": largest_borne(curve, label),
                "largest_surely": largest_borne(curve, label, surely=True),
            }
            for curve, label in self._delay_curves
        ]

    def ranked_verdict(self) -> str:
        few = {row.label: row.distinct_seeds for row in self.rows if row.has_too_few_seeds}
        who = " and ".join(f"{count} of {label}" for label, count in few.items())
        too_few = (
            f" The training seeds are too few ({who}): an interval may reach beyond what is possible. Use 5 or more."
        )
        return self._outcome() + too_few * bool(few)

    def _outcome(self) -> str:
        if len(self.points) == 1:
            return _verdict_at(self.rankings[0])
        said = [self._tolerance(*each) for each in self._delay_curves]
        if said[_MOST_SENTENCES:]:
            said[_MOST_SENTENCES:] = ["The table has the rest."]
        if len(self.labels) > 1:
            said.append(_winners(self.rankings))
        means = [row.score.value for row in self.rows]
        return " ".join(said) or f"{self.labels[0]} returns from {_number(min(means))} to {_number(max(means))}."

    def _tolerance(self, curve: Curve[ByReturn], label: str) -> str:
        who = f"With {tables.point_title(curve.others)}, {label}" if curve.others else label
        rows = curve.rows_of(label)
        if all(row.kept is None for row in rows.values()):
            return f"{who} {_without_share(next(iter(rows.values())))}"
        largest = largest_borne(curve, label)
        beyond = [each for each in curve.positions if largest is None or each > largest]
        kept = {position: row.kept.value for position, row in rows.items() if row.kept}
        if largest is None:
            said = f"{who} is not seen to keep {_ENOUGH} of its undelayed return at the least {curve.setting} tried"
        else:
            said = f"{who} keeps {_ENOUGH} of its undelayed return up to {curve.setting} = {self._at(curve, largest)}"
            if (surely := largest_borne(curve, label, surely=True)) != largest:
                sure = "at none" if surely is None else f"up to {self._at(curve, surely)}"
                said += f", and with 95% confidence {sure}"
        if not beyond:
            return f"{said}. Nothing larger was tried."
        then = f"it keeps {_share(kept[beyond[0]])}" if beyond[0] in kept else "there is no result"
        again = next((each for each in beyond if kept.get(each, 0) >= ENOUGH), None)
        recovers = "" if again is None else f", but {_share(kept[again])} again at {self._at(curve, again)}"
        return f"{said}. At {self._at(curve, beyond[0])} {then}{recovers}."

    def _at(self, curve: Curve[ByReturn], position: float) -> str:
        if curve.unit == "steps":
            return _steps(position)
        in_steps = f" ({_steps(position / self.period)})" if curve.unit and self.period and position else ""
        return f"{position:g} {curve.unit}".strip() + in_steps

    def sections(self, is_narrow: bool = False) -> list[Section]:
        varied = list(self.points[0])
        lines = [[*varied, "#", "policy", "seeds", "return", "lead", "kept", "steps", "terminated", "Δc, ms"]]
        for ranking in self.rankings:
            for place, row in enumerate(ranking.standings, 1):
                lines.append(
                    [
                        *(str(ranking.point[name]) for name in varied),
                        str(place) if len(self.labels) > 1 else "-",
                        row.label + "*" * row.first.privileged,
                        str(row.training_seeds or "-"),
                        _estimate(row.score),
                        _estimate(ranking.verdict.lead) if ranking.verdict.lead and place == 1 else "-",
                        _shares(row.kept) if row.kept and self.is_delayed else "-",
                        _number(row.mean("steps") or 0),
                        tables.percent(row.mean("terminated") or 0),
                        f"{1000 * paid:.4g}" if (paid := row.first.prediction_delay) else "-",
                    ]
                )
        table = tables.without_empty_columns(lines)
        return [Section(table, keys=table[0].index("policy") + 1)]

    def legend(self) -> list[str]:
        rows = self.rows
        episodes = rows[0].episodes
        seeds = ", and over training seeds" * any(each.seeds > 1 for each in rows)
        lead = " lead: over the second, on the same episodes." * any(each.verdict.lead for each in self.rankings)
        lines = [
            f"return: the mean sum of an episode's rewards.{lead} steps: an episode's mean length. terminated: the "
            f"episodes that the task ended, and not the time limit. Brackets: 95% intervals over "
            f"{episodes} episodes{seeds}."
        ]
        if any(each.score.low == each.score.high for each in rows):
            # The exact binomial bound on a share of which no case was seen.
            lines.append(
                f"An interval has no width where all {episodes} episodes returned the same. Up to "
                f"{1 - TAIL ** (1 / episodes):.0%} of other episodes may still return something else."
            )
        if self.is_delayed and any(each.kept for each in rows):
            often = ", and decide at every step" * (EVERY in self.points[0])
            lines.append(
                f"kept: (return − random) / (undelayed − random), where both of those play without any delay{often}."
            )
        returns = {
            f"{row.label} returns": _span(each.undelayed for each in rows if each.label == row.label) for row in rows
        }
        known = (returns if self.is_delayed else {}) | {"a random policy returns": _span(row.random for row in rows)}
        if not self.worlds and (listed := ", ".join(f"{who} {amount}" for who, amount in known.items() if amount)):
            lines.append(f"{'For scale' if self.task.source.is_delayed else 'Without delay'}, {listed}.")
        if held := dict.fromkeys(row.label for row in rows if any(result.repeats for result in row.entry.results)):
            lines.append(
                f"{' and '.join(held)} gave one action at each decision, which was repeated to fill the chunk."
            )
        if any(row.first.prediction_delay for row in rows):
            lines.append("Δc: the time of a prediction, which is added to that row's computation delay.")
        brought = {row.label: result.wrappers for row in rows for result in row.entry.results if result.wrappers}
        lines += [f"{label} plays behind its own {', '.join(names)}." for label, names in brought.items()]
        return [
            *lines,
            *[text.PRIVILEGED] * any(row.first.privileged for row in rows),
            *(line for task in self.tasks for line in self._about_task(task)),
            *self.about_varied_log(),
        ]

    def _about_task(self, task: GymTask) -> list[str]:
        source = task.source
        step = f", with steps of {task.period:g} s" if task.period else ""
        how = (
            " DelayMujoco cuts the physics step at the instant when an action arrives."
            if source.is_exact
            else " DelayAction cannot cut its steps. A fraction of a step is approximated by the mean action, and "
            "counts as a whole step for discrete actions and for observations."
        )
        log = [text.about_log(task.latency_log)] if task.latency_log else []
        return [f"Environment: {source.name}{step}.{how * self.is_delayed}", *log]


def _delays(setting: str) -> bool:
    return setting.partition(".")[0] in DELAYS or setting == EVERY


def _verdict_at(ranking: Ranking[ByReturn]) -> str:
    first, *others = ranking.standings
    if ranking.verdict.lead is None:
        said = f"{first.label} returns {_estimate(first.score)}."
    else:
        lead, low, high = map(_number, vars(ranking.verdict.lead).values())
        outcome = "beats" if ranking.verdict.is_clear else "cannot be told from"
        said = (
            f"{first.label} {outcome} {others[0].label}: it returns "
            f"{_number(first.score.value)} against {_number(others[0].score.value)}, a lead of {lead} (95% interval "
            f"{low} to {high})."
        )
    for row in ranking.standings[:2] if first.reference.is_delayed else ():
        share = f"keeps {_shares(row.kept)} of its undelayed return." if row.kept else _without_share(row)
        said += f" {row.label} {share}"
    single = [row.label for row in ranking.standings[:2] if others and row.distinct_seeds == 1]
    return said + text.about_one_seed(single) + text.about_few_episodes(first.episodes) * bool(others)


def _without_share(row: ByReturn) -> str:
    if row.undelayed is None or row.random is None:
        return "has no undelayed return to be measured against."
    return (
        f"is not surely better than a random policy even without delay ({_number(row.undelayed)} against "
        f"{_number(row.random)}), so it has no return to keep."
    )


def _winners(rankings: Sequence[Ranking[ByReturn]]) -> str:
    clear = Counter(each.verdict.winner.label for each in rankings if each.verdict.is_clear)
    if not clear:
        return f"At none of the {len(rankings)} points does a policy lead with 95% confidence."
    leaders = ", ".join(f"{label} at {count}" for label, count in clear.most_common())
    return f"With 95% confidence at each, the winner is {leaders} of the {len(rankings)} points."


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0:.4g}"


def _estimate(value: Estimate) -> str:
    return "{} [{}, {}]".format(*map(_number, vars(value).values()))


def _share(share: float) -> str:
    """Format a share. What falls short of enough is not rounded up to it."""
    shown = round(100 * share)
    return f"{min(100 * share, shown - 0.1):.1f}%" if share < ENOUGH - 1e-12 and shown >= 100 * ENOUGH else f"{shown}%"


def _shares(value: Estimate) -> str:
    return f"{_share(value.value)} [{_share(value.low)[:-1]}, {_share(value.high)[:-1]}]"


def _steps(count: float) -> str:
    return f"{count:.4g} step{'s' * (round(count, 9) != 1)}"


def _span(numbers: Iterable[float | None]) -> str:
    known = sorted(each for each in numbers if each is not None)
    return " to ".join(dict.fromkeys(map(_number, known[:1] + known[-1:])))
