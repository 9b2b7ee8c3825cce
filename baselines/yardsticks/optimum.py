"""The least cost that any commands within the limits can reach in an episode of a linear plant."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from baselines.policies.wrapper_check import WrapperCheck
from baselines.tasks.environments import stack_of
from baselines.tasks.rollout import starts_of
from baselines.yardsticks.foresight import Foresight, foresee
from delay_gym import InputError, Settings, values
from delay_gym.env import DelayEnv
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array
from delay_gym.vector_env import DelayVectorEnv

_MOST_STEPS = 200_000
_STEPS_PER_BATCH = 200_000


class _Commands(NamedTuple):
    """The unknown commands: each one's input, and the periods for which it is charged."""

    inputs: NDArray[np.int64]
    periods: Array
    charged: NDArray[np.int64]  # by (step, input): between which of them moves are charged; −1 is the trim


def optimal_cost(env: Any) -> Any:
    """Return the least cost that commands within the limits can reach in the episode that `env` has just begun.

    It knows the whole episode in advance, random delays, losses and forces included, and ignores `max_error`
    and a chunk's `blend`. With a `deadband` it is a lower bound: the optimum of what the deadband leaves.

    Args:
        env: an environment with a linear plant, just after `reset`. Its own computation delay applies, and it is left
            as it is. Wrappers are refused only if they change the true trajectory.

    Returns:
        A cost, in the units of `baselines.Evaluation`. For a vector environment, an array of them.

    Example:
        >>> import gymnasium as gym
        >>> import baselines
        >>> env = gym.make("delay_gym:DelayedDoubleIntegrator-v0")
        >>> played = baselines.evaluate("predictive", env, episodes=1, seed=7)
        >>> _ = env.reset(seed=7)
        >>> print(f"{baselines.optimal_cost(env):.3f} {played.cost[0]:.3f}")
        0.128 0.526
    """
    stack = stack_of(env)
    stack.refuse_cut()
    if WrapperCheck(stack.settings, stack.layers).on_episodes():
        changing = " and ".join(stack.active)
        raise InputError(f"the optimum would leave out the wrapper {changing}: pass the environment without it")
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
        batch = slice(at, at + size)
        simulator = Simulator(settings, len(seeds[batch]))
        simulator.reset(seeds[batch], state=starts_of(start, batch))
        costs.append(_solve_batch(simulator))
    return np.concatenate(costs)


def _solve_batch(simulator: Simulator) -> Array:
    settings = simulator.settings
    if not settings.plant.is_linear:
        raise InputError("the optimum is known only for a linear plant")
    if settings.steps > _MOST_STEPS:
        raise values.refuse("duration", settings.duration, f"at most {_MOST_STEPS:,} periods for the optimum")
    ahead = foresee(simulator)
    if settings.plant.angles:
        # An angle is followed from the nearest turn.
        ahead.start[: settings.plant.states] = simulator.now.target + simulator.now.error
    programme = _Programme(settings)
    return np.array(
        [
            programme.minimise(*_dynamics(settings, ahead, each), ahead.targets[..., each])
            for each in range(simulator.num_envs)
        ]
    )


