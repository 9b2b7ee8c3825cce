"""The paper's first law, which makes up for the actuator's lag."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.law import Gain
from baselines.controllers.paper.estimates import Luenberger, OpenLoop, Supplied
from baselines.controllers.sample import Sample
from delay_gym import values
from delay_gym.values import Array


class Derivative(Controller):
    """The paper's law that makes up for the actuator's lag: η̄′ = η̄ + (dη̄/dt)/λ."""

    name = "derivative"
    gist = "allows for the lag"
    colour = "#999999"
    inverts_deadband = True
    detuning: ClassVar[Mapping[str, float]] = {"strength": 0.7}
    meanings: ClassVar = {
        "error_rate": 'where dη̄/dt comes from: the `"model"`, or the `"differenced"` measured error, which needs no η̂',
    }

    @classmethod
    def other_options(cls) -> list[str]:
        return ["error_rate"]

    def prepare(self) -> None:
        rate = values.choice("error_rate", self._option("error_rate", "model"), ["model", "differenced"])
        self._differenced = rate == "differenced"
        self._observer = self._make_observer()
        self.memory_rows = self._observer.memory_rows + self.nominal.plant.states * self._differenced

    def _make_observer(self) -> OpenLoop | Luenberger | Supplied:
        return OpenLoop(self.nominal)

    @property
    def law_operations(self) -> int:
        law = self.nominal.tracking.law_function.operations + self.nominal.tracking.target.operations
        return 3 * law + self.nominal.plant.dynamics.operations + 6 * self.nominal.plant.inputs

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        own = self._observer.memory_rows
        measured = self.measured(sample)
        estimate, memory = self._observer.update(sample.with_memory(own), measured)
        error, actuator, reference, time = self._look_at(sample, np.vstack([measured, estimate]))
        if not self._differenced:
            return self.command_at(error, actuator, reference, time, nominal.rates, nominal.gain), memory
        slope = np.where(sample.step > 0, nominal.plant.difference(error, sample.memory[own:]) / nominal.period, 0.0)
        rate = nominal.tracking.law_rate_along(lambda lead, _: error + lead * slope, reference, time, self._plant_gains)
        wanted = nominal.tracking.law(error, reference, time, self._plant_gains)
        return self._towards(wanted / nominal.gain, rate / nominal.gain, actuator, nominal.rates), np.vstack(
            [memory, error]
        )

    def command_at(
        self, error: Array, actuator: Array, reference: Array, time: Array, rates: Array, gain: Gain
    ) -> Array:
        """Return the law's command without any delay, for an actuator of these rates and this gain."""
        wanted = self.nominal.tracking.law(error, reference, time, self._plant_gains)
        rate = self.nominal.tracking.law_rate(error, gain * actuator, reference, time, self._plant_gains)
        return self._towards(wanted / gain, rate / gain, actuator, rates)

    @property
    def _plant_gains(self) -> Mapping[str, Gain]:
        return {name: self.gains[name] for name in self.nominal.plant.gains}

    def _towards(self, wanted: Array, rate: Array, actuator: Array, rates: Array) -> Array:
        return wanted + rate / rates

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        """Return the error, η̂, reference and time at which the law is evaluated."""
        return sample.error, state[self.nominal.plant.states :], sample.reference, sample.step * self.nominal.period
