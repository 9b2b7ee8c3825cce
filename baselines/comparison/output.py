"""What a comparison hands back, and the tables that it writes."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines.comparison.running import Findings
from baselines.reporting.report import Report
from baselines.scoring.standings import Point
from baselines.storage.files import write_csv


class Comparison:
    """The result of `baselines.compare`. It prints as a table under its verdict, also in a notebook.

    Attributes:
        verdict: a few sentences on who won, by how much, how surely, and how far from the yardstick.
        summary: a dict for each policy, best first, with the columns of summary.csv. The main ones are "policy",
            "score" with its 95% interval from "score_low" to "score_high", "cost", "diverged" (a share), "stable" and
            the tuned "options". In a sweep there is a dict for each policy and point, which has the varied settings
            too. In another Gymnasium environment, "return" and "kept" take the place of the score. Times are seconds.
        aggregates: each policy's interquartile mean over all points, as the rows of aggregates.csv.
        improvements: each policy's probability of improvement over each other one, as the rows of improvements.csv.
        tolerated: only in another Gymnasium environment: a dict for each policy, with the "largest" delay it bears.
        failures: a line of text for each piece of work that failed.
        warnings: a line of text for each reason to doubt a number.
        reused: the results and the trained agents that were taken from earlier work in `out`.
        out: the folder with the report, or None.

    Methods:
        to_dict(): returns all of this as the command's `--json` prints it.

    Example:
        >>> import baselines
        >>> result = baselines.compare(["baseline", "lqr"], episodes=10)
        >>> [(row["policy"], round(row["score"], 1)) for row in result.summary]
        [('lqr', 1.0), ('baseline', 0.2)]
    """

    def __init__(self, findings: Findings, context: Report[Any, Any], out: Path | None) -> None:
        self._findings = findings
        self._report = report = context
        self._rows = [(each.point, row.summary(each)) for each in findings.rankings for row in each.standings]
        self.summary = [{"policy": row["policy"], **_point_columns(point), **row} for point, row in self._rows]
        self.verdict = report.verdict()
        self.failures = findings.failures
        self.warnings = findings.warnings
        self.reused = findings.reused
        self.out = out
        vars(self).update(report.findings())

    @property
    def aggregates(self) -> list[dict[str, object]]:
        return self._report.over_all.aggregates

    @property
    def improvements(self) -> list[dict[str, object]]:
        return self._report.over_all.improvements

    def __repr__(self) -> str:
        return self._findings.below(self._report.as_text(), self.out)

    def _repr_html_(self) -> str:
        return self._report.fragment(self._findings.remarks)

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints: the attributes, the environment's id, a latency log's summary, the notes."""
        log = self._report.task.latency_log
        return {
            "out": self.out,
            "verdict": self.verdict,
            "env": self._report.task.env_id,
            "summary": [{"point": point, **row} for point, row in self._rows],
            "aggregates": self.aggregates,
            "improvements": self.improvements,
            "latency_log": log and dataclasses.asdict(log.summary),
            "failures": self.failures,
            "warnings": self.warnings,
            "notes": self._findings.notes,
            "reused": self.reused,
            "tracebacks": self._findings.tracebacks,
            **self._report.findings(),
        }


def write_tables(out: Path, findings: Findings, labels: list[str], summary: Sequence[Mapping[str, object]]) -> None:
    """Write summary.csv, and results.csv with the policies in the order in which they were named."""
    rows = [
        {"policy": standing.label, **_point_columns(ranking.point), **row}
        for ranking in findings.rankings
        for standing in sorted(ranking.standings, key=lambda each: labels.index(each.label))
        for row in standing.episode_rows()
    ]
    write_csv(out / "results.csv", rows)
    write_csv(out / "summary.csv", summary)


def _point_columns(point: Point) -> dict[str, object]:
    # A varied setting keeps its name, unless a column of results has it.
    taken = ("computation_delay", "sample_period")
    return {f"{key}_setting" if key in taken else key: value for key, value in point.items()}
