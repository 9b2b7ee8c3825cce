"""The suite's result as a verdict, a table and a picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from baselines.reporting import given, latex, page, tables, text
from baselines.reporting.aggregate_view import ABOUT_RUNS, AggregateView
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.page import Section
from baselines.reporting.plots import dot_with_interval
from baselines.reporting.score_words import about_charges
from baselines.scoring.aggregates import Aggregates
from baselines.scoring.by_score import ByScore
from baselines.scoring.overall import BEST_CONTROLLER, Overall
from baselines.scoring.standings import Ranking, paired_lead
from baselines.scoring.statistics import TIE, Estimate

_UNCITABLE = "‡"
_SWITCH = 'Give access="truth" (--access truth) to know what our rows know.'
# Variants share a colour, and differ in their lines. For each line, an agent's marker and a controller's.
_MARKERS = {"-": "so", "--": "^h", "-.": "Dp", ":": "vX"}


@dataclass(frozen=True)
class SuiteView:
    own: list[Overall]
    opponent: Overall
    # Our learners, whose results ship.
    shipped: list[Overall]
    rankings: Sequence[Ranking[ByScore]]
    opponents: Mapping[str, str]  # by task
    version: int
    shortcut: str | None  # why it is not citable
    # The labels of the rows that the shortcut is about, if not all.
    uncitable: Sequence[str] = ()
    who_failed: str = ""

    @cached_property
    def aggregates(self) -> Aggregates:
        return Aggregates.of(self.rankings)

    @property
    def _ranked(self) -> list[Overall]:
        return _best_first([*self.own, self.opponent, *self.shipped])

    def _marked(self, row: Overall) -> str:
        return row.label + "*" * row.privileged + _UNCITABLE * (row.label in self.uncitable)

    @cached_property
    def over_all(self) -> AggregateView:
        return AggregateView(self.aggregates, {row.label: self._marked(row) for row in self._ranked}, "score")

    @cached_property
    def differences(self) -> dict[tuple[str, str], Estimate]:
        """The paired difference of each policy's mean score from each of ours, by their labels."""
        return {
            (row.label, other.label): paired_lead(row.scores, other.scores)
            for row in _best_first(self.own)
            for other in _best_first([self.opponent, *self.shipped])
            if row.scores is not None and other.scores is not None
        }

    @cached_property
    def verdict(self) -> str:
        caveat = f" NOT CITABLE: {self.shortcut}." if self.shortcut else ""
        best, opponent = _best_first(self.own or [self.opponent])[0], self.opponent
        if best.scores is None or opponent.scores is None:
            lack = f"{best.label} has no score on suite v{self.version}, because it did not finish every task."
            return self.who_failed + lack + caveat
        said = (
            f"{best.label} scores {tables.estimate(best.mean, '.3f')} on suite v{self.version}, where 1 is each "
            "episode's yardstick."
        )
        if self.own:
            said += self._duel(best, opponent, "the best controller of each task", 1)
        for learner in _best_first(self.shipped)[:1]:
            who = f"our best learner, {learner.label}" + " (with privileged information)" * learner.privileged
            said += self._duel(best, learner, who, len(self.shipped))
        if zeroed := [
            f"{own.raw_scores.mean():.3f} on {name}" for name, own in best.tasks.items() if own.entry.is_unstable
        ]:
            said += f" Its loop is unstable, and counts as 0, where its raw score is {', '.join(zeroed)}."
        charges = about_charges([(best.tasks[name], opponent.tasks[name]) for name in best.tasks])
        return self.who_failed + said + charges + given.about_access(self.rankings, _SWITCH) + caveat

    def _duel(self, best: Overall, rival: Overall, who: str, picked_of: int) -> str:
        assert best.scores is not None and rival.scores is not None
        lead = paired_lead(best.scores, rival.scores, len(self.own), picked_of)
        outcome = "beats" if lead.low > TIE else "loses to" if lead.high < -TIE else "cannot be told from"
        difference = tables.estimate(lead, "+z.3f")
        return f" It {outcome} {who}, which scores {rival.scores.mean():.3f}: the difference is {difference}."

    @property
    def _overview(self) -> tables.Table:
        lines = [["policy", "mean score", "IQM", "seeds"]]
        for row in self._ranked:
            seeds = min((each.training_seeds or 0 for each in row.tasks.values()), default=0)
            scores = (tables.estimate(each, ".3f") for each in (row.mean, self.aggregates.iqm.get(row.label)))
            lines.append([self._marked(row), *scores, str(seeds or "-")])
        return tables.without_empty_columns(lines)

    @property
    def _by_task(self) -> tables.Table:
        lines = [["policy", *self.opponents]]
        for row in self._ranked:
            scores = (row.tasks[task].score.value if task in row.tasks else None for task in self.opponents)
            lines.append([self._marked(row), *("failed" if each is None else f"{each:.3f}" for each in scores)])
        return lines

    @property
    def _duels(self) -> tables.Table:
        lines = [["policy", "against", "difference", "P"]]
        for labels, lead in self.differences.items():
            chance = tables.estimate(self.aggregates.improvement.get(labels), ".2f")
            lines.append([*map(self.over_all.marked.__getitem__, labels), tables.estimate(lead, "+z.3f"), chance])
        return lines

    @property
    def _sections(self) -> list[Section]:
        suite = f"Suite v{self.version}"
        by_task = [*self._by_task, [f"{BEST_CONTROLLER} is", *self.opponents.values()]]
        return [
            Section(self._overview, f"{suite}.", keys=1),
            Section(by_task, f"{suite}: the score in each task.", keys=1),
            *[Section(self._duels, f"{suite}: paired comparisons.")] * bool(self.differences),
            Section(given.given_table(self.rankings), f"{suite}: {given.GIVEN_TITLE.lower()}.", keys=1),
        ]

    @property
    def _legend(self) -> list[str]:
        rows = self._ranked
        method = (
            "Scores are means of min(1, yardstick / cost) per episode, 0 if it diverged. Brackets: 95% "
            "intervals over episodes and training seeds. Differences are paired on common episodes, and a "
            "verdict widens them for picking the best of several."
        )
        shipped = f" Our learners' results ship with the package: {', '.join(row.label for row in self.shipped)}."
        return [
            method + shipped * bool(self.shipped),
            ABOUT_RUNS,
            *given.given_notes(self.rankings),
            *[text.PRIVILEGED] * any(row.privileged for row in rows),
            *[f"{_UNCITABLE} Not citable."] * bool(self.uncitable),
        ]

    def as_text(self) -> str:
        laid_out = (tables.as_text(each.table, each.keys) for each in self._sections)
        return "\n\n".join([text.wrapped([self.verdict]), *laid_out, text.wrapped(self._legend)])

    def fragment(self) -> str:
        laid_out = "".join(page.html_table(each.table) for each in self._sections)
        return page.paragraphs([self.verdict], "verdict") + laid_out + page.paragraphs(self._legend)

    def as_latex(self) -> str:
        caveat = [f"NOT CITABLE: {self.shortcut}."] * bool(self.shortcut)
        first, *others = self._sections
        noted = [first._replace(notes=[*caveat, *self._legend]), *(each._replace(notes=caveat) for each in others)]
        return latex.as_latex(noted)

    def draw(self, path: Path, palette: Palette) -> None:
        rows = self._ranked
        names = ["mean", *(f"{task} ({opponent})" for task, opponent in self.opponents.items())]
        with figure(path, size=(10, 1.2 + len(names) * (0.2 + 0.11 * len(rows))), pdf=True) as grid:
            axes = grid[0, 0]
            for index, row in enumerate(rows):
                colour = palette.colour(row.label)
                is_controller = all(each.entry.is_controller for each in row.tasks.values())
                marker = _MARKERS[palette.style(row.label)["linestyle"]][is_controller]
                axes.plot([], [], marker, color=colour, gid=self._marked(row))
                scores = [row.tasks[task].score if task in row.tasks else None for task in self.opponents]
                for place, score in enumerate([row.mean, *scores]):
                    if score is not None:
                        dot_with_interval(axes, place + 0.8 * ((index + 0.5) / len(rows) - 0.5), score, colour, marker)
            for place in range(0, len(names), 2):
                axes.axhspan(place - 0.5, place + 0.5, color="#f2f2f2", zorder=0, linewidth=0)
            axes.set_yticks(range(len(names)), names)
            axes.grid(axis="y", visible=False)
            caveat = f"; {_UNCITABLE} is not citable" if self.uncitable else ", not citable" * bool(self.shortcut)
            axes.set_title(f"Suite v{self.version}" + caveat)
            axes.set(xlabel="score, with 95% interval (1 is the yardstick)", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
            shared_legend(axes)


def _best_first(rows: Sequence[Overall]) -> list[Overall]:
    return sorted(rows, key=lambda row: -row.mean.value if row.mean else 1.0)
