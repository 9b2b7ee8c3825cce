"""The frozen benchmark. A released version never changes: a change is a new version."""

from collections.abc import Mapping
from dataclasses import dataclass

from baselines.scoring.task import DEFAULT_ENV, Task

VERSION = 1
EPISODES = range(1_000_000, 1_000_300)
QUICK_EPISODES = EPISODES[:20]
QUICK_TIMESTEPS = 20_000
LEAST_SEEDS = 3


@dataclass(frozen=True)
class SuiteTask:
    env: str
    settings: Mapping[str, object]
    # The controller with the best score on validation episodes.
    opponent: str

    @property
    def task(self) -> Task:
        return Task(self.env, self.settings)


TASKS = {
    "nominal": SuiteTask(DEFAULT_ENV, {"scenario": "nominal"}, "mpc"),
    "long-delay": SuiteTask(DEFAULT_ENV, {"scenario": "long-delay"}, "mpc"),
    "saturated": SuiteTask(DEFAULT_ENV, {"scenario": "saturated"}, "mpc"),
    "wireless": SuiteTask(DEFAULT_ENV, {"scenario": "wireless"}, "markov"),
    "uncertain": SuiteTask(DEFAULT_ENV, {"scenario": "uncertain"}, "adaptive"),
    "pendulum": SuiteTask("DelayedPendulum-v0", {}, "mpc"),
    "quadrotor": SuiteTask("DelayedQuadrotor-v0", {}, "mpc"),
}
