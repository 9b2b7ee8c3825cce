"""Plays a batch of episodes, and records what their derivatives need.

The simulator plays, and a dry run beside it tells which command each piece holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.tasks.rollout import Flags
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array


class Period(NamedTuple):
    """What was recorded of a period. The batch is the last axis; with several periods, the one before counts them."""

    state: Array  # as it began
    force: Array  # by piece and path
    time: Array
    lengths: Array
    held: Array  # by piece and path
    numbers: NDArray[Any]  # of the commands that are held, from 1; 0 is the trim
    alive: Flags  # as it began
    error: Array  # as it ended
    cost: Array
    terminated: Flags
    # Without rows, unless they are charged.
    violation: Array  # of each output with a range, as it ended
    move: Array  # by input
    moved: NDArray[Any]  # the numbers of the commands to which and from which it moved, by (2·input)


@dataclass
class Tape:
    """The record of one batch of episodes. It shares no array with the simulator, and so outlives a reset."""

    settings: Settings
    flow: Flow
    rate: Array
    gain: Array
    parameters: Array
    periods: list[Period] = field(default_factory=list)
    actions: list[Array] = field(default_factory=list)  # as given, by (entry, input, episode)
    delays: list[Array] = field(default_factory=list)  # of each decision on a random link; inf if it is lost
    # With a rate limit or a deadband, as the actions are: the commands that the link carries, and which were held back.
    sent: list[Array] = field(default_factory=list)
    held_back: list[Flags] = field(default_factory=list)
    # A linear plant's slopes depend only on how a period is cut. These are the latest, by the lengths of its pieces.
    linear_slopes: dict[bytes, Array] = field(default_factory=dict)

    def stacked(self, decisions: range) -> Period:
        """Stack the periods of these decisions. One with fewer pieces than another gets more, of length 0."""
        every = self.settings.every
        periods = self.periods[decisions.start * every : decisions.stop * every]
        pieces = max(len(each.lengths) for each in periods)
        parts: dict[str, Any] = {}
        for name, listed in zip(Period._fields, zip(*periods, strict=True), strict=True):
            if name in ("force", "lengths", "held", "numbers"):
                like = periods[0].lengths if name == "lengths" else periods[0].held
                parts[name] = np.zeros((pieces, *like.shape[1:-1], len(listed), like.shape[-1]))
                for period, (each, values) in enumerate(zip(periods, listed, strict=True)):
                    parts[name][: len(each.lengths), ..., period, :] = values
            else:
                parts[name] = np.stack(listed, axis=-2)
        return Period(**parts | {"numbers": parts["numbers"].astype(np.int64)})


class Recorder:
    """A simulator that writes each batch of episodes on a new `tape`."""

    def __init__(self, settings: Settings, episodes: int) -> None:
        self.simulator = Simulator(settings, episodes)
        self.simulator.reset(range(self.simulator.num_envs))
        self._dry_run = self.simulator.dry_run()
        self._flow = Flow(settings.true_model.plant, settings.period)

    def reset(self, seeds: Sequence[int] | None) -> None:
        """Start the first episodes of these seeds, or else the next ones."""
        for simulator in (self.simulator, self._dry_run):
            simulator.reset(seeds)
        now = self.simulator.now
        self.tape = Tape(self.simulator.settings, self._flow, now.rate.copy(), now.gain.copy(), now.parameters.copy())
        self.alive = np.ones(self.simulator.num_envs, bool)
        self._charged = self._charged_commands()

    def _charged_commands(self) -> tuple[Array, Array]:
        """Return the commands between which moves are charged, and their numbers."""
        if not any(self.simulator.settings.true_model.constraints.move_weight):
            return (np.zeros((0, self.simulator.num_envs)),) * 2
        return self.simulator.charged_command().copy(), self._dry_run.charged_command().copy()

    def _latest_chunk(self) -> Array:
        """Return the latest action's commands on the link, newest first."""
        chunk = self.simulator.settings.chunk
        return np.array([self.simulator.command(age) for age in range(chunk.length if chunk else 1)])

    def play(self, action: ArrayLike) -> Iterator[Period]:
        """Play one decision, and yield each of its periods. A bad action changes nothing."""
        simulator, tape = self.simulator, self.tape
        settings, now = simulator.settings, simulator.now
        numbered = self._dry_run.send_numbers(len(tape.actions))
        shape = simulator.num_envs, *settings.action_shape
        before = [part.copy() for part in (now.state, now.force, now.coming_load, now.time)]
        truth = settings.true_model
        is_constrained = truth.constraints.limits_rate or truth.constraints.has_deadband
        earlier = self._latest_chunk() if is_constrained else None
        for _ in zip(simulator.decide(action, shape), numbered, strict=False):
            state, force, load, time = before
            lengths, held = simulator.pieces()
            if settings.disturbance.start is not None:
                force = force + load * (np.arange(len(lengths))[:, None, None] >= now.loaded_piece)
            outcome = now.error.copy(), now.cost.copy(), now.terminated & self.alive
            (old, old_numbers), self._charged = self._charged, self._charged_commands()
            violation = (
                truth.bounded_outputs.violation(now.state[: truth.plant.states]) if settings.output_range else old[:0]
            )
            charges = violation, self._charged[0] - old, np.concatenate([self._charged[1], old_numbers])
            period = Period(
                state, force, time, lengths, held, self._dry_run.pieces()[1], self.alive, *outcome, *charges
            )
            tape.periods.append(period)
            self.alive = self.alive & ~period.terminated
            yield period
            if simulator.phase:
                before = [part.copy() for part in (now.state, now.force, now.coming_load, now.time)]
        tape.actions.append(simulator.latest_action().reshape(shape[0], -1, shape[-1]).transpose(1, 2, 0))
        tape.delays.append(now.command_delay.copy())
        if earlier is not None:
            wanted = truth.command(tape.actions[-1].clip(-1, 1))
            tape.sent.append(self._latest_chunk()[::-1])
            tape.held_back.append(truth.carried(wanted, earlier) != wanted)
