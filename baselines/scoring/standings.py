"""Ranks the policies at one point of a comparison, and finds the verdict."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.controllers.law import Options
from baselines.scoring.results import Result
from baselines.scoring.statistics import TAIL, Estimate, columns, interval, share_interval
from baselines.yardsticks.yardstick import BEST_HERE, BEST_KNOWN, Yardstick
from delay_gym.values import Array

# Settings that a sweep varies.
Point = Mapping[str, object]
# Costs that agree this closely in every episode cannot be told apart.
_SAME = 1e-3
_FURTHER = ("overshoot", "settling_time", "iae", "travel", "stale", "jump")


@dataclass(frozen=True)
class Entry:
    """A policy's results, one for each training seed, and the yardstick at its sample period."""

    label: str
    kind: str
    is_controller: bool
    training_seeds: list[int | None]
    results: list[Result]
    yardstick: Yardstick
    # What it is, in a few words. None for a user's policy.
    gist: str | None = None

    @property
    def is_unstable(self) -> bool:
        return any(result.stable is False for result in self.results)

    def table(self, name: str) -> Array:
        """(training seeds, episodes)."""
        return np.array([getattr(result, name) for result in self.results], float)


@dataclass(frozen=True)
class Standing:
    entry: Entry
    scores: Array
    score: Estimate
    cost: Estimate
    ratio: Estimate | None
    diverged: Estimate
    # Paired, from the best controller.
    score_difference: Estimate | None
    difference: Estimate | None
    # The label of a better-placed policy that it cannot be told from.
    same_as: str | None

    @property
    def label(self) -> str:
        return self.entry.label

    @property
    def is_users(self) -> bool:
        return self.entry.gist is None

    @property
    def first(self) -> Result:
        return self.entry.results[0]

    @property
    def seeds(self) -> int:
        return len(self.entry.results)

    @property
    def options(self) -> Options:
        return self.first.options

    @property
    def median_ratio(self) -> float:
        least = self.entry.yardstick.costs
        assert least is not None
        return float(np.median(self.entry.table("cost") / np.maximum(least, 1e-300)))

    def mean(self, name: str) -> float | None:
        return None if getattr(self.first, name) is None else float(self.entry.table(name).mean())

    @property
    def delay_tolerance(self) -> float | None:
        """The least share by which the true system delay must differ from the assumed one to make it unstable."""
        if self.first.tolerated is None or not self.first.tolerated[0]:
            return None
        assumed, low, high = self.first.tolerated
        return min(high / assumed - 1, 1 - low / assumed if low else math.inf)

    def median(self, name: str) -> float | None:
        """Of an even number, the greater of the middle two, since either may be inf."""
        if getattr(self.first, name) is None:
            return None
        return float(np.quantile(self.entry.table(name), 0.5, method="higher" if name == "settling_time" else "linear"))


@dataclass(frozen=True)
class Verdict:
    """The best agent against the best controller, or else the first against the second.

    `lead` is the winner's score less the rival's. Its interval allows for picking each as the best of several.
    """

    winner: Standing
    rival: Standing | None
    lead: Estimate | None

    @property
    def is_clear(self) -> bool:
        return self.lead is not None and self.lead.low > 0

    @property
    def is_between_sides(self) -> bool:
        """Whether it sets an agent against a controller."""
        return self.rival is not None and self.rival.entry.is_controller != self.winner.entry.is_controller


@dataclass(frozen=True)
class Ranking:
    point: Point
    episodes: range
    yardstick: str
    standings: list[Standing]
    best_controller: str | None
    verdict: Verdict

    @property
    def distinct(self) -> list[Standing]:
        return [each for each in self.standings if each.same_as is None]


def episode_scores(entry: Entry, least: Array) -> Array:
    """min(1, yardstick / cost), and 0 for an episode that diverged, or if the loop is unstable."""
    cost = entry.table("cost")
    if entry.is_unstable:
        return np.zeros_like(cost)
    return np.where(cost > least, least / np.where(cost > 0, cost, 1.0), 1.0) * (1 - entry.table("diverged"))


def rank(point: Point, episodes: range, entries: Sequence[Entry]) -> Ranking:
    measured = [entry.yardstick for entry in entries if entry.yardstick.costs is not None]
    # A policy that samples more slowly must not get an easier yardstick.
    least = np.min([each.costs for each in measured] or np.vstack([entry.table("cost") for entry in entries]), axis=0)  # type: ignore[arg-type]
    scores = {entry.label: episode_scores(entry, least) for entry in entries}
    same_as: dict[str, str] = {}
    for index, entry in enumerate(entries):
        earlier = (other for other in entries[:index] if other.label not in same_as)
        if twin := next((other for other in earlier if _alike(entry, other)), None):
            same_as[entry.label] = twin.label
    by_label = {entry.label: entry for entry in entries}

    def place(entry: Entry) -> tuple[bool, float, float, bool]:
        head = by_label[same_as.get(entry.label, entry.label)]
        return head.is_unstable, -scores[head.label].mean(), head.table("cost").mean(), head is not entry

    ranked = sorted(entries, key=place)
    rival = next((entry for entry in ranked if entry.is_controller), None)

    def standing(entry: Entry) -> Standing:
        cost = entry.table("cost")
        own = entry.yardstick.costs
        other = None if rival is entry else rival
        # An optimum of 0, for a plant that starts on a reference at rest, gives no ratio.
        has_ratio = own is not None and own.mean() > 1e-14 * cost.mean() and cost.any()
        return Standing(
            entry=entry,
            scores=scores[entry.label],
            score=interval(scores[entry.label]).within(0.0, 1.0),
            cost=interval(cost).within(0.0),
            ratio=interval(cost, own).within(0.0) if has_ratio else None,
            diverged=share_interval(entry.table("diverged")),
            score_difference=interval(scores[entry.label] - scores[other.label]) if other else None,
            difference=interval(cost - other.table("cost")) if other else None,
            same_as=same_as.get(entry.label),
        )

    standings = list(map(standing, ranked))
    name = measured[0].name if measured else BEST_HERE
    verdict = _verdict([each for each in standings if not each.same_as])
    return Ranking(point, episodes, name, standings, rival.label if rival else None, verdict)


