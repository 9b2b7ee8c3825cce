"""What a fit leaves over, as white noise plus a Gauss-Markov drift: the sensor's noise, and all that wanders slowly.

A fit absorbs much of a slow drift, so its residuals look whiter than the noise is. The restricted likelihood (REML)
allows for that. A short recording leaves the drift's size and correlation time in doubt, so variances are averaged over
a grid of both, each weighed by its likelihood.
"""

import itertools
import math

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from baselines.identification.fitting import Fit
from delay_gym.values import Array

_GRID = 6
_MOST_ZOOMS = 3
# The drift's variance over the white noise's.
_RATIOS = (1e-4, 1e4)
# A point of the grid whose likelihood is below this share of the best is left out.
_NEGLIGIBLE = 0.003


class _Covariance:
    """The covariance Σ = I + ratio·e^(−|t_i − t_j|/correlation_time).

    With D taking from each row what the drift keeps of the row before, D·Σ·Dᵀ is tridiagonal: L·Lᵀ. So all work is
    linear in the rows, however they are spaced.
    """

    def __init__(self, times: Array, correlation_time: float, ratio: float) -> None:
        self._kept = np.exp(-np.diff(times, prepend=-np.inf) / correlation_time)
        diagonal = 1 + self._kept**2 + ratio * (1 - self._kept**2)
        self._factor = cholesky_banded([diagonal, -np.roll(self._kept, -1)], lower=True, check_finite=False)

    def restricted_likelihood(self, columns: Array) -> tuple[float, float]:
        """Return the restricted log-likelihood, and the factor on Σ.

        The last of the `columns` is the residuals; the others were fitted.
        """
        differenced = columns.copy(order="F")
        differenced[1:] -= self._kept[1:, None] * columns[:-1]
        white = dtbtrs(self._factor, differenced, uplo="L", overwrite_b=True)[0]
        *fitted, left = np.diag(np.linalg.cholesky(white.T @ white))
        freedom = len(columns) - len(fitted)
        return -freedom * math.log(left) - np.log(fitted).sum() - np.log(self._factor[0]).sum(), left**2 / freedom

    def between(self, columns: Array) -> Array:
        """Return columnsᵀ·Σ·columns."""
        differencing = np.array([np.ones(len(columns)), -np.roll(self._kept, -1)])
        summed = dtbtrs(differencing, columns, uplo="L", trans="T")[0]
        half = self._factor[0, :, None] * summed
        half[:-1] += self._factor[1, :-1, None] * summed[1:]
        return half.T @ half


class Noise:
    def __init__(self, fit: Fit) -> None:
        recording = fit.recording
        basis = np.linalg.qr(np.column_stack([fit.jacobian(), fit.residuals]))[0]
        box = np.log([(recording.period / 2, recording.duration / 2), _RATIOS])
        for _ in range(_MOST_ZOOMS):
            points = np.array(list(itertools.product(*(np.linspace(low, high, _GRID) for low, high in box))))
            covariances = [_Covariance(recording.times, *np.exp(point)) for point in points]
            likelihoods, factors = np.array([each.restricted_likelihood(basis) for each in covariances]).T
            weights = np.exp(likelihoods - likelihoods.max())
            likely = weights > _NEGLIGIBLE
            if likely.sum() > _GRID:
                break
            margin = 0.7 * np.ptp(box, axis=1) / (_GRID - 1)
            around = np.column_stack([points[likely].min(axis=0) - margin, points[likely].max(axis=0) + margin])
            box = np.clip(around, box[:, :1], box[:, 1:])
        # The basis holds the residuals at length 1.
        shares = (weights * factors)[likely] / weights[likely].sum() * (fit.residuals @ fit.residuals + 1e-300)
        self._mixture = list(zip(shares, itertools.compress(covariances, likely), strict=True))

    def covariance(self, columns: Array) -> Array:
        """Return the covariance of the noise's products with these columns."""
        return np.sum([share * each.between(columns) for share, each in self._mixture], axis=0)
