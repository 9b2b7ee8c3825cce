"""Returns in somebody else's environment, in words and as a table."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from baselines.reporting import page, tables, text
from baselines.scoring.gym_standings import ENOUGH, Curve, GymRanking, Row, curves
from baselines.scoring.standings import Point
from baselines.scoring.statistics import TAIL, Estimate
from baselines.tasks.gym_task import EVERY, GymTask

_ENOUGH = f"{ENOUGH:.0%}"
_MOST_SENTENCES = 12


@dataclass(frozen=True)
class GymView:
    """`rankings` lacks the `points` at which every policy failed."""

    task: GymTask
    points: Sequence[Point]
    rankings: Sequence[GymRanking]
    labels: Sequence[str]
    is_delayed: bool

    @cached_property
    def curves(self) -> list[Curve]:
        found = {repr(each.point): each for each in self.rankings}
        every = [found.get(repr(point), GymRanking(point, True, [], None)) for point in self.points]
        return curves(every, self.task.period)

    @property
    def _rows(self) -> list[Row]:
        return [row for each in self.rankings for row in each.rows]

    @property
    def _delay_curves(self) -> list[tuple[Curve, str]]:
        return [
            (each, label) for each in self.curves if each.is_of_delay for label in self.labels if each.rows_of(label)
        ]

    def tolerated(self) -> list[dict[str, object]]:
        return [
            {
                "policy": label,
                "point": curve.others,
                "setting": curve.setting,
                "unit": curve.unit,
                "largest": curve.borne(label),
                "largest_surely": curve.borne(label, surely=True),
            }
            for curve, label in self._delay_curves
        ]

    def verdict(self) -> str:
        if len(self.points) == 1:
            return _verdict_at(self.rankings[0])
        said = [self._tolerance(*each) for each in self._delay_curves]
        if said[_MOST_SENTENCES:]:
            said[_MOST_SENTENCES:] = ["The table has the rest."]
        if len(self.labels) > 1:
            said.append(_winners(self.rankings))
        means = [row.mean.value for row in self._rows]
        return " ".join(said) or f"{self.labels[0]} returns from {_number(min(means))} to {_number(max(means))}."

    def _tolerance(self, curve: Curve, label: str) -> str:
        who = f"With {tables.point_title(curve.others)}, {label}" if curve.others else label
        rows = dict(curve.rows_of(label))
        if all(row.kept is None for row in rows.values()):
            return f"{who} {_without_share(next(iter(rows.values())))}"
        largest = curve.borne(label)
        beyond = [each for each in curve.positions if largest is None or each > largest]
        kept = {position: row.kept.value for position, row in rows.items() if row.kept}
        if largest is None:
            said = f"{who} is not seen to keep {_ENOUGH} of its undelayed return at the least {curve.setting} tried"
        else:
            said = f"{who} keeps {_ENOUGH} of its undelayed return up to {curve.setting} = {self._at(curve, largest)}"
            if (surely := curve.borne(label, surely=True)) != largest:
                sure = "at none" if surely is None else f"up to {self._at(curve, surely)}"
                said += f", and with 95% confidence {sure}"
        if not beyond:
            return f"{said}. Nothing larger was tried."
        then = f"it keeps {_share(kept[beyond[0]])}" if beyond[0] in kept else "there is no result"
        again = next((each for each in beyond if kept.get(each, 0) >= ENOUGH), None)
        recovers = "" if again is None else f", but {_share(kept[again])} again at {self._at(curve, again)}"
        return f"{said}. At {self._at(curve, beyond[0])} {then}{recovers}."

    def _at(self, curve: Curve, position: float) -> str:
        if curve.unit == "steps":
            return _steps(position)
        in_steps = f" ({_steps(position / self.task.period)})" if curve.unit and self.task.period and position else ""
        return f"{position:g} {curve.unit}".strip() + in_steps

    def table(self) -> tables.Table:
        varied = list(self.points[0])
        lines = [[*varied, "#", "policy", "seeds", "return", "lead", "kept", "steps", "terminated"]]
        for ranking in self.rankings:
            for place, row in enumerate(ranking.rows, 1):
                lines.append(
                    [
                        *(str(ranking.point[name]) for name in varied),
                        str(place) if len(self.labels) > 1 else "-",
                        row.label,
                        "-" if row.training_seeds[0] is None else str(len(row.results)),
                        _estimate(row.mean),
                        _estimate(ranking.lead) if ranking.lead and place == 1 else "-",
                        _shares(row.kept) if row.kept and self.is_delayed else "-",
                        _number(row.mean_of("steps")),
                        tables.percent(row.mean_of("terminated")),
                    ]
                )
        filled = [column for column in zip(*lines, strict=True) if set(column[1:]) != {"-"}]
        return [list(line) for line in zip(*filled, strict=True)]

    def legend(self) -> list[str]:
        rows = self._rows
        episodes = len(rows[0].results[0].seed)
        seeds = ", and over training seeds" * any(len(each.results) > 1 for each in rows)
        lead = " lead: over the second, on the same episodes." * any(each.lead for each in self.rankings)
        lines = [
            f"return: the mean sum of an episode's rewards.{lead} steps: an episode's mean length. terminated: the "
            f"episodes that the task ended, and not the time limit. Brackets: 95% intervals over "
            f"{episodes} episodes{seeds}."
        ]
        if any(each.mean.low == each.mean.high for each in rows):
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
        if listed := ", ".join(f"{who} {amount}" for who, amount in known.items() if amount):
            lines.append(f"{'For scale' if self.task.source.is_delayed else 'Without delay'}, {listed}.")
        if held := dict.fromkeys(row.label for row in rows if any(result.repeats for result in row.results)):
            lines.append(
                f"{' and '.join(held)} gave one action at each decision, which was repeated to fill the chunk."
            )
        brought = {row.label: result.wrappers for row in rows for result in row.results if result.wrappers}
        return lines + [f"{label} plays behind its own {', '.join(names)}." for label, names in brought.items()]

    def about_task(self) -> list[str]:
        source = self.task.source
        step = f", with steps of {self.task.period:g} s" if self.task.period else ""
        how = (
            " DelayMujoco cuts the physics step at the instant when an action arrives."
            if source.is_exact
            else " DelayAction cannot cut its steps. A fraction of a step is approximated by the mean action, and "
            "counts as a whole step for discrete actions and for observations."
        )
        log = [text.about_log(self.task.log)] if self.task.log else []
        return [f"Environment: {source.name}{step}.{how * self.is_delayed}", *log]

    def as_text(self) -> str:
        table = tables.as_text(self.table(), keys=self.table()[0].index("policy") + 1)
        return "\n\n".join([text.wrapped([self.verdict()]), table, text.wrapped([*self.legend(), *self.about_task()])])

    def fragment(self, remarks: page.Remarks) -> str:
        """For a notebook."""
        return "\n".join(self.body(remarks, {}))

    def body(self, remarks: page.Remarks, pictures: Mapping[str, Path]) -> list[str]:
        return [
            page.paragraphs([self.verdict()], "verdict"),
            page.paragraphs(self.about_task()),
            page.listed_remarks(remarks),
            *page.titled_pictures(pictures),
            page.html_table(self.table()),
            page.paragraphs(self.legend()),
        ]


def _verdict_at(ranking: GymRanking) -> str:
    first, *others = ranking.rows
    if ranking.lead is None:
        said = f"{first.label} returns {_estimate(first.mean)}."
    else:
        lead, low, high = map(_number, vars(ranking.lead).values())
        said = (
            f"{first.label} {'beats' if ranking.is_clear else 'cannot be told from'} {others[0].label}: it returns "
            f"{_number(first.mean.value)} against {_number(others[0].mean.value)}, a lead of {lead} (95% interval "
            f"{low} to {high})."
        )
    for row in ranking.rows[:2] if ranking.is_delayed else ():
        share = f"keeps {_shares(row.kept)} of its undelayed return." if row.kept else _without_share(row)
        said += f" {row.label} {share}"
    single = [row.label for row in ranking.rows[:2] if others and len(row.results) == 1]
    return said + text.about_one_seed(single)


def _without_share(row: Row) -> str:
    if row.undelayed is None or row.random is None:
        return "has no undelayed return to be measured against."
    return (
        f"is not surely better than a random policy even without delay ({_number(row.undelayed)} against "
        f"{_number(row.random)}), so it has no return to keep."
    )


def _winners(rankings: Sequence[GymRanking]) -> str:
    clear = Counter(each.rows[0].label for each in rankings if each.is_clear)
    if not clear:
        return f"At none of the {len(rankings)} points does a policy lead with 95% confidence."
    leaders = ", ".join(f"{label} at {count}" for label, count in clear.most_common())
    return f"With 95% confidence at each, the winner is {leaders} of the {len(rankings)} points."


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0:.4g}"


def _estimate(value: Estimate) -> str:
    return "{} [{}, {}]".format(*map(_number, vars(value).values()))


def _share(share: float) -> str:
    """What falls short of enough is not rounded up to it."""
    shown = round(100 * share)
    return f"{min(100 * share, shown - 0.1):.1f}%" if share < ENOUGH - 1e-12 and shown >= 100 * ENOUGH else f"{shown}%"


def _shares(value: Estimate) -> str:
    return f"{_share(value.value)} [{_share(value.low)[:-1]}, {_share(value.high)[:-1]}]"


def _steps(count: float) -> str:
    return f"{count:.4g} step{'s' * (round(count, 9) != 1)}"


def _span(numbers: Iterable[float | None]) -> str:
    known = sorted(each for each in numbers if each is not None)
    return " to ".join(dict.fromkeys(map(_number, known[:1] + known[-1:])))
