"""A comparison as text, as a notebook's output and as a page. Each measure is a subclass, which finds the words."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from baselines.reporting import given, latex, page, plots, tables, text
from baselines.reporting.aggregate_view import AggregateView
from baselines.reporting.figures import Palette
from baselines.reporting.learning_plot import draw_learning
from baselines.reporting.page import Remarks, Section
from baselines.scoring.aggregates import Aggregates
from baselines.scoring.curves import Curve, curves
from baselines.scoring.standings import Measured, Point, Ranking
from baselines.storage.files import write_whole
from baselines.tasks.task import Task

World = TypeVar("World", bound=Task)


@dataclass(frozen=True)
class Report(ABC, Generic[World, Measured]):
    """`rankings` lacks the `points` at which every policy failed."""

    task: World
    points: Sequence[Point]
    rankings: Sequence[Ranking[Measured]]
    palette: Palette
    who_failed: str = ""
    # With several environments, the task in each by its id.
    worlds: Mapping[str, World] = field(default_factory=dict)

    # The title and the file of the main picture.
    picture: ClassVar[tuple[str, str]]
    # The name of what is aggregated over the points, and its definition if the legend has none.
    aggregated: ClassVar[tuple[str, str]]

    @abstractmethod
    def ranked_verdict(self) -> str:
        """Return the verdict among the policies that have results."""

    def verdict(self) -> str:
        return self.who_failed + self.ranked_verdict() + given.about_access(self.rankings)

    @abstractmethod
    def sections(self, is_narrow: bool = False) -> list[Section]:
        """Return the tables. `is_narrow` is for a terminal."""

    @abstractmethod
    def legend(self) -> list[str]:
        """Return what the columns mean, and what else there is to say of the task."""

    @abstractmethod
    def quantities(self, along_curve: bool) -> list[plots.Quantity]:
        """Return what the panels of the main picture show."""

    @abstractmethod
    def settings(self) -> dict[str, object]:
        """Return the settings that the page lists."""

    @abstractmethod
    def headline(self, row: Measured) -> dict[str, str]:
        """Return a policy's cells in a paper's table by their headers, with what it is ranked by first."""

    @abstractmethod
    def caption(self) -> str:
        """Return what the cells of the `headline` mean."""

    def in_view(self) -> list[str]:
        """Return the labels of the policies whose profiles are drawn."""
        return self.palette.labels

    def heading(self) -> list[str]:
        """Return what stands above the verdict."""
        return []

    def further_pictures(self, folder: Path) -> dict[str, Path]:
        """Draw what only this measure has, and return the files by their titles."""
        return {}

    def findings(self) -> dict[str, object]:
        """Return what only this measure finds, by the name of the comparison's attribute."""
        return {}

    @property
    def rows(self) -> list[Measured]:
        return [row for each in self.rankings for row in each.standings]

    @property
    def tasks(self) -> list[World]:
        return list(self.worlds.values()) or [self.task]

    @property
    def period(self) -> float | None:
        """The seconds of a step, if they are known and the same in all environments."""
        periods = {each.period for each in self.tasks}
        return periods.pop() if len(periods) == 1 else None

    @property
    def varied(self) -> list[str]:
        """The settings that are varied, with the one that a plot should have across first."""
        return list(self.points[0])

    @cached_property
    def curves(self) -> list[Curve[Measured]]:
        return curves(self.points, self.rankings, self.varied, self.period)

    @cached_property
    def over_all(self) -> AggregateView:
        marks = {row.label: tables.marked(row) for row in self.rows}
        return AggregateView(Aggregates.of(self.rankings), marks, *self.aggregated)

    def as_text(self) -> str:
        parts = [text.wrapped(self.heading()), text.wrapped([self.verdict()])]
        if self.who_failed:
            parts.reverse()
        knowledge = self._given() if given.involves_wrong_model(self.rankings) else []
        for each in self._overview() + self.sections(is_narrow=True) + knowledge:
            parts.append(
                text.wrapped(filter(None, [each.title, each.verdict * (each.verdict != self.ranked_verdict())]))
            )
            table = tables.as_text(each.table, each.keys)
            parts.append("\n".join(filter(None, [table, text.wrapped(each.notes)])))
        return "\n\n".join(filter(None, [*parts, text.wrapped(self.legend())]))

    def fragment(self, remarks: Remarks) -> str:
        """Return the report without its pictures, as HTML for a notebook."""
        return "\n".join([self._top(remarks), self._tables(details=False)])

    def write(self, folder: Path, remarks: Remarks, request: Mapping[str, object]) -> None:
        """Write report.html, and beside it its pictures and what a paper needs."""
        shown = page.titled_pictures(self._draw(folder))
        ranked = [self._tables(details=True)]
        body = [self._top(remarks), *(ranked + shown if len(self.points) == 1 else shown + ranked)]
        body += [*map(page.section, self.over_all.sections())] or [
            page.paragraphs([self.over_all.definition, *self.over_all.left_out])
        ]
        body += page.titled_pictures(self.over_all.write(folder, self.palette, self.in_view()))
        write_whole(folder / "table.tex", latex.as_latex([self._for_paper(), *self.over_all.sections()]))
        settings = self.settings() | {name.partition(".")[0]: "varied" for name in self.varied}
        if "scenario" in self.varied:
            settings["scenario"] = "varied, and overrides these"
        page.write_page(folder / "report.html", body, settings, request)

    def _overview(self) -> list[Section]:
        """Return, for several environments, the table with a line for each point and a column for each policy."""
        if not self.worlds:
            return []
        table = self._by_point(lambda row: tables.with_error(row.score.value, row.standard_error))
        note = "Means ± their standard errors: over training seeds, or for a single policy over episodes."
        return [Section(table, notes=[note], keys=len(self.points[0]))]

    def _by_point(self, cell: Callable[[Measured], str]) -> tables.Table:
        table = [[*self.points[0], *(self.over_all.marked.get(label, label) for label in self.palette.labels)]]
        for ranking in self.rankings:
            cells = {row.label: cell(row) for row in ranking.standings}
            table.append([*map(str, ranking.point.values()), *(cells.get(each, "-") for each in self.palette.labels)])
        return table

    def about_varied_log(self) -> list[str]:
        varied = {key for each in self.rankings for key in each.point if key.startswith("latency_trace")}
        said = f"Those figures are of the log as given, before the sweep sets {', '.join(sorted(varied))}."
        return [said] if varied and self.task.latency_log else []

    def _for_paper(self) -> Section:
        rows = self.rows
        headers = list(self.headline(rows[0]))
        seeds = " and training seeds" * any(row.seeds > 1 for row in rows)
        notes = [
            self.caption(),
            f"Brackets, where results vary: 95% intervals over {rows[0].episodes} episodes{seeds}.",
            *[text.PRIVILEGED] * any(row.first.privileged for row in rows),
            *[text.REPEATED] * any(row.first.repeats for row in rows),
            self.who_failed,
            given.about_access(self.rankings, switch=None),
        ]
        if len(self.points) > 1:
            table = self._by_point(lambda row: self.headline(row)[headers[0]])
        else:
            table = [["policy", *headers], *([tables.marked(row), *self.headline(row).values()] for row in rows)]
        return Section(table, f"Mean {headers[0]}.", notes=notes, keys=len(self.points[0]) if self.points[1:] else 1)

    def _given(self) -> list[Section]:
        table = given.given_table(self.rankings, has_charges=any(row.first.sample_period for row in self.rows))
        return [Section(table, given.GIVEN_TITLE, notes=given.given_notes(self.rankings), keys=1)]

    def _top(self, remarks: Remarks) -> str:
        verdict = page.paragraphs([self.verdict()], "verdict")
        return page.paragraphs(self.heading(), "task") + verdict + page.listed_remarks(remarks)

    def _tables(self, details: bool) -> str:
        sections = self._overview() + self.sections() + self._given()
        return "".join(page.section(each, details) for each in sections) + page.paragraphs(self.legend())

    def _draw(self, folder: Path) -> dict[str, Path]:
        title, name = self.picture
        if self.curves and len(self.points) > 1:
            plots.plot_curves(
                folder / name, self.curves, self.quantities(along_curve=True), self.palette, not self.worlds
            )
        else:
            plots.plot_rankings(
                folder / name, self.rankings, self.quantities(along_curve=False), self.palette, not self.worlds
            )
        pictures = {title: folder / name}
        pictures |= draw_learning(folder, self.rankings, self.task.curve_measure, self.palette)
        pictures |= self.further_pictures(folder)
        if log := self.task.latency_log:
            plots.plot_log(folder / "latency.png", log)
            pictures["The latency log"] = folder / "latency.png"
        return pictures
