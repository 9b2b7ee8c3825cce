"""What the suite hands back, and the files that it writes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from baselines.comparison.output import write_tables
from baselines.comparison.running import Findings
from baselines.reporting import page, score_report, score_words, text
from baselines.reporting.aggregate_view import PAPER_FILES
from baselines.reporting.figures import Palette, with_pdfs
from baselines.reporting.learning_plot import LEARNING_FILES, draw_learning
from baselines.reporting.suite_view import SuiteView
from baselines.scoring.overall import BEST_CONTROLLER, overall
from baselines.scoring.standings import Ranking, Style
from baselines.scoring.statistics import columns
from baselines.storage.files import write_csv, write_whole
from baselines.suite.frozen import Suite
from baselines.suite.record import RECORD_FILE

FILES = ["results.csv", "summary.csv", "differences.csv", "report.html", "suite.png", RECORD_FILE]
FILES = with_pdfs([*FILES, *LEARNING_FILES, *PAPER_FILES])
Styles = Mapping[str, Style | None]


class SuiteResult:
    """What `run_suite` and `merge_suites` return. It prints as tables under its verdict.

    Attributes:
        score, score_low, score_high: the first policy's mean, from 0 to 1, and its 95% interval; None if a task failed.
        summary: a dict for each policy and task, and for its "mean", with the columns of summary.csv. The opponents
            come last, as "best controller".
        reference: the same for our learners, whose results ship with the package.
        differences: a dict for each policy and each `other` of ours, with the paired difference of their mean scores.
        version: of the suite. citable: whether it was run in full, and no policy had it easier than the tasks allow.
        verdict, aggregates, improvements, failures, warnings, reused, out: as of a `Comparison`.
    """

    def __init__(
        self,
        suite: Suite,
        findings: Findings,
        own: Styles,
        shipped: Styles,
        shortcut: str | None,
        out: Path | None,
        uncitable: Sequence[str] = (),
    ) -> None:
        """Lay out the user's `own` policies and our learners. The `shortcut` is about the `uncitable`, or all."""
        order = list(suite.tasks)
        rankings = sorted(findings.rankings, key=lambda each: order.index(str(each.point["task"])))
        self._findings = replace(findings, rankings=rankings)
        self._labels = [*own, BEST_CONTROLLER]
        self._palette = Palette({**own, **shipped, BEST_CONTROLLER: Style("black")})
        rows = overall(rankings, [*self._labels, *shipped], len(suite.tasks))
        mine, opponent, ours = rows[: len(own)], rows[len(own)], rows[len(own) + 1 :]
        opponents = {name: each.opponent for name, each in suite.tasks.items()}
        self._view = SuiteView(
            mine,
            opponent,
            ours,
            rankings,
            opponents,
            suite.version,
            shortcut,
            uncitable,
            findings.who_failed,
        )
        self.out = out
        self.version = suite.version
        self.citable = not shortcut
        self.verdict = self._view.verdict
        self.score, self.score_low, self.score_high = columns("score", rows[0].mean).values()
        self.summary, self.reference = (
            [
                {"suite": self.version, "citable": row.label not in uncitable if uncitable else self.citable, **line}
                for row in part
                for line in row.lines(opponent)
            ]
            for part in ([*mine, opponent], ours)
        )
        self.differences = [
            {"policy": label, "other": other, **columns("difference", lead)}
            for (label, other), lead in self._view.differences.items()
        ]
        self.aggregates = self._view.over_all.aggregates
        self.improvements = self._view.over_all.improvements
        self.failures = findings.failures
        self.warnings = findings.warnings
        self.reused = findings.reused

    def __repr__(self) -> str:
        notes = [text.wrapped([each]) for each in self._findings.notes]
        return replace(self._findings, notes=notes).below(self._view.as_text(), self.out)

    def _repr_html_(self) -> str:
        return self._view.fragment()

    def to_dict(self) -> dict[str, object]:
        """Return the attributes by name, as `--json` prints them."""
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return attributes | {"notes": self._findings.notes, "tracebacks": self._findings.tracebacks}

    def _write(self, folder: Path) -> None:
        rankings = self._findings.rankings
        named = [Ranking(each.point, [row for row in each.standings if row.label in self._labels]) for each in rankings]
        write_tables(folder, replace(self._findings, rankings=named), self._labels, self.summary)
        if self.differences:
            write_csv(folder / "differences.csv", self.differences)
        self._view.draw(picture := folder / "suite.png", self._palette)
        write_whole(folder / "table.tex", self._view.as_latex())
        parts = [
            *page.titled_pictures(self._view.over_all.write(folder, self._palette, self._palette.labels)),
            *page.titled_pictures(draw_learning(folder, named, "cost", self._palette)),
            *(page.section(score_report.section_of(each)) for each in rankings),
            page.paragraphs(score_words.legend(rankings)),
        ]
        page.write_suite(folder / "report.html", self._view.fragment(), picture, parts, self._findings.remarks)
