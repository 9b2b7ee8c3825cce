"""What a comparison hands back."""

import dataclasses
from pathlib import Path

from baselines.comparison.running import Findings
from baselines.reporting import page, text
from baselines.reporting.context import Context
from baselines.scoring import standings
from delay_gym.settings.traces import LatencyTrace


class Comparison:
    """What `compare` returns. It prints as a table under its verdict, and shows as one in a notebook.

    Attributes:
        summary: a dict for each policy, best first, with the columns of summary.csv. Its times are in seconds.
        verdict: a sentence on who won, by how much, how surely, and how far from the yardstick.
        failures, warnings: a line of text for each.
        reused: the results, and the trained agents, that were taken from earlier work in `out`.
        out: the folder with the report, if there is one.
    """

    def __init__(self, findings: Findings, context: Context, out: Path | None) -> None:
        rankings = findings.rankings
        self._context = context
        rows = [(each.point, standings.summary_row(each, row)) for each in rankings for row in each.standings]
        self._hold(findings, rows, text.overall_verdict(rankings), context.env_id, context.log, out)

    def _hold(
        self,
        findings: Findings,
        rows: list[tuple[standings.Point, dict[str, object]]],
        verdict: str,
        env: str,
        log: LatencyTrace | None,
        out: Path | None,
    ) -> None:
        self._findings = findings
        self._rows = rows
        self._env = env
        self._log = log
        self.summary = [{"policy": row["policy"], **point_columns(point), **row} for point, row in rows]
        self.verdict = verdict
        self.failures = findings.failures
        self.warnings = findings.warnings
        self.reused = findings.reused
        self.out = out

    def __repr__(self) -> str:
        return self._findings.below(text.as_text(self._findings.rankings, self._context), self.out)

    def _repr_html_(self) -> str:
        return page.fragment(self._findings.rankings, self._context, self._findings.remarks)

    def to_dict(self) -> dict[str, object]:
        """The attributes, the environment's id, a latency log's summary and the notes, as `--json` prints them."""
        return {
            "out": self.out,
            "verdict": self.verdict,
            "env": self._env,
            "summary": [{"point": point, **row} for point, row in self._rows],
            "latency_log": self._log and dataclasses.asdict(self._log.summary),
            "failures": self.failures,
            "warnings": self.warnings,
            "notes": self._findings.notes,
            "reused": self.reused,
            "tracebacks": self._findings.tracebacks,
        }


def point_columns(point: standings.Point) -> dict[str, object]:
    """A varied setting keeps its name, unless a column of results has it."""
    taken = ("computation_delay", "sample_period")
    return {f"{key}_setting" if key in taken else key: value for key, value in point.items()}
