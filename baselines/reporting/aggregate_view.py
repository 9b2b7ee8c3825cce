"""The statistics over all tasks, as rows, tables and a picture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from baselines.reporting import tables
from baselines.reporting.figures import Palette, figure, shared_legend
from baselines.reporting.page import Section
from baselines.scoring.aggregates import Aggregates
from baselines.scoring.statistics import Estimate, columns
from baselines.storage.files import write_csv

PAPER_FILES = ["table.tex", "aggregates.csv", "improvements.csv", "run_scores.csv", "profile.png"]
ABOUT_RUNS = (
    "IQM: the mean of the middle half of the runs. P: the probability that a run beats one of the other's in the same "
    "task. A run is one training seed's mean over the episodes of one task, and an untrained policy has one. Their "
    "95% intervals resample each task's runs and the episodes, and are left out if all resamples agree."
)


@dataclass(frozen=True)
class AggregateView:
    found: Aggregates
    # Each label as tables show it.
    marked: Mapping[str, str]
    # What the scores are, such as "score".
    measure: str
    # A sentence that defines them, where the rest of the report does not.
    definition: str = ""

    @property
    def aggregates(self) -> list[dict[str, object]]:
        """The rows of aggregates.csv."""
        return [
            {
                "policy": label,
                **dict(zip(("tasks", "runs_per_task"), self.found.runs(label).shape, strict=True)),
                **_columns("iqm", iqm),
            }
            for label, iqm in self.found.iqm.items()
        ]

    @property
    def improvements(self) -> list[dict[str, object]]:
        """The rows of improvements.csv."""
        return [
            {"policy": label, "other": other, **_columns("probability", chance)}
            for (label, other), chance in self.found.improvement.items()
        ]

    @property
    def has_several_runs(self) -> bool:
        return any(self.found.runs(label).size > 1 for label in self.found.scores)

    @property
    def left_out(self) -> list[str]:
        points = "; ".join(tables.point_title(each.point) or "this task" for each in self.found.unscaled)
        lines = {
            "Left out of the IQM and the profile, for want of equally many runs in every task": ", ".join(
                self.found.incomplete
            ),
            "Left out of the IQM and the profile, since no policy returns more than a random one": points,
        }
        return [f"{why}: {who}." for why, who in lines.items() if who]

    def sections(self) -> list[Section]:
        """Return the table of the IQM, unless each policy has a single run, whose score it would only repeat."""
        if not self.has_several_runs:
            return []
        best = next(iter(self.found.iqm))
        lines = [["policy", "runs", "IQM", f"P({tables.shortened(best, 16)} is better)"]]
        for label, iqm in self.found.iqm.items():
            runs = "{} x {}".format(*self.found.runs(label).shape)
            chance = self.found.improvement.get((best, label))
            lines.append([self.marked[label], runs, tables.estimate(iqm, ".3f"), tables.estimate(chance, ".2f")])
        notes = [f"{self.definition} runs: tasks x training seeds.".strip(), ABOUT_RUNS, *self.left_out]
        return [Section(tables.without_empty_columns(lines), f"The {self.measure} over all runs.", notes=notes, keys=1)]

    def write(self, folder: Path, palette: Palette, drawn: Sequence[str]) -> dict[str, Path]:
        """Write the CSV files and the profiles of the `drawn` labels, and return the picture by its title."""
        runs = [
            {"policy": label, **task.point, "run": run, self.measure.replace(" ", "_"): score}
            for label in self.found.iqm
            for task, scores in zip(self.found.tasks, self.found.runs(label), strict=True)
            for run, score in enumerate(scores)
        ]
        for name, rows in (("aggregates", self.aggregates), ("improvements", self.improvements), ("run_scores", runs)):
            if rows:
                write_csv(folder / f"{name}.csv", rows)
        if not (labels := [label for label in self.found.iqm if label in drawn]):
            return {}
        with figure(folder / "profile.png", size=(10, max(3.6, 0.25 * len(labels))), pdf=True) as ((axes,),):
            for label in labels:
                self._draw_profile(axes, label, palette)
            unit = "runs" if self.has_several_runs else "episodes"
            axes.set(xlabel=f"{self.measure} τ", ylabel=f"share of {unit} above τ", ylim=(-0.02, 1.02))
            axes.margins(x=0.01)
            shared_legend(axes)
        return {"Performance profile" + ", with 95% bands" * self.has_several_runs: folder / "profile.png"}

    def _draw_profile(self, axes: Any, label: str, palette: Palette) -> None:
        if self.has_several_runs:
            scores = self.found.runs(label)
            low, high = self.found.profile_band(label)
            axes.fill_between(self.found.thresholds, low, high, color=palette.colour(label), alpha=0.12, linewidth=0)
        else:
            scores = self.found.scores[label]
        ordered = np.sort(scores, axis=None)
        start, end = min(self.found.thresholds[0], ordered[0]), max(self.found.thresholds[-1], ordered[-1])
        shares = [*np.linspace(1, 0, len(ordered) + 1), 0]
        axes.step([start, *ordered, end], shares, where="post", gid=self.marked[label], **palette.style(label))


def _columns(name: str, estimate: Estimate) -> dict[str, float | None]:
    return {key: None if each is None or math.isnan(each) else each for key, each in columns(name, estimate).items()}
