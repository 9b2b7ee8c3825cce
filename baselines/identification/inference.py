"""What the data support: which model, and which numbers."""

import functools
from typing import Any

import numpy as np
from scipy import special

from baselines.identification.fitting import Fit, Restarts
from baselines.identification.models import MODELS, Model
from baselines.identification.noise import Noise
from baselines.identification.recording import FEWEST_ROWS, Recording
from baselines.identification.search import fit_model, thinned
from delay_gym.values import Array

# How seldom noise alone may speak for a larger model.
_FALSE_ALARMS = 0.002
# A fit that misses by less than this share of the output's spread cannot be beaten, even without noise.
_EXACT = 1e-4
_MOST_GAPS = 6
_LAST_STEPS = 8
# The share of a recording in which a move of the input counts as early.
_EARLY = 0.08
_DRAWS = 40_000
# Where the data say nothing of a shape, these standard deviations keep it from blurring the other numbers.
_SHAPE_PRIOR = (1.5, 1.0)


def _possible_restarts(recording: Recording) -> Restarts:
    """Return the times at which the state may be unknown: the start, and the ends of the longest gaps.

    There are none if all moves are early, since an unknown state could mimic them.
    """
    held = recording.input
    moves = np.abs(held.changes)
    if moves[held.times > _EARLY * recording.duration].sum() < moves.max() / 4:
        return ()
    longest = np.argsort(np.diff(recording.gaps)[:, 0])[-_MOST_GAPS:]
    return (0.0, *np.sort(recording.gaps[longest, 1]).tolist())


class Evidence:
    """The `fits` of every model. Of the `wanted` model, or of all, the simplest that no other beats is `chosen`."""

    def __init__(self, recording: Recording, wanted: Model | None) -> None:
        self._wanted = wanted
        restarts = _possible_restarts(recording)
        few = thinned(recording)
        fits = [fit for model in MODELS.values() for fit in fit_model(model, few, restarts)]
        if restarts:
            recording, fits = self._settle_start(recording, restarts, fits)
        self._choose([fit.on(recording).refined(most_steps=_LAST_STEPS) for fit in fits])

    def _settle_start(self, recording: Recording, restarts: Restarts, fits: list[Fit]) -> tuple[Recording, list[Fit]]:
        """Return the rows to use, and the fits either from rest or with restarts.

        For one dead time after a restart, the output may answer to an input that was not recorded. These rows are
        left out, unless they agree with a start from rest.
        """
        best = min(fits, key=lambda fit: fit.rmse)
        few = best.recording
        # With a margin, since these very rows have biased the fit.
        blind = 1.25 * best.apparent_delay + recording.period

        def known(times: Array) -> Any:
            since = times[:, None] - np.array(restarts)
            kept = ~((since >= 0) & (since < blind)).any(axis=1)
            return kept | (kept.sum() < max(len(times) / 3, FEWEST_ROWS))

        kept = known(few.times)
        self._choose([fit.on(few.rows(kept)).refined() for fit in fits])
        fits = [fit for fit in self.fits if bool(fit.restarts) == bool(self.chosen.restarts)]
        if not self.chosen.restarts:
            residual = (few.output - self.chosen.on(few).columns @ self.chosen.weights)[~kept]
            if residual @ residual <= self.chosen.rmse**2 * special.chdtri(max(len(residual), 1), _FALSE_ALARMS):
                return recording, fits
        return recording.rows(known(recording.times)), fits

    def _choose(self, fits: list[Fit]) -> None:
        self.fits = sorted(fits, key=lambda fit: (fit.size, len(fit.restarts)))
        allowed = [fit for fit in self.fits if self._wanted in (None, fit.model)]
        allowed = [fit for fit in allowed if 2 * fit.size <= len(fit.recording.times)] or allowed[:1]
        self.noise = Noise(min(allowed, key=lambda fit: fit.rmse))
        self.chosen = next(fit for fit in allowed if not any(self.beats(other, fit) for other in allowed))

    def beats(self, fit: Fit, other: Fit) -> bool:
        """Return whether `fit` beats `other` in a likelihood-ratio test, by the noise along their difference."""
        if other.rmse <= max(fit.rmse, _EXACT * fit.recording.output.std()):
            return False
        difference = fit.simulated - other.simulated
        variance = self.noise.covariance(difference[:, None]).item() / (difference @ difference)
        saved = len(difference) * (other.rmse**2 - fit.rmse**2)
        return bool(saved > variance * special.chdtri(max(fit.size - other.size, 1), _FALSE_ALARMS))

    @functools.cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% intervals of the reported numbers, from the fit's covariance (JᵀJ)⁻¹·JᵀΣJ·(JᵀJ)⁻¹."""
        fit = self.chosen
        count = len(fit.guess)
        jacobian = fit.jacobian()
        sizes = np.linalg.norm(jacobian, axis=0) + 1e-100
        basis, triangle = np.linalg.qr(jacobian / sizes)
        information = triangle.T @ np.linalg.solve(self.noise.covariance(basis), triangle)
        prior = np.full(fit.size, np.inf)
        prior[1:count] = _SHAPE_PRIOR[: count - 1]
        information += np.diag(1 / (prior * sizes) ** 2)
        scales = np.sqrt(np.diag(information)) + 1e-100
        strengths, directions = np.linalg.eigh(information / np.outer(scales, scales))
        spread = directions / np.sqrt(np.maximum(strengths, 1e-14)) / (scales * sizes)[:, None]
        random = np.random.default_rng(0)
        freedom = max(len(jacobian) - fit.size, 1)
        errors = random.standard_normal((_DRAWS, fit.size)) @ spread.T
        errors /= np.sqrt(random.chisquare(freedom, (_DRAWS, 1)) / freedom)
        dead_time, *shape = np.clip(fit.guess + errors[:, :count], *fit.bounds).T
        drawn = {"gain": fit.gain + errors[:, count], **fit.model.quantities(*shape), "dead_time": dead_time}
        intervals = {name: tuple(np.quantile(each, [0.025, 0.975]).tolist()) for name, each in drawn.items()}
        if fit.is_quicker_than_rows:
            # The error is then a staircase in the dead time, whose slope says nothing.
            period = fit.recording.period
            intervals["dead_time"] = max(fit.dead_time - period, 0.0), fit.dead_time + 2 * period
        return intervals
