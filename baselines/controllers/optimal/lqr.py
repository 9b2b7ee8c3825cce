"""Optimal linear control on the state predicted for the command's arrival."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from baselines.controllers.law import apply
from baselines.controllers.linear_model import LinearDesign, LinearModel, warn_of_linearisation
from baselines.controllers.optimal.riccati import Regulator, transition
from baselines.controllers.optimal.smoothing import NO_SMOOTHING, smoothing_gain
from baselines.controllers.planning import Outlook, Planning
from baselines.controllers.sample import Sample
from delay_gym.estimation.estimator import Estimator, ReadOff
from delay_gym.estimation.noise import Noise
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LQR(LinearDesign):
    """The discrete LQR of the delay-augmented state, for the task's cost, with feed-forward.

    It is computed in its equivalent form: predict, then regulate.
    """

    name = "lqr"
    gist = "LQR on a prediction"
    colour = "#56B4E9"
    positive_gains = True
    plans = True
    # Whether it makes up for the force that its estimator finds.
    meets_force = False
    detuning: ClassVar[Mapping[str, float]] = {"effort": 2.0} | dict.fromkeys(Noise._fields, 0.35)

    @classmethod
    def needs_reserve(cls, nominal: NominalModel) -> bool:
        return nominal.sensor == "outputs"

    @classmethod
    def while_checked(cls, nominal: NominalModel) -> dict[str, float]:
        # `mpc` shares the result, and does not smooth.
        return {"smoothing": NO_SMOOTHING} if nominal.constraints.limits_rate else {}

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0} | smoothing_gain(nominal)

    def make_estimator(self) -> Estimator:
        return super().make_estimator() or ReadOff(self.nominal)

    def prepare(self) -> None:
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        # With chunks, the regulator is that of their entries.
        steps = self.planning.entry_model if self.planning else nominal
        self._model = LinearModel(steps)
        flight = nominal.schedule.flight_plan()
        self._to_arrival = nominal.path_system.propagator(flight, nominal.rates, nominal.gain, self.ages)
        self._pending = steps.pending
        lengths = self.planning.lengths if self.planning else ()
        self._transitions = {length: transition(steps, length, nominal.rates) for length in set(lengths)}
        gain = self.designs(
            lambda effort, damping, *more: Regulator(
                self._model, effort, damping, steps.delay, nominal.rates, *more
            ).gain(),
            *(name for name in ("effort", "damping", "smoothing") if name in self.gains),
        )
        plain_columns = (
            len(self._to_arrival) + (self._pending + 1) * nominal.plant.inputs + 1 + 4 * nominal.plant.channels
        )
        self._plain = not gain[:, plain_columns:].any()
        self._regulator = gain[:, :plain_columns] if self._plain else gain

    @property
    def law_operations(self) -> int:
        once = 3 * self.nominal.plant.inputs + self.nominal.tracking.target.operations
        if not self.planning:
            return once + self._to_arrival.size + self._regulator[..., 0].size
        return once + int(np.count_nonzero(self._to_arrival)) + self._plan_operations(self.planning)

    def _plan_operations(self, planning: Planning) -> int:
        entries = len(planning.lengths)
        move = self._transitions[planning.lengths[0]].size
        return entries * (self._regulator[..., 0].size + move) + planning.operations(entries)

    def at_arrival(self, sample: Sample) -> Array:
        """Return the regulator's z at the command's first arrival, and the force."""
        model = self._model
        x, actuator, force = np.split(sample.estimate, [model.system.states, len(self._to_arrival)])
        x = x - model.origin if self.estimator and self.estimator.counts_turns else model.state(x)
        force = force if self.meets_force else self.nominal.resting_force + 0 * force
        moved = self._to_arrival @ np.vstack([x, actuator, *sample.commands, force + model.force])
        earlier = self.planning.earlier(sample.commands) if self.planning else sample.commands
        return np.vstack([moved, *earlier[: self._pending], force])

    def _regulate(self, state: Array, reference: Array) -> Array:
        return apply(self._regulator, np.vstack([state, self._model.features(reference, self._plain)]))

    def _move(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        z, force = np.split(outlook.state, [-len(command)])
        return np.vstack([self._transitions[seconds] @ np.vstack([z, command, force + self._model.force]), force])

    def law(self, sample: Sample) -> tuple[Array, Array]:
        return self._regulate(self.at_arrival(sample), sample.reference_ahead), sample.memory

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        def law(outlook: Outlook) -> tuple[Array, Array]:
            return self._regulate(outlook.state, outlook.reference)[None], sample.memory

        return planning.roll_out(sample, self.at_arrival(sample), law, self._move)
