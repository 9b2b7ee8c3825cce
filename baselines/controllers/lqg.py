"""The regulator behind a Kalman filter."""

from typing import ClassVar

import numpy as np

from baselines.controllers import riccati
from baselines.controllers.base import Sample, apply
from baselines.controllers.lqr import LQR
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LQG(LQR):
    """`lqr` behind a Kalman filter that also estimates a force, which absorbs disturbance and model error.

    The filter expects white noise on the force and on the command, of standard deviation `force_noise` and
    `command_noise` per period, and a force that wanders by `drift` per √s.
    """

    name = "lqg"
    in_sweep: ClassVar[tuple[str, ...]] = ("tuned",)

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return super().default_gains(nominal) | {"force_noise": 0.3, "command_noise": 0.3, "drift": 0.1}

    def prepare(self) -> None:
        super().prepare()
        nominal = self.nominal
        model = self._model
        self.memory_rows = self._filter_rows = model.system.states + 2 * model.system.inputs
        self._over_period = model.system.propagator(nominal.period_plan, nominal.rates, nominal.gain, self.ages)
        self._filter = self.designs(
            lambda *noises: riccati.filter_gain(model, *noises)[0], "force_noise", "command_noise", "drift"
        )

    @property
    def operations(self) -> int:
        return super().operations + int(np.count_nonzero(self._over_period)) + self._filter[..., 0].size

    def _estimate(self, sample: Sample, measured: Array) -> tuple[Array, Array, Array]:
        n = len(measured)
        size = len(self._over_period)
        force = sample.memory[size : self._filter_rows]
        moved = self._over_period @ np.vstack([sample.memory[:size], *sample.commands, force + self._model.force])
        corrected = np.vstack([moved, force]) + apply(self._filter, self.nominal.plant.difference(measured, moved[:n]))
        memory = np.where(sample.step > 0, corrected, np.vstack([measured, sample.commands[0], force]))
        return memory[:size], memory[size:], memory