def _dynamics(settings: Settings, ahead: Foresight, episode: int) -> tuple[sparse.csc_array, Array, _Commands]:
    """Return the (matrix, right side) of the equations that tie every [error; η] to the commands, taken from trim."""
    plant = settings.true_model.path_system
    count = settings.steps
    m, paths = plant.inputs, plant.paths
    size = plant.states + paths
    used = ahead.lengths[:, episode] > 0
    steps = ahead.steps[used]
    sources = ahead.sources[used, :, episode]
    rate = ahead.rate[:, episode : episode + 1]
    gain = ahead.gain[episode]
    free, held, _ = np.split(plant.transitions(settings.period, rate, gain)[0], [size, size + paths], axis=1)
    # A piece's effect at the period's end is a step response from its start, less one from its end.
    first = np.concatenate([[True], np.diff(steps) > 0])
    left = np.maximum(settings.period - ahead.begins[used, episode], 0.0)
    responses = plant.transitions(left, rate, gain)[:, :, size:]
    effects, forced = np.split(responses - np.roll(responses * ~first[:, None, None], -1, axis=0), 2, axis=2)
    held_columns = sources * m + plant.path_inputs
    unknowns = _Commands(np.tile(np.arange(m), count), np.ones(count * m), np.arange(count * m).reshape(count, m))
    if settings.chunk:
        held_columns, unknowns = _played(settings, held_columns, ahead.lengths[used, episode], np.roll(first, -1))
    rows, columns = np.broadcast_arrays(steps[:, None, None] * size + np.arange(size)[:, None], held_columns[:, None])
    sent = columns >= 0
    commands = sparse.coo_array((effects[sent], (rows[sent], columns[sent])), (count * size, len(unknowns.inputs)))
    states = sparse.eye_array(count * size) - sparse.kron(sparse.eye_array(count, k=-1), free)
    wanted = np.hstack([ahead.targets[..., episode], np.zeros((count, paths))])
    drift = np.vstack([ahead.start[:, episode], wanted[:-1]]) @ free.T
    np.add.at(drift, steps, np.einsum("psj,pj->ps", forced, ahead.forces[used, :, episode]))
    right_side = drift + held @ settings.true_model.trim[plant.path_inputs, 0] - wanted
    return sparse.hstack([-commands, states], format="csc"), right_side.ravel(), unknowns


def _played(
    settings: Settings, columns: NDArray[np.int64], lengths: Array, ends_period: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], _Commands]:
    """Number only the entries of chunks that are played, unless a rate limit ties them to the others.

    Each is charged for as long as it plays.
    """
    inputs = settings.plant.inputs
    sent = columns >= 0
    entries = np.unique(columns[sent])
    if settings.true_model.constraints.limits_rate:
        entries = np.arange(settings.decisions * math.prod(settings.action_shape))
    renumbered = np.where(sent, np.searchsorted(entries, columns), -1)
    charged = lengths[:, None] / settings.period * (np.arange(columns.shape[1]) < inputs)
    periods = np.bincount(renumbered[sent], charged[sent], len(entries)).astype(float)
    return renumbered, _Commands(entries % inputs, periods, renumbered[ends_period, :inputs])


def _differences(later: NDArray[np.int64], earlier: NDArray[np.int64], width: int) -> sparse.csr_array:
    """Return the rows that subtract one variable from another. A negative index is the trim, which is 0."""
    unit = sparse.eye_array(width + 1, width, k=-1, format="csr")
    return unit[later.ravel().clip(-1) + 1] - unit[earlier.ravel().clip(-1) + 1]


