"""The least cost that any commands within the limit can reach in an episode."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from baselines.task import Task, settings_of
from delay_gym import InputError, LinearPlant, Settings, values
from delay_gym.kernel.world import PIECES
from delay_gym.simulator import Simulator
from delay_gym.values import Array

_MOST_STEPS = 200_000
_STEPS_PER_BATCH = 200_000


def optimal_cost(env: Any) -> Any:
    """The optimum of the episode that `env` has just begun, at its own Δc. For a vector environment, an array.

    It knows the whole episode in advance, random delays, losses and forces included, and ignores `max_error`.
    The plant must be linear. `env` is left as it is.
    """
    settings_of(env)
    simulator = getattr(env.unwrapped, "_simulator", None)
    if simulator is None:
        raise values.refuse("env", env, "made by gym.make, or by gym.make_vec in its native mode")
    if not simulator.running or simulator.world.step.any():
        raise InputError("optimal_cost needs an episode that has just begun: call env.reset() first")
    costs = _solve_batch(copy.deepcopy(simulator))
    return costs if hasattr(env, "num_envs") else float(costs[0])


def optimal_costs(task: Task, period: float, seeds: Sequence[int]) -> Array | None:
    """What tables compare with: the optimum at Δc = C_η and the policy's T. None if it is not known."""
    settings = task.settings(sample_period=period)
    if not isinstance(settings.plant, LinearPlant) or settings.steps > _MOST_STEPS:
        return None
    costs, size = [], math.ceil(_STEPS_PER_BATCH / settings.steps)
    for at in range(0, len(seeds), size):
        simulator = Simulator(settings, len(seeds[at : at + size]))
        simulator.reset(seeds[at : at + size])
        costs.append(_solve_batch(simulator))
    return np.concatenate(costs)


def _solve_batch(simulator: Simulator) -> Array:
    settings, w = simulator.settings, simulator.world
    if not isinstance(settings.plant, LinearPlant):
        raise InputError("the optimum is known only for a linear plant")
    if settings.steps > _MOST_STEPS:
        raise values.refuse("duration", settings.duration, f"at most {_MOST_STEPS:,} periods for the optimum")
    start = w.state.copy()
    forces, targets, pieces = _replay(simulator)
    steps, lengths, sources = (np.concatenate(part) for part in zip(*pieces, strict=True))
    costs = np.empty(simulator.slots)
    for slot in range(simulator.slots):
        used = lengths[:, slot] > 0
        link = steps[used], lengths[used, slot], sources[used, slot]
        plant = settings.plant, w.rate[:, slot : slot + 1], w.gain[slot]
        constraints = _dynamics(settings, *plant, start[:, slot], forces[..., slot], targets[..., slot], *link)
        costs[slot] = _minimise(settings, *constraints)
    return costs


def _replay(simulator: Simulator) -> tuple[Array, Array, list[tuple[Any, Any, Any]]]:
    """Sends commands that spell their own number, and reads from the real link which one acts when.

    Returns per step the force, the next target, and the pieces' (step, length, command's number or −1).
    """
    settings, w = simulator.settings, simulator.world
    w.max_error, w.step_limit, w.max_command, w.restart_finished = math.inf, settings.steps, 1.0, False
    simulator.connect()
    shape, forces, targets, pieces = (simulator.slots, settings.plant.inputs), [], [], []
    for step in range(settings.steps):
        forces.append(w.force.copy())
        simulator.step(np.full(shape, (step + 1) / settings.steps), shape)
        count = w.counters[PIECES]
        sources = np.rint((w.piece_command[:count, 0] - w.trim[0]) * settings.steps).astype(int) - 1
        pieces.append((np.full(count, step), w.piece_length[:count].copy(), sources))
        targets.append(w.target.copy())
    return np.array(forces), np.array(targets), pieces


def _dynamics(
    settings: Settings,
    plant: LinearPlant,
    rate: Array,
    gain: float,
    start: Array,
    forces: Array,
    targets: Array,
    steps: Any,
    lengths: Array,
    sources: Any,
) -> tuple[Any, Array]:
    """(matrix, right side) of the equations that tie every [error; η] to the commands, taken from trim."""
    count, m, size = settings.steps, plant.inputs, plant.states + plant.inputs
    free, held, forced = np.split(plant.transitions(settings.period, rate, gain)[0], [size, size + m], axis=1)
    # A piece's effect at the period's end is a step response from its start, less one from its end.
    first = np.concatenate([[True], np.diff(steps) > 0])
    begins = np.zeros(len(steps))
    while not np.array_equal(begins, later := np.where(first, 0.0, np.roll(begins + lengths, 1))):
        begins = later
    responses = plant.transitions(np.maximum(settings.period - begins, 0.0), rate, gain)[:, :, size : size + m]
    effects = responses - np.roll(responses * ~first[:, None, None], -1, axis=0)
    sent = sources >= 0
    rows = steps[sent, None, None] * size + np.arange(size)[:, None] + np.zeros(m, int)
    columns = sources[sent, None, None] * m + np.arange(m) + np.zeros((size, 1), int)
    commands = sparse.coo_array((effects[sent].ravel(), (rows.ravel(), columns.ravel())), (count * size, count * m))
    states = sparse.eye_array(count * size) - sparse.kron(sparse.eye_array(count, k=-1), free)
    wanted = np.hstack([targets, np.zeros((count, m))])
    known = np.vstack([start, wanted[:-1]]) @ free.T + forces @ forced.T + held @ settings.known.trim[:, 0] - wanted
    return sparse.hstack([-commands, states], format="csc"), known.ravel()


def _minimise(settings: Settings, equations: Any, right_side: Array) -> float:
    inputs = settings.plant.inputs
    commands = settings.steps * inputs
    per_state = [*settings.error_weights, *[0.0] * inputs]
    weights = np.concatenate([np.full(commands, settings.command_weight), np.tile(per_state, settings.steps)])
    options = clarabel.DefaultSettings()
    options.verbose, options.tol_gap_abs, options.tol_gap_rel = False, 1e-12, 1e-9

    def solve(matrix: Any, bounds: Array, cones: list[Any]) -> Any:
        objective = sparse.diags_array(2 * weights, format="csc")
        return clarabel.DefaultSolver(objective, np.zeros(len(weights)), matrix, bounds, cones, options).solve()

    # A limit that is never reached, such as 1e6, would only spoil the solver's scaling.
    cones = [clarabel.ZeroConeT(len(right_side))]
    solution = solve(equations, right_side, cones)
    if str(solution.status) != "Solved" or np.abs(solution.x[:commands]).max() > settings.max_command:
        pick = sparse.eye_array(commands, len(weights)) / settings.max_command
        bounds = np.concatenate([right_side, np.ones(2 * commands)])
        solution = solve(
            sparse.vstack([equations, pick, -pick], format="csc"),
            bounds,
            [*cones, clarabel.NonnegativeConeT(2 * commands)],
        )
    gap = abs(solution.obj_val - solution.obj_val_dual)
    if str(solution.status) not in ("Solved", "AlmostSolved") or gap > 1e-6 * solution.obj_val + 1e-11:
        raise InputError(
            f"the optimum could not be found ({solution.status}); an unstable plant that max_command="
            f"{settings.max_command:g} cannot hold has none of a usable size"
        )
    return settings.period * float(weights @ np.square(solution.x))
