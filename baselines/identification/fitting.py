"""One output's fit, by the squared error of its simulation.

The gains, the output's level and any unknown state enter linearly, and are solved for. Only the dead times and the
shapes are searched.
"""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares

from baselines.identification.models import MOST_LEAD, RATIO_MARGIN, Model
from baselines.identification.recording import HeldInput, Recording
from delay_gym.values import Array

Restarts = tuple[float, ...]
# An effect is large if it is this share of the strongest.
_LARGE_EFFECT = 0.2
# Residuals are smooth if they are this many times their white part.
_SMOOTH = 1.25


@dataclass(frozen=True, eq=False)
class Pair:
    """How one input acts on the output, but for the gain. `guess` is the dead time and then the model's shape."""

    model: Model
    input: HeldInput
    guess: Array

    @property
    def dead_time(self) -> float:
        return float(self.guess[0])

    @property
    def shape(self) -> Array:
        return self.guess[1:]

    @property
    def poles(self) -> Any:
        return self.model.poles(self.shape)

    @property
    def quantities(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.model.quantities(*self.shape).items()}

    @property
    def apparent_delay(self) -> float:
        """The dead time, and in a model of second order the quicker pole's time, which feedback meets as a delay."""
        if self.model.order + self.model.integrates < 2:
            return self.dead_time
        return self.dead_time + 1 / float(np.abs(self.poles).max())

    def is_quicker_than(self, period: float) -> bool:
        """Return whether the lags all but fade within this time."""
        return not self.model.integrates and bool(np.abs(self.poles).min() * period > 1.5)

    def is_slower_than(self, duration: float) -> bool:
        """Return whether a lag is so long that, within this time, it acts much like an integrator."""
        return not self.model.integrates and self.quantities.get("lag", 0.0) > duration

    def bounds(self, recording: Recording) -> Array:
        """Return the least and the largest guess, as two columns."""
        longest_dead_time = max(recording.duration - self.input.times[1], recording.period)
        log_times = math.log(recording.period / 20), math.log(100 * recording.duration)
        every = [(0, longest_dead_time), log_times, (RATIO_MARGIN, 1 - RATIO_MARGIN), (-MOST_LEAD, MOST_LEAD)]
        return np.array(every[: len(self.guess)])


