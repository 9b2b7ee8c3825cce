"""A batch of episodes, with the true state at each command's arrival. Only training may use this."""

import dataclasses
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
        return Arrivals(*(getattr(self, field.name)[..., :-1, :][..., chosen] for field in dataclasses.fields(self)))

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
    nominal, simulator, batch = settings.nominal_model, Simulator(settings, len(seeds)), len(seeds)
    simulator.reset(seeds)
    now, plant, slots = simulator.now, nominal.plant, np.arange(batch)
    delay = now.system_delay + settings.computation_time + settings.mean_extra_delay
    periods = np.floor(delay / nominal.period * (1 + ROUNDING)).astype(int)
    rest = np.maximum(delay - periods * nominal.period, 0.0)
    move = Flow(
        plant.flow_callback,
        nominal.period,
        max((high for _, high in map(low_high, settings.rates) if high < INSTANT), default=0.0),
    )
    seen, sent, rows, memory, own, ended = [], [], [], None, None, np.zeros(batch, bool)
    for _ in range(steps + periods.max() + 1):
        features, memory = adapter.observe(simulator.observation.copy(), memory, None)
        action, own = network(features, own, None, False)
        command, memory = adapter.act(action, memory)
        state, force, reference, time, left = (
            now.state.copy(),
            now.force.copy(),
            now.reference.copy(),
            now.time.copy(),
            rest * ~ended,
        )
        simulator.step(command, command.shape)
        for length, held in zip(*simulator.pieces(), strict=True):
            if left.any():
                length = np.minimum(length, left)
                state, time, left = (
                    move(state, held, length, now.rate, now.gain, force, time),
                    time + length,
                    left - length,
                )
        error_cost = ((nominal.error_root @ now.error) ** 2).sum(axis=0)
        rows.append(
            (
                state,
                _continued(reference, rest, nominal.tracking.fourth_derivative(reference)),
                force,
                time,
                error_cost,
                now.terminated & ~ended,
                ~ended,
            )
        )
        seen.append(features)
        sent.append(action)
        ended = ended | now.terminated
    at = np.arange(steps + 1)[:, None] + periods
    state, reference, force, time, error_cost, fatal, valid = (
        np.moveaxis(np.array(part), 0, -2)[..., at, slots] for part in zip(*rows, strict=True)
    )
    target = nominal.tracking.target(reference.reshape(len(reference), -1)).reshape(-1, *at.shape)
    rate, gain, delay = (
        np.broadcast_to(each[..., None, :], (*each.shape[:-1], *at.shape)) for each in (now.rate, now.gain, delay)
    )
    arrivals = Arrivals(
        state, plant.difference(state[: plant.states], target), reference, force, rate, gain, delay, time
    )
    actions = np.array(sent[:steps])
    effort = nominal.command_weight * ((nominal.command(actions[..., None].astype(float)) - nominal.trim) ** 2).sum(
        axis=(2, 3)
    )
    return Played(
        np.array(seen[: steps + 1]),
        actions,
        arrivals,
        error_cost[:-1] + effort,
        fatal[:-1],
        valid[:-1],
        len(seen) * batch,
    )


def _continued(reference: Array, lead: Array, fourth: Array) -> Array:
    orders = [*np.split(reference, 4), fourth]
    return np.vstack(
        [sum(later * lead**k / (1, 1, 2, 6, 24)[k] for k, later in enumerate(orders[first:])) for first in range(4)]
    )
