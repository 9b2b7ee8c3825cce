"""A batch of episodes, with the true state at each command's arrival. Only training may use this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.learning.ground import Played
from baselines.policies.adapters import Adapter, Features, Network
from baselines.tasks.rollout import Flags
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import INSTANT
from delay_gym.settings.time import ROUNDING
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array, low_high


@dataclass(frozen=True)
class Arrivals:
    """The true values at each command's arrival.

    The last two axes are (steps + 1, episodes), or there is one column for each chosen step.
    """

    state: Array  # x, η of each path, and the commands that are still to act on the slower paths
    error: Array
    reference: Array
    force: Array
    rate: Array
    gain: Array
    parameters: Array  # those that are drawn
    delay: Array
    time: Array

    def where(self, chosen: Flags) -> "Arrivals":
        return Arrivals(*(part[..., :-1, :][..., chosen] for part in vars(self).values()))

    @property
    def rows(self) -> Features:
        """A Markov state without the delay, of shape (steps + 1, episodes, values)."""
        lag = np.where(self.rate < INSTANT, 1 / self.rate, 0.0)
        parts = [
            self.error,
            self.state[len(self.error) :],
            self.reference,
            self.force,
            lag,
            self.gain[None],
            self.parameters,
        ]
        return np.clip(np.concatenate(parts), -1e12, 1e12).transpose(1, 2, 0).astype(np.float32)


def arrival_size(settings: Settings) -> int:
    """Return the number of values in a row of `Arrivals.rows`."""
    plant = settings.plant
    state = plant.states + plant.paths + settings.true_model.pending * plant.inputs
    return state + 4 * plant.channels + 2 * plant.inputs + 1 + len(settings.drawn_parameters)


def play_with_hindsight(
    network: Network, adapter: Adapter, settings: Settings, seeds: Sequence[int], steps: int
) -> Played:
    """Play a batch of episodes, and note the true state at each command's arrival.

    A command's arrival is its first, on any path. On a random link it is taken at the episode's mean delay.
    """
    nominal = settings.true_model
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds)
    now = simulator.now
    delay = now.system_delay + settings.computation_time + settings.mean_extra_delay
    if len(now.path_delay):
        delay += now.path_delay.min(axis=0)
    periods = np.floor(delay / nominal.period * (1 + ROUNDING)).astype(int)
    rest = np.maximum(delay - periods * nominal.period, 0.0)
    fastest = max((high for _, high in map(low_high, settings.rates) if high < INSTANT), default=0.0)
    flow = Flow(nominal.plant, nominal.period, fastest)
    seen, sent, rows = [], [], []
    issued = [simulator.command().copy()] * nominal.pending
    adapter_memory = network_memory = None
    ended = np.zeros(len(seeds), bool)
    for _ in range(steps + periods.max() + 1):
        features, adapter_memory = adapter.observe(simulator.observation.copy(), adapter_memory, None)
        action, network_memory = network(features, network_memory, None, False)
        command, adapter_memory = adapter.act(action, adapter_memory)
        state, force, time = (part.copy() for part in (now.state, now.force, now.time))
        reference = _continued(now.reference, rest, nominal.tracking.fourth_derivative(now.reference))
        simulator.step(command, command.shape)
        issued.append(simulator.command().copy())
        # The state moves on from the sample to the instant in this period at which a command arrives.
        left = rest * ~ended
        for length, held in zip(*simulator.pieces(felt=True), strict=True):
            if left.any():
                length = np.minimum(length, left)
                state = flow(state, held, length, now.rate, now.gain, force, time, now.parameters)
                time = time + length
                left = left - length
        error_cost = ((nominal.error_root @ now.error) ** 2).sum(axis=0)
        if settings.output_range:
            beyond = nominal.bounded_outputs.violation(now.state[: nominal.plant.states])
            error_cost += settings.violation_weight * (beyond**2).sum(axis=0)
        rows.append(
            (state, reference, force[: nominal.plant.inputs], time, error_cost, now.terminated & ~ended, ~ended)
        )
        seen.append(features)
        sent.append(action)
        ended = ended | now.terminated
    at = np.arange(steps + 1)[:, None] + periods
    state, reference, force, time, error_cost, fatal, valid = (
        np.moveaxis(np.array(part), 0, -2)[..., at, np.arange(len(seeds))] for part in zip(*rows, strict=True)
    )
    target = nominal.tracking.target(reference.reshape(len(reference), -1)).reshape(-1, *at.shape)
    error = nominal.plant.difference(state[: nominal.plant.states], target)
    pending = [np.stack(issued[older : older + steps + 1], axis=1) for older in range(nominal.pending)]
    drawn = now.rate[: nominal.plant.inputs], now.gain, now.parameters[settings.drawn_parameters], delay
    rate, gain, parameters, delay = (
        np.broadcast_to(each[..., None, :], (*each.shape[:-1], *at.shape)) for each in drawn
    )
    state = np.concatenate([state, *pending[::-1]])
    arrivals = Arrivals(state, error, reference, force, rate, gain, parameters, delay, time)
    actions = np.array(sent[:steps])
    off_trim = nominal.command(actions[..., None].astype(float)) - nominal.trim
    cost = error_cost[:-1]
    if nominal.constraints.has_moves:
        # The commands as the rate limit let them go, from the one before the first.
        carried = np.array(issued[nominal.pending - 1 :][: steps + 1]).transpose(0, 2, 1)
        off_trim = carried[1:, ..., None] - nominal.trim
        cost = cost + np.diff(carried, axis=0) ** 2 @ nominal.constraints.move_weight
    cost = cost + nominal.command_weight * (off_trim**2).sum(axis=(2, 3))
    return Played(np.array(seen[: steps + 1]), actions, arrivals, cost, fatal[:-1], valid[:-1], len(seen) * len(seeds))


def _continued(reference: Array, lead: Array, fourth: Array) -> Array:
    """Return the reference and its three derivatives `lead` seconds on, by Taylor's series."""
    orders = [*np.split(reference, 4), fourth]
    return np.vstack(
        [sum(later * lead**k / math.factorial(k) for k, later in enumerate(orders[first:])) for first in range(4)]
    )
