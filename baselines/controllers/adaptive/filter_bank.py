"""Identifies the link and the plant as it runs, with a bank of Kalman filters."""

import itertools
import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from baselines.controllers.law import Search
from baselines.controllers.linear_model import FilterBank, LinearModel, warn_of_linearisation
from baselines.controllers.optimal import riccati
from baselines.controllers.optimal.smoothing import smoothing_gain
from baselines.controllers.sample import Sample
from delay_gym import values
from delay_gym.estimation import noise
from delay_gym.estimation.update import measurement_update
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array

_MOST_FILTERS = 400
# No filter falls further behind than this, in log-likelihood, so that the bank can change its mind.
_FURTHEST_BEHIND = 60.0


class Adaptive(FilterBank):
    """A Kalman filter and an LQR for each delay and actuator rate on a grid over the ranges, blended by likelihood.

    Each filter estimates [x; b; force], and the commands are gentler while b is in doubt.
    """

    name = "adaptive"
    gist = "identifies the actuator"
    colour = "#117733"
    positive_gains = True
    search = Search(reach=30.0, batched=False)
    in_compare = ("plain",)
    linear = False
    meanings: ClassVar = {
        "mismatch": "a factor on the noise that stands for the truth lying between the grid's points",
        "drift": "a factor on how fast the force may wander",
        "delays": "the number of delays on the grid; by default enough for the stated range",
        "rates": "the number of actuator rates on the grid; by default enough for the stated range",
    }

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {"effort": 1.0, "damping": 1.0, "mismatch": 1.0, "drift": 1.0} | smoothing_gain(nominal)

    @classmethod
    def other_options(cls) -> list[str]:
        return ["delays", "rates"]

    def prepare(self) -> None:
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        self._model = model = LinearModel(nominal, nominal.uncertainty.delay[1] - nominal.delay)
        plant = model.system
        n, m = plant.states, plant.inputs
        delays, rates, coarseness = self._grid()
        self.ages = replace(nominal.schedule, horizon=max(delays) + nominal.measurement_delay).ages
        effort, damping, smoothing = (float(self.gains.get(name, 0)) for name in ("effort", "damping", "smoothing"))
        moves, gains = [], []
        for delay, rate in itertools.product(delays, rates):
            schedule = replace(nominal.schedule, horizon=delay + nominal.measurement_delay)
            moves.append(plant.propagator(schedule.period_plan(), rate, nominal.gain, self.ages))
            regulator = riccati.Regulator(model, effort, damping, delay, rate, smoothing)
            gain = regulator.gain(delay - nominal.delay)
            through = gain[:, : n + m] @ plant.propagator(schedule.flight_plan(), rate, nominal.gain, self.ages)
            latest = slice(n + m, n + m + nominal.pending * m)
            through[:, latest] += gain[:, latest]
            gain = np.delete(gain, latest, axis=1)
            # The linearisation's own force acts while the commands are in flight, too.
            gain[:, n + 2 * m : n + 2 * m + 1] += through[:, -m:] @ model.force
            gains.append(
                np.hstack([through[:, :-m], through[:, -m:] + gain[:, n + m : n + 2 * m], gain[:, n + 2 * m :]])
            )
        self._free = moves[0][:n, :n]
        self._pushed = moves[0][:n, -m:]
        # On [η; commands], for each filter: what moves [x; η] over a period, and what they add to the command.
        self._driven = np.array(moves)[:, :, n:-m]
        self._on_state, self._on_driven, self._on_force, self._on_reference = np.split(
            np.array(gains), np.cumsum([n, m + self.ages * m, m]), axis=2
        )
        self._prepare_noise(coarseness)
        self._size = n + 1 + m
        self._filters = len(moves)
        self.memory_rows = self._filters * (m + 1 + self._size + self._size**2)

    def _grid(self) -> tuple[list[float], list[Array], float]:
        """Return the delays and rates, and about how many seconds of lag lie between neighbours."""
        nominal = self.nominal
        low, high = nominal.uncertainty.delay
        slow, fast = np.minimum(nominal.uncertainty.rates, INSTANT).T
        drawn = np.flatnonzero(fast > slow)
        count = min(math.ceil((high - low) / (0.3 * nominal.period)) + 1, 31) if high > low else 1
        delays = (
            np.linspace(low, high, count)
            if "delays" not in self.options
            else _spread("delays", self.options["delays"], low, high)
        )
        axes = [[rate] for rate in slow]
        gap = 0.0
        for j in drawn:
            count = min(
                math.ceil(math.log(fast[j] / slow[j]) / 0.28) + 1,
                8,
                int((_MOST_FILTERS / len(delays)) ** (1 / len(drawn))),
            )
            axes[j] = np.exp(
                _spread("rates", self.options.get("rates", count), math.log(slow[j]), math.log(fast[j]))
            ).tolist()
            gap = max(gap, min((1 / slow[j] - 1 / fast[j]) / len(axes[j]), nominal.period))
        if len(delays) * math.prod(map(len, axes)) > 10 * _MOST_FILTERS:
            raise values.refuse(
                "delays", len(delays), f"such that, times the rates, there are at most {10 * _MOST_FILTERS} filters"
            )
        return (
            delays.tolist(),
            [np.array(each)[:, None] for each in itertools.product(*axes)],
            math.hypot((high - low) / len(delays), gap),
        )

    def _prepare_noise(self, coarseness: float) -> None:
        nominal = self.nominal
        low, high = nominal.uncertainty.gain
        self._sensor = noise.sensor_variance(nominal)
        self._gain_bounds = (0.5 * low / nominal.gain, 2 * high / nominal.gain)
        self._gain_variance = ((high - low) / nominal.gain) ** 2 / 12
        self._force_variance = noise.unknown_force(nominal)
        self._force_step = noise.force_step(nominal, float(self.gains["drift"]))
        scatter = nominal.usual_longest_delay - nominal.uncertainty.delay[1] if nominal.uncertainty.link else 0.0
        self._mismatch = self.gains["mismatch"] * (
            min(0.15 * (coarseness + scatter) / nominal.period, 1.0) + 0.01 + 0.1 * bool(nominal.uncertainty.link)
        )

    @property
    def law_operations(self) -> int:
        n = self._model.system.states
        filtering = (
            2 * n * self._size**2 + len(self._sensor) * (self._size**2 + 2 * self._size + 14) + self._driven[0].size
        )
        blending = (
            sum(each[0].size for each in (self._on_state, self._on_driven, self._on_force, self._on_reference)) + 18
        )
        return self._filters * (filtering + blending)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        batch = len(sample.step)
        n, m = self.nominal.plant.states, self.nominal.plant.inputs
        sensors = self.nominal.sensors
        measured = sensors.difference(self.readings(sample), sensors(self._model.origin))
        memory = sample.memory.reshape(-1, self._filters, batch)
        actuator, (likelihood,), mean, flat = np.split(memory, np.cumsum([m, 1, self._size]))
        covariance = flat.reshape(self._size, self._size, self._filters, batch)
        commands = sample.commands.reshape(-1, batch)
        self._predict(actuator, mean, covariance, commands)
        self._correct(measured, mean, covariance, likelihood)
        if (fresh := sample.step == 0).any():
            memory[..., fresh] = self._first_memory(measured[:, fresh], sample.reference[:, fresh])[:, None]
        # Each regulator is designed for the nominal gain, and sees η and the commands scaled by the estimate.
        wanted = _each(self._on_state, mean[:n]) + _each(self._on_force, mean[n + 1 :])
        wanted += (self._on_reference @ self._model.features(sample.reference_ahead)).transpose(1, 0, 2)
        gain = np.clip(mean[n], *self._gain_bounds)
        # A wrong command costs in proportion to b², so the variance of b, and a large estimate of it, urge caution.
        power = gain**2 + np.maximum(covariance[n, n], 0.0)
        weights = np.exp(likelihood) * power
        wanted *= gain / power
        wanted += self._drive(self._on_driven, actuator, commands)
        return (wanted * weights).sum(axis=1) / weights.sum(axis=0), memory.reshape(-1, batch)

    def _first_memory(self, measured: Array, reference: Array) -> Array:
        """Return the memory at the start of an episode, which is the same for every filter."""
        nominal = self.nominal
        n, m = nominal.plant.states, nominal.plant.inputs
        ones = np.ones((1, measured.shape[1]))
        covariance = np.diag([*[0.0] * n, self._gain_variance, *[self._force_variance] * m])
        x, covariance[:n, :n] = self._model.first_guess(measured, nominal.tracking.target(reference))
        rows = [nominal.trim * ones, 0 * ones, x, ones, nominal.resting_force * ones, covariance.reshape(-1, 1) * ones]
        return np.vstack(rows)

    def _drive(self, matrices: Array, actuator: Array, commands: Array) -> Array:
        return _each(matrices[..., : len(actuator)], actuator) + (matrices[..., len(actuator) :] @ commands).transpose(
            1, 0, 2
        )

    def _predict(self, actuator: Array, mean: Array, covariance: Array, commands: Array) -> None:
        n = len(self._free)
        driven = self._drive(self._driven, actuator, commands)
        lagging = (driven[n:] - actuator) ** 2
        actuator[:] = driven[n:]
        effect = driven[:n]
        fixed = np.hstack([self._free, np.zeros((n, 1)), self._pushed])
        mean[:n] = np.tensordot(fixed, mean, 1) + effect * mean[n] + (self._pushed @ self._model.force)[..., None]
        covariance[:n] = np.tensordot(fixed, covariance, 1) + effect[:, None] * covariance[n]
        corner = np.tensordot(fixed, covariance[:n].swapaxes(0, 1), 1) + effect[:, None] * covariance[:n, n]
        # A delay or a rate that is slightly off acts as a force in proportion to how fast η changes.
        pushing = (self._mismatch * self.nominal.gain) ** 2 * lagging
        corner = (corner + corner.swapaxes(0, 1)) / 2 + np.tensordot(self._pushed[:, None] * self._pushed, pushing, 1)
        covariance[:n, :n], covariance[n:, :n] = corner, covariance[:n, n:].swapaxes(0, 1)
        covariance[range(n), range(n)] += noise.unmodelled(self.nominal)[:, None, None] ** 2
        covariance[n, n] += 1e-6 * self._gain_variance
        for k in range(n + 1, len(mean)):
            covariance[k, k] += self._force_step

    def _correct(self, measured: Array, mean: Array, covariance: Array, likelihood: Array) -> None:
        sensors = self.nominal.sensors
        expected = np.tensordot(sensors.matrix, mean[: len(self._free)], 1)
        innovation = sensors.difference(measured[:, None], expected)
        likelihood += measurement_update(mean, covariance, sensors.matrix, self._sensor, innovation)
        likelihood[:] = np.maximum(likelihood - likelihood.max(axis=0), -_FURTHEST_BEHIND)


def _spread(name: str, count: object, low: float, high: float) -> Array:
    size = values.whole(name, count, 1, _MOST_FILTERS)
    return np.linspace(low, high, size) if size > 1 and high > low else np.array([(low + high) / 2])


def _each(matrices: Array, columns: Array) -> Array:
    """Multiply (filters, rows, k) by (k, filters, batch), filter by filter."""
    return np.einsum("fik,kfb->ifb", matrices, columns)
