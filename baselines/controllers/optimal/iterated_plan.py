"""The plan of `mpc` on a nonlinear plant, which is improved a little in each period."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.controllers.optimal import nonlinear_plan
from baselines.controllers.optimal.nonlinear_plan import Course, Trajectory
from baselines.controllers.optimal.reference_path import ReferencePath
from baselines.controllers.optimal.riccati import steady_shift
from baselines.controllers.optimal.smoothing import smoothed
from baselines.controllers.optimal.terminal_cost import FINAL_WEIGHT, needed_cost_to_go
from baselines.controllers.optimal.value_grid import ValueGrid
from baselines.controllers.planning import Outlook
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_FIRST_ITERATIONS = 4
# A plan has settled when an iteration changes its commands by less than this share of the largest.
_SETTLED = 0.02
# Of the smoothing that a linear law would need under a rate limit.
_SMOOTHING = 0.03
_STEP_SIZES = np.array([1.0, 0.3])
# A full step can lose the way that the grid has found. At 0 the plan is only followed.
_CAREFUL_STEP_SIZES = np.array([1.0, 0.3, 0.1, 0.0])


class Expected(NamedTuple):
    """What a plan takes the plant to be, by column. `kept` is the share of the `gust` that is left after a period."""

    gain: Array | float
    parameters: Array
    gust: Array | float = 0.0
    kept: float = 0.0


def stage_weights(nominal: NominalModel, effort: float, damping: float) -> tuple[Array, float]:
    """Return the root of the errors' weight, and the command's weight."""
    untracked = np.where(nominal.plant.output.any(axis=0), 1.0, damping)
    return nominal.error_root * np.sqrt(untracked), effort * nominal.command_weight


class IteratedPlan:
    """A plan from the command's first arrival until `horizon` periods after its last, improved by iLQR.

    A period has one stage, or several if the inputs' delays differ. The memory is the plan, a decision on. An
    episode's first guess lies on the target, or follows the commands of a `grid`. `iterations` are the least and the
    most in a period: between them, it stops once the plan has settled.
    """

    def __init__(
        self,
        nominal: NominalModel,
        effort: float,
        damping: float,
        horizon: int,
        iterations: tuple[int, int],
        grid: ValueGrid | None = None,
    ) -> None:
        plant = nominal.plant
        self._nominal = smoothed(nominal, _SMOOTHING)
        self._least, self._most = iterations
        self._grid = grid
        self._step_sizes = _CAREFUL_STEP_SIZES if grid else _STEP_SIZES
        self._effort = effort
        self._root, self._command_weight = stage_weights(nominal, effort, damping)
        self._cost_to_go = needed_cost_to_go(nominal, effort, damping, horizon)
        self._flow = Flow(plant, nominal.period)
        self._periods = periods = horizon + nominal.schedule.pending
        ages, lengths = zip(*nominal.schedule.arrival_plan(), strict=True)
        self._pieces = len(lengths)
        self._lengths = np.tile(lengths, periods)[:, None]
        # By (stage, input), which command is held: 0 is the one being decided, and −1 the latest issued.
        self._held = (np.arange(periods)[:, None, None] - np.array(ages)).reshape(-1, plant.inputs)
        # By (period, input), the first point at which that period's command is held.
        self._arrived = 1 + (self._held == np.arange(horizon)[:, None, None]).argmax(axis=1)
        self._shape = len(self._held) + 1, plant.states + 2 * plant.inputs
        self.memory_rows = self._shape[0] * self._shape[1]
        leads = nominal.period * np.arange(1, periods + 1)
        self._path = ReferencePath(nominal, leads, leads[-1])

    @property
    def operations(self) -> int:
        stages, size = self._shape
        flow = self._nominal.plant.flow_operations
        each = (size + 1 + len(self._step_sizes)) * flow + 3 * size**3 + self._nominal.tracking.target.operations
        last = self._cost_to_go.operations if self._cost_to_go else 0
        return self._most * ((stages - 1) * each + last)

    def __call__(
        self,
        outlook: Outlook,
        earlier: Array,
        fresh: NDArray[np.bool_],
        memory: Array,
        periods: int,
        preview: Array,
        expected: Expected | None = None,
    ) -> tuple[Array, Array]:
        """Return the planned commands, and the memory for `periods` later. The outlook's state is [x; η; force]."""
        nominal = self._nominal
        batch = len(fresh)
        m = nominal.plant.inputs
        state, force = np.split(outlook.state, [-m])
        expected = expected or Expected(nominal.gain, nominal.plant.parameter_column)
        course = self._course(self._path(outlook, preview), earlier, force, outlook.time, expected)
        start = np.vstack([state, earlier[0]])
        resting = np.broadcast_to(np.tile(nominal.trim, (2, 1)), (len(course.targets), 2 * m, batch))
        on_target = np.concatenate([start[None], np.concatenate([course.targets, resting], axis=1)])
        points = np.where(fresh, on_target, memory.reshape(*self._shape, batch))
        if self._grid and fresh.any():
            points[..., fresh] = _guided(course.of_episodes(np.flatnonzero(fresh)), start[:, fresh], self._grid)
        plan = self._improved(course, start, points, self._least + _FIRST_ITERATIONS * fresh)
        stages = periods * self._pieces
        shifted = np.concatenate([plan.points, *[plan.points[-1:]] * stages])[stages:]
        return plan.points[self._arrived, np.arange(-m, 0)], shifted.reshape(-1, batch)

    def _improved(self, course: Course, start: Array, points: Array, least: NDArray[np.int64]) -> Trajectory:
        trim = self._nominal.trim
        plan = Trajectory(points, np.full(len(least), np.inf))
        going = np.arange(len(least))
        done = 0
        while going.size:
            old = Trajectory(plan.points[..., going], plan.cost[going])
            new = nonlinear_plan.improve(course.of_episodes(going), start[:, going], old, self._step_sizes)
            plan.points[..., going], plan.cost[going] = new.points, new.cost
            before, after = (each.points[1:, -len(trim) :] - trim for each in (old, new))
            unsettled = (np.abs(after - before).max(axis=0) > _SETTLED * np.abs(after).max(axis=0)).any(axis=0)
            done += 1
            going = going[(done < least[going]) | (unsettled & (done < self._most))]
        return plan

    def _course(self, later: Array, earlier: Array, force: Array, time: Array, expected: Expected) -> Course:
        nominal = self._nominal
        held = self._held
        m = held.shape[1]
        ones = np.ones(len(time))
        targets = nominal.tracking.target(later.reshape(len(later), -1)).reshape(-1, self._periods, len(time))
        charged = np.tile(np.eye(self._pieces)[-1], self._periods)
        charged[-1] = 1.0 if self._cost_to_go else FINAL_WEIGHT
        on_their_way = earlier[np.maximum(-1 - held, 0), np.arange(m)]
        left = expected.kept ** np.arange(self._periods).repeat(self._pieces)
        return Course(
            nominal=nominal,
            flow=self._flow,
            lengths=self._lengths * ones,
            arrives=np.diff(held, axis=0, prepend=held[:1] - 1)[..., None] * ones > 0,
            times=time + (self._lengths.cumsum(axis=0) - self._lengths),
            forces=force + left[:, None, None] * expected.gust,
            charged=charged,
            targets=targets.transpose(1, 0, 2).repeat(self._pieces, axis=0),
            rates=nominal.rates * ones,
            gains=expected.gain * ones,
            parameters=expected.parameters * ones,
            error_root=self._root,
            command_weight=self._command_weight,
            steady=steady_shift(nominal, self._effort, force, expected.gain * ones, expected.parameters * ones),
            terminal=self._cost_to_go.at(later[:, -1]) if self._cost_to_go else None,
            decided=np.where(held[..., None] < 0, on_their_way, np.nan) if held.min() < 0 else None,
        )


def _guided(course: Course, start: Array, grid: ValueGrid) -> Array:
    """Return the points of the trajectory on which the grid chooses each command."""
    m = len(course.rates)
    episodes = np.arange(start.shape[1])
    points = [start]
    for stage, arrives in enumerate(course.arrives):
        state, held = np.split(points[-1], [-m])
        wanted = np.clip(grid.command(state), held - course.nominal.move, held + course.nominal.move)
        point = np.vstack([state, np.where(arrives, wanted, held)])
        points.append(course.advance(point, np.full(len(episodes), stage), episodes))
    return np.array(points)
