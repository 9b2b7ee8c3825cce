"""The least cost that any commands within the limits can reach in an episode of a linear plant."""

import math
from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from baselines.controllers.linear_model import LinearModel
from baselines.scoring.environments import stack_of
from baselines.scoring.foresight import Foresight, foresee
from delay_gym import InputError, Settings, values
from delay_gym.env import DelayEnv
from delay_gym.plants.state_space import StateSpace
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array
from delay_gym.vector_env import DelayVectorEnv

_MOST_STEPS = 200_000
_STEPS_PER_BATCH = 200_000
# These leave the same commands within an agent's reach.
_HARMLESS = ("RescaleAction", "ClipAction")


def optimal_cost(env: Any) -> Any:
    """The optimum of the episode that `env` has just begun, at its own Δc. For a vector environment, an array.

    It knows the whole episode in advance, random delays, losses and forces included, and ignores `max_error`.
    The plant must be linear. `env` is left as it is.
    """
    stack = stack_of(env)
    stack.refuse_cut()
    if changing := stack.intrusive or [name for name in stack.active if "Action" in name and name not in _HARMLESS]:
        raise InputError(f"the optimum would leave out the wrapper {changing[0]}: pass the environment without it")
    bare = env.unwrapped
    if not isinstance(bare, DelayEnv | DelayVectorEnv):
        raise values.refuse("env", env, "made by gym.make, or by gym.make_vec in its native mode")
    if not bare.simulator.running or bare.simulator.now.step.any():
        raise InputError("optimal_cost needs an episode that has just begun: call env.reset() first")
    costs = _solve_batch(bare.simulator)
    return float(costs[0]) if isinstance(bare, DelayEnv) else costs


def is_known(settings: Settings) -> bool:
    return settings.plant.is_linear and settings.steps <= _MOST_STEPS


def optimal_costs(settings: Settings, seeds: Sequence[int], start: ArrayLike | None = None) -> Array:
    costs: list[Array] = [np.zeros(0)]
    size = math.ceil(_STEPS_PER_BATCH / settings.steps)
    for at in range(0, len(seeds), size):
        simulator = Simulator(settings, len(seeds[at : at + size]))
        simulator.reset(
            seeds[at : at + size], state=np.asarray(start)[at : at + size] if np.asarray(start).ndim == 2 else start
        )
        costs.append(_solve_batch(simulator))
    return np.concatenate(costs)


def _solve_batch(simulator: Simulator) -> Array:
    settings = simulator.settings
    if not settings.plant.is_linear:
        raise InputError("the optimum is known only for a linear plant")
    if settings.steps > _MOST_STEPS:
        raise values.refuse("duration", settings.duration, f"at most {_MOST_STEPS:,} periods for the optimum")
    ahead, programme = foresee(simulator), _Programme(settings)
    # An angle is followed from the nearest turn.
    ahead.start[: settings.plant.states] = (
        simulator.now.target + simulator.now.error if settings.plant.angles else ahead.start[: settings.plant.states]
    )
    return np.array(
        [
            programme.minimise(*_dynamics(settings, settings.nominal_model.tracking.system, ahead, slot))
            for slot in range(simulator.num_envs)
        ]
    )


def _dynamics(settings: Settings, plant: StateSpace, ahead: Foresight, slot: int) -> tuple[sparse.csc_array, Array]:
    """(matrix, right side) of the equations that tie every [error; η] to the commands, taken from trim."""
    count, m, size, used = settings.steps, plant.inputs, plant.states + plant.inputs, ahead.lengths[:, slot] > 0
    steps, sources, rate, gain = (
        ahead.steps[used],
        ahead.sources[used, slot],
        ahead.rate[:, slot : slot + 1],
        ahead.gain[slot],
    )
    free, held, forced = np.split(plant.transitions(settings.period, rate, gain)[0], [size, size + m], axis=1)
    # A piece's effect at the period's end is a step response from its start, less one from its end.
    first = np.concatenate([[True], np.diff(steps) > 0])
    left = np.maximum(settings.period - ahead.begins[used, slot], 0.0)
    responses = plant.transitions(left, rate, gain)[:, :, size : size + m]
    effects = responses - np.roll(responses * ~first[:, None, None], -1, axis=0)
    sent = sources >= 0
    rows = steps[sent, None, None] * size + np.arange(size)[:, None] + np.zeros(m, int)
    columns = sources[sent, None, None] * m + np.arange(m) + np.zeros((size, 1), int)
    commands = sparse.coo_array((effects[sent].ravel(), (rows.ravel(), columns.ravel())), (count * size, count * m))
    states = sparse.eye_array(count * size) - sparse.kron(sparse.eye_array(count, k=-1), free)
    wanted = np.hstack([ahead.targets[..., slot], np.zeros((count, m))])
    drift = np.vstack([ahead.start[:, slot], wanted[:-1]]) @ free.T + ahead.forces[..., slot] @ forced.T
    return sparse.hstack([-commands, states], format="csc"), (
        drift + held @ settings.nominal_model.trim[:, 0] - wanted
    ).ravel()


