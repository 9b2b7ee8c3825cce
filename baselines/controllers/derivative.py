"""The paper's first law, which makes up for the actuator's lag."""

from collections.abc import Mapping

import numpy as np

from baselines.controllers.base import Controller, Gain, Sample
from baselines.controllers.estimates import Luenberger, OpenLoop, Supplied
from delay_gym import values
from delay_gym.values import Array


class Derivative(Controller):
    """η̄′ = η̄ + Λ⁻¹·dη̄/dt.

    With `error_rate="model"`, dη̄/dt follows the model under η̂. With "differenced" it follows the change of the
    measured error over the last period, and needs no η̂.
    """

    name = "derivative"

    @classmethod
    def other_options(cls) -> list[str]:
        return ["error_rate"]

    def prepare(self) -> None:
        rate = values.choice("error_rate", self.options.get("error_rate", "model"), ["model", "differenced"])
        self._differenced, self._observer = rate == "differenced", self._make_observer()
        self.note_rows = self._observer.note_rows + self.known.plant.states * self._differenced

    def _make_observer(self) -> OpenLoop | Luenberger | Supplied:
        return OpenLoop(self.known)

    @property
    def operations(self) -> int:
        plant = self.known.plant
        return (
            3 * (plant.law_operations + plant.target_function.operations) + plant.dynamics.operations + 6 * plant.inputs
        )

    def law(self, sample: Sample) -> tuple[Array, Array]:
        known, own = self.known, self._observer.note_rows
        plant, measured = known.plant, self.measured(sample)
        estimate, notes = self._observer.update(
            Sample(
                sample.step, sample.error, sample.reference, sample.reference_ahead, sample.commands, sample.notes[:own]
            ),
            measured,
        )
        error, actuator, reference, time = self._look_at(sample, np.vstack([measured, estimate]))
        if not self._differenced:
            return self.command_at(error, actuator, reference, time, known.rates, known.gain), notes
        slope = np.where(sample.step > 0, plant.difference(error, sample.notes[own:]) / known.period, 0.0)
        rate = plant.law_rate_along(lambda lead, _: error + lead * slope, reference, time, self._plant_gains)
        wanted = plant.law(error, reference, time, self._plant_gains)
        return self._towards(wanted / known.gain, rate / known.gain, actuator, known.rates), np.vstack([notes, error])

    def command_at(
        self, error: Array, actuator: Array, reference: Array, time: Array, rates: Array, gain: Gain
    ) -> Array:
        """The law without any delay, for an actuator of these rates and this gain."""
        plant, gains = self.known.plant, self._plant_gains
        wanted, rate = (
            plant.law(error, reference, time, gains),
            plant.law_rate(error, gain * actuator, reference, time, gains),
        )
        return self._towards(wanted / gain, rate / gain, actuator, rates)

    @property
    def _plant_gains(self) -> Mapping[str, Gain]:
        return {name: self.gains[name] for name in self.known.plant.gains}

    def _towards(self, wanted: Array, rate: Array, actuator: Array, rates: Array) -> Array:
        return wanted + rate / rates

    def _look_at(self, sample: Sample, state: Array) -> tuple[Array, Array, Array, Array]:
        """The error, η̂, reference and time at which the law is evaluated."""
        return sample.error, state[self.known.plant.states :], sample.reference, sample.step * self.known.period
