"""The paper's predictive law: η̄″ at the state that a Runge-Kutta scheme predicts for the command's arrival."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from baselines.controllers.law import Options, Search
from baselines.controllers.paper.observer import ObserverBased
from baselines.controllers.paper.runge_kutta import RungeKutta, step_sizes
from baselines.controllers.planning import Outlook, Planning
from baselines.controllers.sample import Sample
from delay_gym import ComputationModel, InputError
from delay_gym.values import Array

DEFAULT_SCHEME = {"order": 4, "steps": 3, "step_size": None}


def with_scheme(model: ComputationModel, options: Options) -> ComputationModel:
    scheme = {key: options[key] for key in DEFAULT_SCHEME if options.get(key) is not None}
    if "steps" in scheme or "step_size" in scheme:
        scheme = {"steps": None, "step_size": None} | scheme
    return dataclasses.replace(model, **scheme)


class AtArrival(ObserverBased):
    """The law η̄″ at the state predicted for t + Δ."""

    search = Search(one_valley=True)
    waits = True
    plans = True

    def can_plan(self, options: Options) -> bool:
        return super().can_plan(options) and options.get("error_rate") != "differenced"

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        """Return [x; η] at the arrival, from [x; η̂] measured at `time`."""
        raise NotImplementedError

    def advance(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        """Return [x; η] after one entry of a chunk."""
        raise NotImplementedError

    @property
    def law_operations(self) -> int:
        if not self.planning:
            return super().law_operations
        entries = len(self.planning.lengths)
        return entries * super().law_operations + self.planning.operations(entries)

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        nominal = self.nominal
        states = nominal.plant.states
        measured = self.measured(sample)
        estimate, memory = self._observer.update(sample, measured)
        measured_at = sample.step * nominal.decision_period - nominal.measurement_delay

        def law(at: Outlook) -> tuple[Array, Array]:
            error = nominal.plant.difference(at.state[:states], nominal.tracking.target(at.reference))
            command = self.command_at(error, at.state[states:], at.reference, at.time, nominal.rates, nominal.gain)
            return command[None], memory

        state = self.forecast(np.vstack([measured, estimate]), sample.commands, measured_at)
        return planning.roll_out(sample, state, law, self.advance)

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        nominal = self.nominal
        now = sample.step * nominal.period
        plant = nominal.plant
        predicted = self.forecast(state, sample.commands, now - nominal.measurement_delay)
        error = plant.difference(predicted[: plant.states], nominal.tracking.target(sample.reference_ahead))
        return error, predicted[plant.states :], sample.reference_ahead, now + nominal.delay


class Predictive(AtArrival):
    """The paper's predictor: η̄″ at the state that a Runge-Kutta scheme predicts for the command's arrival."""

    name = "predictive"
    gist = "the paper's predictor"
    colour = "#332288"
    in_sweep = ("plain", "tuned")
    has_scheme = True
    meanings: ClassVar = {
        "order": "the Runge-Kutta order, 1 to 4. A computation model in `computation_delay` sets it, and the steps",
        "steps": "the number of Runge-Kutta steps over the delay",
        "step_size": "the length of a step in seconds, in place of `steps`",
    }

    @classmethod
    def other_options(cls) -> list[str]:
        return [*super().other_options(), *DEFAULT_SCHEME]

    def prepare(self) -> None:
        super().prepare()
        charged = self.nominal.computation
        self.scheme = with_scheme(charged or ComputationModel(4, 3), self.options)
        if charged is not None and self.scheme != charged:
            raise InputError(
                f"the options {self.options} differ from the scheme that the environment charges for, {charged}: "
                "change its computation_delay instead"
            )
        nominal = self.nominal
        order = self.scheme.order
        sizes = step_sizes(nominal.flight_time, self.scheme)
        self._runge_kutta = RungeKutta(nominal, order, sizes, nominal.flight_plan, self.ages)
        self._lengths = self.planning.lengths if self.planning else []
        self._through_entry = {}
        for length in set(self._lengths):
            # Steps as short as those through the delay, but no more of them.
            steps = math.ceil(length / max(step_sizes(nominal.horizon, self.scheme), default=length))
            steps = min(steps, len(sizes) or steps)
            self._through_entry[length] = RungeKutta(nominal, order, [length / steps] * steps, [((0,), length)], 1)

    @property
    def law_operations(self) -> int:
        entries = sum(self._through_entry[length].operations for length in self._lengths)
        return super().law_operations + self._runge_kutta.operations + entries

    @property
    def full_options(self) -> Options:
        return self.options | {key: getattr(self.scheme, key) for key in DEFAULT_SCHEME}

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._runge_kutta(state, commands, time)

    def advance(self, outlook: Outlook, command: Array, seconds: float) -> Array:
        return self._through_entry[seconds](outlook.state, command[None], outlook.time)
