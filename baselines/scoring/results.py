"""What one policy, with one training seed, did on a set of episodes."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.controllers.base import Options
from baselines.scoring.players import Player
from baselines.scoring.rollout import Flags
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

_MOST_TRACE_POINTS, _MOST_TRACE_STEPS = 1000, 20_000


@dataclass(frozen=True)
class TimeSeries:
    """One episode. But for the time, each has a row per tracked output or per input."""

    time: Array
    outputs: Array
    references: Array
    commands: Array

    @classmethod
    def of(cls, player: Player, seed: int) -> "TimeSeries":
        settings, rows = player.settings, []
        plant, stride = settings.plant, math.ceil(min(settings.steps, _MOST_TRACE_STEPS) / _MOST_TRACE_POINTS)

        def note(simulator: Simulator) -> bool:
            now = simulator.now
            if now.step[0] % stride == 0 or now.terminated[0]:
                wanted = plant.output @ now.target[:, 0]
                rows.append(
                    (now.time.item(), wanted + plant.output @ now.error[:, 0], wanted, simulator.command()[:, 0].copy())
                )
            return bool(now.step[0] >= _MOST_TRACE_STEPS)

        player.show(seed, note)
        return cls(*(np.array(part).T for part in zip(*rows, strict=True)))


@dataclass(frozen=True)
class Result:
    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags
    overshoot: Array | None
    settling_time: Array | None
    computation_delay: float
    sample_period: float
    operations: int | None
    options: Options
    trace: TimeSeries
    # Whether its training, or the policy itself, saw true values that no observation of the task holds.
    privileged: bool = False
    training_steps: int | None = None
    training_seconds: float | None = None
    as_trained: bool = False
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Result":
        fields = {field.name: record[field.name] for field in dataclasses.fields(cls)}
        for name in ("cost", "rmse", "returns", "overshoot", "settling_time"):
            fields[name] = None if fields[name] is None else np.array(fields[name], float)
        trace = TimeSeries(**{name: np.array(rows, float) for name, rows in record["trace"].items()})
        fields.update(diverged=np.array(record["diverged"], bool), trace=trace, warnings=tuple(record["warnings"]))
        return cls(**fields)
