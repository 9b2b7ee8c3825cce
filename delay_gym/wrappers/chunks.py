"""A wrapper's `chunk`: packets of several actions, and decisions that last several steps. All times are in steps."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from delay_gym import values
from delay_gym.settings.chunks import SAME_PHASE, Chunk, playing
from delay_gym.settings.time import split_periods
from delay_gym.wrappers.channel import Channel, Piece

Step = tuple[Any, Any, bool, bool, dict[str, Any]]
# What `reset` adds to `info`.
AT_RESET = {"stale_steps": 0.0, "steps_taken": 0}


class _Packet(NamedTuple):
    entries: list[Any]
    origin: float  # when entry 0 begins


class ChunkChannel(Channel):
    """A channel that is sent chunks, and whose pieces hold single actions, each as old as its chunk."""

    def __init__(self, neutral: Any, chunks: "Chunks") -> None:
        # The neutral action runs out as the episode begins.
        super().__init__(_Packet([neutral], -1.0), -1.0)
        self._chunks = chunks
        self._chunk = chunks.chunk

    def send(self, content: Any, delay: float, age: float = 0.0) -> None:
        if delay == math.inf:
            return
        content = list(iterate(self._chunks.space, content))
        origin = self._now + (sum(split_periods(delay, 1.0)) if self._chunk.from_arrival else 0.0)
        super().send(_Packet(content, origin), delay)
        if blend := self._chunk.blend:
            before = self._in_flight[-2][2] if len(self._in_flight) > 1 else self._held[1]
            for k, older in enumerate(before.entries[int(origin - before.origin + SAME_PHASE) :]):
                content[k] = content[k] + blend * (older - content[k])

    def step(self) -> list[Piece]:
        now = self._now
        pieces = []
        start = 0.0
        for share, age, (entries, origin) in super().step():
            end = start + share
            while start < end - SAME_PHASE:
                entry, change = playing(len(entries), now - origin, start + SAME_PHASE, 1.0)
                pieces.append((min(change, end) - start, age, entries[int(entry)]))
                start = float(min(change, end))
        return pieces

    @property
    def stale_steps(self) -> float:
        """The steps for which the chunk that plays has had no fresh entry."""
        entries, origin = self._held[1]
        return max(self._now - origin - len(entries), 0.0)


class Chunks:
    """A wrapper's chunks.

    `space` holds `chunk.length` actions of the `single` one, as a vector environment's space does.
    """

    def __init__(self, chunk: Chunk, every: int, single: spaces.Space[Any], can_be_mixed: bool) -> None:
        if chunk.blend and not can_be_mixed:
            raise values.refuse("chunk.blend", chunk.blend, f"0 for {single}, whose actions cannot be mixed")
        self.chunk = chunk
        self.every = every
        self.space = batch_space(single, chunk.length)
        self._single = single

    def warn_if_passed(self, least_delay: float) -> None:
        if not self.chunk.from_arrival and 1 < self.chunk.length <= least_delay + SAME_PHASE:
            warnings.warn(
                f"a chunk arrives after {least_delay:g} steps, when the time of all its {self.chunk.length} entries "
                "has passed, so only the last is ever played: raise chunk.length, or give starts='arrival'",
                stacklevel=3,
            )

    def filled(self, action: Any) -> Any:
        length = self.chunk.length
        room: Any = create_empty_array(self._single, length)
        return concatenate(self._single, [action] * length, room)

    def decision(self, advance: Callable[[Any], Step], issued: Any, channel: Channel) -> Step:
        """Take the steps of one decision, and sum their rewards.

        `advance` takes one step, and is told what was issued as it began, or None.
        """
        assert isinstance(channel, ChunkChannel)
        total = 0.0
        for step in range(self.every):
            observation, reward, terminated, truncated, info = advance(None if step else issued)
            total += float(reward)
            if terminated or truncated:
                break
        return (
            observation,
            total,
            terminated,
            truncated,
            info | {"stale_steps": channel.stale_steps, "steps_taken": step + 1},
        )
