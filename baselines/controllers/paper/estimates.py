"""Estimates of the actuator's output η, which is not measured."""

from collections.abc import Callable

import numpy as np

from baselines.controllers.sample import Sample
from delay_gym.compiling.functions import RowFunction
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array, InputError


class OpenLoop:
    """An estimator that integrates η̂̇ = λ·(u_held − η̂) exactly. Its error fades at the rate λ."""

    def __init__(self, nominal: NominalModel) -> None:
        self.nominal = nominal
        self.memory_rows = nominal.plant.inputs

    def update(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        """Return η̂ at the measured instant, and the memory for the next sample."""
        estimate = np.where(sample.step > 0, self.nominal.lagged(sample.memory, sample.commands), self.nominal.trim)
        return estimate, estimate


class Luenberger:
    """A reduced-order observer: the model's η, corrected by the innovation of the measured state.

    The error shrinks by exp(−rate·T) per sample: exactly so for a linear plant, and near rest for another. The
    rate is a number per input, or a function of the error and the time.
    """

    def __init__(self, nominal: NominalModel, rate: Array | Callable[..., object]) -> None:
        self.nominal = nominal
        plant = nominal.plant
        shapes = [(plant.states,), ()]
        origin = plant.users_origin
        self._rate = (
            RowFunction("observer_rate", rate, shapes, plant.inputs, (), origin) if callable(rate) else rate[:, None]
        )
        self.memory_rows = plant.states + plant.inputs
        rest = np.vstack([nominal.tracking.target(np.zeros((4 * plant.channels, 1))), nominal.trim])
        nudges = 1e-4 * np.eye(self.memory_rows)[:, plant.states :]
        commands = np.repeat(nominal.trim, plant.inputs, axis=1)
        time = np.zeros(plant.inputs)
        up, down = (
            nominal.flow(
                rest + sign * nudges, commands, nominal.decision_period, nominal.rates, nominal.gain, 0.0, time
            )
            for sign in (1, -1)
        )
        on_state, on_actuator = np.split((up - down) / 2e-4, [plant.states])
        # An actuator without lag has no state to observe.
        lagging = nominal.rates[:, 0] < INSTANT
        self._on_actuator = on_actuator * lagging
        self._explain = lagging[:, None] * np.linalg.pinv(on_state * lagging)

    def update(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        states = nominal.plant.states
        started = sample.step > 0
        expected = np.where(started, sample.memory, np.vstack([measured, sample.commands[0]]))
        time = (sample.step - 1) * nominal.decision_period - nominal.measurement_delay
        for ages, length in nominal.period_plan:
            held = sample.commands[ages, range(len(ages))]
            expected = nominal.flow(expected, held, length * started, nominal.rates, nominal.gain, 0.0, time)
            time = time + length
        rate = self._rate(sample.error, sample.step * nominal.decision_period) if callable(self._rate) else self._rate
        if (rate <= 0).any():
            raise InputError(f"observer_rate gave {rate.min():g}; it must stay above 0")
        # How wrong η̂ was a period ago.
        innovation = self._explain @ nominal.plant.difference(measured, expected[:states])
        estimate = (
            expected[states:] + self._on_actuator @ innovation - np.exp(-rate * nominal.decision_period) * innovation
        )
        return estimate, np.vstack([measured, estimate])


class Supplied:
    """The user's observer(eta, u, x_before, x, t) -> η̂ now.

    `eta` is η̂ a period ago, `u` the mean command held since, and `x_before` and `x` the states measured then and now.
    """

    def __init__(self, nominal: NominalModel, function: Callable[..., object]) -> None:
        n, m = nominal.plant.states, nominal.plant.inputs
        self.nominal = nominal
        self.memory_rows = n + m
        self._function = RowFunction(
            "observer", function, [(m,), (m,), (n,), (n,), ()], m, (), nominal.plant.users_origin
        )

    def update(self, sample: Sample, measured: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        states = nominal.plant.states
        started = sample.step > 0
        before = np.where(started, sample.memory, np.vstack([measured, sample.commands[0]]))
        held = sum(length * sample.commands[ages, range(len(ages))] for ages, length in nominal.period_plan)
        time = sample.step * nominal.decision_period - nominal.measurement_delay
        # An angle must not seem to have jumped.
        previous = measured - nominal.plant.difference(measured, before[:states])
        estimate = np.where(
            started,
            self._function(before[states:], np.divide(held, nominal.decision_period), previous, measured, time),
            nominal.trim,
        )
        return estimate, np.vstack([measured, estimate])
