"""The paper's laws that make up for the actuator's lag and, by prediction, for the transport delay."""

from typing import Any

import numpy as np

from baselines.controllers.base import Controller, Sample
from baselines.controllers.observers import Luenberger, OpenLoop
from baselines.controllers.runge_kutta import RungeKutta
from baselines.task import with_scheme
from delay_gym import ComputationModel, InputError, LinearPlant, Plant, values
from delay_gym.nominal import INSTANT, Nominal
from delay_gym.values import Array

_OBSERVER_SPEEDUP = 3.0


class Derivative(Controller):
    """η̄′ = η̄ + Λ⁻¹·dη̄/dt, with η̂ for η."""

    name = "derivative"

    def prepare(self) -> None:
        self._observer = self._make_observer()
        self.note_rows = self._observer.note_rows

    def _make_observer(self) -> OpenLoop | Luenberger:
        return OpenLoop(self.known)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        known = self.known
        measured = sample.error + known.plant.target(sample.reference)
        estimate, notes = self._observer.update(sample, measured)
        error, actuator, reference, time = self._look_at(sample, np.vstack([measured, estimate]))
        gains = {name: self.gains[name] for name in known.plant.gains}
        wanted = known.plant.law(error, reference, time, gains) / known.gain
        rate = known.plant.law_rate(error, known.gain * actuator, reference, time, gains) / known.gain
        return actuator + self._relative_gamma() * (wanted - actuator) + rate / known.rates, notes

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        """The error, η̂, reference and time at which the law is evaluated."""
        return sample.error, state[self.known.plant.states :], sample.reference, sample.step * self.known.period

    def _relative_gamma(self) -> Any:
        """Λ⁻¹·Γ."""
        return 1.0


class ObserverBased(Derivative):
    """η̄″ = (I − Λ⁻¹Γ)·η̂ + Λ⁻¹Γ·η̄ + Λ⁻¹·dη̄/dt."""

    name = "observer"

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        # One Γ for all inputs can be tuned only from one λ.
        tunable = len(set(known.actuator_rate)) == 1 and known.rates.max() < INSTANT
        return dict(known.plant.gains) | ({"gamma": known.actuator_rate[0]} if tunable else {})

    @classmethod
    def other_options(cls) -> list[str]:
        return ["gamma", "observer", "observer_rate"]

    def _gain(self, key: str, value: Any) -> Any:
        if key != "gamma":
            return super()._gain(key, value)
        if self.known.rates.max() >= INSTANT:
            raise values.refuse("gamma", value, "left out when an actuator has no lag")
        return np.array(values.one_each("gamma", value, self.known.plant.inputs, positive=True))[:, None]

    def prepare(self) -> None:
        if "gamma" in self.known.plant.gains:
            raise InputError(f"the plant's gain 'gamma' clashes with the option of {self.name!r}: rename it")
        if "gamma" in self.options and "gamma" not in self.gains:
            self.gains["gamma"] = self._gain("gamma", self.options["gamma"])
        super().prepare()

    def _make_observer(self) -> OpenLoop | Luenberger:
        rate = self.options.get("observer_rate")
        kind = self.options.get("observer", "open_loop" if rate is None else "luenberger")
        if values.choice("observer", kind, ["open_loop", "luenberger"]) == "open_loop":
            if rate is not None:
                raise values.refuse("observer_rate", rate, "left out with observer='open_loop', whose rate is λ")
            return OpenLoop(self.known)
        if rate is None:
            return Luenberger(self.known, _OBSERVER_SPEEDUP * self.known.rates[:, 0])
        return Luenberger(
            self.known, np.array(values.one_each("observer_rate", rate, self.known.plant.inputs, positive=True))
        )

    def _relative_gamma(self) -> Any:
        return self.gains.get("gamma", self.known.rates) / self.known.rates


class _AtArrival(ObserverBased):
    """η̄″ at the state predicted for t + Δ."""

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        """[x; η] at the arrival, from [x; η̂] measured at `time`."""
        raise NotImplementedError

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        known, now = self.known, sample.step * self.known.period
        predicted = self.forecast(state, sample.commands, now - known.measurement_delay)
        error = predicted[: known.plant.states] - known.plant.target(sample.reference_ahead)
        return error, predicted[known.plant.states :], sample.reference_ahead, now + known.delay


class Predictive(_AtArrival):
    name = "predictive"

    @classmethod
    def other_options(cls) -> list[str]:
        return [*super().other_options(), "order", "steps", "step_size"]

    def prepare(self) -> None:
        super().prepare()
        charged = self.known.computation
        self.scheme = with_scheme(charged or ComputationModel(4, 3), self.options)
        if charged is not None and self.scheme != charged:
            raise InputError(
                f"the options {self.options} differ from the scheme that the environment charges for, {charged}: "
                "change its computation_delay instead"
            )
        self._runge_kutta = RungeKutta(self.known, self.scheme, self.ages)

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._runge_kutta(state, commands, time)


class ExactPredictive(_AtArrival):
    name = "exact_predictive"

    @classmethod
    def unmet_need(cls, plant: Plant) -> str | None:
        return super().unmet_need(plant) if isinstance(plant, LinearPlant) else "a linear plant"

    def prepare(self) -> None:
        super().prepare()
        known = self.known
        assert isinstance(known.plant, LinearPlant)
        with_force = known.plant.propagator(known.flight_plan, known.rates, known.gain, self.ages)
        self._matrix = with_force[:, : -known.plant.inputs]

    def forecast(self, state: Array, commands: Array, time: Array) -> Array:
        return self._matrix @ np.vstack([state, *commands])