class _Programme:
    """A sparse quadratic programme, in units that make its variables and its cost about 1 in any plant's own units."""

    def __init__(self, settings: Settings) -> None:
        self._nominal = nominal = settings.true_model.behind_deadband
        count = settings.steps
        paths = settings.plant.paths
        self._settings = settings
        amplitude = nominal.spectrum.amplitude or 1.0
        command_unit = float(nominal.reach.max())
        with contextlib.suppress(np.linalg.LinAlgError):
            command_unit = min(nominal.input_scale * amplitude, command_unit)
        self._command_unit = command_unit
        state_units = np.concatenate([nominal.tracking.system.state_scale * amplitude, np.full(paths, command_unit)])
        self._rows = np.tile(state_units, count)
        root = np.pad(nominal.error_root, [(0, 0), (0, paths)]) * state_units
        self._on_command = nominal.command_weight * command_unit**2
        self._on_states = sparse.kron(sparse.eye_array(count), root.T @ root, format="csc")
        self._unit = max(self._on_command, float(abs(self._on_states).max())) or 1.0
        self._limits = [(limit - nominal.trim)[:, 0] / command_unit for limit in nominal.limits]
        bounded = np.pad(nominal.bounded_outputs.matrix, [(0, 0), (0, paths)]) * state_units
        self._output_units = np.linalg.norm(bounded, axis=1, keepdims=True) + 1e-300
        self._outputs = sparse.kron(sparse.eye_array(count), bounded / self._output_units, format="csc")

    def minimise(self, equations: sparse.csc_array, right_side: Array, unknowns: _Commands, targets: Array) -> float:
        """Return the least cost. The variables are the commands, the states, and each output's violation."""
        columns = np.concatenate([np.full(len(unknowns.inputs), self._command_unit), self._rows])
        equations = sparse.diags_array(1 / self._rows) @ equations @ sparse.diags_array(columns)
        equations = sparse.hstack(
            [equations, sparse.csc_array((len(self._rows), self._outputs.shape[0]))], format="csc"
        )
        right_side = right_side / self._rows
        weights = self._weights(unknowns)
        limited, ends = self._inequalities(unknowns, targets)
        cones = [clarabel.ZeroConeT(len(right_side))]
        # A limit that is never reached, such as 1e6, would only spoil the solver's scaling.
        solution = _solve(weights, equations, right_side, cones)
        if str(solution.status) != "Solved" or (limited @ np.array(solution.x) > ends).any():
            matrix = sparse.vstack([equations, limited], format="csc")
            solution = _solve(
                weights, matrix, np.append(right_side, ends), [*cones, clarabel.NonnegativeConeT(len(ends))]
            )
        gap = abs(solution.obj_val - solution.obj_val_dual)
        if str(solution.status) not in ("Solved", "AlmostSolved") or gap > 1e-6 * solution.obj_val + 1e-11:
            raise InputError(
                f"the optimum could not be found ({solution.status}); an unstable plant that commands within "
                f"±{self._settings.nominal_model.reach.max():g} (max_command) cannot hold has none of a usable size"
            )
        found = np.array(solution.x)
        return self._settings.period * self._unit * float(found @ weights @ found)

    def _weights(self, unknowns: _Commands) -> sparse.csc_array:
        constraints = self._nominal.constraints
        count = self._settings.steps
        on_commands = sparse.diags_array(self._on_command * unknowns.periods)
        if any(constraints.move_weight):
            before = np.pad(unknowns.charged[:-1], [(1, 0), (0, 0)], constant_values=-1)
            moves = self._command_unit * _differences(unknowns.charged, before, len(unknowns.inputs))
            on_commands = on_commands + moves.T @ sparse.diags_array(np.tile(constraints.move_weight, count)) @ moves
        on_violations = sparse.diags_array(np.tile(constraints.violation_weight * self._output_units[:, 0] ** 2, count))
        return sparse.block_diag([on_commands, self._on_states, on_violations], format="csc") / self._unit

    def _inequalities(self, unknowns: _Commands, targets: Array) -> tuple[sparse.csr_array, Array]:
        """Return (matrix, ends) such that matrix·variables ≤ ends holds the range, the rate limit and the outputs."""
        nominal = self._nominal
        commands, violations = len(unknowns.inputs), self._outputs.shape[0]
        width = commands + len(self._rows) + violations
        low, high = (limit[unknowns.inputs] for limit in self._limits)
        reach = (high - low) / 2
        parts = [(sparse.diags_array(1 / reach) @ sparse.eye_array(commands, width), low / reach, high / reach)]
        if nominal.constraints.limits_rate:
            origins, move = nominal.move_origins, nominal.move[:, 0]
            later = np.arange(commands).reshape(-1, len(origins), len(move))
            rows = _differences(later, later - origins[:, None] * len(move), width)
            scales = self._command_unit / np.tile(move, len(later) * len(origins))
            ends = np.where(scales > 0, 1.0, np.inf)
            parts.append((sparse.diags_array(scales) @ rows, -ends, ends))
        if violations:
            bounded = nominal.bounded_outputs
            rows = sparse.hstack(
                [sparse.csc_array((violations, commands)), self._outputs, -sparse.eye_array(violations)]
            )
            low, high = (
                ((end - bounded.matrix @ targets.T) / self._output_units).T.ravel()
                for end in (bounded.low, bounded.high)
            )
            parts.append((rows, low, high))
        matrix = sparse.vstack([side * rows for rows, _, _ in parts for side in (1, -1)], format="csr")
        ends = np.concatenate([end for _, low, high in parts for end in (high, -low)])
        # An end that is as good as open would only spoil the solver's scaling.
        return sparse.csr_array(matrix)[np.flatnonzero(kept := ends < 1e9)], ends[kept]


def _solve(weights: sparse.csc_array, matrix: sparse.csc_array, bounds: Array, cones: list[object]) -> Any:
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_abs, options.tol_gap_rel = 1e-12, 1e-9
    objective = sparse.triu(2 * weights, format="csc")
    return clarabel.DefaultSolver(objective, np.zeros(matrix.shape[1]), matrix, bounds, cones, options).solve()
