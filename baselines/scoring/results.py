"""What one policy, with one training seed, did on a set of episodes."""

import base64
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from baselines.controllers.law import Options
from baselines.policies.fitting import changes_between
from baselines.policies.players import Player
from baselines.scoring.evaluation import evaluation_of
from baselines.stability.judging import loop_margins, tolerated_delays
from baselines.tasks.access import Knowledge
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

# A learning curve: the training steps so far, and the mean cost or return on validation episodes then.
Curve = tuple[tuple[int, float], ...]
MARGINS = ("gain_margin", "phase_margin", "peak_sensitivity")
_MOST_POINTS = 1000
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class TimeSeries:
    """One episode. But for the time, each has a row per tracked output or per input."""

    time: Array
    outputs: Array
    references: Array
    commands: Array
    # A row for each output with a range, and the rate of each command if that is limited.
    bounded: Array = field(default_factory=lambda: np.zeros(0))
    rates: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, player: Player, seed: int) -> "TimeSeries":
        output = player.settings.plant.output
        stride = math.ceil(min(player.settings.steps, _MOST_STEPS) / _MOST_POINTS)
        truth = player.settings.true_model
        rows = []
        commands = [truth.trim[:, 0]] * 2

        def record(simulator: Simulator) -> bool:
            now = simulator.now
            commands[:] = commands[1], simulator.charged_command()[:, 0].copy()
            if now.step[0] % stride == 0 or now.terminated[0]:
                wanted = output @ now.target[:, 0]
                bounded = truth.bounded_outputs.matrix @ now.state[: truth.plant.states, 0]
                rates = ((commands[1] - commands[0]) / truth.period)[np.isfinite(truth.move[:, 0])]
                rows.append((now.time.item(), wanted + output @ now.error[:, 0], wanted, commands[1], bounded, rates))
            return bool(now.step[0] >= _MOST_STEPS)

        player.show(seed, record)
        return cls(*(np.array(part).T for part in zip(*rows, strict=True)))


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a cell stores. `per_episode` has the arrays of an `Evaluation`, or of `Returns`, by their names."""

    per_episode: dict[str, Array]
    options: Options = field(default_factory=dict)
    # Whether its training, or the policy itself, saw true values that no observation of the task holds.
    privileged: bool = False
    training_steps: int | None = None
    training_seconds: float | None = None
    warnings: tuple[str, ...] = ()
    stochastic: bool = False
    # Whether it filled each chunk with one action.
    repeats: bool = False
    # The names of the wrappers that it played behind.
    wrappers: tuple[str, ...] = ()
    # How it had it easier than the task allows, each to follow its label in a sentence.
    advantages: tuple[str, ...] = ()
    # When its training was last saved, if that was found stored, finished or not.
    trained_at: str | None = None
    curve: Curve = ()
    # Equal for two results only if their policies played in exactly the same way.
    signature: str = ""
    # The seconds that its predictor added to the computation delay, in somebody else's environment.
    prediction_delay: float = 0.0
    # The fields of its `Knowledge`.
    model: str | None = None
    practice: str | None = None
    true_states: bool | None = None
    gradients: bool | None = None
    tuning_episodes: int | None = None

    # Only our own environments tell the rest.
    computation_delay: float = 0.0
    sample_period: float = 0.0
    operations: int | None = None
    trace: TimeSeries | None = None
    as_trained: bool = False
    # The kind of observation that was taken from its width alone, in place of the task's.
    guessed_observation: str | None = None
    stable: bool | None = None
    # With chunks, the periods from one decision to the next.
    every: int | None = None
    # The system delay that it assumes, and the least and the greatest true one at which its loop is stable.
    tolerated: tuple[float, float, float] | None = None
    # A stable loop's `MARGINS` by name, and a row of frequencies over a row of its sensitivity.
    margins: dict[str, float] = field(default_factory=dict)
    sensitivity: list[list[float]] = field(default_factory=list)
    # Whether it acts on the reference's future, which its present values do not tell. None if it is shown that
    # future, and we cannot tell.
    uses_preview: bool | None = False
    # Whether it is a controller that reads all of a `preview_horizon`, and not only one delay ahead.
    reads_horizon: bool = False
    # `Scores.path` as text, which takes a quarter of the room that JSON's numbers would.
    packed_path: str = ""

    @classmethod
    def of(cls, player: Player, episodes: range) -> "Result":
        """Play the episodes."""
        played = player.score(episodes)
        found = evaluation_of(player, played, episodes)
        own = player.profile
        result = cls(
            per_episode={name: each for name, each in vars(found).items() if isinstance(each, np.ndarray)},
            privileged=player.sees_truth or own.privileged,
            training_steps=own.training_steps or None,
            signature=played.signature(),
            prediction_delay=player.prediction_delay,
            stochastic=found.stochastic,
            repeats=found.repeats,
            wrappers=tuple(type(each).__name__ for each in own.wrappers),
        )
        if (settings := player.paid) is None:
            return replace(result, as_trained=player.as_trained)
        if player.controller and found.stable and (loop := loop_margins(player.controller, settings)) and loop.stable:
            figures = {name: getattr(loop, name) for name in MARGINS}
            result = replace(result, margins=figures, sensitivity=np.array(loop.sensitivity()).tolist())
        return replace(
            result,
            computation_delay=settings.computation_time,
            sample_period=settings.period,
            operations=player.operations,
            trace=TimeSeries.of(player, episodes.start),
            as_trained=own.stated_settings is not None and not changes_between(own.stated_settings, settings),
            stable=found.stable,
            every=settings.every if settings.chunk else None,
            tolerated=tolerated_delays(player.controller, settings) if player.controller and found.stable else None,
            uses_preview=player.uses_preview(),
            reads_horizon=bool(player.controller and player.controller.reads_preview),
            packed_path=cls.packed(played.path),
        )

    @property
    def knowledge(self) -> Knowledge:
        return Knowledge._make(getattr(self, name) for name in Knowledge._fields)

    @property
    def cost(self) -> Array:
        return self.per_episode["cost"]

    @property
    def timing(self) -> tuple[float, float | None]:
        """What its yardstick depends on, besides the task: the period, and with chunks the computation delay."""
        return self.sample_period, self.computation_delay if self.every else None

    @staticmethod
    def packed(path: Array) -> str:
        return base64.b64encode(path.astype("<f4").tobytes()).decode()

    def path(self, rows: int) -> Array:
        return np.frombuffer(base64.b64decode(self.packed_path), "<f4").reshape(len(self.cost), -1, rows)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Result":
        own = {each.name: record[each.name] for each in fields(cls)}
        own["per_episode"] = {name: _array(listed) for name, listed in own["per_episode"].items()}
        own |= {name: tuple(own[name]) for name in ("warnings", "advantages", "wrappers")}
        own["curve"] = read_curve(own["curve"])
        own["margins"] = {name: float(each) for name, each in own["margins"].items()}
        if own["trace"]:
            own["trace"] = TimeSeries(**{name: np.array(rows, float) for name, rows in own["trace"].items()})
        if own["tolerated"]:
            own["tolerated"] = tuple(map(float, own["tolerated"]))
        return cls(**own)


def read_curve(stored: Iterable[Any]) -> Curve:
    return tuple((steps, math.nan if mean is None else float(mean)) for steps, mean in stored)


def _array(listed: list[Any]) -> Array:
    # JSON holds infinity as text, and NaN as null.
    return np.array(listed, None if all(isinstance(each, int) for each in listed) else float)
