"""All that an episode holds whatever the commands are. Only yardsticks may use it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array


@dataclass(frozen=True)
class Foresight:
    """What B episodes hold whatever the commands are. The episodes are the last axis, with P pieces in N steps."""

    start: Array
    rate: Array
    gain: Array
    parameters: Array
    targets: Array  # (N, n, B), after each step
    steps: NDArray[np.int64]  # (P,): of each piece
    lengths: Array  # (P, B)
    begins: Array  # (P, B): seconds into the period
    times: Array  # (P, B)
    sources: NDArray[np.int64]  # (P, paths, B): which command, or entry of all chunks, is held; or −1
    forces: Array  # (P, paths, B)


def foresee(simulator: Simulator) -> Foresight:
    """Return the `Foresight` of the simulator's episodes, which must have just begun."""
    settings = simulator.settings
    dry_run = simulator.dry_run()
    targets, pieces = [], []
    force, load = dry_run.now.force.copy(), dry_run.now.coming_load.copy()
    periods = (period for decision in range(settings.decisions) for period in dry_run.send_numbers(decision))
    for step, _ in enumerate(periods):
        lengths, numbers = dry_run.pieces()
        begins = lengths.cumsum(axis=0) - lengths
        # Summed in the solver's own order.
        times = np.cumsum(np.vstack([np.full(simulator.num_envs, step * settings.period), lengths[:-1]]), axis=0)
        forces = force + load * (np.arange(len(lengths))[:, None, None] >= dry_run.now.loaded_piece)
        pieces.append((np.full(len(lengths), step), lengths, begins, times, numbers.astype(int) - 1, forces))
        targets.append(dry_run.now.target.copy())
        force, load = dry_run.now.force.copy(), dry_run.now.coming_load.copy()
    joined = (np.concatenate(part) for part in zip(*pieces, strict=True))
    now = simulator.now
    start, rate, gain, parameters = (each.copy() for each in (now.state, now.rate, now.gain, now.parameters))
    return Foresight(start, rate, gain, parameters, np.array(targets), *joined)
