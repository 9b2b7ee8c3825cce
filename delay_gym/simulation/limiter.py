"""The rate limit, before the link, and the deadband, behind it."""

from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import kernel, spliced
from delay_gym.compiling.records import Integers
from delay_gym.settings import Settings
from delay_gym.simulation.episodes import Episodes, command_index
from delay_gym.values import Array


@dataclass
class Limiter:
    """The link holds commands as they were sent. What the actuator makes of them is "felt"."""

    origins: Integers  # for each entry of a chunk, the age of the command from which it moves, as it is issued
    move: Array  # by input: how far
    has_deadband: bool
    deadband: Array  # by path
    trim: Array  # by path
    # As the link's `commands` and `piece_commands`. Without a deadband, those very arrays.
    felt: Array
    felt_pieces: Array

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, commands: Array, pieces: Array) -> "Limiter":
        nominal = settings.nominal_model
        constraints = nominal.constraints
        paths = list(settings.plant.path_inputs)
        felt, felt_pieces = commands, pieces
        if constraints.has_deadband:
            felt = allocator.zeros(*commands.shape)
            felt_pieces = felt if pieces is commands else allocator.zeros(*pieces.shape)
        deadband = np.array(constraints.deadband)[paths]
        return cls(
            origins=nominal.move_origins.copy(),
            move=nominal.move[:, 0].copy(),
            has_deadband=constraints.has_deadband,
            deadband=deadband,
            trim=nominal.trim[paths, 0],
            felt=felt,
            felt_pieces=felt_pieces,
        )


@spliced
def limit_rate(limiter: Limiter, episodes: Episodes, commands: Array, entry: int, envs: range) -> None:
    """Hold the newest command within a move of the one before it."""
    newest = commands[command_index(episodes, 0, len(commands))]
    origin = commands[command_index(episodes, limiter.origins[entry], len(commands))]
    for j in range(len(newest)):
        move = limiter.move[j]
        for i in envs:
            newest[j, i] = min(max(newest[j, i], origin[j, i] - move), origin[j, i] + move)


@kernel
def feel(limiter: Limiter, sent: Array, felt: Array, envs: range) -> None:
    for j in range(len(sent)):
        trim, deadband = limiter.trim[j], limiter.deadband[j]
        for i in envs:
            felt[j, i] = sent[j, i] - min(max(sent[j, i] - trim, -deadband), deadband)
