"""The error, the cost, the reward and the end of an episode."""

import math
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.kernels import kernel
from delay_gym.compiling.records import Allocator, Flags, Integers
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
    def of(cls, settings: Settings, zeros: Allocator, step_limit: int) -> "Objective":
        plant, slots, weights, quadratic = (
            settings.plant,
            zeros.slots,
            settings.error_weights,
            settings.reward == "quadratic",
        )
        return cls(
            angles=np.isin(np.arange(plant.states), plant.angles),
            state_weights=np.zeros(plant.states) if settings.by_outputs else np.array(weights),
            output=plant.output.copy(),
            last_terms=np.array([np.flatnonzero(row).max(initial=0) for row in plant.output], np.int64),
            output_weights=np.array(weights) if settings.by_outputs else np.zeros(plant.channels),
            command_weight=settings.command_weight,
            max_error=math.inf if settings.max_error is None else settings.max_error,
            steps=settings.steps,
            step_limit=step_limit,
            quadratic=quadratic,
            forfeit=settings.forfeit if quadratic else 0.0,
            error=zeros.scratch(plant.states, slots),
            output_error=zeros.scratch(slots),
            distance_squared=zeros.scratch(slots),
            cost=zeros.scratch(slots),
            reward=zeros.scratch(slots),
            terminated=zeros.scratch(slots, dtype=bool),
            truncated=zeros.scratch(slots, dtype=bool),
        )


@kernel
def subtract(objective: Objective, state: Array, target: Array, out: Array, slots: range) -> None:
    """With angles taken the short way round."""
    for k in range(len(target)):
        for i in slots:
            out[k, i] = state[k, i] - target[k, i]
        if objective.angles[k]:
            for i in slots:
                out[k, i] -= 2 * math.pi * np.rint(out[k, i] / (2 * math.pi))


@kernel
def _charge(objective: Objective, command: Array, trim: Array, slots: range) -> None:
    """In few passes: the first term of each sum overwrites it, and an output's last is added where it is used."""
    error, cost, part, distance = objective.error, objective.cost, objective.output_error, objective.distance_squared
    for k in range(len(error)):
        weight = objective.state_weights[k]
        if weight != 0.0 or k == 0:
            for i in slots:
                cost[i] = (cost[i] if k else 0.0) + weight * error[k, i] * error[k, i]
    for channel in range(len(objective.output_weights)):
        last, begun = objective.last_terms[channel], False
        for k in range(last):
            weight = objective.output[channel, k]
            if weight != 0.0:
                for i in slots:
                    part[i] = (part[i] if begun else 0.0) + weight * error[k, i]
                begun = True
        weight, charged = objective.output[channel, last], objective.output_weights[channel]
        for i in slots:
            miss = (part[i] if begun else 0.0) + weight * error[last, i]
            distance[i] = (distance[i] if channel else 0.0) + miss * miss
        # A pass of its own, so that the loop above need not touch the cost of an output that is free.
        if charged != 0.0:
            for i in slots:
                miss = (part[i] if begun else 0.0) + weight * error[last, i]
                cost[i] += charged * miss * miss
    for j in range(len(trim)):
        resting = trim[j]
        for i in slots:
            effort = command[j, i] - resting
            cost[i] += objective.command_weight * effort * effort


@kernel
def score(objective: Objective, episodes: Episodes, command: Array, trim: Array, slots: range) -> int:
    """From `error` and the latest command. Returns how many episodes have ended."""
    _charge(objective, command, trim, slots)
    cost, reward, step, terminated, bound, ended = (
        objective.cost,
        objective.reward,
        episodes.step,
        objective.terminated,
        objective.max_error,
        0,
    )
    for i in slots:
        failed, out_of_time = (
            (objective.distance_squared[i] > bound * bound) & (step[i] > 0),
            step[i] >= objective.step_limit,
        )
        terminated[i], objective.truncated[i], episodes.ended[i] = failed, out_of_time, failed | out_of_time
        ended += failed | out_of_time
    if objective.quadratic:
        forfeit, steps = objective.forfeit, objective.steps
        for i in slots:
            now = cost[i] = cost[i] if step[i] > 0 else 0.0
            charge = now + (steps - step[i]) * max(now, forfeit) if terminated[i] else now
            reward[i] = -charge if step[i] > 0 else 0.0
    else:
        for i in slots:
            now = cost[i] = cost[i] if step[i] > 0 else 0.0
            reward[i] = (_HALF_REWARD_COST if step[i] > 0 else 0.0) / (_HALF_REWARD_COST + now)
    return ended