@dataclass(frozen=True)
class Fit:
    """The sum of the `pairs`' responses, fitted to a recording.

    At the times `restarts` the plant is in an unknown state. Without any, it rests before the first row, and the
    inputs hold through the gaps.
    """

    pairs: tuple[Pair, ...]
    recording: Recording
    restarts: Restarts

    @property
    def guess(self) -> Array:
        return np.concatenate([pair.guess for pair in self.pairs])

    @property
    def places(self) -> list[slice]:
        """Where each pair's numbers lie in the guess."""
        edges = itertools.accumulate((len(pair.guess) for pair in self.pairs), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    @property
    def gains(self) -> dict[Pair, float]:
        return dict(zip(self.pairs, self.weights.tolist(), strict=False))

    @property
    def effects(self) -> dict[Pair, float]:
        """The standard deviation of each pair's part of the output."""
        return dict(zip(self.pairs, (self.columns * self.weights).std(axis=0).tolist(), strict=False))

    @property
    def strongest(self) -> Pair:
        return max(effects := self.effects, key=effects.__getitem__)

    @property
    def integrates(self) -> bool:
        return any(pair.model.integrates for pair in self.pairs)

    @property
    def settles(self) -> bool:
        """Whether the recording is long enough to show where the output comes to rest."""
        return not self.integrates and not any(pair.is_slower_than(self.recording.duration) for pair in self.pairs)

    @property
    def apparent_delay(self) -> float:
        """The longest apparent delay of the pairs that have a large effect."""
        least = _LARGE_EFFECT * max(self.effects.values())
        return max(pair.apparent_delay for pair, effect in self.effects.items() if effect >= least)

    @property
    def size(self) -> int:
        """The count of the numbers that were fitted."""
        return len(self.guess) + len(self.weights)

    @functools.cached_property
    def columns(self) -> Array:
        """The response to each input, a constant, an integrator's drift if it has restarts, and the free motions."""
        times = self.recording.times
        columns = [pair.model.response(pair.shape, pair.input, times - pair.dead_time) for pair in self.pairs]
        columns.append(np.ones(len(times)))
        if self.integrates and self.restarts:
            columns += [times, *(1.0 * (times >= restart) for restart in self.restarts[1:])]
        for restart, pair in itertools.product(self.restarts, self.pairs):
            # From the first row that is used, or a quick motion would have faded before it.
            first = times[np.searchsorted(times[:-1], restart)]
            columns += pair.model.free_motions(pair.shape, times - first)
        return np.array(columns).T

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
    def explained(self) -> float:
        """The share of the output's variance that the fit explains."""
        return 1 - self.rmse**2 / float(self.recording.output.var())

    @property
    def row_noise(self) -> float:
        """The standard deviation of the residuals' white part."""
        return min(float(np.diff(self.residuals).std()) / math.sqrt(2), self.rmse)

    @property
    def misses_smoothly(self) -> bool:
        """Whether the residuals wander, as they do under a drift or a wrong model."""
        return self.rmse > _SMOOTH * self.row_noise

    @property
    def bounds(self) -> Array:
        """The least and the largest guess, as two rows."""
        return np.vstack([pair.bounds(self.recording) for pair in self.pairs]).T

    def pair_of(self, held: HeldInput) -> Pair | None:
        return next((pair for pair in self.pairs if pair.input is held), None)

    def without(self, held: HeldInput) -> Self:
        return dataclasses.replace(self, pairs=tuple(pair for pair in self.pairs if pair.input is not held))

    def led_by(self, pair: Pair) -> Self:
        """Return the fit with this pair first, in place of any other of its input."""
        return dataclasses.replace(self, pairs=(pair, *self.without(pair.input).pairs))

    def at(self, guess: Array) -> Self:
        pairs = (Pair(each.model, each.input, guess[at]) for each, at in zip(self.pairs, self.places, strict=True))
        return dataclasses.replace(self, pairs=tuple(pairs))

    def on(self, recording: Recording) -> Self:
        return dataclasses.replace(self, recording=recording)

    def refined(self, free: slice = slice(None), most_steps: int = 25) -> Self:
        """Return the fit at the nearest minimum of the squared error. Only the `free` part of the guess moves."""
        period = self.recording.period
        low, high = self.bounds[:, free]
        # SciPy's steps and tolerances suit numbers near 1. It cannot leave a start at 0, hence the 1 that is added.
        units = np.concatenate([[max(pair.dead_time, period), *np.ones(len(pair.shape))] for pair in self.pairs])[free]
        start = np.clip(self.guess[free], low + 1e-3 * units, high - 1e-3 * units)
        spread = self.recording.output.std()

        def moved(steps: Array) -> Array:
            guess = self.guess
            guess[free] = start + (steps - 1) * units
            return guess

        found = least_squares(
            lambda steps: self.at(moved(steps)).residuals / spread,
            np.ones(len(start)),
            bounds=(1 + (low - start) / units, 1 + (high - start) / units),
            diff_step=1e-6,
            ftol=0.01 / len(self.recording.times),
            gtol=1e-12,
            max_nfev=most_steps,
        )
        # SciPy never quite reaches a bound, and no dead time should read as 0.
        guess = moved(found.x)
        dead_times = [place.start for place in self.places]
        guess[dead_times] *= guess[dead_times] > 1e-4 * period
        return self.at(guess)

    def jacobian(self) -> Array:
        """Return the Jacobian of the simulated output, by the guess and then by the weights."""
        steps = np.full(len(self.guess), 1e-4)
        steps[[place.start for place in self.places]] = 1e-3 * self.recording.period
        slopes = []
        for index, shift in enumerate(np.diag(steps)):
            before, after = (np.clip(self.guess + each, *self.bounds) for each in (-shift, shift))
            slopes.append((self.at(after).columns - self.at(before).columns) @ self.weights / (after - before)[index])
        return np.column_stack([*slopes, self.columns])
