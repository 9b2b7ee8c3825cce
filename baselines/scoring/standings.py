"""Ranks the policies at one point of a comparison, by any measure, and finds the verdict."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from baselines.controllers.law import Options
from baselines.scoring.results import Result
from baselines.scoring.statistics import TAIL, Estimate, interval
from delay_gym.values import Array

# Settings that a sweep varies.
Point = Mapping[str, object]


# A lead below this may be the rounding of one law in two forms.
_TIE = 1e-3


class Style(NamedTuple):
    """How one of our own policies is drawn."""

    colour: str
    line: str = "-"


@dataclass(frozen=True)
class Entry:
    """A policy's results, one for each training seed, and what its measure holds them against."""

    label: str
    kind: str
    is_controller: bool
    training_seeds: list[int | None]
    results: list[Result]
    reference: Any
    # What it is, in a few words. None for a user's policy.
    gist: str | None = None
    # Whether none of its training seeds failed. Otherwise the rest may be only the lucky ones.
    is_complete: bool = True

    @property
    def is_unstable(self) -> bool:
        return any(result.stable is False for result in self.results)

    def has(self, name: str) -> bool:
        return name in self.results[0].per_episode

    def table(self, name: str) -> Array:
        """Return one of the results' arrays, with a row for each training seed and a column for each episode."""
        return np.array([result.per_episode[name] for result in self.results], float)


@dataclass(frozen=True)
class Standing(ABC):
    """A policy's place at one point. Each measure is a subclass, which says how episodes become `scores`."""

    entry: Entry
    # By training seed and episode. Higher is better.
    scores: Array
    # The label of a better-placed policy that it cannot be told from.
    same_as: str | None = None

    bounds: ClassVar[tuple[float, float]] = -math.inf, math.inf

    @classmethod
    @abstractmethod
    def of_all(cls, entries: Sequence[Entry]) -> list[Self]:
        """Return the standings of the entries at one point, with the best first."""

    @abstractmethod
    def summary(self, ranking: "Ranking[Any]") -> dict[str, object]:
        """Return its row of summary.csv, without the varied settings."""

    @abstractmethod
    def columns(self, seed: int) -> dict[str, Any]:
        """Return the columns of results.csv for its `seed`-th result: an entry per episode, or one value for all."""

    @classmethod
    def normalised(cls, rows: Sequence[Self]) -> dict[str, Array]:
        """Return the scores at one point by label, on a scale that all points share, or nothing if there is none."""
        return {row.label: row.scores for row in rows}

    def episode_rows(self) -> Iterator[dict[str, object]]:
        for place, (training_seed, result) in enumerate(
            zip(self.entry.training_seeds, self.entry.results, strict=True)
        ):
            columns = {"training_seed": training_seed, "seed": result.per_episode["seed"], **self.columns(place)}
            for index in range(self.episodes):
                yield {name: each[index] if isinstance(each, np.ndarray) else each for name, each in columns.items()}

    @cached_property
    def score(self) -> Estimate:
        return interval(self.scores).within(*self.bounds)

    @property
    def standard_error(self) -> float | None:
        """The standard error of the mean score: over the training seeds, or with only one over the episodes."""
        means = self.scores.mean(axis=1) if self.distinct_seeds > 1 else self.scores[0]
        return float(means.std(ddof=1)) / math.sqrt(len(means)) if len(means) > 1 else None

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
    def distinct_seeds(self) -> int:
        """How many different policies its training seeds gave."""
        return len({result.signature for result in self.entry.results})

    @property
    def raw_scores(self) -> Array:
        """The scores before an unstable loop's are set to 0."""
        return self.scores

    @property
    def training_seeds(self) -> int | None:
        """How many different ones there are, or None for a single policy that was not trained here."""
        return None if self.entry.training_seeds[0] is None else self.distinct_seeds

    @property
    def episodes(self) -> int:
        return self.scores.shape[1]

    @property
    def options(self) -> Options:
        return self.first.options

    @property
    def is_stochastic(self) -> bool:
        return any(result.stochastic for result in self.entry.results)

    def mean(self, name: str) -> float | None:
        return float(self.entry.table(name).mean()) if self.entry.has(name) else None


Measured = TypeVar("Measured", bound=Standing)


@dataclass(frozen=True)
class Verdict(Generic[Measured]):
    """The best agent against the best controller, or else the first against the second.

    `lead` is the winner's score less the rival's. Its interval allows for picking each as the best of several.
    """

    winner: Measured
    rival: Measured | None
    lead: Estimate | None
    # Whether there is no winner after all, since the rival failed a test of stability that the first could not be put
    # to. `lead` is then over the rival's raw scores.
    is_open: bool = False

    @property
    def is_clear(self) -> bool:
        return not self.is_open and self.lead is not None and self.lead.low > 0

    @property
    def is_between_sides(self) -> bool:
        """Whether it sets an agent against a controller."""
        return self.rival is not None and self.rival.entry.is_controller != self.winner.entry.is_controller


@dataclass(frozen=True)
class Ranking(Generic[Measured]):
    """The standings at one point, with the best first."""

    point: Point
    standings: list[Measured]

    @property
    def distinct(self) -> list[Measured]:
        return [each for each in self.standings if each.same_as is None]

    @property
    def best_controller(self) -> Measured | None:
        return next((each for each in self.standings if each.entry.is_controller), None)

    @cached_property
    def verdict(self) -> Verdict[Measured]:
        winner, *others = [each for each in self.distinct if each.entry.is_complete] or self.distinct
        if not others:
            return Verdict(winner, None, None)
        opponents = [each for each in others if each.entry.is_controller != winner.entry.is_controller]
        rival = (opponents or others)[0]
        span = winner.bounds[1] - winner.bounds[0]

        def lead_over(scores: Array) -> Estimate:
            # Any of its side could have come first by luck (Bonferroni).
            picked_of = 1 + len(others) - len(opponents), max(len(opponents), 1)
            return paired_difference(winner.scores, scores, *picked_of).within(-span, span)

        zeroed = [each for each in others if each.entry.is_unstable]
        if zeroed and any(result.stable is None for result in winner.entry.results):
            best = max(zeroed, key=lambda each: each.raw_scores.mean())
            if (lead := lead_over(best.raw_scores)).low <= _TIE or rival.entry.is_unstable:
                return Verdict(winner, best, lead, is_open=True)
        return Verdict(winner, rival, lead_over(rival.scores))


def paired_lead(first: Array, second: Array, first_of: int = 1, second_of: int = 1) -> Estimate:
    """Return the `paired_difference` of scores that lie between 0 and 1."""
    return paired_difference(first, second, first_of, second_of).within(-1.0, 1.0)


def paired_difference(first: Array, second: Array, first_of: int = 1, second_of: int = 1) -> Estimate:
    """Return the mean of first − second on common episodes.

    Each was picked as the best of so many. The training seeds of two policies have nothing in common.
    """
    tails = TAIL / first_of, TAIL / second_of
    lead = interval(first - second.mean(axis=0), tails=tails)
    # Picking the first does not make the second's seeds luckier.
    own = interval(-second.mean(axis=1, keepdims=True), tails=(TAIL, tails[1]))
    below = float(np.hypot(lead.value - lead.low, own.value - own.low))
    above = float(np.hypot(lead.high - lead.value, own.high - own.value))
    return Estimate(lead.value, lead.value - below, lead.value + above)
