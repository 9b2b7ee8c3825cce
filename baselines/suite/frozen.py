"""The frozen benchmarks. A released version keeps its tasks, episodes and yardsticks: a change is a new version."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from baselines.storage.files import plain
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from delay_gym import values

EPISODES = 300
QUICK_EPISODES = 20
QUICK_TIMESTEPS = 20_000
LEAST_SEEDS = 3
_OWN_PLANT = "DelayedPlant-v2"


@dataclass(frozen=True)
class SuiteTask:
    env: str
    settings: Mapping[str, Any]
    # The controller with the best score on validation episodes, and its options. It is designed on the truth, on which
    # the learners train.
    opponent: str
    options: Mapping[str, Any] = field(default_factory=dict)
    # The episodes that the search for those played.
    tuning_episodes: int = 0
    # Whether its yardstick is only ever the shipped one, because a single search would end in a local minimum.
    has_fixed_yardstick: bool = False

    @property
    def task(self) -> PlantTask:
        return PlantTask(self.env, self.settings)


@dataclass(frozen=True)
class Suite:
    version: int
    first_seed: int
    tasks: Mapping[str, SuiteTask]

    def episodes(self, quick: bool = False) -> range:
        return range(self.first_seed, self.first_seed + (QUICK_EPISODES if quick else EPISODES))

    def definition(self, task: str) -> dict[str, Any]:
        """Return all that is frozen of a task and its opponent, as it is stored with their results."""
        return plain(asdict(self.tasks[task]) | {"first_seed": self.first_seed})

    def is_task(self, task: str, definitions: Mapping[str, Mapping[str, Any]]) -> bool:
        """Return whether these stored definitions hold the task as it is, whoever its opponent was."""
        now = self.definition(task)
        return all(definitions.get(task, {}).get(key) == now[key] for key in ("env", "settings", "first_seed"))


def _column(gains: list[list[float]], lags: list[list[float]], dead_time: list[list[float]]) -> dict[str, object]:
    return {
        "num": [[[gain] for gain in row] for row in gains],
        "den": [[[lag, 1] for lag in row] for row in lags],
        "dead_time": dead_time,
    }


_COLUMN = {
    "plant": _column([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]),
    "nominal": {"plant": _column([[11, -20], [7.5, -17]], [[20, 18], [13, 12]], [[1.5, 2.5], [6, 3.5]])},
    "sample_period": 0.5,
    "system_delay": 0,
    "computation_delay": 0,
    "actuator_rate": "inf",
    "duration": 100,
    "max_command": 0.5,
    "gain": (0.8, 1.2),
    "measurement_noise": 0.01,
    "reference": {"kind": "step", "initial": 0, "final": {"per_output": [1, 0]}, "start": 0},
    "disturbance": {"kind": "step", "size": (-0.05, 0.05), "start": (40, 60)},
    "max_error": 10,
}
_FRICTION = {
    "plant": "baselines.comparison.suite_plants:CART",
    "parameters": {"dry": (0.0, 1.2), "viscous": (0.0, 1.0)},
    "scored_by": "states",
    "measurement_noise": 0.005,
}
_SWING_UP = {
    "plant": "baselines.comparison.suite_plants:SWING",
    "sensor": "states",
    "scored_by": "states",
    "reference": {"kind": "constant", "value": 0},
    "sample_period": 0.05,
    "system_delay": 0.06,
    "computation_delay": 0.005,
    "actuator_rate": 15,
    "duration": 8,
    "max_command": 4,
    "max_error": None,
}
_SLOW = {"computation_delay": 0.4, "chunk": {"length": 12, "every": 4}, "disturbance": {"std": 0.1}}

V1 = Suite(
    version=1,
    first_seed=1_000_000,
    tasks={
        "nominal": SuiteTask(DEFAULT_ENV, {"scenario": "nominal"}, "mpc"),
        "long-delay": SuiteTask(DEFAULT_ENV, {"scenario": "long-delay"}, "mpc"),
        "saturated": SuiteTask(DEFAULT_ENV, {"scenario": "saturated"}, "mpc"),
        "wireless": SuiteTask(DEFAULT_ENV, {"scenario": "wireless"}, "markov"),
        "uncertain": SuiteTask(DEFAULT_ENV, {"scenario": "uncertain"}, "adaptive"),
        "pendulum": SuiteTask("DelayedPendulum-v0", {}, "mpc"),
        "quadrotor": SuiteTask("DelayedQuadrotor-v0", {}, "mpc"),
    },
)
V2 = Suite(
    version=2,
    first_seed=3_000_000,
    tasks={
        # Six others tie with it, to within 0.0003.
        "nominal": SuiteTask(DEFAULT_ENV, {"scenario": "nominal"}, "mpc", {}, 62_048),
        "field": SuiteTask(DEFAULT_ENV, {"scenario": "field"}, "imm", {"effort": 3.4, "damping": 0.1}, 68_356),
        "handover": SuiteTask(DEFAULT_ENV, {"scenario": "handover"}, "imm", {"effort": 0.6, "drift": 0.1}, 64_051),
        "one-sensor": SuiteTask(
            DEFAULT_ENV,
            {"scenario": "uncertain", "sensor": "outputs"},
            "adaptive",
            {"effort": 1.7, "damping": 1.7},
            273_779,
        ),
        "slow": SuiteTask(DEFAULT_ENV, _SLOW, "adaptive_mpc", {}, 75_376),
        "column": SuiteTask(_OWN_PLANT, _COLUMN, "adaptive_mpc", {}, 98_920),
        "friction": SuiteTask(_OWN_PLANT, _FRICTION, "adaptive_mpc", {}, 1720),
        "swing-up": SuiteTask(
            _OWN_PLANT, _SWING_UP, "mpc", {"first_guess": "grid", "effort": 1.76}, 2000, has_fixed_yardstick=True
        ),
    },
)
SUITES = {"v1": V1, "v2": V2}


def suite_tasks(suite: str = "v1") -> dict[str, tuple[str, dict[str, Any]]]:
    """Return the tasks of a suite, so that you can develop a method on them.

    Args:
        suite: "v1" or "v2".

    Returns:
        A dict from each task's name to the pair `(env_id, settings)` that `train` is given in the suite.

    Example:
        >>> import baselines
        >>> list(baselines.suite_tasks("v2"))
        ['nominal', 'field', 'handover', 'one-sensor', 'slow', 'column', 'friction', 'swing-up']
        >>> env_id, settings = baselines.suite_tasks("v2")["slow"]
        >>> played = baselines.evaluate("lqg", env_id, episodes=5, split="validation", **settings)
    """
    return {
        name: each.task.for_training() for name, each in SUITES[values.choice("suite", suite, SUITES)].tasks.items()
    }
