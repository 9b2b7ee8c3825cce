"""Optimal linear control on the state predicted for the command's arrival."""

from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.controllers import riccati
from baselines.controllers.base import Controller, Sample
from baselines.controllers.observers import OpenLoop
from delay_gym import LinearPlant, Plant, values
from delay_gym.nominal import Nominal
from delay_gym.values import Array


class LQR(Controller):
    """The discrete LQR of the delay-augmented state, in its equivalent form: predict, then regulate.

    `effort` multiplies the cost's weight on the command, and `damping` those on the untracked states.
    """

    name = "lqr"

    @classmethod
    def unmet_need(cls, plant: Plant) -> str | None:
        return None if isinstance(plant, LinearPlant) else "a linear plant"

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0}

    def _gain(self, key: str, value: Any) -> Any:
        return values.number(key, value, positive=True)

    def prepare(self) -> None:
        known = self.known
        assert isinstance(known.plant, LinearPlant)
        self._plant, self._observer = known.plant, OpenLoop(known)
        self.note_rows = self._observer.note_rows
        self._to_arrival = self._plant.propagator(known.flight_plan, known.rates, known.gain, self.ages)
        self._regulator = self._matrices(riccati.regulator_gain, "effort", "damping")

    def _matrices(self, design: Callable[..., Array], *gains: str) -> Array:
        """One matrix, or one for each row of the batch, along the last axis."""
        cases = np.vstack(np.broadcast_arrays(*(self.gains[name] for name in gains))).T
        distinct, index = np.unique(cases, axis=0, return_inverse=True)
        return np.stack([design(self.known, self._plant, *case) for case in distinct], axis=-1).take(
            index.ravel(), axis=-1
        )

    def _estimate(self, sample: Sample, measured: Array) -> tuple[Array, Array, Array]:
        """[x; η] and the force at the measured instant, and the notes for the next sample."""
        actuator, notes = self._observer.update(sample, measured)
        return np.vstack([measured, actuator]), np.zeros_like(actuator), notes

    def law(self, sample: Sample) -> tuple[Array, Array]:
        state, force, notes = self._estimate(sample, sample.error + self._plant.target(sample.reference))
        predicted = self._to_arrival @ np.vstack([state, *sample.commands, force])
        return _apply(
            self._regulator, np.vstack([predicted, force, sample.reference_ahead, np.ones_like(sample.step)])
        ), notes


class LQG(LQR):
    """`lqr` behind a Kalman filter that also estimates a force, which absorbs disturbance and model error.

    The filter expects white noise on the force and on the command, of standard deviation `force_noise` and
    `command_noise` per period, and a force that wanders by `drift` per √s.
    """

    name = "lqg"

    @classmethod
    def default_gains(cls, known: Nominal) -> dict[str, float]:
        return super().default_gains(known) | {"force_noise": 0.3, "command_noise": 0.3, "drift": 0.1}

    def prepare(self) -> None:
        super().prepare()
        known = self.known
        self.note_rows = self._plant.states + 2 * self._plant.inputs
        self._over_period = self._plant.propagator(known.period_plan, known.rates, known.gain, self.ages)
        self._filter = self._matrices(riccati.filter_gain, "force_noise", "command_noise", "drift")

    def _estimate(self, sample: Sample, measured: Array) -> tuple[Array, Array, Array]:
        size = self._plant.states + self._plant.inputs
        force = sample.notes[size:]
        expected = np.vstack([self._over_period @ np.vstack([sample.notes[:size], *sample.commands, force]), force])
        corrected = expected + _apply(self._filter, measured - expected[: len(measured)])
        notes = np.where(sample.step > 0, corrected, np.vstack([measured, sample.commands[0], force]))
        return notes[:size], notes[size:], notes


def _apply(matrices: Array, columns: Array) -> Array:
    return matrices[..., 0] @ columns if matrices.shape[-1] == 1 else np.einsum("ijb,jb->ib", matrices, columns)
