"""Sentences that every report shares."""

import textwrap
import warnings
from collections.abc import Iterable, Sequence

from baselines.reporting import tables
from delay_gym.settings.traces import LatencyTrace

PRIVILEGED = (
    "* Had privileged information, in training or in play: true states or parameters that no observation holds."
)
REPEATED = "† Made no plan: one action filled each of its chunks."
_ENOUGH_EPISODES = 10


def wrapped(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, tables.WIDTH, break_on_hyphens=False) for line in lines)


def warn_of(lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(line.removeprefix("warning: "), stacklevel=3)


def about_one_seed(labels: Sequence[str]) -> str:
    single = " and of ".join(labels)
    return f" With one training seed, this is about this one model of {single}, not its algorithm." * bool(single)


def about_few_episodes(episodes: int) -> str:
    """Return a caveat where a bootstrap's 95% interval would cover the truth less than 90% of the time."""
    return f" With fewer than {_ENOUGH_EPISODES} episodes, the intervals are too narrow." * (
        episodes < _ENOUGH_EPISODES
    )


def about_log(log: LatencyTrace) -> str:
    return f"Latency log: {log.summary}. Replayed {'by the clock' if len(log.times) else 'one entry per command'}."
