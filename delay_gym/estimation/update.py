"""The measurement update of the Kalman filter, which all our filters share."""

import numpy as np

from delay_gym.values import Array


def measurement_update(mean: Array, covariance: Array, H: Array, variance: Array, innovation: Array) -> Array:
    """Correct `mean` and `covariance` in place, and return the readings' log-likelihood without its constant.

    With S = H·P·Hᵀ + diag(`variance`), K = P·Hᵀ·S⁻¹ and the innovation e, the mean gains K·e, P loses K·S·Kᵀ, and the
    result is −(eᵀ·S⁻¹·e + log det S)/2. The sensors' noises are independent, so they are taken one after another. That
    needs no inverse, and is far quicker for many small filters. Trailing axes are a batch, and broadcast.

    Args:
        mean: (n, ...).
        covariance: P, (n, n, ...).
        H: (sensors, k, ...), or an extended filter's Jacobian. The sensors see only the first k ≤ n states, so
            parameters and forces that come after them need no columns.
        variance: of each sensor's noise, above 0.
        innovation: (sensors, ...), the readings less those expected at `mean`, with angles wrapped.
    """
    seen = H.shape[1]
    prior = mean[:seen].copy()
    log_likelihood = np.zeros(mean.shape[1:])
    for sensor, (row, noise) in enumerate(zip(H, variance, strict=True)):
        residual = innovation[sensor] - _dot(row, mean[:seen] - prior) if sensor else innovation[0]
        cross = _dot(row, covariance[:seen])
        spread = np.maximum(_dot(row, cross[:seen]), 0.0) + noise
        gain = cross / spread
        mean += gain * residual
        log_likelihood -= 0.5 * (residual**2 / spread + np.log(spread))
        # Joseph's form, (I − k·h)·P·(I − k·h)ᵀ + r·k·kᵀ, stays positive however good the sensor is.
        covariance -= gain[:, None] * cross
        covariance -= (_dot(row, covariance[:, :seen].swapaxes(0, 1)) - noise * gain)[:, None] * gain
    return log_likelihood


def kalman_gain(covariance: Array, H: Array, variance: Array) -> tuple[Array, Array]:
    """Return the Kalman gain and the covariance after the readings. Leading axes of `covariance` are a batch."""
    after = covariance.copy()
    gain = np.zeros((*covariance.shape[:-1], len(H)))
    # A column of the gain is what an innovation of 1 in one sensor adds to the mean.
    each = np.moveaxis(after, (-2, -1), (0, 1))[..., None]
    measurement_update(np.moveaxis(gain, -2, 0), each, H, variance, np.eye(len(H)))
    return gain, after


def _dot(row: Array, array: Array) -> Array:
    return np.einsum("i...,i...->...", row, array)
