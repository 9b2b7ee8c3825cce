"""How a law fills a chunk: it runs its model forward under its own commands."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from baselines.controllers.sample import Sample
from delay_gym import values
from delay_gym.plants import feedforward
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.time import ROUNDING, split_periods
from delay_gym.values import Array

# Up to this, the default controllers have room to undo a blend.
_MOST_BLEND = 0.5


@dataclass(frozen=True)
class Outlook:
    """What a law expects at the instant that a command begins to act."""

    state: Array  # with the rows that the law chooses
    reference: Array
    time: Array
    lead: float = math.inf  # the seconds from the sample, which place it within a preview


# The command, or several for successive periods, by (period, input, column); and the law's memory.
Law = Callable[[Outlook], tuple[Array, Array]]
# The state after holding a command for so many seconds.
Move = Callable[[Outlook, Array, float], Array]


class Planning:
    """Entries that are to play before the plan acts repeat the chunk before, so it does not matter which one plays.

    Attributes:
        model: the stated one, whose flight ends where the plan begins to act.
        entry_model: a link without chunks, on which each command acts as one of the plan's whole entries does.
        lengths: how long each planned entry plays. The first may have lost some of its time on the way.
        starts: the seconds from the sample until each of them acts.
    """

    def __init__(self, stated: NominalModel, lead: object) -> None:
        assert stated.chunk is not None
        chunk = stated.chunk
        period = stated.period
        dead_times = np.array(stated.plant.dead_times[: len(stated.path_delays)])
        arrivals = stated.delay + np.array(stated.path_delays) - dead_times
        wanted = None if lead is None else values.seconds("lead", lead)
        plain = replace(stated, chunk=None)
        if chunk.from_arrival:
            if wanted is not None and wanted > arrivals.min() * (1 + ROUNDING):
                raise values.refuse(
                    "lead", lead, f"at most the delay, {arrivals.min():g} s, if a chunk starts on arrival"
                )
            self.first, elapsed = 0, 0.0
            delay = stated.delay if wanted is None else stated.delay - float(arrivals.min()) + wanted
            self.entry_model = replace(plain, delay=delay)
        else:
            self.first, elapsed = _first_entry(stated, float(arrivals.max()), wanted)
            delay = self.first * period + elapsed + float(dead_times.min())
            on_grid = (self.first + (elapsed > 0)) * period + float(dead_times.min())
            self.entry_model = replace(plain, delay=on_grid, path_delays=tuple(dead_times - dead_times.min()))
        self.model = replace(stated, planned_delay=delay)
        self.every = int(chunk.every)
        self.lengths = [period - elapsed * (entry == self.first) for entry in range(self.first, chunk.length)]
        self._repeated = np.maximum(chunk.length - 1 - self.every - np.arange(self.first), 0)
        earlier = range(self.first - 1, self.first - 2 - self.entry_model.pending, -1)
        self._earlier = np.array([stated.chunk_schedule.replaced_by(entry)[: stated.plant.inputs] for entry in earlier])
        self.starts = delay + np.cumsum([0.0, *self.lengths[:-1]])
        self._from_ahead = delay >= stated.delay * (1 - 1e-9)

    @property
    def is_worthwhile(self) -> bool:
        """Otherwise the last entry is held for most of the time, which a law for one long period does better."""
        return len(self.lengths) > max(self.every / 2, 1)

    @property
    def is_first_short(self) -> bool:
        return self.lengths[0] < self.model.period

    def prepare(self) -> None:
        model = self.model
        assert model.chunk is not None
        if model.chunk.blend > _MOST_BLEND and model.chunk.length > self.every:
            warnings.warn(
                f"with chunk.blend={model.chunk.blend:g}, a controller must send {1 / (1 - model.chunk.blend):.2g} "
                "times the change that it wants. Where its limits forbid that, it may oscillate: raise its effort",
                stacklevel=5,
            )
        q = model.plant.channels
        leads = self.starts - model.delay * self._from_ahead
        series = None if model.spectrum.frequencies else np.vstack([feedforward.taylor(lead, q) for lead in leads])
        self._continued = feedforward.continuation(model.spectrum, q, leads, series)

    def operations(self, entries: int) -> int:
        """Return the multiply-adds of continuing the reference to so many entries."""
        return entries * 16 * self.model.plant.channels

    def earlier(self, commands: Array) -> Array:
        """Return what plays in the periods before the plan, newest first, as the `entry_model` has its commands."""
        return commands[np.minimum(self._earlier, len(commands) - 1), np.arange(commands.shape[1])]

    def roll_out(self, sample: Sample, state: Array, law: Law, move: Move) -> tuple[Array, Array]:
        """Return the planned entries, and the memory of the law's last use."""
        model = self.model
        known = sample.reference_ahead if self._from_ahead else sample.reference
        continued = np.split(self._continued(known), len(self.lengths))
        entries: list[Array] = []
        for reference, start, length in zip(continued, self.starts, self.lengths, strict=True):
            outlook = Outlook(state, reference, sample.step * model.decision_period + start, start)
            commands, memory = law(outlook)
            commands = np.clip(commands, *model.limits)
            if model.constraints.limits_rate:
                before = entries[-1] if entries else self.earlier(sample.commands)[0]
                commands[0] = np.clip(commands[0], before - model.move, before + model.move)
            if length == model.period and len(entries) + len(commands) >= len(self.lengths):
                return np.array([*entries, *commands][: len(self.lengths)]), memory
            entries.append(commands[0])
            state = move(outlook, commands[0], length)
        return np.array(entries), memory

    def chunk(self, entries: Array, commands: Array, has_older: NDArray[np.bool_]) -> Array:
        """Return what to send so that these entries play, also after the actuator has blended them."""
        assert self.model.chunk is not None
        wanted = np.concatenate([commands[self._repeated], entries])
        if blend := self.model.chunk.blend:
            shared = wanted[::-1][self.every :]
            shared += blend / (1 - blend) * has_older * (shared - commands[: len(shared)])
        return wanted

    def as_played(self, sent: Array, commands: Array, has_older: NDArray[np.bool_]) -> Array:
        """Return the rows that a chunk adds to the commands: blended with the one before, and its last entry first."""
        assert self.model.chunk is not None
        newest = sent[::-1].copy()
        shared = newest[self.every :]
        shared += self.model.chunk.blend * has_older * (commands[: len(shared)] - shared)
        return newest.reshape(-1, sent.shape[-1])


def _first_entry(stated: NominalModel, arrival: float, lead: float | None) -> tuple[int, float]:
    """Return the first entry of a time-stamped chunk that is planned, and how much of its period has passed by then."""
    entry, elapsed = split_periods(arrival if lead is None else lead, stated.period)
    elapsed = min(elapsed, max(arrival - entry * stated.period, 0.0))
    # A law for paths that differ counts on whole periods.
    return (entry + 1, 0.0) if elapsed and any(stated.path_delays) else (entry, elapsed)
