"""A batch of episodes, with the true state at each command's arrival. Only training may use this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from baselines.scoring.adapters import Adapter, Features, Network
from baselines.scoring.rollout import Flags
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import INSTANT
from delay_gym.settings.time import ROUNDING
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array, low_high


@dataclass(frozen=True)
class Arrivals:
    """True values, with (steps + 1, episodes) as the last two axes, or one column for each chosen step."""

    state: Array
    error: Array
    reference: Array
    force: Array
    rate: Array
    gain: Array
    delay: Array
    time: Array

    def where(self, chosen: Flags) -> "Arrivals":
        return Arrivals(*(part[..., :-1, :][..., chosen] for part in vars(self).values()))

    @property
    def rows(self) -> Features:
        """(steps + 1, episodes, values): a Markov state without the delay."""
        lag = np.where(self.rate < INSTANT, 1 / self.rate, 0.0)
        parts = [self.error, self.state[len(self.error) :], self.reference, self.force, lag, self.gain[None]]
        return np.clip(np.concatenate(parts), -1e12, 1e12).transpose(1, 2, 0).astype(np.float32)


@dataclass(frozen=True)
class Played:
    """By (steps, episodes). `features` has one more step."""

    features: Features
    actions: NDArray[np.float32]
    arrivals: Arrivals
    cost: Array  # of the command, and of the error at the first sample after its arrival
    fatal: Flags  # the episode was terminated at that sample
    valid: Flags  # it had not been terminated before
    steps_taken: int


def play_with_hindsight(
    network: Network, adapter: Adapter, settings: Settings, seeds: Sequence[int], steps: int
) -> Played:
    """On a random link, a command's arrival is taken at the episode's mean delay."""
    nominal = settings.nominal_model
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds)
    now = simulator.now
    delay = now.system_delay + settings.computation_time + settings.mean_extra_delay
    periods = np.floor(delay / nominal.period * (1 + ROUNDING)).astype(int)
    rest = np.maximum(delay - periods * nominal.period, 0.0)
    fastest = max((high for _, high in map(low_high, settings.rates) if high < INSTANT), default=0.0)
    flow = Flow(nominal.plant.flow_callback, nominal.period, fastest)
    seen, sent, rows = [], [], []
    adapter_memory = network_memory = None
    ended = np.zeros(len(seeds), bool)
    for _ in range(steps + periods.max() + 1):
        features, adapter_memory = adapter.observe(simulator.observation.copy(), adapter_memory, None)
        action, network_memory = network(features, network_memory, None, False)
        command, adapter_memory = adapter.act(action, adapter_memory)
        state, force, time = (part.copy() for part in (now.state, now.force, now.time))
        reference = _continued(now.reference, rest, nominal.tracking.fourth_derivative(now.reference))
        simulator.step(command, command.shape)
        # The state moves on from the sample to the instant in this period at which a command arrives.
        left = rest * ~ended
        for length, held in zip(*simulator.pieces(), strict=True):
            if left.any():
                length = np.minimum(length, left)
                state = flow(state, held, length, now.rate, now.gain, force, time)
                time = time + length
                left = left - length
        error_cost = ((nominal.error_root @ now.error) ** 2).sum(axis=0)
        rows.append((state, reference, force, time, error_cost, now.terminated & ~ended, ~ended))
        seen.append(features)
        sent.append(action)
        ended = ended | now.terminated
    at = np.arange(steps + 1)[:, None] + periods
    state, reference, force, time, error_cost, fatal, valid = (
        np.moveaxis(np.array(part), 0, -2)[..., at, np.arange(len(seeds))] for part in zip(*rows, strict=True)
    )
    target = nominal.tracking.target(reference.reshape(len(reference), -1)).reshape(-1, *at.shape)
    error = nominal.plant.difference(state[: nominal.plant.states], target)
    rate, gain, delay = (
        np.broadcast_to(each[..., None, :], (*each.shape[:-1], *at.shape)) for each in (now.rate, now.gain, delay)
    )
    arrivals = Arrivals(state, error, reference, force, rate, gain, delay, time)
    actions = np.array(sent[:steps])
    off_trim = nominal.command(actions[..., None].astype(float)) - nominal.trim
    cost = error_cost[:-1] + nominal.command_weight * (off_trim**2).sum(axis=(2, 3))
    return Played(np.array(seen[: steps + 1]), actions, arrivals, cost, fatal[:-1], valid[:-1], len(seen) * len(seeds))


def _continued(reference: Array, lead: Array, fourth: Array) -> Array:
    """The reference and its three derivatives `lead` seconds on, by Taylor's series."""
    orders = [*np.split(reference, 4), fourth]
    return np.vstack(
        [sum(later * lead**k / math.factorial(k) for k, later in enumerate(orders[first:])) for first in range(4)]
    )
