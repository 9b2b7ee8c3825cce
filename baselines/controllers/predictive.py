"""The paper's predictive law: η̄″ at the state that a Runge-Kutta scheme predicts for the command's arrival."""

import dataclasses

from baselines.controllers.base import Options, Sample, Search
from baselines.controllers.observer import ObserverBased
from baselines.controllers.runge_kutta import RungeKutta
from delay_gym import ComputationModel, InputError
from delay_gym.values import Array

DEFAULT_SCHEME = {"order": 4, "steps": 3, "step_size": None}


def with_scheme(model: ComputationModel, options: Options) -> ComputationModel:
    scheme = {key: options[key] for key in DEFAULT_SCHEME if options.get(key) is not None}
    if "steps" in scheme or "step_size" in scheme:
        scheme = {"steps": None, "step_size": None} | scheme
    return dataclasses.replace(model, **scheme)


class AtArrival(ObserverBased):
    """η̄″ at the state predicted for t + Δ."""

    search = Search(one_valley=True)
    waits = True

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        """[x; η] at the arrival, from [x; η̂] measured at `time`."""
        raise NotImplementedError

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        nominal = self.nominal
        now = sample.step * nominal.period
        plant = nominal.plant
        predicted = self.forecast(state, sample.commands, now - nominal.measurement_delay)
        error = plant.difference(predicted[: plant.states], nominal.tracking.target(sample.reference_ahead))
        return error, predicted[plant.states :], sample.reference_ahead, now + nominal.delay


class Predictive(AtArrival):
    name = "predictive"
    in_sweep = ("plain", "tuned")
    has_scheme = True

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
        self._runge_kutta = RungeKutta(self.nominal, self.scheme, self.ages)

    @property
    def law_operations(self) -> int:
        return super().law_operations + self._runge_kutta.operations

    @property
    def full_options(self) -> Options:
        return self.options | {key: getattr(self.scheme, key) for key in DEFAULT_SCHEME}

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._runge_kutta(state, commands, time)
