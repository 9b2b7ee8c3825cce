"""What one policy, with one training seed, did on a set of episodes."""

import base64
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.controllers.law import Options
from baselines.policies.players import Player
from baselines.tasks.rollout import Flags
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

# The arrays that a `Result` shares with an `Evaluation`.
PER_EPISODE = ("cost", "rmse", "returns", "diverged", "overshoot", "settling_time", "iae", "travel", "stale", "jump")
_MOST_POINTS = 1000
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class TimeSeries:
    """One episode. But for the time, each has a row per tracked output or per input."""

    time: Array
    outputs: Array
    references: Array
    commands: Array

    @classmethod
    def of(cls, player: Player, seed: int) -> "TimeSeries":
        output = player.settings.plant.output
        stride = math.ceil(min(player.settings.steps, _MOST_STEPS) / _MOST_POINTS)
        rows = []

        def record(simulator: Simulator) -> bool:
            now = simulator.now
            if now.step[0] % stride == 0 or now.terminated[0]:
                wanted = output @ now.target[:, 0]
                command = simulator.charged_command()[:, 0].copy()
                rows.append((now.time.item(), wanted + output @ now.error[:, 0], wanted, command))
            return bool(now.step[0] >= _MOST_STEPS)

        player.show(seed, record)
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
    stochastic: bool = False
    # How it had it easier than the task allows, each to follow its label in a sentence.
    advantages: tuple[str, ...] = ()
    # Whether its training was found stored, finished or not.
    resumed: bool = False
    iae: Array | None = None
    travel: Array | None = None
    stable: bool | None = None
    # With chunks. `every` is the periods from one decision to the next.
    stale: Array | None = None
    jump: Array | None = None
    every: int | None = None
    repeats: bool = False
    # The system delay that it assumes, and the least and the greatest true one at which its loop is stable.
    tolerated: tuple[float, float, float] | None = None
    # Whether it acts on the reference's future, which its present values do not tell. None if it is shown that
    # future, and we cannot tell.
    uses_preview: bool | None = False
    # `Scores.path` as text, which takes a quarter of the room that JSON's numbers would.
    packed_path: str = ""

    @staticmethod
    def packed(path: Array) -> str:
        return base64.b64encode(path.astype("<f4").tobytes()).decode()

    def path(self, rows: int) -> Array:
        return np.frombuffer(base64.b64decode(self.packed_path), "<f4").reshape(len(self.cost), -1, rows)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Result":
        fields = {field.name: record[field.name] for field in dataclasses.fields(cls) if field.name in record}
        for name in PER_EPISODE:
            if fields.get(name) is not None:
                fields[name] = np.array(fields[name], bool if name == "diverged" else float)
        fields["trace"] = TimeSeries(**{name: np.array(rows, float) for name, rows in record["trace"].items()})
        fields |= {name: tuple(fields.get(name, ())) for name in ("warnings", "advantages")}
        if fields.get("tolerated"):
            fields["tolerated"] = tuple(map(float, fields["tolerated"]))
        return cls(**fields)
