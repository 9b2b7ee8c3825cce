"""The suite's result as a verdict, a table and a picture."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from baselines.reporting import page, tables, text
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.plots import dot_with_interval
from baselines.reporting.score_words import about_charges
from baselines.scoring.overall import BEST_CONTROLLER, Overall
from baselines.scoring.standings import paired_lead


@dataclass(frozen=True)
class SuiteView:
    rows: list[Overall]
    opponents: Mapping[str, str]  # by task
    version: int
    shortcut: str | None  # why it is not citable
    who_failed: str = ""

    @property
    def _ranked(self) -> list[Overall]:
        return sorted(self.rows, key=lambda row: -row.mean.value if row.mean else 1.0)

    @property
    def verdict(self) -> str:
        caveat = f" NOT CITABLE: {self.shortcut}." if self.shortcut else ""
        best = next(row for row in self._ranked if row.label != BEST_CONTROLLER)
        opponent = next(row for row in self.rows if row.label == BEST_CONTROLLER)
        if best.scores is None or opponent.scores is None or opponent.mean is None:
            lack = f"{best.label} has no score on suite v{self.version}, because it did not finish every task."
            return self.who_failed + lack + caveat
        lead = paired_lead(best.scores, opponent.scores, len(self.rows) - 1)
        outcome = "beats" if lead.low > 0 else "loses to" if lead.high < 0 else "cannot be told from"
        duels = [(best.tasks[name], opponent.tasks[name]) for name in best.tasks]
        caveat = about_charges(duels) + caveat
        if zeroed := [
            f"{own.raw_scores.mean():.3f} on {name}" for name, own in best.tasks.items() if own.entry.is_unstable
        ]:
            caveat = f" Its loop is unstable, and counts as 0, where its raw score is {', '.join(zeroed)}.{caveat}"
        return self.who_failed + (
            f"{best.label} scores {tables.estimate(best.mean, '.3f')} on suite v{self.version}, where 1 is each "
            f"episode's yardstick. It {outcome} the best controller of each task, which scores "
            f"{opponent.mean.value:.3f}: the difference is {tables.estimate(lead, '+.3f')}.{caveat}"
        )

    @property
    def table(self) -> tables.Table:
        """The scores, with a column for each policy."""
        columns = [["task", "mean", *self.opponents, "training steps"]]
        for row in self._ranked:
            scores = [
                f"{row.tasks[task].score.value:.3f}" if task in row.tasks else "failed" for task in self.opponents
            ]
            if row.label == BEST_CONTROLLER:
                scores = [f"{score} {name}" for score, name in zip(scores, self.opponents.values(), strict=True)]
            steps = f"{row.training_steps:,}" if row.training_steps else "-"
            columns.append([row.label + "*" * row.privileged, tables.estimate(row.mean, ".3f"), *scores, steps])
        lines = [list(line) for line in zip(*columns, strict=True)]
        return lines if any(row.training_steps for row in self.rows) else lines[:-1]

    @property
    def _legend(self) -> list[str]:
        steps = " Training steps are those of one seed over all tasks." * any(row.training_steps for row in self.rows)
        method = (
            "Scores are means of min(1, yardstick / cost) per episode, 0 if it diverged. Brackets: 95% "
            "intervals over episodes and training seeds."
        )
        return [method + steps, *[text.PRIVILEGED] * any(row.privileged for row in self.rows)]

    def as_text(self) -> str:
        return "\n\n".join([text.wrapped([self.verdict]), tables.as_text(self.table), text.wrapped(self._legend)])

    def fragment(self) -> str:
        return page.paragraphs([self.verdict], "verdict") + page.html_table(self.table) + page.paragraphs(self._legend)

    def draw(self, path: Path, palette: Palette) -> None:
        rows = self._ranked
        names = ["mean", *(f"{task} ({opponent})" for task, opponent in self.opponents.items())]
        with figure(path, size=(10, 1.2 + len(names) * (0.2 + 0.11 * len(rows)))) as grid:
            axes = grid[0, 0]
            for index, row in enumerate(rows):
                colour = "black" if row.label == BEST_CONTROLLER else palette.colour(row.label)
                marker = "o" if all(each.entry.is_controller for each in row.tasks.values()) else "s"
                axes.plot([], [], marker, color=colour, gid=row.label + "*" * row.privileged)
                scores = [row.tasks[task].score if task in row.tasks else None for task in self.opponents]
                for place, score in enumerate([row.mean, *scores]):
                    if score is not None:
                        dot_with_interval(axes, place + 0.8 * ((index + 0.5) / len(rows) - 0.5), score, colour, marker)
            for place in range(0, len(names), 2):
                axes.axhspan(place - 0.5, place + 0.5, color="#f2f2f2", zorder=0, linewidth=0)
            axes.set_yticks(range(len(names)), names)
            axes.grid(axis="y", visible=False)
            axes.set_title(f"Suite v{self.version}" + (f", not citable: {self.shortcut}" if self.shortcut else ""))
            axes.set(xlabel="score, with 95% interval (1 is the yardstick)", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
            shared_legend(axes)
