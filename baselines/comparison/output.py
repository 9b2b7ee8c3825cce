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
    """What `compare` returns. It prints as a table under its verdict, and shows as one in a notebook.

    Attributes:
        summary: a dict for each policy, best first, with the columns of summary.csv. Its times are in seconds.
        verdict: a sentence on who won, by how much, how surely, and how far from the yardstick.
        failures, warnings: a line of text for each.
        reused: the results, and the trained agents, that were taken from earlier work in `out`.
        aggregates, improvements: the rows of aggregates.csv and improvements.csv: each policy's interquartile mean
            over all points, and its probability of improvement over each other policy.
        out: the folder with the report, if there is one.
        tolerated: only in an environment that is not ours: the largest delay that each policy bears.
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