class _Programme:
    """A sparse quadratic programme, in units that make its variables and its cost about 1 in any plant's own units."""

    def __init__(self, settings: Settings) -> None:
        nominal, count, m = settings.nominal_model, settings.steps, settings.plant.inputs
        self._settings, self._commands = settings, count * m
        try:
            command = min(
                LinearModel(nominal).input_scale * (nominal.spectrum.amplitude or 1.0), float(nominal.reach.max())
            )
        except np.linalg.LinAlgError:
            command = float(nominal.reach.max())
        state = np.concatenate(
            [nominal.tracking.system.state_scale * (nominal.spectrum.amplitude or 1.0), np.full(m, command)]
        )
        self._rows, self._columns = (
            np.tile(state, count),
            np.concatenate([np.full(count * m, command), np.tile(state, count)]),
        )
        root = np.pad(nominal.error_root, [(0, 0), (0, m)]) * state
        blocks = [
            nominal.command_weight * command**2 * sparse.eye_array(count * m),
            sparse.kron(sparse.eye_array(count), root.T @ root),
        ]
        weights = sparse.block_diag(blocks, format="csc")
        self._unit = float(abs(weights).max()) or 1.0
        self._weights = weights / self._unit
        self._objective = sparse.triu(2 * self._weights, format="csc")
        self._limits = [
            np.tile((nominal.centre + side * nominal.reach - nominal.trim)[:, 0], count) / command for side in (-1, 1)
        ]

    def minimise(self, equations: sparse.csc_array, right_side: Array) -> float:
        equations = sparse.csc_array(sparse.diags_array(1 / self._rows) @ equations @ sparse.diags_array(self._columns))
        right_side, (low, high), cones = right_side / self._rows, self._limits, [clarabel.ZeroConeT(len(right_side))]
        # A limit that is never reached, such as 1e6, would only spoil the solver's scaling.
        solution = self._solve(equations, right_side, cones)
        commands = np.array(solution.x[: self._commands])
        if str(solution.status) != "Solved" or (commands < low).any() or (commands > high).any():
            pick, size = sparse.eye_array(self._commands, len(self._columns)), (high - low) / 2
            pick = sparse.diags_array(1 / size) @ pick
            bounds = np.concatenate([right_side, high / size, -low / size])
            solution = self._solve(
                sparse.vstack([equations, pick, -pick], format="csc"),
                bounds,
                [*cones, clarabel.NonnegativeConeT(2 * len(low))],
            )
        gap = abs(solution.obj_val - solution.obj_val_dual)
        if str(solution.status) not in ("Solved", "AlmostSolved") or gap > 1e-6 * solution.obj_val + 1e-11:
            raise InputError(
                f"the optimum could not be found ({solution.status}); an unstable plant that commands within "
                f"±{self._settings.nominal_model.reach.max():g} (max_command) cannot hold has none of a usable size"
            )
        found = np.array(solution.x)
        return self._settings.period * self._unit * float(found @ self._weights @ found)

    def _solve(self, matrix: sparse.csc_array, bounds: Array, cones: list[object]) -> Any:
        options = clarabel.DefaultSettings()
        options.verbose, options.tol_gap_abs, options.tol_gap_rel = False, 1e-12, 1e-9
        return clarabel.DefaultSolver(
            self._objective, np.zeros(len(self._columns)), matrix, bounds, cones, options
        ).solve()
