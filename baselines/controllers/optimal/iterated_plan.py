"""The plan of `mpc` on a nonlinear plant, which is improved a little in each period."""

import numpy as np
from numpy.typing import NDArray

from baselines.controllers.optimal import nonlinear_plan
from baselines.controllers.optimal.nonlinear_plan import Course, Trajectory
from baselines.controllers.optimal.reference_path import ReferencePath
from baselines.controllers.optimal.smoothing import smoothed
from baselines.controllers.optimal.terminal_cost import FINAL_WEIGHT, needed_cost_to_go
from baselines.controllers.planning import Outlook
from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_FIRST_ITERATIONS = 4
# Of the smoothing that a linear law would need under a rate limit.
_SMOOTHING = 0.03


class IteratedPlan:
    """A plan from the command's first arrival until `horizon` periods after its last, improved by iLQR.

    A period has one stage, or several if the inputs' delays differ. The memory is the plan, a decision on.
    """

    def __init__(self, nominal: NominalModel, effort: float, damping: float, horizon: int, iterations: int) -> None:
        plant = nominal.plant
        self._nominal = smoothed(nominal, _SMOOTHING)
        self._iterations = iterations
        self._effort = effort
        self._root = nominal.error_root * np.sqrt(np.where(plant.output.any(axis=0), 1.0, damping))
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
        each = (size + 3) * flow + 3 * size**3 + self._nominal.tracking.target.operations
        last = self._cost_to_go.operations if self._cost_to_go else 0
        return self._iterations * ((stages - 1) * each + last)

    def __call__(
        self, outlook: Outlook, earlier: Array, fresh: NDArray[np.bool_], memory: Array, periods: int, preview: Array
    ) -> tuple[Array, Array]:
        """Return the planned commands, and the memory for `periods` later. The outlook's state is [x; η; force]."""
        nominal = self._nominal
        batch = len(fresh)
        m = nominal.plant.inputs
        state, force = np.split(outlook.state, [-m])
        course = self._course(self._path(outlook, preview), earlier, force, outlook.time)
        start = np.vstack([state, earlier[0]])
        resting = np.broadcast_to(np.tile(nominal.trim, (2, 1)), (len(course.targets), 2 * m, batch))
        on_target = np.concatenate([start[None], np.concatenate([course.targets, resting], axis=1)])
        points = np.where(fresh, on_target, memory.reshape(*self._shape, batch))
        plan = Trajectory(points, np.full(batch, np.inf))
        sizes = np.array([1.0, 0.3])
        for iteration in range(self._iterations + _FIRST_ITERATIONS * fresh.any()):
            better = nonlinear_plan.improve(course, start, plan, sizes)
            going = fresh | (iteration < self._iterations)
            plan = Trajectory(np.where(going, better.points, plan.points), np.where(going, better.cost, plan.cost))
        stages = periods * self._pieces
        shifted = np.concatenate([plan.points, *[plan.points[-1:]] * stages])[stages:]
        return plan.points[self._arrived, np.arange(-m, 0)], shifted.reshape(-1, batch)

    def _course(self, later: Array, earlier: Array, force: Array, time: Array) -> Course:
        nominal = self._nominal
        held = self._held
        stages, m = held.shape
        ones = np.ones(len(time))
        targets = nominal.tracking.target(later.reshape(len(later), -1)).reshape(-1, self._periods, len(time))
        charged = np.tile(np.eye(self._pieces)[-1], self._periods)
        charged[-1] = 1.0 if self._cost_to_go else FINAL_WEIGHT
        on_their_way = earlier[np.maximum(-1 - held, 0), np.arange(m)]
        return Course(
            nominal=nominal,
            flow=self._flow,
            lengths=self._lengths * ones,
            arrives=np.diff(held, axis=0, prepend=held[:1] - 1)[..., None] * ones > 0,
            times=time + (self._lengths.cumsum(axis=0) - self._lengths),
            forces=np.broadcast_to(force, (stages, *force.shape)),
            charged=charged,
            targets=targets.transpose(1, 0, 2).repeat(self._pieces, axis=0),
            rates=nominal.rates * ones,
            gains=nominal.gain * ones,
            parameters=nominal.plant.parameter_column * ones,
            error_root=self._root,
            command_weight=self._effort * nominal.command_weight,
            terminal=self._cost_to_go.at(later[:, -1]) if self._cost_to_go else None,
            decided=np.where(held[..., None] < 0, on_their_way, np.nan) if held.min() < 0 else None,
        )