def _alike(entry: Entry, other: Entry) -> bool:
    same_delay = entry.results[0].computation_delay == other.results[0].computation_delay
    comparable = entry.is_controller and other.is_controller and same_delay and entry.is_unstable == other.is_unstable
    return comparable and np.allclose(entry.table("cost"), other.table("cost"), rtol=_SAME, atol=0)


def _verdict(distinct: list[Standing]) -> Verdict:
    winner, *others = distinct
    if not others:
        return Verdict(winner, None, None)
    opponents = [each for each in others if each.entry.is_controller != winner.entry.is_controller]
    rival = (opponents or others)[0]
    # Any of its side could have come first by luck (Bonferroni).
    lead = paired_lead(winner.scores, rival.scores, len(distinct) - len(opponents), max(len(opponents), 1))
    return Verdict(winner, rival, lead)


def paired_lead(first: Array, second: Array, first_of: int = 1, second_of: int = 1) -> Estimate:
    """Of scores, which lie between 0 and 1."""
    return paired_difference(first, second, first_of, second_of).within(-1.0, 1.0)


def paired_difference(first: Array, second: Array, first_of: int = 1, second_of: int = 1) -> Estimate:
    """On common episodes. The training seeds of two policies have nothing in common."""
    tails = TAIL / first_of, TAIL / second_of
    lead = interval(first - second.mean(axis=0), tails=tails)
    # Picking the first does not make the second's seeds luckier.
    own = interval(-second.mean(axis=1, keepdims=True), tails=(TAIL, tails[1]))
    below = float(np.hypot(lead.value - lead.low, own.value - own.low))
    above = float(np.hypot(lead.high - lead.value, own.high - own.value))
    return Estimate(lead.value, lead.value - below, lead.value + above)


def summary_row(ranking: Ranking, standing: Standing) -> dict[str, object]:
    """A row of summary.csv, without the varied settings."""
    entry = standing.entry
    first = standing.first
    yardstick = entry.yardstick
    mean = None if yardstick.costs is None else float(yardstick.costs.mean())
    steps = {name: standing.median(name) for name in ("overshoot", "settling_time") if getattr(first, name) is not None}
    chunks = {"every": first.every, "repeats": first.repeats} | {
        name: standing.mean(name) for name in ("stale", "jump")
    }
    return {
        "policy": entry.label,
        "kind": entry.kind,
        "training_seeds": None if entry.training_seeds[0] is None else standing.seeds,
        "episodes": len(ranking.episodes),
        "computation_delay": first.computation_delay,
        "sample_period": first.sample_period,
        **columns("cost", standing.cost),
        "median_cost": standing.median("cost"),
        "worst_seed_cost": float(entry.table("cost").mean(axis=1).max()),
        "optimal_cost": None if yardstick.name == BEST_KNOWN else mean,
        "clairvoyant": yardstick.clairvoyant,
        **columns("ratio", standing.ratio),
        "best_controller": ranking.best_controller,
        **columns("difference", standing.difference),
        "rmse": float(entry.table("rmse").mean()),
        "diverged": standing.diverged.value,
        "training_seconds": max(result.training_seconds or 0 for result in entry.results) or None,
        "options": first.options,
        **columns("score", standing.score),
        **columns("score_difference", standing.score_difference),
        **columns("diverged", standing.diverged),
        "yardstick": ranking.yardstick,
        "yardstick_cost": mean,
        "operations": first.operations,
        "training_steps": first.training_steps,
        "privileged": first.privileged,
        "stochastic": any(result.stochastic for result in entry.results),
        **steps,
        "stable": first.stable,
        "iae": standing.mean("iae"),
        "travel": standing.mean("travel"),
        "return": standing.mean("returns"),
        "tolerated_delay_low": first.tolerated and first.tolerated[1],
        "tolerated_delay_high": first.tolerated and first.tolerated[2],
        "uses_preview": first.uses_preview,
        **(chunks if first.every else {}),
    }


def episode_rows(ranking: Ranking, standing: Standing) -> Iterator[dict[str, object]]:
    """Rows of results.csv, without the policy and the varied settings."""
    entry = standing.entry
    costs = entry.yardstick.costs
    for training_seed, result, scores in zip(entry.training_seeds, entry.results, standing.scores, strict=True):
        more = [name for name in _FURTHER if getattr(result, name) is not None]
        for index, seed in enumerate(ranking.episodes):
            least = None if costs is None else costs[index]
            yield {
                "training_seed": training_seed,
                "seed": seed,
                "computation_delay": result.computation_delay,
                "sample_period": result.sample_period,
                "cost": result.cost[index],
                "optimal_cost": None if entry.yardstick.name == BEST_KNOWN else least,
                "rmse": result.rmse[index],
                "return": result.returns[index],
                "diverged": result.diverged[index],
                "score": scores[index],
                "yardstick_cost": least,
                **{name: getattr(result, name)[index] for name in more},
            }
