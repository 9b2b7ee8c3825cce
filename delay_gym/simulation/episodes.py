"""Which episode each environment is in, and how far it has come."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import inlined, kernel
from delay_gym.compiling.records import Flags, Indices, Integers
from delay_gym.settings import Settings
from delay_gym.simulation.draws import next_key
from delay_gym.values import Array


@dataclass
class Episodes:
    period: float
    every: int  # the periods of a decision
    restart_finished: bool
    # One entry each, for the whole batch.
    phase: Integers  # the periods since the latest decision
    tick: Integers  # all periods so far, which index the ring of samples
    issued: Integers  # all commands so far, which index their ring
    counter: NDArray[np.uint64]  # from the seed and the episodes since
    key: NDArray[np.uint64]  # fixes all that is random in the episode
    step: NDArray[np.int32]  # most processors convert only 32-bit integers a vector at a time
    time: Array
    starting: Flags  # environments that begin an episode in this call
    ended: Flags
    starting_list: Indices

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, restart_finished: bool) -> "Episodes":
        return cls(
            period=settings.period,
            every=settings.every,
            restart_finished=restart_finished,
            phase=allocator.zeros(1, dtype=np.int64),
            issued=allocator.zeros(1, dtype=np.int64),
            tick=allocator.zeros(1, dtype=np.int64),
            counter=allocator.per_env(dtype=np.uint64),
            key=allocator.per_env(dtype=np.uint64),
            step=allocator.per_env(dtype=np.int32),
            time=allocator.per_env(),
            starting=allocator.per_env(dtype=bool),
            ended=allocator.per_env(dtype=bool),
            starting_list=allocator.per_env(dtype=np.uint64),
        )


def ring_size(entries: int) -> int:
    return 1 << max(entries - 1, 0).bit_length()


@inlined
def ring_index(episodes: Episodes, age: int, size: int) -> int:
    return (episodes.tick[0] - age) & (size - 1)


@inlined
def command_index(episodes: Episodes, age: int, size: int) -> int:
    return (episodes.issued[0] - age) & (size - 1)


@kernel
def list_starting(episodes: Episodes, envs: range) -> int:
    """Fill `starting_list`, and return how many it holds."""
    count = 0
    for i in envs:
        if episodes.starting[i]:
            episodes.starting_list[count] = i
            count += 1
    return count


@kernel
def start(episodes: Episodes, starting: Indices) -> None:
    for i in starting:
        episodes.key[i], episodes.counter[i] = next_key(episodes.counter[i])
        episodes.step[i] = 0
        episodes.time[i] = 0.0


@kernel
def count_step(episodes: Episodes, envs: range) -> None:
    episodes.phase[0] = episodes.phase[0] + 1 if episodes.phase[0] + 1 < episodes.every else 0
    for i in envs:
        episodes.step[i] += 1
        episodes.time[i] = episodes.step[i] * episodes.period
    for i in envs:
        episodes.starting[i] = episodes.restart_finished & episodes.ended[i]
