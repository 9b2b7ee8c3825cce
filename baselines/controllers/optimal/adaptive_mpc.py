"""Model predictive control on an estimate of the state, the drawn parameters and the disturbance."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from baselines.controllers.optimal.iterated_plan import Expected, IteratedPlan
from baselines.controllers.optimal.linear_plan import LinearPlan
from baselines.controllers.optimal.mpc import MPC
from baselines.controllers.optimal.riccati import Regulator
from baselines.controllers.planning import Outlook
from baselines.controllers.sample import Sample
from delay_gym.estimation.joint import JointFilter
from delay_gym.estimation.unknowns import Conditions
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import first
from delay_gym.values import Array

# A linear plan is made for gains that are this ratio apart, or for so many.
_GAIN_RATIO, _MOST_GAINS = 1.1, 15


class AdaptiveMPC(MPC):
    """The plan of `mpc`, on an extended Kalman filter's estimate of the state, `parameters`, `gain` and disturbance.

    The filter's prior and noise come from the stated ranges and statistics. The plan clips the estimates to their
    ranges, and lets a gust fade. Delays and actuator rates are taken at the middle of their ranges. An outlook's state
    is [x; η of each path; the pending commands; the unknowns].
    """

    name = "adaptive_mpc"
    gist = "plans on estimated parameters"
    colour = "#3B4F81"
    detuning: ClassVar[Mapping[str, float]] = {}
    meanings: ClassVar = {
        "mismatch": "a factor on the white noise that the filter expects on the force",
        "drift": "a factor on how fast the load and the parameters may change",
    }

    @classmethod
    def is_worth_comparing(cls, nominal: NominalModel) -> bool:
        stated = nominal.uncertainty
        return bool(stated.parameters) and not stated.link and not _has_wide_delay(nominal)

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return True

    @classmethod
    def filter_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"mismatch": 1.0, "drift": 1.0}

    def make_estimator(self) -> JointFilter:
        joint = JointFilter(self.nominal, float(self.gains["mismatch"]), float(self.gains["drift"]))
        self._unknowns = joint.unknowns
        return joint

    def prepare(self) -> None:
        super().prepare()
        nominal = self.nominal
        if _has_wide_delay(nominal):
            warnings.warn(
                f"{self.name!r} takes the drawn system_delay at the middle of its range, and mistakes the rest for "
                "other draws: use 'adaptive' or 'imm', which estimate it",
                stacklevel=2,
            )
        self._steps = steps = self.planning.entry_model if self.planning else nominal
        self._moving = nominal.plant.states + len(nominal.path_delays)
        self._flight = nominal.schedule.flight_plan()
        if isinstance(self._plan, LinearPlan):
            low, high = nominal.uncertainty.gain
            count = min(math.ceil(math.log(high / low) / math.log(_GAIN_RATIO)), _MOST_GAINS) or 1
            self._gains = np.geomspace(low, high, 2 * count + 1)[1::2]
            trim = tuple(steps.trim[:, 0].tolist())
            models = (replace(steps, gain=float(gain), stated_trim=trim) for gain in self._gains)
            self._plans = [self._linear_plan(model) for model in models]
            self._gust_shares = [_gust_share(plan.regulator, self._unknowns.kept) for plan in self._plans]

    @property
    def projection(self) -> None:
        """None, since its filter and its choice of a plan are not linear either."""
        return None

    @property
    def law_operations(self) -> int:
        short = bool(self.planning and self.planning.is_first_short)
        moves = self._unknowns.operations(self._flight + self._steps.schedule.arrival_plan() * short)
        return (1 + short) * self._plan.operations + moves + self.nominal.tracking.target.operations

    def at_arrival(self, sample: Sample) -> Array:
        nominal = self.nominal
        state, unknowns = np.split(sample.estimate, [self._moving])
        unknowns = self._unknowns.clipped(unknowns)
        time = sample.step * nominal.decision_period - nominal.measurement_delay
        moved = self._unknowns.moved(state, sample.commands, self._flight, unknowns, time)
        pending = self._earlier(sample)[: self._steps.pending]
        return np.vstack([moved, *pending, self._unknowns.later(unknowns, nominal.flight_time)])

    def _move(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        state, pending, unknowns = np.split(outlook.state, [self._moving, -self._unknowns.count])
        commands = np.vstack([command, pending]).reshape(-1, *command.shape)
        plan = first(self._steps.schedule.arrival_plan(), seconds)
        moved = self._unknowns.moved(state, commands, plan, unknowns, outlook.time)
        return np.vstack([moved, *commands[:-1], self._unknowns.later(unknowns, seconds)])

    def _solve(self, sample: Sample, outlook: Outlook) -> tuple[Array, Array]:
        z, unknowns = np.split(outlook.state, [-self._unknowns.count])
        found = self._unknowns.conditions(unknowns)
        if not isinstance(self._plan, IteratedPlan):
            return self._solve_linear(sample, replace(outlook, state=z), found)
        outlook = replace(outlook, state=np.vstack([z[: self._moving], found.load]))
        expected = Expected(found.gain, found.parameters, found.gust, self._unknowns.kept)
        fresh = sample.step == 0
        return self._plan(outlook, self._earlier(sample), fresh, sample.memory, self._every, sample.preview, expected)

    def _solve_linear(self, sample: Sample, outlook: Outlook, found: Conditions) -> tuple[Array, Array]:
        """Plan with the nearest gain. What the estimated gain adds to that counts as a force, so no offset is left."""
        plant = self.nominal.plant
        actuator = outlook.state[plant.states : plant.states + plant.inputs]
        nearest = np.abs(found.gain - self._gains[:, None]).argmin(axis=0)
        commands, memory = np.empty((self._horizon, *actuator.shape)), np.empty_like(sample.memory)
        for index in np.unique(nearest):
            own = nearest == index
            force = found.load + self._gust_shares[index] @ found.gust + (found.gain - self._gains[index]) * actuator
            state = np.vstack([outlook.state, force])
            part = Outlook(state[:, own], outlook.reference[:, own], outlook.time[own], outlook.lead)
            preview = sample.preview[:, own] if sample.preview.size else None
            commands[..., own], memory[:, own] = self._plans[index](part, sample.memory[:, own], self._every, preview)
        return commands, memory


def _has_wide_delay(nominal: NominalModel) -> bool:
    low, high = nominal.uncertainty.delay
    return high - low > max(nominal.period, 0.25 * nominal.delay)


def _gust_share(regulator: Regulator, kept: float) -> Array:
    """Return the matrix from a gust to the constant force that the regulator answers with the same command."""
    return np.linalg.lstsq(regulator.on_fading_force(1.0), regulator.on_fading_force(kept), rcond=None)[0]
