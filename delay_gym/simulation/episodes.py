"""Which episode each slot is in, and how far it has come."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.records import Allocator, Flags, Integers
from delay_gym.settings import Settings
from delay_gym.simulation.draws import next_key
from delay_gym.values import Array

Slots = NDArray[np.uint64]


@dataclass
class Episodes:
    period: float
    restart_finished: bool
    tick: Integers  # one entry: the steps of the whole batch, which index the rings
    counter: NDArray[np.uint64]  # from the seed and the episodes since
    key: NDArray[np.uint64]  # fixes all that is random in the episode
    step: NDArray[np.int32]  # most processors convert only 32-bit integers a vector at a time
    time: Array
    starting: Flags  # slots that begin an episode in this call
    ended: Flags
    listed: Slots

    @classmethod
    def of(cls, settings: Settings, zeros: Allocator, restart_finished: bool) -> "Episodes":
        slots = zeros.slots
        return cls(
            period=settings.period,
            restart_finished=restart_finished,
            tick=zeros(1, dtype=np.int64),
            counter=zeros(slots, dtype=np.uint64),
            key=zeros(slots, dtype=np.uint64),
            step=zeros(slots, dtype=np.int32),
            time=zeros(slots),
            starting=zeros(slots, dtype=bool),
            ended=zeros(slots, dtype=bool),
            listed=zeros.scratch(slots, dtype=np.uint64),
        )


def ring_size(entries: int) -> int:
    return 1 << max(entries - 1, 0).bit_length()


@inlined
def ring_index(episodes: Episodes, age: int, size: int) -> int:
    return (episodes.tick[0] - age) & (size - 1)


@kernel
def start(episodes: Episodes, starters: Slots) -> None:
    for i in starters:
        episodes.key[i], episodes.counter[i] = next_key(episodes.counter[i])
        episodes.step[i], episodes.time[i] = 0, 0.0


@kernel
def count_step(episodes: Episodes, slots: range) -> None:
    for i in slots:
        episodes.step[i] += 1
        episodes.time[i] = episodes.step[i] * episodes.period
    for i in slots:
        episodes.starting[i] = episodes.restart_finished & episodes.ended[i]
