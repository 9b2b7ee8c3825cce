"""One model's fit, by the squared error of its simulated output.

The gain, the output's level and any unknown state enter linearly, and are solved for. Only the dead time and the shape
are searched.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import least_squares

from baselines.identification.models import RATIO_MARGIN, Model
from baselines.identification.recording import Recording
from delay_gym.values import Array

Restarts = tuple[float, ...]


@dataclass(frozen=True)
class Fit:
    """A model fitted to a recording.

    `guess` is the dead time and then the shape. At the times `restarts` the plant is in an unknown state.

    Without any, it rests before the first row, and the input holds through the gaps.
    """

    model: Model
    recording: Recording
    restarts: Restarts
    guess: Array

    @property
    def dead_time(self) -> float:
        return float(self.guess[0])

    @property
    def shape(self) -> Array:
        return self.guess[1:]

    @property
    def apparent_delay(self) -> float:
        """The dead time, and in a model of second order the quicker pole's time, which feedback meets as a delay."""
        if self.model.order + self.model.integrates < 2:
            return self.dead_time
        return self.dead_time + 1 / float(np.abs(self.model.poles(self.shape)).max())

    @property
    def is_quicker_than_rows(self) -> bool:
        """Whether the model's lags have all but faded from one row to the next."""
        poles = self.model.poles(self.shape)
        return not self.model.integrates and bool(np.abs(poles).min() * self.recording.period > 1.5)

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    @property
    def size(self) -> int:
        """The count of the numbers that were fitted."""
        return len(self.guess) + len(self.weights)

    @functools.cached_property
    def columns(self) -> Array:
        """The response to the input, a constant, an integrator's drift if it has restarts, and the free motions."""
        recording = self.recording
        forced = self.model.response(self.shape, recording.input, recording.times - self.dead_time)
        return np.array([forced, *self.unforced()]).T

    def unforced(self) -> list[Array]:
        times = self.recording.times
        columns: list[Array] = [np.ones(len(times))]
        if self.model.integrates and self.restarts:
            columns += [times, *(1.0 * (times >= restart) for restart in self.restarts[1:])]
        for restart in self.restarts:
            # From the first row that is used, or a quick motion would have faded before it.
            first = times[np.searchsorted(times[:-1], restart)]
            columns += self.model.free_motions(self.shape, times - first)
        return columns

    @functools.cached_property
    def weights(self) -> Array:
        sizes = np.linalg.norm(self.columns, axis=0) + 1e-300
        return np.linalg.lstsq(self.columns / sizes, self.recording.output, rcond=1e-11)[0] / sizes

    @functools.cached_property
    def simulated(self) -> Array:
        return self.columns @ self.weights

    @property
    def residuals(self) -> Array:
        return self.recording.output - self.simulated

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def bounds(self) -> Array:
        """The least and the largest guess, as two rows."""
        recording = self.recording
        longest_dead_time = max(recording.duration - recording.input.times[1], recording.period)
        log_times = math.log(recording.period / 20), math.log(100 * recording.duration)
        return np.array([(0, longest_dead_time), log_times, (RATIO_MARGIN, 1 - RATIO_MARGIN)][: len(self.guess)]).T

    def at(self, guess: Array) -> Self:
        return dataclasses.replace(self, guess=guess)

    def on(self, recording: Recording) -> Self:
        return dataclasses.replace(self, recording=recording)

    def refined(self, *, keep_dead_time: bool = False, most_steps: int = 25) -> Self:
        """Return the fit at the nearest minimum of the squared error."""
        free = slice(int(keep_dead_time), None)
        low, high = self.bounds[:, free]
        # SciPy's steps and tolerances suit numbers near 1. It cannot leave a start at 0, hence the 1 that is added.
        units = np.array([max(self.dead_time, self.recording.period), 1, 1])[: len(self.guess)][free]
        start = np.clip(self.guess[free], low + 1e-3 * units, high - 1e-3 * units)
        spread = self.recording.output.std()

        def moved(steps: Array) -> Fit:
            return self.at(np.append(self.guess[: free.start], start + (steps - 1) * units))

        found = least_squares(
            lambda steps: moved(steps).residuals / spread,
            np.ones(len(start)),
            bounds=(1 + (low - start) / units, 1 + (high - start) / units),
            diff_step=1e-6,
            ftol=0.01 / len(self.recording.times),
            gtol=1e-12,
            max_nfev=most_steps,
        )
        # SciPy never quite reaches a bound, and no dead time should read as 0.
        guess = moved(found.x).guess
        return self.at(np.append(guess[0] * (guess[0] > 1e-4 * self.recording.period), guess[1:]))

    def jacobian(self) -> Array:
        """Return the Jacobian of the simulated output, by the guess and then by the weights."""
        slopes = []
        for index, step in enumerate([1e-3 * self.recording.period, 1e-4, 1e-4][: len(self.guess)]):
            shift = step * (np.arange(len(self.guess)) == index)
            before, after = (np.clip(self.guess + each, *self.bounds) for each in (-shift, shift))
            slopes.append((self.at(after).columns - self.at(before).columns) @ self.weights / (after - before)[index])
        return np.column_stack([*slopes, self.columns])
