"""The gradient of a batch's costs by its actions, through the simulation itself. Only training may use this.

The simulator plays, and a dry run beside it tells which command each piece holds. The derivatives of a period are
differences of the plant's own flow, so there is no second copy of the physics.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.controllers.base import Actions
from baselines.policies.adapters import Features
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.time import split_periods
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

# Of a value's size. The solver's tolerance is far below it.
_NUDGE = 1e-6
# Periods are differentiated in blocks of about so many numbers, which stay in the cache.
_BLOCK = 100_000


class _Period(NamedTuple):
    """What was recorded of a period. The batch is the last axis; with several periods, the one before counts them."""

    state: Array  # as it began
    force: Array  # by piece and path
    time: Array
    lengths: Array
    held: Array  # by piece and path
    numbers: NDArray[Any]  # of the commands that are held, from 1; 0 is the trim
    error: Array  # as it ended
    cost: Array
    terminated: NDArray[Any]


class Adjoint:
    """A batch of episodes that gives the gradient of its costs by its actions.

    Call `reset`, `step` for each decision and `finish`; then `weigh`, and `back` for each decision, last first.

    With a chunk's `blend` on a random link, the gradient is that of a link that loses no chunk.
    """

    def __init__(self, settings: Settings, episodes: int) -> None:
        self._settings = settings
        self._truth = settings.true_model
        self._simulator = Simulator(settings, episodes)
        self._simulator.reset(range(episodes))
        self._dry_run = self._simulator.dry_run()
        self._flow = Flow(self._truth.plant, settings.period)
        periods, rests = zip(
            *(split_periods(each, settings.period) for each in settings.measurement_delays), strict=True
        )
        self._sensor_periods = np.array(periods)
        self._read_at = settings.period - np.array(rests)

    def reset(self, seeds: Sequence[int]) -> Features:
        for simulator in (self._simulator, self._dry_run):
            simulator.reset(seeds)
        self._periods: list[_Period] = []
        self._actions: list[Actions] = []
        return self._simulator.observation

    def step(self, action: Actions) -> Features:
        """Play one decision and return the observation, which the next call overwrites."""
        simulator = self._simulator
        now = simulator.now
        numbered = self._dry_run.send_numbers(len(self._actions))
        self._actions.append(action)
        before = [part.copy() for part in (now.state, now.force, now.coming_load, now.time)]
        for _ in zip(simulator.decide(action, action.shape), numbered, strict=False):
            state, force, load, time = before
            lengths, held = simulator.pieces()
            if self._settings.disturbance.start is not None:
                force = force + load * (np.arange(len(lengths))[:, None, None] >= now.loaded_piece)
            outcome = now.error.copy(), now.cost.copy(), now.terminated.copy()
            self._periods.append(_Period(state, force, time, lengths, held, self._dry_run.pieces()[1], *outcome))
            if simulator.phase:
                before = [part.copy() for part in (now.state, now.force, now.coming_load, now.time)]
        return simulator.observation

    def finish(self) -> Array:
        """Return each episode's cost. A terminated one is charged its last step's cost for each step left."""
        self._all = played = _stacked(self._periods)
        count = len(self._periods)
        self._alive: NDArray[np.bool_] = np.cumsum(played.terminated, axis=0) - played.terminated == 0
        self._charges = self._alive * (1.0 + played.terminated * np.arange(count)[::-1, None]) * self._settings.period
        return (self._charges * np.where(self._alive, played.cost, 0.0)).sum(axis=0)

    def weigh(self, weights: Array) -> None:
        """Set the weights of the episodes' costs in the sum whose gradient `back` gives."""
        truth = self._truth
        plant = truth.plant
        played = self._all
        charges = 2 * weights * self._charges
        count, batch = charges.shape
        # By period: the gradient by [the state at its end; the readings that are taken in it].
        self._by_ends = np.zeros((count, len(played.state) + len(self._read_at), batch))
        errors = np.where(self._alive, played.error, 0.0) * charges
        self._by_ends[:, : plant.states] = np.einsum("ij,jtb->tib", truth.error_root.T @ truth.error_root, errors)
        # By [the trim; each command, or each entry of a chunk].
        sent = np.concatenate([np.moveaxis(each, 0, -1).reshape(-1, plant.inputs, batch) for each in self._actions])
        self._by_commands = np.zeros((1 + len(sent), plant.inputs, batch))
        charges *= truth.command_weight
        if truth.chunk:
            effort = (played.held[:, : plant.inputs] - truth.trim[..., None]) * played.lengths[:, None] / truth.period
            inputs = np.arange(plant.inputs)[:, None, None]
            places: Any = played.numbers[:, : plant.inputs], inputs, np.arange(batch)
            np.add.at(self._by_commands, places, effort * charges)
        else:
            self._by_commands[1:] = (truth.command(sent) - truth.trim) * charges[:, None]
        self._by_state = np.zeros((len(played.state), batch))
        self._block_start = count

    def back(self, decision: int, by_readings: Array) -> Array:
        """Return the gradient by this decision's action, given that by the readings in the observation after it."""
        truth = self._truth
        size = len(self._by_state)
        first = decision * self._settings.every
        end = min(first + self._settings.every, len(self._by_ends))
        for sensor, periods in enumerate(self._sensor_periods.tolist()):
            if periods < end:
                self._by_ends[end - 1 - periods, size + sensor] += by_readings[sensor]
        for period in reversed(range(first, end)):
            if period < self._block_start:
                self._differentiate_up_to(period + 1)
            by_end = self._by_ends[period]
            by_end[:size] += self._by_state
            by_start = np.einsum("ijb,ib->jb", self._slopes[:, :, period - self._block_start], by_end)
            self._by_state = by_start[:size]
            np.add.at(self._by_commands.reshape(-1), self._places[:, period - self._block_start], by_start[size:])
        length = truth.chunk.length if truth.chunk else 1
        own = self._by_commands[1 + decision * length : 1 + (decision + 1) * length]
        if truth.chunk and truth.chunk.blend and decision and (shared := length - self._settings.every) > 0:
            self._by_commands[1 + decision * length - shared : 1 + decision * length] += (
                truth.chunk.blend * own[:shared]
            )
            own[:shared] *= 1 - truth.chunk.blend
        return np.moveaxis(own * truth.reach, -1, 0).reshape(self._actions[decision].shape)

    def _differentiate_up_to(self, end: int) -> None:
        """Compute how the ends of a block of periods depend on their starts, and on each piece's commands."""
        truth = self._truth
        plant = truth.plant
        size, batch = self._by_state.shape
        width = size + len(self._all.lengths) * plant.paths
        self._block_start = start = max(end - 1 - _BLOCK // (size * width * batch), 0)
        block = _Period._make(part[..., start:end, :] for part in self._all)
        pieces = int(np.flatnonzero(block.lengths.any(axis=(1, 2))).max()) + 1
        # What follows an episode's end has no weight, and may be beyond what the plant's functions can take.
        alive = self._alive[start:end]
        state = np.where(alive, block.state, self._all.state[:, :1])
        lengths = block.lengths[:pieces] * alive
        self._slopes = np.nan_to_num(self._differences(block._replace(state=state, lengths=lengths))) * alive
        rows = block.numbers[:pieces] * plant.inputs + np.array(plant.path_inputs)[:, None, None]
        self._places = (rows * batch + np.arange(batch)).reshape(-1, end - start, batch)

    def _differences(self, block: _Period) -> Array:
        """Return finite differences by (row of an end, what was nudged, period, episode).

        Each piece adds the copies with its commands nudged.
        """
        truth = self._truth
        now = self._simulator.now
        size, paths = len(block.state), truth.plant.paths
        reach = truth.reach[truth.plant.path_inputs, 0]
        nudges = _NUDGE * (np.abs(block.state) + np.append(np.full(size - paths, 1.0), reach)[:, None, None])
        copies = block.state[:, None] + np.eye(size, 1 + size, 1)[..., None, None] * nudges[:, None]
        readings = np.zeros((len(self._read_at), 1 + size + len(block.lengths) * paths, *block.time.shape))
        ends = np.cumsum(block.lengths, axis=0)
        read_in = np.abs(ends - self._read_at[:, None, None, None]).argmin(axis=1)
        for piece, length in enumerate(block.lengths):
            copies = np.concatenate([copies, *[copies[:, :1]] * paths], axis=1)
            count = copies.shape[1]
            nudged = _NUDGE * reach[:, None] * np.eye(paths, count, count - paths)
            time = block.time + ends[piece] - length
            arguments = (
                block.held[piece, :, None] + nudged[..., None, None],
                *(length, now.rate[:, None, None], now.gain, block.force[piece, :, None], time),
                now.parameters[:, None, None],
            )
            moved = self._flow(*(_columns(each, copies.shape[1:]) for each in (copies, *arguments)))
            copies = moved.reshape(copies.shape)
            if (read_in == piece).any():
                read = truth.sensors(moved[: truth.plant.states]).reshape(-1, *copies.shape[1:])
                changes = truth.sensors.difference(read, read[:, :1])
                np.copyto(readings[:, :count], changes, where=read_in[:, None] == piece)
        steps = np.concatenate([nudges, _NUDGE * np.tile(reach, len(ends))[:, None, None] + 0 * block.time])
        return np.concatenate([copies - copies[:, :1], readings])[:, 1:] / steps


def _columns(values: Array, shape: tuple[int, ...]) -> Array:
    rows = values.shape[: -len(shape)]
    return np.broadcast_to(values, (*rows, *shape)).reshape(*rows, np.prod(shape))


def _stacked(periods: list[_Period]) -> _Period:
    """Stack the periods. One with fewer pieces than another gets more, of length 0."""
    pieces = max(len(each.lengths) for each in periods)
    parts: dict[str, Any] = {}
    for name, listed in zip(_Period._fields, zip(*periods, strict=True), strict=True):
        if name in ("force", "lengths", "held", "numbers"):
            like = periods[0].lengths if name == "lengths" else periods[0].held
            parts[name] = np.zeros((pieces, *like.shape[1:-1], len(listed), like.shape[-1]))
            for period, (each, values) in enumerate(zip(periods, listed, strict=True)):
                parts[name][: len(each.lengths), ..., period, :] = values
        else:
            parts[name] = np.stack(listed, axis=-2)
    return _Period(**parts | {"numbers": parts["numbers"].astype(np.int64)})
