"""What the data support: which of several fits, and which numbers."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from baselines.identification.fitting import Fit, Pair
from baselines.identification.noise import Noise

Intervals = dict[str, tuple[float, float]]
# How seldom noise alone may speak for a larger model.
FALSE_ALARMS = 0.002
# A fit that misses by less than this share of the output's spread cannot be beaten, even without noise.
_EXACT = 1e-4
_DRAWS = 40_000
# Where the data say nothing of a shape, these standard deviations keep it from blurring the other numbers.
_PRIOR = (np.inf, 1.5, 1.0, 3.0)


class Evidence:
    """Several `fits` of the same rows. Of those that are allowed, the simplest that no other beats is `chosen`."""

    def __init__(self, fits: list[Fit], is_allowed: Callable[[Fit], bool] = bool) -> None:
        self.fits = sorted(fits, key=lambda fit: (fit.size, len(fit.restarts)))
        allowed = list(filter(is_allowed, self.fits))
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
        return bool(saved > variance * special.chdtri(max(fit.size - other.size, 1), FALSE_ALARMS))

    @functools.cached_property
    def intervals(self) -> dict[Pair, Intervals]:
        """The 95% intervals of the reported numbers, from the fit's covariance (JᵀJ)⁻¹·JᵀΣJ·(JᵀJ)⁻¹."""
        fit = self.chosen
        count = len(fit.guess)
        jacobian = fit.jacobian()
        sizes = np.linalg.norm(jacobian, axis=0) + 1e-100
        basis, triangle = np.linalg.qr(jacobian / sizes)
        information = triangle.T @ np.linalg.solve(self.noise.covariance(basis), triangle)
        prior = np.full(fit.size, np.inf)
        prior[:count] = np.concatenate([_PRIOR[: len(pair.guess)] for pair in fit.pairs])
        information += np.diag(1 / (prior * sizes) ** 2)
        scales = np.sqrt(np.diag(information)) + 1e-100
        strengths, directions = np.linalg.eigh(information / np.outer(scales, scales))
        spread = directions / np.sqrt(np.maximum(strengths, 1e-14)) / (scales * sizes)[:, None]
        random = np.random.default_rng(0)
        freedom = max(len(jacobian) - fit.size, 1)
        errors = random.standard_normal((_DRAWS, fit.size)) @ spread.T
        errors /= np.sqrt(random.chisquare(freedom, (_DRAWS, 1)) / freedom)
        guesses = np.clip(fit.guess + errors[:, :count], *fit.bounds).T
        period = fit.recording.period
        found = {}
        for pair, place, gain_errors in zip(fit.pairs, fit.places, errors.T[count:], strict=False):
            dead_time, *shape = guesses[place]
            drawn = {"gain": fit.gains[pair] + gain_errors, **pair.model.quantities(*shape), "dead_time": dead_time}
            found[pair] = {name: tuple(np.quantile(each, [0.025, 0.975]).tolist()) for name, each in drawn.items()}
            if pair.is_quicker_than(period):
                # The error is then a staircase in the dead time, whose slope says nothing.
                found[pair]["dead_time"] = max(pair.dead_time - period, 0.0), pair.dead_time + 2 * period
        return found
