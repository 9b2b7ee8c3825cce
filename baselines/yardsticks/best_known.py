"""The best open-loop commands that trajectory optimisation finds for an episode of a nonlinear plant."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from baselines.controllers.base import Actions
from baselines.controllers.optimal.mpc import MPC
from baselines.controllers.optimal.nonlinear_plan import Course, Trajectory, follow, improve
from baselines.controllers.optimal.smoothing import smoothed
from baselines.tasks.rollout import FixedActions, play, score
from baselines.yardsticks.foresight import foresee
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

_MOST_ITERATIONS = 40
_TOLERANCE = 1e-5
_OTHER_MINIMUM = 1e-3
_LONG_AT_LIMIT = 0.02
# Under a rate limit, a search begins with gentle plans.
_SMOOTHING = np.geomspace(3, 1e-4, 10)
_MOST_NUMBERS = 20_000_000


def best_known_costs(settings: Settings, seeds: Sequence[int], paths: Array | None = None) -> Array:
    costs = np.concatenate([best_known(settings, seeds[batch])[0] for batch in _batches(settings, len(seeds))])
    if paths is None:
        return costs
    others = costs_from(settings, seeds, paths)
    # Two searches that end in one minimum differ by less, and the yardstick then does not depend on the policies.
    return np.where(others < (1 - _OTHER_MINIMUM) * costs, others, costs)


def costs_from(settings: Settings, seeds: Sequence[int], paths: Array) -> Array:
    """Return the cost of the minimum that a search finds from each episode's path, as `Scores` has it."""
    found = [_optimised(settings, seeds[batch], path=paths[batch]) for batch in _batches(settings, len(seeds))]
    return score(FixedActions(np.concatenate(found, axis=1)), settings, seeds).cost


def _batches(settings: Settings, episodes: int) -> list[slice]:
    size = max(1, _MOST_NUMBERS // (4 * settings.steps * (settings.plant.states + 2 * settings.plant.inputs) ** 2))
    return [slice(at, at + size) for at in range(0, episodes, size)]


def best_known(settings: Settings, seeds: Sequence[int]) -> tuple[Array, Actions]:
    """Return each episode's cost in the environment itself, and the best actions found, by (decision, episode)."""
    actions = _optimised(settings, seeds)
    cost = score(FixedActions(actions), settings, seeds).cost
    at_limit = (np.abs(actions) >= 1).any(axis=-1).sum(axis=(0, *range(2, actions.ndim - 1))) / settings.steps
    # Long spells at a limit make for local minima, so there a second search starts from what `mpc` does.
    if (limited := np.flatnonzero(at_limit > _LONG_AT_LIMIT)).size:
        again = [seeds[int(episode)] for episode in limited]
        sent = [each.latest_action() for each in play(MPC(settings, {"iterations": 1}), settings, again)]
        played = np.array(sent[1 :: settings.every], np.float32)
        for candidate in (played, _optimised(settings, again, played)):
            other = score(FixedActions(candidate), settings, again).cost
            better = other < cost[limited]
            actions[:, limited[better]] = candidate[:, better]
            cost[limited[better]] = other[better]
    return cost, actions


def _optimised(
    settings: Settings, seeds: Sequence[int], first: Actions | None = None, path: Array | None = None
) -> Actions:
    """Return the optimised actions.

    The plan is made on the environment's own solver, which a replay repeats bit for bit.
    """
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds)
    ahead = foresee(simulator)
    nominal = settings.true_model
    m = nominal.plant.inputs
    held = np.maximum.accumulate(np.where(ahead.lengths[:, None] > 0, ahead.sources, -1), axis=0)
    arrives = np.diff(held, axis=0, prepend=-1) > 0
    course = Course(
        nominal=nominal,
        flow=Flow(nominal.plant, nominal.period),
        lengths=ahead.lengths,
        arrives=arrives,
        times=ahead.times,
        forces=ahead.forces,
        charged=(np.diff(ahead.steps, append=settings.steps) > 0).astype(float),
        targets=ahead.targets[ahead.steps],
        rates=ahead.rate,
        gains=ahead.gain,
        parameters=ahead.parameters,
        error_root=nominal.error_root,
        command_weight=nominal.command_weight,
        shares=_periods_held(arrives, ahead.lengths / settings.period) if settings.chunk else None,
        spans=None if settings.chunk else np.maximum(np.diff(held, axis=0, prepend=-1), 1.0),
    )
    start = np.vstack([ahead.start, nominal.trim * np.ones(len(seeds))])
    # The first guess lies on the target, where an unstable plant is linearised best.
    resting = np.broadcast_to(np.tile(nominal.trim, (2, 1)), (len(ahead.steps), 2 * m, len(seeds)))
    guess = np.concatenate([course.targets, resting], axis=1)
    if path is not None:
        # The states guide it as well, because on an unstable plant the same commands would not lead the same way.
        samples = ((ahead.steps + 1) * path.shape[1] / settings.steps - 1).round().astype(int).clip(0)
        guess = path.transpose(1, 2, 0)[samples].astype(float)
        # A path has the commands as they were issued, or of chunks as they were played.
        issued = np.searchsorted(ahead.steps, held.clip(0))
        guess[:, -m:] = guess[:, -m:] if settings.chunk else np.take_along_axis(guess[:, -m:], issued, axis=0)
    plan = Trajectory(np.concatenate([start[None], guess]), np.full(len(seeds), np.inf))
    going = np.arange(len(seeds))
    if first is not None:
        in_order = np.moveaxis(first, 1, -1).reshape(-1, m, len(seeds))
        plan = follow(course, start, nominal.command(np.take_along_axis(in_order, held.clip(0), axis=0)))
    elif nominal.constraints.limits_rate:
        entries = replace(nominal, chunk=None)
        for share in np.repeat(_SMOOTHING, 2):
            plan = improve(replace(course, nominal=smoothed(entries, share)), start, plan)
    for _ in range(_MOST_ITERATIONS):
        better = improve(
            course.of_episodes(going), start[:, going], Trajectory(plan.points[..., going], plan.cost[going])
        )
        gained = better.cost < (1 - _TOLERANCE) * plan.cost[going]
        plan.points[..., going] = better.points
        plan.cost[going] = better.cost
        if not (going := going[gained]).size:
            break
    commands = np.tile(nominal.trim, (settings.decisions * math.prod(settings.action_shape) // m, 1, len(seeds)))
    pieces, inputs, episodes = np.nonzero(arrives)
    commands[held[arrives], inputs, episodes] = plan.points[pieces + 1, inputs - m, episodes]
    if nominal.constraints.has_moves:
        _bridge(commands, held, nominal.trim)
    actions = nominal.action(commands).reshape(settings.decisions, *settings.action_shape, len(seeds))
    return np.moveaxis(actions, -1, 1).astype(np.float32)


def _bridge(commands: Array, held: NDArray[np.int64], trim: Array) -> None:
    """Put the commands that never act on the straight line between those that do, since their moves count too."""
    for j, episode in np.ndindex(commands.shape[1:]):
        acting = np.union1d(held[:, j, episode], -1)
        values = np.where(acting < 0, trim[j], commands[acting, j, episode])
        commands[:, j, episode] = np.interp(np.arange(len(commands)), acting, values)


def _periods_held(arrives: NDArray[np.bool_], lengths: Array) -> Array:
    """Return the time from the start of each stage until the next arrival, in the unit of `lengths`."""
    held = np.zeros(arrives.shape)
    held[-1] = lengths[-1]
    for stage in reversed(range(len(held) - 1)):
        held[stage] = lengths[stage] + held[stage + 1] * ~arrives[stage + 1]
    return held
