"""A filtered Smith predictor around the PID."""

from typing import ClassVar

import numpy as np

from baselines.controllers.classic.loop_shaping import output_sizes, pid_gains, predictable
from baselines.controllers.classic.pid import PID
from baselines.controllers.law import Gain, Options, apply
from baselines.controllers.linear_model import LinearModel, output_delays, warn_of_linearisation
from baselines.controllers.sample import Sample
from delay_gym import values
from delay_gym.estimation.riccati import steady_covariance
from delay_gym.estimation.sampled import SampledModel
from delay_gym.estimation.update import kalman_gain
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class Smith(PID):
    """A filtered Smith predictor around `pid`, which also suits integrating and unstable plants.

    It is `pid` on the undelayed model's output, plus a filter F on the delayed model's error. F has a gain of 1 at
    rest, and cancels the plant's own poles in the response to a load. The plain structure would hold two models that
    drift apart without end on an integrating or unstable plant. So both are realised as one observer of the output,
    with a load among its states, and a prediction over the delay.

    With a delay per channel, each output is predicted for the instant at which the next command first reaches it.
    """

    name = "smith"
    gist = "Smith predictor"
    colour = "#8C510A"
    meanings: ClassVar = {
        "filter_time": "the time constant of the filter, in seconds. Longer is more robust, and slower against loads",
    }

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return pid_gains(nominal, True, 3 / max(_whole_delay(nominal), nominal.period)) | _default_filter(nominal)

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        return _default_filter(nominal) | super().defaults_beside(options, nominal)

    def needs_model(self, options: Options) -> bool:
        return True

    def _gain(self, key: str, value: object) -> Gain:
        return values.seconds(key, value, positive=True) if key == "filter_time" else super()._gain(key, value)

    def prepare(self) -> None:
        super().prepare()
        nominal = self.nominal
        self._model = LinearModel(nominal)
        plant = nominal.path_system
        self._pid_rows = self.memory_rows
        warn_of_linearisation(repr(self.name), nominal.tracking)
        actuator = nominal.rates, nominal.gain
        self._sampled = SampledModel(plant, plant.output, nominal.schedule, output_delays(nominal), *actuator)
        self.memory_rows += self._sampled.size
        schedules = predictable(nominal)
        moves = {each: plant.propagator(each.flight_plan(), *actuator, self.ages) for each in set(schedules)}
        self._ahead = np.array([plant.output[i] @ moves[each][: plant.states] for i, each in enumerate(schedules)])
        leads = [each.horizon - nominal.horizon for each in schedules]
        self._later = [(i, nominal.continued(lead)) for i, lead in enumerate(leads) if lead]
        self._filter = self.designs(self._observer_gain, "filter_time")
        self._first_load = self._linearisation_error()

    def _linearisation_error(self) -> Array:
        """Return the load with which a model that was linearised after a step rests where the plant does before it."""
        model = self._model
        initial = self.nominal.spectrum.initial
        q = model.system.channels
        if model.is_exact or initial is None:
            return self.nominal.resting_force
        needed = model.servo.series[model.system.states :, :q] @ (np.reshape(initial, (-1, 1)) - model.rest[:q])
        return needed - model.force - self.nominal.gain * self._resting

    def _observer_gain(self, filter_time: float) -> Array:
        """Return the Kalman gain for a load whose drift outweighs the sensor's noise up to 1/`filter_time`."""
        sampled = self._sampled
        omega = 1 / max(filter_time, 0.1 * self.nominal.period)
        sizes = output_sizes(self.nominal)
        wander = omega * self.nominal.period * self._model.servo.input_response(omega) * sizes
        least = 1e-6 * np.abs(wander).max() * np.eye(len(wander))
        noise_root = np.eye(sampled.size)[:, sampled.force] @ np.hstack([wander.real, wander.imag, least])
        covariance = steady_covariance(sampled, self.nominal.input_scale, noise_root, sizes**2)
        return kalman_gain(covariance, sampled.H, sizes**2)[0]

    @property
    def law_operations(self) -> int:
        return super().law_operations + self._sampled.operations + self._ahead.size + self._filter[..., 0].size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        model = self._model
        sampled = self._sampled
        plant = sampled.system
        q = plant.channels
        output = self.output_error(sample) + sample.reference[:q] - plant.output @ model.origin
        z = sampled.A @ sample.memory[self._pid_rows :] + sampled.B @ np.vstack(list(sample.commands))
        z += sampled.pushed @ model.force
        z += apply(self._filter, output - sampled.H @ z)
        if (fresh := sample.step == 0).any():
            # It begins as if the plant had been at rest at this output.
            resting = model.servo.series[: plant.states, :q] @ output
            first = sampled.at_start(resting, 0 * resting, plant.output.__matmul__)
            first[plant.states : sampled.moving] = sample.commands[0, plant.path_inputs]
            first[sampled.force] = self._first_load
            z = np.where(fresh, first, z)
        predicted = self._ahead @ np.vstack([z[: sampled.moving], *sample.commands, z[sampled.force] + model.force])
        reference = sample.reference_ahead.copy()
        for i, continued in self._later:
            reference[i::q] = continued(sample.reference_ahead)[i::q]
        command, own = self._regulate(sample, predicted + plant.output @ model.origin, reference)
        return command, np.vstack([own, z])


def _whole_delay(nominal: NominalModel) -> float:
    return max(each.horizon + older for each, older in zip(predictable(nominal), output_delays(nominal), strict=True))


def _default_filter(nominal: NominalModel) -> dict[str, float]:
    return {"filter_time": float(f"{max(_whole_delay(nominal) / 2, 2 * nominal.period):.4g}")}
