"""Model predictive control: plans within the command limits, from the state predicted for the arrival."""

import copy
from typing import ClassVar, Self

import numpy as np

from baselines.controllers.law import Options, Search
from baselines.controllers.linear_model import lacks_linear_model
from baselines.controllers.optimal.iterated_plan import IteratedPlan, stage_weights
from baselines.controllers.optimal.linear_plan import LinearPlan
from baselines.controllers.optimal.lqg import LQG
from baselines.controllers.optimal.projections import Projection
from baselines.controllers.optimal.quiet_filter import quiet_share
from baselines.controllers.optimal.smoothing import crossing_smoothing, needed_smoothing, with_smoothing
from baselines.controllers.optimal.value_grid import ValueGrid
from baselines.controllers.planning import Outlook, Planning
from baselines.controllers.sample import Sample
from delay_gym import values
from delay_gym.estimation.noise import Noise
from delay_gym.plants import BUILT_IN, find_plant
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_LONGEST_DEFAULT_HORIZON = 150
_MOST_ITERATIONS = 10


class MPC(LQG):
    """Model predictive control, which plans within the limits. On a linear plant it is `lqg` until a limit is near.

    A nonlinear plant's plan is linearised anew each period. Its state is predicted on the full model, and filtered
    only if it is not measured. The reference is taken from any preview, and beyond that continued from its derivatives,
    which is exact for a sine; a table, a ramp or a function with corners goes on along the tangent. A chunk is the
    start of the plan.

    A nonlinear plan counts its last error five times. Where that would cost over 0.2% more than the LQR on the
    linearisation, it ends in the LQR's cost-to-go instead, so near an equilibrium any horizon is as good as `lqr`.
    """

    name = "mpc"
    gist = "plans within the limits"
    colour = "#0072B2"
    search = Search(reach=100.0, batched=False)
    in_compare = ("plain",)
    in_sweep = ()
    linear = False
    reads_preview = True
    meanings: ClassVar = {
        "horizon": "the periods that a plan covers. The default is shorter on a nonlinear plant, and grows under a slow"
        " `rate_limit`",
        "iterations": "the solver's iterations per period. On a nonlinear plant the default is one, or up to ten if the"
        " plant is your own and the reference jumps. A linear plan under a `rate_limit` or `output_range`"
        " is exact, and ignores it",
        "first_guess": 'where the first nonlinear plan starts: on the `"target"`, or from value iteration on a'
        ' `"grid"` of up to 3 states, which avoids local minima and lengthens the default `horizon`',
    }

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return None

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0}

    @classmethod
    def filter_gains(cls, nominal: NominalModel) -> dict[str, float]:
        usual = super().filter_gains(nominal)
        share = quiet_share(nominal, tuple(usual[name] for name in Noise._fields)) if usual else 1.0
        return {name: gain * share for name, gain in usual.items()}

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return nominal.plant.is_linear or nominal.sensor == "outputs"

    @classmethod
    def linear_stand_in(cls, options: Options, nominal: NominalModel) -> tuple[type[LQG], Options] | None:
        # A subclass may have changed anything.
        if cls is not MPC or not nominal.plant.is_linear:
            return None
        if nominal.constraints.limits_rate:
            # Its defaults then differ from those of `lqg`.
            own = cls.on_model(nominal, options)
            options = {**options, **own.gains, "smoothing": crossing_smoothing(own.nominal)}
        gains = [*LQG.default_gains(nominal), "legacy"]
        return LQG, {key: value for key, value in options.items() if key in gains}

    @classmethod
    def other_options(cls) -> list[str]:
        return ["horizon", "iterations", "first_guess"]

    def prepare(self) -> None:
        linear = self.nominal.plant.is_linear
        planning = self.planning
        entries = len(planning.lengths) if planning else 2
        steps = planning.entry_model if planning else self.nominal
        self._weights = float(self.gains["effort"]), float(self.gains["damping"])
        guess = values.choice("first_guess", self._option("first_guess", "target"), ["target", "grid"])
        # A linear plant's plan has no local minima.
        grid = ValueGrid(steps, *stage_weights(steps, *self._weights)) if guess == "grid" and not linear else None
        usual = max(50 if linear else 20, entries, _needed_horizon(steps), grid.manoeuvre() if grid else 0)
        self._horizon = values.whole("horizon", self._option("horizon", usual), entries, 1000)
        self._every = planning.every if planning else 1
        iterations = self._option("iterations", 40 if linear else 1)
        self._iterations = values.whole("iterations", iterations, 1, 10_000)
        most = _MOST_ITERATIONS if "iterations" not in self.options and _meets_jumps(steps) else self._iterations
        self._plan = (
            self._linear_plan(steps)
            if linear
            else IteratedPlan(steps, *self._weights, self._horizon, (self._iterations, most), grid)
        )
        if linear:
            super().prepare()
        self.memory_rows = self._plan.memory_rows

    def _linear_plan(self, model: NominalModel) -> LinearPlan:
        model = with_smoothing(model, crossing_smoothing(self.nominal))
        return LinearPlan(model, *self._weights, self._horizon, self._iterations)

    @property
    def projection(self) -> Projection | None:
        """What puts a linear plant's plan within the limits. All else in its law is linear."""
        return self._plan.project if isinstance(self._plan, LinearPlan) else None

    def with_projection(self, project: Projection) -> Self:
        twin = copy.copy(self)
        if isinstance(self._plan, LinearPlan):
            twin._plan = self._plan.with_projection(project)
        return twin

    def linearised(self) -> Self:
        twin = super().linearised().with_projection(lambda free, memory, _: (free, memory))
        if self.projection:
            twin.memory_rows = 0
        return twin

    @property
    def law_operations(self) -> int:
        plant = self.nominal.plant
        # A first entry that plays for less than a period gets a plan of its own.
        plans = 1 + bool(self.planning and self.planning.is_first_short)
        flights = len(self.nominal.flight_plan) + plans - 1
        return plans * self._plan.operations + (
            super().law_operations if plant.is_linear else flights * plant.flow_operations
        )

    def _plan_operations(self, planning: Planning) -> int:
        return planning.is_first_short * self._transitions[planning.lengths[0]].size + planning.operations(2)

    def at_arrival(self, sample: Sample) -> Array:
        nominal = self.nominal
        if nominal.plant.is_linear:
            return super().at_arrival(sample)
        state, force = np.split(sample.estimate, [-nominal.plant.inputs])
        time = sample.step * nominal.decision_period - nominal.measurement_delay
        return np.vstack([nominal.moved(state, sample.commands, nominal.flight_plan, force, time), force])

    def _move(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        nominal = self.nominal
        if nominal.plant.is_linear:
            return super()._move(outlook, command, seconds)
        state, force = np.split(outlook.state, [-len(command)])
        return np.vstack(
            [nominal.flow(state, command, seconds, nominal.rates, nominal.gain, force, outlook.time), force]
        )

    def _solve(self, sample: Sample, outlook: Outlook) -> tuple[Array, Array]:
        if isinstance(self._plan, LinearPlan):
            return self._plan(outlook, sample.memory, self._every, sample.preview)
        return self._plan(outlook, self._earlier(sample), sample.step == 0, sample.memory, self._every, sample.preview)

    def _earlier(self, sample: Sample) -> Array:
        return self.planning.earlier(sample.commands) if self.planning else sample.commands

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        time = sample.step * nominal.period - nominal.measurement_delay + nominal.horizon
        outlook = Outlook(self.at_arrival(sample), sample.reference_ahead, time, nominal.delay)
        commands, memory = self._solve(sample, outlook)
        return commands[0], memory

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        return planning.roll_out(
            sample, self.at_arrival(sample), lambda outlook: self._solve(sample, outlook), self._move
        )


def _meets_jumps(nominal: NominalModel) -> bool:
    """Return whether the reference can change so suddenly that one iteration leaves the plan far behind.

    The built-in plants keep the one iteration with which their numbers were published.
    """
    is_built_in = any(nominal.plant.dynamics.function is find_plant(name).dynamics.function for name in BUILT_IN)
    jumps = nominal.spectrum.initial is not None or nominal.spectrum.rough
    return jumps and not (is_built_in or nominal.legacy)


def _needed_horizon(nominal: NominalModel) -> int:
    """Return the periods of a manoeuvre under the rate limit, since a plan takes itself to be free after its end."""
    if not nominal.constraints.limits_rate or lacks_linear_model(nominal.tracking):
        return 0
    return min(needed_smoothing(nominal).periods * 3 // 2, _LONGEST_DEFAULT_HORIZON)
