"""What every flow reads and writes."""

from dataclasses import dataclass, field

import numpy as np

from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.maths import decay
from delay_gym.compiling.records import Flags, Integers
from delay_gym.values import Array

# A lag that is this much faster than the longest piece leaves no trace in a float64.
NO_LAG = 1e15


@dataclass
class Motion:
    """The arrays of ẋ = f(x, gain·η + force, t, parameters) and η̇ = rate·(command − η), for B environments.

    Here m counts the paths into the plant, each of which has an η of its own.
    """

    state: Array  # (n + m, B): x, then η
    rate: Array  # (m, B)
    gain: Array
    force: Array  # (m, B)
    parameters: Array  # (the plant's named ones, B)
    time: Array  # at the start of piece 0
    lengths: Array  # (pieces, B). A piece of length 0 changes nothing.
    commands: Array  # (rows, m, B)
    held: Integers  # for each piece, its row of `commands`
    resting: Flags  # environments that need not move, so that a user's f never sees where an ended episode would go
    longest: float  # of any piece
    fastest_rate: float  # of the inputs that lag; 0 if none does
    alike: bool  # all environments have the lengths and rates that environment 0 has now, for good
    # Where the flow failed: [NaN or stalled, t, x...]. The first entry is 0 if it did not.
    fault: Array = field(init=False)

    def __post_init__(self) -> None:
        self.fault = np.zeros(2 + len(self.state) - len(self.rate))


@kernel
def follow_commands(motion: Motion, piece: int, envs: range) -> None:
    """Move the actuator's lag through a piece, in closed form, where it is never stiff."""
    state = motion.state
    commands = motion.commands[motion.held[piece]]
    rate = motion.rate
    for j in range(len(rate)):
        row = len(state) - len(rate) + j
        if motion.alike:
            kept = decay(rate[j, envs.start] * motion.lengths[piece, envs.start])
            for i in envs:
                state[row, i] = state[row, i] * kept + commands[j, i] * (1.0 - kept)
        else:
            for i in envs:
                kept = decay(rate[j, i] * motion.lengths[piece, i])
                state[row, i] = state[row, i] * kept + commands[j, i] * (1.0 - kept)
