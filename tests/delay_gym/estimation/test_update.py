"""The shared measurement update, against the textbook's formulas and SciPy."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from delay_gym.estimation.update import kalman_gain, measurement_update


@pytest.mark.parametrize("seed", range(20))
def test_a_batch_of_filters_follows_the_textbook(seed):
    random = np.random.default_rng(seed)
    states, sensors, batch = random.integers(1, 6, 3)
    seen = random.integers(1, states + 1)
    roots = random.normal(size=(batch, states, states))
    before = roots @ roots.swapaxes(1, 2)
    H = random.normal(size=(batch, sensors, states)) * (np.arange(states) < seen)
    variance = random.uniform(0.01, 2, sensors)
    prior, innovation = random.normal(size=(states, batch)), random.normal(size=(sensors, batch))
    mean, after = prior.copy(), before.transpose(1, 2, 0).copy()
    likelihood = measurement_update(mean, after, H[..., :seen].transpose(1, 2, 0), variance, innovation)
    for i, (P, C) in enumerate(zip(before, H, strict=True)):
        S = C @ P @ C.T + np.diag(variance)
        K = P @ C.T @ np.linalg.inv(S)
        np.testing.assert_allclose(mean[:, i], prior[:, i] + K @ innovation[:, i], atol=1e-10)
        np.testing.assert_allclose(after[..., i], P - K @ S @ K.T, atol=1e-10)
        density = multivariate_normal(cov=S).logpdf(innovation[:, i])
        assert likelihood[i] == pytest.approx(density + sensors / 2 * np.log(2 * np.pi))
        gains, covariances = kalman_gain(before, C, variance)
        np.testing.assert_allclose(gains[i], K, atol=1e-10)
        np.testing.assert_allclose(covariances[i], after[..., i], atol=1e-10)


def test_a_nearly_perfect_sensor_leaves_its_own_variance():
    _, after = kalman_gain(np.array([[1e8, 1e3], [1e3, 1.0]]), np.eye(1, 2), np.array([1e-12]))
    np.testing.assert_allclose(after, [[1e-12, 1e-17], [1e-17, 0.99]], rtol=1e-6, atol=1e-16)
