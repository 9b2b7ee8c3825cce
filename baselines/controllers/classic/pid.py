"""PID with anti-windup, on the tracked outputs alone."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from baselines.controllers.classic.loop_shaping import decoupler, pid_gains
from baselines.controllers.law import Gain, Options
from baselines.controllers.linear_model import LinearDesign, LinearModel, OnOutputs, lacks_linear_model, resting_command
from baselines.controllers.sample import Sample
from delay_gym import InputError, values
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_GAINS = ("kp", "ki", "kd")


class PID(OnOutputs, LinearDesign):
    """PID with anti-windup. Its default gains have the most integral action that is robust: for set-points, not sines.

    The law is u = kp·e + ki·T·Σe + kd·d, with e = r − y and the sum including this sample, plus the command that holds
    the plant at rest before any step. d is ṙ less the change of y over the last period, so a step of r gives no kick.
    The sum stands still while it would push a command further beyond its limit.
    """

    name = "pid"
    gist = "PID"
    colour = "#999933"
    in_compare = ("plain",)
    detuning: ClassVar[Mapping[str, float]] = {"kp": 0.8, "ki": 0.64, "kd": 0.8, "filter_time": 1.25}
    meanings: ClassVar = {
        "kp": "the command per unit of error. If you give it, `ki` and `kd` default to 0. With several outputs, numbers"
        " act through a static decoupler; with lists, output i drives input i alone",
        "ki": "the integral gain, in units of `kp` per second",
        "kd": "the derivative gain, in units of `kp` times seconds",
        "derivative_filter": "the time constant that smooths the derivative, in seconds; by default one period",
    }

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return dict(pid_gains(nominal, False, math.inf))

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        return dict.fromkeys(_GAINS, 0.0) | cls.filter_gains(nominal) if "kp" in options else cls.default_gains(nominal)

    def needs_model(self, options: Options) -> bool:
        return "kp" not in options

    @classmethod
    def other_options(cls) -> list[str]:
        return ["derivative_filter"]

    def _gain(self, key: str, value: object) -> Gain:
        if not values.is_sequence(value):
            return super()._gain(key, value)
        plant = self.nominal.plant
        if plant.inputs != plant.channels:
            raise values.refuse(key, value, "one number, unless the plant has as many inputs as tracked outputs")
        if "kp" not in self.options:
            raise InputError(f"{key}={value} is given per loop, so give kp too: the default is not designed for that")
        return np.array(values.one_each(key, value, plant.channels))[:, None]

    def prepare(self) -> None:
        nominal = self.nominal
        lag = values.seconds("derivative_filter", self._option("derivative_filter", nominal.period))
        self._smoothing = nominal.period / (nominal.period + lag)
        per_loop = any(values.is_sequence(self.options.get(key)) for key in _GAINS)
        plant = nominal.plant
        if per_loop or plant.inputs == plant.channels == 1:
            self._decoupler: Array = np.eye(plant.inputs)
        elif need := lacks_linear_model(nominal.tracking):
            raise InputError(f"give kp as a list, with a gain for each loop: one number for all needs {need}")
        else:
            self._decoupler = decoupler(LinearModel(nominal))
        self._resting = resting_command(nominal)
        self.memory_rows = 3 * nominal.plant.channels

    @property
    def law_operations(self) -> int:
        return self.nominal.plant.output.size + 7 * self.nominal.plant.channels + 2 * self._decoupler.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        q = self.nominal.plant.channels
        return self._regulate(sample, self.output_error(sample) + sample.reference[:q], sample.reference)

    def _regulate(self, sample: Sample, output: Array, reference: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        q = nominal.plant.channels
        gains = self.gains
        integral, previous, slope = sample.memory[: 3 * q].reshape(3, q, -1)
        error = reference[:q] - output
        change = output - previous
        if nominal.plant.angles:
            change = nominal.plant.output @ nominal.plant.difference(nominal.plant.output.T @ change, np.zeros(1))
        moving = np.where(sample.step > 0, reference[q : 2 * q] - change / nominal.period, 0.0)
        slope = slope + self._smoothing * (moving - slope)
        # Without integral action there is no such state, and so no pole at 1.
        integral = integral * (gains["ki"] != 0)
        step = gains["ki"] * nominal.period * error
        command = self._resting + self._decoupler @ (gains["kp"] * error + integral + step + gains["kd"] * slope)
        beyond = self._decoupler.T @ self.excess(command)
        return command, np.concatenate([integral + self.unless_winding_up(step, beyond), output, slope])
