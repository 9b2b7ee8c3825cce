"""The error, the cost, the reward and the end of an episode."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.kernels import kernel, spliced
from delay_gym.compiling.records import Flags, Integers
from delay_gym.settings import Settings
from delay_gym.simulation.episodes import Episodes
from delay_gym.values import Array

# The cost at which the bounded reward is one half.
_HALF_REWARD_COST = 0.1


@dataclass
class Objective:
    angles: Flags
    state_weights: Array
    output: Array  # (q, n)
    last_terms: Integers  # of each output, the last state that it depends on
    output_weights: Array
    command_weight: float
    played_effort: Array  # if there are chunks, what is charged in place of the issued command
    move_weights: Array  # empty if moves are free
    bounded: Array  # (outputs with a range, n)
    bounds: Array  # their (low, high)
    violation_weight: float
    max_error: float
    steps: int
    step_limit: int
    quadratic: bool
    forfeit: float
    error: Array  # (n, B)
    output_error: Array
    distance_squared: Array
    cost: Array
    reward: Array
    terminated: Flags
    truncated: Flags

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator, step_limit: int, played_effort: Array) -> "Objective":
        plant = settings.plant
        weights = settings.error_weights
        quadratic = settings.reward == "quadratic"
        truth = settings.true_model
        bounded = truth.bounded_outputs
        return cls(
            angles=np.isin(np.arange(plant.states), plant.angles),
            state_weights=np.zeros(plant.states) if settings.by_outputs else np.array(weights),
            output=plant.output.copy(),
            last_terms=np.array([np.flatnonzero(row).max(initial=0) for row in plant.output], np.int64),
            output_weights=np.array(weights) if settings.by_outputs else np.zeros(plant.channels),
            command_weight=settings.command_weight,
            played_effort=played_effort,
            move_weights=np.trim_zeros(np.array(truth.constraints.move_weight), "b"),
            bounded=bounded.matrix.copy(),
            bounds=np.hstack([bounded.low, bounded.high]),
            violation_weight=settings.violation_weight,
            max_error=math.inf if settings.max_error is None else settings.max_error,
            steps=settings.steps,
            step_limit=step_limit,
            quadratic=quadratic,
            forfeit=settings.forfeit if quadratic else 0.0,
            error=allocator.per_env(plant.states),
            output_error=allocator.per_env(),
            distance_squared=allocator.per_env(),
            cost=allocator.per_env(),
            reward=allocator.per_env(),
            terminated=allocator.per_env(dtype=bool),
            truncated=allocator.per_env(dtype=bool),
        )


@kernel
def subtract(angles: Flags, state: Array, target: Array, out: Array, envs: range) -> None:
    """Set out = state − target, with angles taken the short way round."""
    for k in range(len(target)):
        for i in envs:
            out[k, i] = state[k, i] - target[k, i]
        if angles[k]:
            for i in envs:
                out[k, i] -= 2 * math.pi * np.rint(out[k, i] / (2 * math.pi))


@kernel
def charge(objective: Objective, command: Array, trim: Array, envs: range) -> None:
    """Sum the cost and the squared distance.

    To save passes, each sum's first term overwrites it, and an output's last is added where it is used.
    """
    error = objective.error
    cost = objective.cost
    part = objective.output_error
    distance = objective.distance_squared
    for k in range(len(error)):
        weight = objective.state_weights[k]
        if weight != 0.0 or k == 0:
            for i in envs:
                cost[i] = (cost[i] if k else 0.0) + weight * error[k, i] * error[k, i]
    for channel in range(len(objective.output_weights)):
        last = objective.last_terms[channel]
        begun = False
        for k in range(last):
            weight = objective.output[channel, k]
            if weight != 0.0:
                for i in envs:
                    part[i] = (part[i] if begun else 0.0) + weight * error[k, i]
                begun = True
        weight = objective.output[channel, last]
        charged = objective.output_weights[channel]
        for i in envs:
            miss = (part[i] if begun else 0.0) + weight * error[last, i]
            distance[i] = (distance[i] if channel else 0.0) + miss * miss
        # A pass of its own, so that the loop above need not touch the cost of an output that is free.
        if charged != 0.0:
            for i in envs:
                miss = (part[i] if begun else 0.0) + weight * error[last, i]
                cost[i] += charged * miss * miss
    if len(objective.played_effort):
        for i in envs:
            cost[i] += objective.command_weight * objective.played_effort[i]
        return
    for j in range(len(trim)):
        resting = trim[j]
        for i in envs:
            effort = command[j, i] - resting
            cost[i] += objective.command_weight * effort * effort


@spliced
def charge_limits(objective: Objective, state: Array, command: Array, before: Array, envs: range) -> None:
    """Add the costs of the latest move, and of outputs beyond their range."""
    cost = objective.cost
    output = objective.output_error
    for j in range(len(objective.move_weights)):
        weight = objective.move_weights[j]
        for i in envs:
            move = command[j, i] - before[j, i]
            cost[i] += weight * move * move
    for row in range(len(objective.bounded)):
        for k in range(objective.bounded.shape[1]):
            weight = objective.bounded[row, k]
            if weight != 0.0 or k == 0:
                for i in envs:
                    output[i] = (output[i] if k else 0.0) + weight * state[k, i]
        low, high, weight = objective.bounds[row, 0], objective.bounds[row, 1], objective.violation_weight
        for i in envs:
            beyond = output[i] - min(max(output[i], low), high)
            cost[i] += weight * beyond * beyond


@kernel
def score(objective: Objective, episodes: Episodes, envs: range) -> int:
    """Turn the period's cost into its reward, and return how many episodes have ended."""
    cost = objective.cost
    step = episodes.step
    ended = 0
    for i in envs:
        failed = (objective.distance_squared[i] > objective.max_error * objective.max_error) & (step[i] > 0)
        out_of_time = step[i] >= objective.step_limit
        objective.terminated[i] = failed
        objective.truncated[i] = out_of_time
        episodes.ended[i] = failed | out_of_time
        ended += failed | out_of_time
    if objective.quadratic:
        for i in envs:
            now = cost[i] = cost[i] if step[i] > 0 else 0.0
            forfeited = (objective.steps - step[i]) * max(now, objective.forfeit)
            charge = now + forfeited if objective.terminated[i] else now
            objective.reward[i] = -charge if step[i] > 0 else 0.0
    else:
        for i in envs:
            now = cost[i] = cost[i] if step[i] > 0 else 0.0
            objective.reward[i] = (_HALF_REWARD_COST if step[i] > 0 else 0.0) / (_HALF_REWARD_COST + now)
    return ended
