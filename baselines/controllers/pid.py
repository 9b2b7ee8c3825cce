"""PID with anti-windup, on the tracked outputs alone."""

import math
from typing import ClassVar

import numpy as np

from baselines.controllers.base import Sample
from baselines.controllers.linear_model import LinearDesign, LinearModel
from baselines.controllers.loop_shaping import decoupler, pid_gains
from delay_gym import values
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class PID(LinearDesign):
    """u = kp·e + ki·T·Σe + kd·d, with e = r − y and the sum including this sample.

    d is ṙ less the change of y over the last period, so a step of r gives no kick. It is smoothed by a lag of
    `derivative_filter` seconds (T). The sum stands still while it would push a command further beyond its limit.
    """

    name = "pid"
    in_compare = ("plain",)
    designed_gains: ClassVar[tuple[str, ...]] = ("kp", "ki", "kd")

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return dict(pid_gains(nominal, nominal.horizon, math.inf))

    @classmethod
    def other_options(cls) -> list[str]:
        return ["derivative_filter"]

    def prepare(self) -> None:
        nominal = self.nominal
        self._model = LinearModel(nominal)
        lag = values.seconds("derivative_filter", self.options.get("derivative_filter", nominal.period))
        self._smoothing = nominal.period / (nominal.period + lag)
        self._decoupler = decoupler(self._model)
        self._resting = nominal.trim if self._model.is_exact else -self._model.force / nominal.gain
        self.memory_rows = 3 * nominal.plant.channels

    @property
    def operations(self) -> int:
        return self.nominal.plant.output.size + 7 * self.nominal.plant.channels + 2 * self._decoupler.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        q = self.nominal.plant.channels
        return self._regulate(sample, self.nominal.plant.output @ sample.error + sample.reference[:q], sample.reference)

    def _regulate(self, sample: Sample, output: Array, reference: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        q = nominal.plant.channels
        gains = self.gains
        integral, previous, slope = np.split(sample.memory[: 3 * q], 3)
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
        beyond = self._decoupler.T @ (command - np.clip(command, *self.limits))
        return command, np.vstack([np.where(beyond * step > 0, integral, integral + step), output, slope])
