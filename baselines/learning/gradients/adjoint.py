"""One backward pass over a tape: from the gradients by costs, states and readings to those by the actions."""

from typing import Any

import numpy as np

from baselines.learning.gradients.slopes import slopes_of
from baselines.learning.gradients.tape import Period, Tape
from delay_gym.settings.chunks import SAME_PHASE, Chunk
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# Periods are differentiated in blocks of about so many numbers, which stay in the cache.
_BLOCK = 100_000


class Adjoint:
    """A backward pass over some `decisions` of a tape, which it leaves as it is. Periods count from their first.

    Call `back` for each decision, last first, once `charge` and `read` have been told of its periods.

    Unless it is `strict`, the slopes are not checked, and chunks count as blended by a link that loses none, and a
    deadband passes the gradient on, without which small first actions would learn nothing. Rounding always does.
    """

    def __init__(self, tape: Tape, decisions: range, strict: bool) -> None:
        settings = tape.settings
        self._tape = tape
        self._truth = settings.true_model
        self._first = decisions.start
        self._strict = strict
        self._sensor_periods = [split_periods(each, settings.period)[0] for each in settings.measurement_delays]
        self.played = tape.stacked(decisions)
        size, count, batch = self.played.state.shape
        # By period: the gradient by [the state at its end; the readings that are taken in it].
        self.by_ends = np.zeros((count, size + len(self._sensor_periods), batch))
        # By [the trim; each command, or each entry of a chunk].
        self.by_commands = np.zeros((1 + decisions.stop * len(tape.actions[0]), settings.plant.inputs, batch))
        self._by_state = np.zeros((size, batch))
        self._block_start = count

    def periods_of(self, decision: int) -> range:
        every = self._tape.settings.every
        first = (decision - self._first) * every
        return range(first, min(first + every, len(self.by_ends)))

    def charge(self, first: int, weights: Array) -> None:
        """Add the gradient of the costs from the period `first` on, with `weights` by (period, episode)."""
        truth = self._truth
        plant = truth.plant
        end = first + len(weights)
        played = self._between(first, end)
        charges = 2 * weights
        errors = np.where(played.alive, played.error, 0.0) * charges
        self.by_ends[first:end, : plant.states] += np.einsum(
            "ij,jtb->tib", truth.error_root.T @ truth.error_root, errors
        )
        self._charge_limits(first, played, charges * played.alive)
        charges *= truth.command_weight
        if truth.chunk:
            effort = (played.held[:, : plant.inputs] - truth.trim[..., None]) * played.lengths[:, None] / truth.period
            inputs = np.arange(plant.inputs)[:, None, None]
            places: Any = played.numbers[:, : plant.inputs], inputs, np.arange(weights.shape[1])
            np.add.at(self.by_commands, places, effort * charges)
        else:
            decisions = slice(self._first + first, self._first + end)
            tape = self._tape
            sent = (
                np.concatenate(tape.sent[decisions])
                if tape.sent
                else truth.command(np.concatenate(tape.actions[decisions]).clip(-1, 1))
            )
            self.by_commands[1:][decisions] += (sent - truth.trim) * charges[:, None]

    def _charge_limits(self, first: int, played: Period, charges: Array) -> None:
        truth = self._truth
        inputs = len(played.move)
        if len(played.violation):
            beyond = truth.constraints.violation_weight * np.where(played.alive, played.violation, 0.0) * charges
            by_states = np.einsum("ji,jtb->tib", truth.bounded_outputs.matrix, beyond)
            self.by_ends[first : first + len(charges), : truth.plant.states] += by_states
        if inputs:
            by_move = np.reshape(truth.constraints.move_weight, (-1, 1, 1)) * played.move * charges
            places: Any = (
                played.moved.astype(int),
                np.tile(range(inputs), 2)[:, None, None],
                np.arange(charges.shape[1]),
            )
            np.add.at(self.by_commands, places, np.concatenate([by_move, -by_move]))

    def read(self, period: int, by_readings: Array) -> None:
        """Add the gradient by the readings that an observation at the end of this period shows."""
        for sensor, late in enumerate(self._sensor_periods):
            if late <= period:
                self.by_ends[period - late, len(self._by_state) + sensor] += by_readings[sensor]

    def back(self, decision: int) -> Array:
        """Return the gradient by this decision's commands as they were sent, by (entry, input, episode)."""
        size = len(self._by_state)
        for period in reversed(self.periods_of(decision)):
            if period < self._block_start:
                self._differentiate_up_to(period + 1)
            by_end = self.by_ends[period]
            by_end[:size] += self._by_state
            by_start = np.einsum("ijb,ib->jb", self._slopes[:, :, period - self._block_start], by_end)
            self._by_state = by_start[:size]
            np.add.at(self.by_commands.reshape(-1), self._places[:, period - self._block_start], by_start[size:])
        return self.unblended(self.by_commands, decision, as_arrived=self._strict)

    def unblended(self, by_commands: Array, decision: int, as_arrived: bool) -> Array:
        """Return a decision's rows of `by_commands`, after passing on the shares of earlier commands in them.

        Those are the chunk that was blended in, and the command from which one moved at the rate limit.
        """
        chunk = self._truth.chunk
        length, inputs, batch = self._tape.actions[0].shape
        own = by_commands[1 + decision * length : 1 + (decision + 1) * length]
        if chunk and chunk.blend and decision:
            settings = self._tape.settings
            before, passed = np.full(batch, decision - 1), np.full(batch, settings.every)
            if as_arrived and not settings.fixed_link:
                before, passed = self._playing_at_arrival(decision, chunk)
            entries = np.arange(length)[:, None, None] + passed
            overlaps = (entries < length) & (before >= 0)
            rows = np.where(overlaps, 1 + before * length + entries, 0)
            by_commands[rows, np.arange(inputs)[:, None], np.arange(batch)] += chunk.blend * overlaps * own
            own *= 1 - chunk.blend * overlaps
        if self._truth.constraints.limits_rate:
            for entry, origin in reversed(list(enumerate(self._truth.move_origins))):
                dragged = own[entry] * self._tape.held_back[decision][entry]
                by_commands[max(1 + decision * length + entry - origin, 0)] += dragged
                own[entry] -= dragged
        return own

    def _playing_at_arrival(self, decision: int, chunk: Chunk) -> tuple[Any, Any]:
        """Return the decision whose chunk this one's takes over from, or −1, and by how many entries that is ahead."""
        settings = self._tape.settings
        numbers = np.arange(decision + 1)[:, None]
        sent = numbers * settings.every
        arrivals = sent + np.array(self._tape.delays[: decision + 1]) / settings.period
        is_earlier = (arrivals < arrivals[-1] - SAME_PHASE) & np.isfinite(arrivals[-1])
        before = np.where(is_earlier, numbers, -1).max(axis=0)
        origins = np.where(np.isfinite(arrivals), arrivals if chunk.from_arrival else sent, 0.0)
        return before, (origins[-1] - origins[before, np.arange(len(before))] + SAME_PHASE).astype(int)

    def _between(self, start: int, end: int) -> Period:
        return Period._make(part[..., start:end, :] for part in self.played)

    def _differentiate_up_to(self, end: int) -> None:
        plant = self._truth.plant
        size, batch = self._by_state.shape
        width = size + len(self.played.lengths) * plant.paths
        self._block_start = start = max(end - 1 - _BLOCK // (size * width * batch), 0)
        block = self._between(start, end)
        pieces = int(np.flatnonzero(block.lengths.any(axis=(1, 2))).max()) + 1
        # What follows an episode's end has no weight, and may be beyond what the plant's functions can take.
        state = np.where(block.alive, block.state, self._tape.periods[0].state[:, None])
        block = block._replace(state=state, lengths=block.lengths[:pieces] * block.alive)
        self._slopes = slopes_of(self._tape, block, checked=self._strict)
        rows = block.numbers[:pieces] * plant.inputs + np.array(plant.path_inputs)[:, None, None]
        self._places = (rows * batch + np.arange(batch)).reshape(-1, end - start, batch)
