import control
import numpy as np
import pytest
from helpers import closed_loop, make, sine
from scipy.linalg import expm

from baselines import make_policy, period_margin, theory
from delay_gym import InputError


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_feasible_range_ends_where_its_constraints_bind(order):
    low, high = theory.feasible_step_sizes(order, 0.3, 0.1, overhead=0.002)
    assert theory.computation_delay(order, low, 0.3, overhead=0.002) == pytest.approx(0.1)
    assert theory.total_delay(order, high, 0.3, overhead=0.002) == pytest.approx(high)
    with pytest.raises(InputError, match="empty"):
        theory.feasible_step_sizes(order, 0.3, 0.029)


@pytest.mark.parametrize("model_error", [0, 0.01, 0.5])
def test_the_best_scheme_beats_a_fine_grid(model_error):
    constants = {"smoothness": 1, "lipschitz": 5, "model_error": model_error}

    def bound(order, h):
        return theory.prediction_error_bound(order, h, theory.total_delay(order, h, 0.2), **constants)

    best = theory.best_scheme(0.2, 0.1, **constants)
    grid = min(
        bound(order, h)
        for order in (1, 2, 3, 4)
        for h in np.linspace(*theory.feasible_step_sizes(order, 0.2, 0.1), 300)
    )
    assert grid * 0.999 < bound(best.order, best.step_size) <= grid * (1 + 1e-9)


@pytest.mark.parametrize("steps", [1, 4, 30])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_measured_prediction_error_stays_under_the_bound(order, steps):
    generator = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -5, 5], [0, 0, 0, 0]])
    start, policy = (
        np.random.default_rng(0).normal(size=(4, 200)),
        make_policy("predictive", make(), order=order, steps=steps),
    )
    radius = np.max([np.linalg.norm(expm(generator * t) @ start, axis=0) for t in np.linspace(0, 0.225, 31)], axis=0)
    predicted = policy.forecast(start[:3], np.tile(start[3:], (policy.ages, 1, 1)), np.zeros(200))
    worst = (np.linalg.norm(predicted - (expm(generator * 0.225) @ start)[:3], axis=0) / radius).max()
    smoothness, lipschitz = theory.prediction_constants(order, 0.225 / steps)
    bound = theory.prediction_error_bound(order, 0.225 / steps, 0.225, smoothness=smoothness, lipschitz=lipschitz)
    assert bound / 10 < worst <= bound


def test_lyapunov_constants():
    loop, eigenvalues = (
        theory.loop_constants(options={"k1": 4, "k2": 3}),
        np.linalg.eigvalsh(control.lyap(np.array([[0, -4], [1, -3]]), np.eye(2))),
    )
    assert (loop.c1, loop.c2, loop.c3, loop.c4) == pytest.approx((*eigenvalues, 1, 2 * eigenvalues[1]))
    assert (loop.lipschitz_dynamics, loop.lipschitz_law, loop.rho) == pytest.approx((1, 5, 3))
    with pytest.raises(InputError, match="do not stabilise"):
        theory.loop_constants(options={"k1": -1})


def test_the_conditions_on_alpha_and_beta_are_sharp():
    loop = theory.loop_constants(options={"gamma": 2, "observer_rate": 9})
    first, second = theory.derivative_certificate(loop), theory.observer_certificate(loop)
    assert 0 < theory.derivative_certificate(loop, first.least_alpha * (1 + 1e-6)).decay < 1e-5
    assert 0 < theory.observer_certificate(loop, beta=second.least_beta * (1 + 1e-6)).decay < 1e-5
    # The paper's condition, with λ_min, would admit this α although γ_min is smaller.
    with pytest.raises(InputError, match="alpha"):
        theory.observer_certificate(loop, first.least_alpha * 1.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["derivative", "observer"])
def test_errors_stay_under_the_theorems_envelopes(name, seed):
    options, start = (
        ({"gamma": 8}, np.random.default_rng(seed).normal(size=3))
        if name == "observer"
        else ({}, [*np.random.default_rng(seed).normal(size=2), 0])
    )
    env = make(system_delay=0, computation_delay=0, sample_period=0.005, duration=6, reference=sine(), max_command=1e3)
    infos, loop = (
        closed_loop(env, make_policy(name, env, **options), state=start),
        theory.loop_constants(options=options),
    )
    time, error, eta = (np.array([info[key] for info in infos]) for key in ("time", "error", "state"))
    wanted = -np.sin(time) - error @ [1, 2]
    size = np.linalg.norm([*error.T, eta[:, 2] - wanted, start[2] * np.exp(-5 * time)], axis=0)
    certificate = (theory.observer_certificate if name == "observer" else theory.derivative_certificate)(loop)
    assert (size <= certificate.overshoot * size[0] * np.exp(-certificate.rate * time)).all()


def test_the_sampling_theorem():
    certificate = theory.sampled_certificate(theory.loop_constants())
    root, limit = np.sqrt(5), certificate.longest_period
    expected = np.sqrt(3) * np.array([5 * root + root * (1 + root), 5 * root + (1 + root) ** 2, 7])
    assert (certificate.mu, certificate.nu, certificate.nu0) == pytest.approx(expected)
    assert 0.0005 < limit < 0.002 < period_margin("exact_predictive")
    radii = [certificate.residual_radius(share * limit, 0.01) for share in (0, 0.5, 0.9999)]
    assert radii[0] == pytest.approx(2 * certificate.alpha * certificate.mu * 0.01 / certificate.decay)
    assert radii[0] < radii[1] < radii[2] / 1000
    # δ is where the disturbance of V̇ equals its decay.
    assert 2 * certificate.alpha * certificate.mu * certificate.total_error(limit / 2, 0.01, radii[1]) == pytest.approx(
        certificate.decay * radii[1]
    )
    with pytest.raises(InputError, match="period"):
        certificate.residual_radius(limit, 0.01)


def test_the_constants_refuse_chunks():
    with pytest.raises(InputError, match="no chunk"):
        theory.loop_constants(chunk=8)
