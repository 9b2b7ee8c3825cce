"""What the link needs beside a plain command's queue when a packet holds a chunk, and what it then reports."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import inlined, kernel, spliced
from delay_gym.compiling.records import Indices
from delay_gym.settings import Settings
from delay_gym.settings import chunks as chunks_setting
from delay_gym.settings.chunks import SAME_PHASE
from delay_gym.simulation.episodes import Episodes, command_index
from delay_gym.values import Array

# The origin of the trim that is held at first: it has run out before any episode.
LONG_AGO = -1e9


@dataclass
class Chunks:
    """The link's arrays for chunks.

    A packet in the link's queue is [arrival, the entries, origin]. Its origin is when entry 0 begins, in periods.
    """

    used: bool
    length: int
    from_arrival: bool
    blend: float
    fixed_origin: float  # on a fixed link, the seconds from a decision to entry 0 on the first path
    next_entry: Array  # (1 or paths, B): seconds into the period
    runs_out: Array  # (pieces, B): the time at which the chunk that the first path plays has no fresh entry left
    stale_time: Array
    effort: Array  # the mean of |u − trim|² over the latest period, as played
    played: Array  # (2, m, B), if moves are charged: the commands as the latest period ended, and the one before

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, pieces: int, fronts: int) -> "Chunks":
        chunk = settings.chunk
        if chunk is None:
            rows, numbers = allocator.per_env(0), np.zeros(0)
            return cls(False, 1, False, 0.0, 0.0, rows, rows, numbers, numbers, allocator.per_env(2, 0))
        return cls(
            used=True,
            length=chunk.length,
            from_arrival=chunk.from_arrival,
            blend=chunk.blend,
            fixed_origin=settings.chunk_schedule.origins[0],
            next_entry=allocator.per_env(fronts),
            runs_out=allocator.per_env(pieces),
            stale_time=allocator.per_env(),
            effort=allocator.per_env(),
            played=allocator.per_env(2, settings.plant.inputs * any(settings.true_model.constraints.move_weight)),
        )


@spliced
def start(chunks: Chunks, trim: Array, starting: Indices) -> None:
    for i in starting:
        chunks.stale_time[i] = 0.0
        for j in range(chunks.played.shape[1]):
            chunks.played[0, j, i] = trim[j]


@spliced
def blend_issued(chunks: Chunks, episodes: Episodes, commands: Array, envs: range) -> None:
    """Blend the newest chunk with the one before, as a link does that loses and reorders nothing."""
    for entry in range(chunks.length - episodes.every if chunks.blend else 0):
        age = chunks.length - 1 - entry
        new = commands[command_index(episodes, age, len(commands))]
        old = commands[command_index(episodes, age + chunks.length - episodes.every, len(commands))]
        for j in range(len(new)):
            for i in envs:
                new[j, i] += (chunks.blend if episodes.step[i] else 0.0) * (old[j, i] - new[j, i])


@inlined
def stamp(chunks: Chunks, step: int, packet: Array, before: Array) -> None:
    """Give a new packet its origin, and blend it with the one `before`, which will be playing when it arrives."""
    packet[-1] = packet[0] if chunks.from_arrival else step
    if chunks.blend and packet[0] < math.inf:
        inputs = (len(packet) - 2) // chunks.length
        passed = inputs * int(packet[-1] - before[-1] + SAME_PHASE)
        for column in range(1, len(packet) - 1 - passed):
            packet[column] += chunks.blend * (before[column + passed] - packet[column])


playing = inlined(chunks_setting.playing)


@kernel
def note_fixed_end(chunks: Chunks, episodes: Episodes, piece: int, age: int, envs: range) -> None:
    since = episodes.phase[0] + age // chunks.length * episodes.every
    for i in envs:
        decided = episodes.step[i] - since
        end = (decided + chunks.length) * episodes.period + chunks.fixed_origin
        chunks.runs_out[piece, i] = end if decided >= 0 else 0.0


@spliced
def account(
    chunks: Chunks, episodes: Episodes, piece: int, length: Array, held: Array, trim: Array, envs: range
) -> None:
    """Add a piece to what is reported of the period."""
    share = 1 / episodes.period
    for j in range(len(trim)):
        resting = trim[j]
        for i in envs:
            effort = held[j, i] - resting
            chunks.effort[i] = (chunks.effort[i] if piece or j else 0.0) + share * length[i] * effort * effort
    latest, before = chunks.played[0], chunks.played[1]
    for j in range(len(latest)):
        for i in envs:
            before[j, i] = before[j, i] if piece else latest[j, i]
            latest[j, i] = held[j, i] if length[i] > 0 else latest[j, i]
    for i in envs:
        chunks.stale_time[i] = max((episodes.step[i] + 1) * episodes.period - chunks.runs_out[piece, i], 0.0)
