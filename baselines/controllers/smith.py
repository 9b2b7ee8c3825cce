"""A filtered Smith predictor around the PID."""

import numpy as np

from baselines.controllers import riccati
from baselines.controllers.base import Gain, Options, Sample, apply
from baselines.controllers.linear_model import warn_of_linearisation
from baselines.controllers.loop_shaping import pid_gains
from baselines.controllers.pid import PID
from delay_gym import values
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class Smith(PID):
    """`pid` on the output of the model without its delay, plus a filter F on how far the delayed model misses.

    F has a gain of 1 at rest, and cancels the plant's own poles in the response to a load. The plain structure would
    hold two models that drift apart without end on an integrating or unstable plant. So both are realised as one
    observer of the output, with a load among its states, and a prediction over the delay. `filter_time` is about F's
    time constant: longer is more robust, and slower against loads.
    """

    name = "smith"

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return pid_gains(nominal, 0.0, 3 / max(nominal.horizon, nominal.period)) | _default_filter(nominal)

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        return super().defaults_beside(options, nominal) | _default_filter(nominal)

    def _gain(self, key: str, value: object) -> Gain:
        return values.seconds(key, value, positive=True) if key == "filter_time" else super()._gain(key, value)

    def prepare(self) -> None:
        super().prepare()
        nominal = self.nominal
        plant = self._model.system
        self._pid_rows = self.memory_rows
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self.memory_rows += plant.states + 2 * plant.inputs
        self._over_period = plant.propagator(nominal.period_plan, nominal.rates, nominal.gain, self.ages)
        self._ahead = (
            plant.output @ plant.propagator(nominal.flight_plan, nominal.rates, nominal.gain, self.ages)[: plant.states]
        )
        self._filter = self.designs(self._observer_gain, "filter_time")
        self._first_load = self._linearisation_error()

    def _linearisation_error(self) -> Array:
        """The load with which a model that was linearised after a step rests where the plant does before it."""
        model = self._model
        initial = self.nominal.spectrum.initial
        q = model.system.channels
        if model.is_exact or initial is None:
            return np.zeros_like(model.force)
        needed = model.servo.series[model.system.states :, :q] @ (np.reshape(initial, (-1, 1)) - model.rest[:q])
        return needed - model.force - self.nominal.gain * self._resting

    def _observer_gain(self, filter_time: float) -> Array:
        """A Kalman gain, for a load that wanders so much that it outweighs the sensor's noise up to 1/`filter_time`."""
        plant = self._model.system
        omega = 1 / max(filter_time, 0.1 * self.nominal.period)
        wander = omega * self.nominal.period * self._model.servo.input_response(omega)
        kicks = np.pad(np.hstack([wander.real, wander.imag]), [(plant.states + plant.inputs, 0), (0, 0)])
        kicks = np.hstack(
            [kicks, 1e-6 * np.abs(wander).max() * np.eye(len(kicks), plant.inputs, plant.inputs - len(kicks))]
        )
        seen = np.pad(plant.output, [(0, 0), (0, 2 * plant.inputs)])
        return riccati.kalman(self._model, seen, kicks, np.ones(plant.channels))[0]

    @property
    def operations(self) -> int:
        return (
            super().operations + int(np.count_nonzero(self._over_period)) + self._ahead.size + self._filter[..., 0].size
        )

    def law(self, sample: Sample) -> tuple[Array, Array]:
        model = self._model
        size = len(self._over_period)
        plant = model.system
        q = plant.channels
        memory = sample.memory[self._pid_rows :]
        output = plant.output @ (sample.error - model.origin) + sample.reference[:q]
        moved = self._over_period @ np.vstack([memory[:size], *sample.commands, memory[size:] + model.force])
        corrected = np.vstack([moved, memory[size:]]) + apply(
            self._filter, output - plant.output @ moved[: plant.states]
        )
        # It begins as if the plant had been at rest at this output.
        resting = model.servo.series[: plant.states, :q] @ output
        first = np.vstack([resting, sample.commands[0], memory[size:] + self._first_load])
        memory = np.where(sample.step > 0, corrected, first)
        predicted = self._ahead @ np.vstack([memory[:size], *sample.commands, memory[size:] + model.force])
        command, own = self._regulate(sample, predicted + plant.output @ model.origin, sample.reference_ahead)
        return command, np.vstack([own, memory])


def _default_filter(nominal: NominalModel) -> dict[str, float]:
    return {"filter_time": float(f"{max(nominal.horizon / 2, 2 * nominal.period):.4g}")}
