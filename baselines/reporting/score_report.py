"""The report of our own environments, which ranks by score."""

from pathlib import Path

from baselines.reporting import score_tables, score_words
from baselines.reporting.episode_plot import plot_episode
from baselines.reporting.page import Section
from baselines.reporting.plots import Level, Quantity, plot_sensitivity
from baselines.reporting.report import Report
from baselines.reporting.tables import estimate, point_title, unless_certain
from baselines.reporting.task_line import task_line
from baselines.scoring.by_score import ByScore
from baselines.scoring.standings import Ranking
from baselines.scoring.statistics import Estimate
from baselines.tasks.plant_task import PlantTask

_OF_CHUNKS = {"stale": "share of time without a fresh entry", "jump": "mean jump between chunks"}


class ScoreReport(Report[PlantTask, ByScore]):
    picture = "Score and cost", "costs.png"
    aggregated = "score", ""

    def heading(self) -> list[str]:
        if self.worlds:
            return [f"Tasks: {', '.join(self.worlds)}."]
        return [task_line(self.task.settings(), {name.partition(".")[0] for name in self.varied})]

    def ranked_verdict(self) -> str:
        return score_words.overall_verdict(self.rankings)

    def sections(self, is_narrow: bool = False) -> list[Section]:
        return [section_of(each, not is_narrow or len(self.rankings) == 1, is_narrow) for each in self.rankings]

    def legend(self) -> list[str]:
        return [
            *score_words.legend(self.rankings, self.task),
            *(line for task in self.tasks for line in score_words.about_task(task)),
            *self.about_varied_log(),
        ]

    def headline(self, row: ByScore) -> dict[str, str]:
        score = "unstable" if row.entry.is_unstable else estimate(unless_certain(row.score), ".3f")
        return {"score": score, "cost": estimate(unless_certain(row.cost))}

    def caption(self) -> str:
        against = " or ".join(dict.fromkeys(row.against for row in self.rows))
        return f"An episode's score is min(1, {against} / cost), and 0 if it diverged. An unstable loop scores 0."

    def in_view(self) -> list[str]:
        return [row.label for each in self.rankings for row in score_tables.first_look(each)]

    def settings(self) -> dict[str, object]:
        task = self.task
        if self.worlds:
            return {key: value for key, value in task.given.items() if key != "plant"}
        settings = task.settings()
        every = settings.compact() | ({"computation_delay": task.hardware.to_dict()} if task.hardware else {})
        # Of the two limits, only one is in force.
        if "command_range" not in self.varied:
            del every["max_command" if settings.command_range and "max_command" not in self.varied else "command_range"]
        return every

    def quantities(self, along_curve: bool) -> list[Quantity]:
        label = "score, with 95% interval" + " (higher is better)" * (not along_curve)
        score = Quantity(label, lambda row: row.score, limits=(0, 1.02 if along_curve else 1))
        cost = Quantity("mean cost, with 95% interval", lambda row: row.cost, is_logarithmic=True, common_level=_least)
        has_chunks = along_curve and any(row.first.every for row in self.rows)
        return [score, cost, *(_mean_of(name, words) for name, words in _OF_CHUNKS.items() if has_chunks)]

    def further_pictures(self, folder: Path) -> dict[str, Path]:
        if len(self.rankings) > 1:
            return {}
        truth = self.task.changed(**self.rankings[0].point).settings().true_model
        plot_episode(folder / "tracking.png", self.rankings[0], self.palette, truth)
        pictures = {f"The episode with seed {self.rows[0].first.per_episode['seed'][0]}": folder / "tracking.png"}
        if loops := [row for row in score_tables.first_look(self.rankings[0]) if row.first.sensitivity]:
            plot_sensitivity(folder / "sensitivity.png", loops, self.palette)
            pictures["Sensitivity"] = folder / "sensitivity.png"
        return pictures


def section_of(ranking: Ranking[ByScore], with_gists: bool = True, is_narrow: bool = False) -> Section:
    details = {"Every row, with more columns": score_tables.full_table(ranking)}
    if options := [[row.label, point_title(row.options)] for row in ranking.standings if row.options]:
        details["Options and tuned gains"] = [["policy", "options"], *options]
    table = score_tables.ranked_table(ranking, with_gists, is_narrow)
    return Section(
        table, point_title(ranking.point), score_words.verdict(ranking), score_tables.folded(ranking), details=details
    )


def _least(ranking: Ranking[ByScore]) -> Level:
    means = [
        float(row.yardstick.costs.mean()) for row in ranking.standings if row.ratio and row.yardstick.costs is not None
    ]
    return (ranking.standings[0].against, min(means)) if means else None


def _mean_of(name: str, label: str) -> Quantity:
    return Quantity(label, lambda row: None if (mean := row.mean(name)) is None else Estimate(mean, mean, mean))
