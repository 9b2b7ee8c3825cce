"""What a report says about its task, beside the results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from baselines.reporting.figures import Palette
from baselines.reporting.task_line import task_line
from baselines.tasks.task import Task
from delay_gym.settings.traces import LatencyTrace


@dataclass(frozen=True)
class Context:
    env_id: str
    task: str  # the plant, the delay and the period, in a line
    by_outputs: bool
    # Every setting, the plant's own defaults included, but for those that a sweep varies.
    settings: Mapping[str, object]
    request: Mapping[str, object]
    log: LatencyTrace | None
    operation_time: float
    palette: Palette
    depends_on_time: bool = False
    # Whether a step comes at the same time in every episode. A preview shows it only one delay ahead.
    has_fixed_surprise: bool = False

    @classmethod
    def of(cls, task: Task, request: Mapping[str, object], labels: Sequence[str], varied: Sequence[str]) -> "Context":
        settings = task.settings()
        every = settings.compact() | ({"computation_delay": task.hardware.to_dict()} if task.hardware else {})
        # Of the two limits, only one is in force.
        if "command_range" not in varied:
            del every["max_command" if settings.command_range and "max_command" not in varied else "command_range"]
        every |= {name.partition(".")[0]: "varied" for name in varied}
        if "scenario" in varied:
            every["scenario"] = "varied, and overrides these"
        # A scenario's own trace is no log of the user's.
        log = settings.latency_trace if "latency_trace" in task.given else None
        step = every["reference"] if isinstance(every["reference"], Mapping) else {}
        starts = step.get("start"), settings.disturbance.start
        return cls(
            task.env_id,
            task_line(settings, {name.partition(".")[0] for name in varied}),
            settings.by_outputs,
            every,
            request,
            log,
            task.operation_time,
            Palette(labels),
            task.plant.may_depend_on_time,
            any(isinstance(start, float) and start > 0 for start in starts),
        )
