"""The best open-loop commands that trajectory optimisation finds for an episode of a nonlinear plant."""

from collections.abc import Sequence

import numpy as np

from baselines.controllers.base import Actions
from baselines.controllers.mpc import MPC
from baselines.controllers.nonlinear_plan import Course, Trajectory, follow, improve
from baselines.scoring.foresight import foresee
from baselines.scoring.rollout import FixedActions, play, score
from delay_gym import Settings
from delay_gym.plants.flows.standalone import Flow
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

_MOST_ITERATIONS = 40
_TOLERANCE = 1e-5
_OTHER_MINIMUM = 1e-3
_LONG_AT_LIMIT = 0.02
_MOST_NUMBERS = 20_000_000


def best_known_costs(settings: Settings, seeds: Sequence[int], paths: Array | None = None) -> Array:
    size = max(1, _MOST_NUMBERS // (4 * settings.steps * (settings.plant.states + 2 * settings.plant.inputs) ** 2))
    batches = [slice(at, at + size) for at in range(0, len(seeds), size)]
    costs = np.concatenate([best_known(settings, seeds[batch])[0] for batch in batches])
    if paths is None:
        return costs
    found = (_optimised(settings, seeds[batch], path=paths[batch]) for batch in batches)
    others = score(FixedActions(np.concatenate(list(found), axis=1)), settings, seeds).cost
    # Two searches that end in one minimum differ by less, and the yardstick then does not depend on the policies.
    return np.where(others < (1 - _OTHER_MINIMUM) * costs, others, costs)


def best_known(settings: Settings, seeds: Sequence[int]) -> tuple[Array, Actions]:
    """What the environment itself charges for the actions, and those actions, of shape (steps, episodes, m)."""
    actions = _optimised(settings, seeds)
    cost = score(FixedActions(actions), settings, seeds).cost
    # Long spells at a limit make for local minima, so there a second search starts from what `mpc` does.
    if (limited := np.flatnonzero((np.abs(actions) >= 1).any(axis=2).mean(axis=0) > _LONG_AT_LIMIT)).size:
        again = [seeds[int(episode)] for episode in limited]
        sent = [settings.nominal_model.action(each.command()).T for each in play(MPC(settings, {}), settings, again)]
        played = np.array(sent[1:], np.float32)
        for candidate in (played, _optimised(settings, again, played)):
            other = score(FixedActions(candidate), settings, again).cost
            better = other < cost[limited]
            actions[:, limited[better]] = candidate[:, better]
            cost[limited[better]] = other[better]
    return cost, actions


def _optimised(
    settings: Settings, seeds: Sequence[int], first: Actions | None = None, path: Array | None = None
) -> Actions:
    """The plan is made on the environment's own solver, which a replay repeats bit for bit."""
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
    )
    start = np.vstack([ahead.start, nominal.trim * np.ones(len(seeds))])
    # The first guess lies on the target, where an unstable plant is linearised best.
    resting = np.broadcast_to(np.tile(nominal.trim, (2, 1)), (len(ahead.steps), 2 * m, len(seeds)))
    guess = np.concatenate([course.targets, resting], axis=1)
    if path is not None:
        # The states guide it as well, because on an unstable plant the same commands would not lead the same way.
        samples = ((ahead.steps + 1) * path.shape[1] / settings.steps - 1).round().astype(int).clip(0)
        guess = path.transpose(1, 2, 0)[samples].astype(float)
        guess[:, -m:] = np.take_along_axis(guess[:, -m:], np.searchsorted(ahead.steps, held.clip(0)), axis=0)
    plan = Trajectory(np.concatenate([start[None], guess]), np.full(len(seeds), np.inf))
    going = np.arange(len(seeds))
    if first is not None:
        plan = follow(
            course, start, nominal.command(np.take_along_axis(first.transpose(0, 2, 1), held.clip(0), axis=0))
        )
    for _ in range(_MOST_ITERATIONS):
        better = improve(
            course.of_episodes(going), start[:, going], Trajectory(plan.points[..., going], plan.cost[going])
        )
        gained = better.cost < (1 - _TOLERANCE) * plan.cost[going]
        plan.points[..., going] = better.points
        plan.cost[going] = better.cost
        if not (going := going[gained]).size:
            break
    commands = np.tile(nominal.trim.T, (settings.steps, len(seeds), 1))
    pieces, inputs, episodes = np.nonzero(arrives)
    commands[held[arrives], episodes, inputs] = plan.points[pieces + 1, inputs - m, episodes]
    return nominal.action(commands[..., None])[..., 0].astype(np.float32)
