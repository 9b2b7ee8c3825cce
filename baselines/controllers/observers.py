"""Estimates of the actuator's output η, which is not measured."""

import numpy as np

from baselines.controllers.base import Sample
from delay_gym.nominal import INSTANT, Nominal
from delay_gym.values import Array


class OpenLoop:
    """Integrates η̂̇ = λ·(u_held − η̂) exactly. Its error fades at the rate λ."""

    def __init__(self, known: Nominal) -> None:
        self.known, self.note_rows = known, known.plant.inputs

    def update(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        """η̂ at the measured instant, and the notes for the next sample."""
        keep, of_first, of_second = self.known.lag_weights.T[:, :, None]
        first, second = (sample.commands[age] for age, _ in self.known.period_plan)
        estimate = np.where(
            sample.step > 0, keep * sample.notes + of_first * first + of_second * second, self.known.trim
        )
        return estimate, estimate


class Luenberger:
    """A reduced-order observer: the model's η, corrected by how far the model missed the measured state.

    The error shrinks by exp(−rate·T) per sample: exactly so for a linear plant, and near rest for another.
    """

    def __init__(self, known: Nominal, rate: Array) -> None:
        self.known, plant = known, known.plant
        self.note_rows = plant.states + plant.inputs
        rest = np.vstack([plant.target(np.zeros((4 * plant.channels, 1))), known.trim])
        nudges = 1e-4 * np.eye(self.note_rows)[:, plant.states :]
        commands, time = np.repeat(known.trim, plant.inputs, axis=1), np.zeros(plant.inputs)
        up, down = (
            plant.flow(rest + sign * nudges, commands, known.period, known.rates, known.gain, 0.0, time)
            for sign in (1, -1)
        )
        on_state, on_actuator = np.split((up - down) / 2e-4, [plant.states])
        # An actuator without lag has no state to observe.
        lagging = known.rates[:, 0] < INSTANT
        surplus = (on_actuator - np.diag(np.exp(-rate * known.period))) * lagging
        self._correction = surplus @ np.linalg.pinv(on_state * lagging)

    def update(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        known, states, started = self.known, self.known.plant.states, sample.step > 0
        expected = np.where(started, sample.notes, np.vstack([measured, sample.commands[0]]))
        time = (sample.step - 1) * known.period - known.measurement_delay
        for age, length in known.period_plan:
            expected = known.plant.flow(
                expected, sample.commands[age], length * started, known.rates, known.gain, 0.0, time
            )
            time = time + length
        estimate = expected[states:] + self._correction @ (measured - expected[:states])
        return estimate, np.vstack([measured, estimate])
