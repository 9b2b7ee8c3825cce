"""All that an episode holds whatever the commands are. Only yardsticks may use it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array


@dataclass(frozen=True)
class Foresight:
    """The slot is the last axis. There are P pieces in N steps."""

    start: Array
    rate: Array
    gain: Array
    forces: Array  # (N, m, B)
    targets: Array  # (N, n, B), after each step
    steps: NDArray[np.int64]  # (P,): of each piece
    lengths: Array  # (P, B)
    begins: Array  # (P, B): seconds into the period
    times: Array  # (P, B)
    sources: NDArray[np.int64]  # (P, B): the step whose command is held, or −1


def foresee(simulator: Simulator) -> Foresight:
    """Of episodes that have just begun."""
    settings, twin, now = simulator.settings, simulator.dry_run(), simulator.now
    shape, forces, targets, pieces = (simulator.num_envs, settings.plant.inputs), [], [], []
    for step in range(settings.steps):
        forces.append(twin.now.force.copy())
        twin.step(np.full(shape, step + 1.0), shape)
        lengths, numbers = twin.pieces()
        # Summed in the solver's own order.
        times = np.cumsum(np.vstack([np.full(simulator.num_envs, step * settings.period), lengths[:-1]]), axis=0)
        pieces.append(
            (
                np.full(len(lengths), step),
                lengths,
                lengths.cumsum(axis=0) - lengths,
                times,
                numbers[:, 0].astype(int) - 1,
            )
        )
        targets.append(twin.now.target.copy())
    joined = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return Foresight(now.state.copy(), now.rate.copy(), now.gain.copy(), np.array(forces), np.array(targets), *joined)
