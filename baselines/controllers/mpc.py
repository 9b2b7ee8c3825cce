"""Model predictive control: plans within the command limits, from the state predicted for the arrival."""

import numpy as np

from baselines.controllers import nonlinear_plan
from baselines.controllers.base import Sample, Search
from baselines.controllers.estimates import OpenLoop
from baselines.controllers.linear_plan import LinearPlan
from baselines.controllers.lqg import LQG
from baselines.controllers.nonlinear_plan import Course, Trajectory
from baselines.controllers.terminal_cost import FINAL_WEIGHT, needed_cost_to_go
from delay_gym import values
from delay_gym.plants import feedforward
from delay_gym.plants.flows.standalone import Flow
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_FIRST_ITERATIONS = 4


class MPC(LQG):
    """On a linear plant it is `lqg` until a limit comes within its `horizon` of periods.

    A nonlinear plant's plan is linearised anew `iterations` times a period. Its state is predicted on the full model,
    without a filter. The reference is continued from its observed derivatives, which is exact for a sine.
    """

    name = "mpc"
    search = Search(reach=100.0, batched=False)
    in_compare = ("plain",)
    in_sweep = ()
    linear = False

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return None

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        gains = super().default_gains(nominal)
        return gains if nominal.plant.is_linear else {key: gains[key] for key in ("effort", "damping")}

    @classmethod
    def other_options(cls) -> list[str]:
        return ["horizon", "iterations"]

    def prepare(self) -> None:
        linear = self.nominal.plant.is_linear
        horizon = values.whole("horizon", self.options.get("horizon", 50 if linear else 20), 2, 1000)
        iterations = values.whole("iterations", self.options.get("iterations", 40 if linear else 1), 1, 10_000)
        weights = float(self.gains["effort"]), float(self.gains["damping"])
        self._plan = (LinearPlan if linear else _IteratedPlan)(self.nominal, *weights, horizon, iterations)
        if linear:
            super().prepare()
        self._own_rows = self.memory_rows
        self.memory_rows += self._plan.memory_rows

    @property
    def operations(self) -> int:
        return self._plan.operations + (super().operations if isinstance(self._plan, LinearPlan) else 0)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        if isinstance(self._plan, _IteratedPlan):
            return self._plan(sample, self.measured(sample))
        predicted, force, memory = self.at_arrival(sample)
        command, plan = self._plan(predicted, force, sample.reference_ahead, sample.memory[self._own_rows :])
        return command, np.vstack([memory, plan])


class _IteratedPlan:
    def __init__(self, nominal: NominalModel, effort: float, damping: float, horizon: int, iterations: int) -> None:
        plant = nominal.plant
        self._nominal = nominal
        self._observer = OpenLoop(nominal)
        self._iterations = iterations
        self._effort = effort
        self._root = nominal.error_root * np.sqrt(np.where(plant.output.any(axis=0), 1.0, damping))
        self._cost_to_go = needed_cost_to_go(nominal, effort, damping, horizon)
        self._flow = Flow(plant.flow_callback, nominal.period)
        self._shape = horizon + 1, plant.states + 2 * plant.inputs
        self.memory_rows = plant.inputs + self._shape[0] * self._shape[1]
        self._continue = feedforward.continuation(
            nominal.spectrum, plant.channels, nominal.period * np.arange(1, horizon + 1)
        )

    @property
    def operations(self) -> int:
        """A flow is counted as one step of the eighth-order solver."""
        stages, size = self._shape
        flow = 12 * self._nominal.plant.dynamics.operations + 100 * self._nominal.plant.states
        each = (size + 3) * flow + 3 * size**3 + self._nominal.tracking.target.operations
        last = self._cost_to_go.operations if self._cost_to_go else 0
        return len(self._nominal.flight_plan) * flow + self._iterations * ((stages - 1) * each + last)

    def __call__(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        nominal = self._nominal
        batch = len(sample.step)
        m = nominal.plant.inputs
        actuator = self._observer.update(sample.with_memory(m), measured)[0]
        state = np.vstack([measured, actuator])
        time = sample.step * nominal.period - nominal.measurement_delay
        for age, length in nominal.flight_plan:
            state = nominal.flow(state, sample.commands[age], length, nominal.rates, nominal.gain, 0.0, time)
            time = time + length
        course = self._course(sample.reference_ahead, time)
        start = np.vstack([state, sample.commands[0]])
        fresh = sample.step == 0
        resting = np.broadcast_to(np.tile(nominal.trim, (2, 1)), (len(course.targets), 2 * m, batch))
        on_target = np.concatenate([start[None], np.concatenate([course.targets, resting], axis=1)])
        points = np.where(fresh, on_target, sample.memory[m:].reshape(*self._shape, batch))
        plan = Trajectory(points, np.full(batch, np.inf))
        sizes = np.array([1.0, 0.3])
        for iteration in range(self._iterations + _FIRST_ITERATIONS * fresh.any()):
            better = nonlinear_plan.improve(course, start, plan, sizes)
            going = fresh | (iteration < self._iterations)
            plan = Trajectory(np.where(going, better.points, plan.points), np.where(going, better.cost, plan.cost))
        shifted = np.concatenate([plan.points[1:], plan.points[-1:]])
        return plan.points[1, -m:], np.vstack([actuator, shifted.reshape(-1, batch)])

    def _course(self, reference: Array, time: Array) -> Course:
        nominal = self._nominal
        stages = self._shape[0] - 1
        batch = len(time)
        later = self._continue(reference).reshape(stages, len(reference), batch).transpose(1, 0, 2)
        targets = (
            nominal.tracking.target(later.reshape(len(reference), -1)).reshape(-1, stages, batch).transpose(1, 0, 2)
        )
        return Course(
            nominal=nominal,
            flow=self._flow,
            lengths=np.full((stages, batch), nominal.period),
            arrives=np.ones((stages, batch), bool),
            times=time + nominal.period * np.arange(stages)[:, None],
            forces=np.zeros((stages, nominal.plant.inputs, batch)),
            charged=np.append(np.ones(stages - 1), 1.0 if self._cost_to_go else FINAL_WEIGHT),
            targets=targets,
            rates=nominal.rates * np.ones(batch),
            gains=np.full(batch, nominal.gain),
            error_root=self._root,
            command_weight=self._effort * nominal.command_weight,
            terminal=self._cost_to_go.at(later[:, -1]) if self._cost_to_go else None,
        )
