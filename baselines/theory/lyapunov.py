"""The constants and guarantees of the paper's three theorems, for a linear plant under a linear law."""

# Keeps the signatures short in help(), which would spell out NumPy's types.
from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from baselines.controllers.loop_matrix import jacobian
from baselines.controllers.paper.observer import gamma_matrix, observer_rates
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from baselines.theory.assumptions import linear_system
from delay_gym import InputError, values
from delay_gym.settings.nominal import INSTANT
from delay_gym.values import Array

# α and β default to this multiple of their lower limits.
_HEADROOM = 2.0


@dataclass(frozen=True)
class LoopConstants:
    """What the theorems need to know of a loop, from `loop_constants`.

    Attributes:
        c1: the Lyapunov function V is at least c1·‖x̃‖².
        c2: V is at most c2·‖x̃‖².
        c3: V̇ is at most −c3·‖x̃‖².
        c4: ‖∂V/∂x̃‖ is at most c4·‖x̃‖.
        lipschitz_dynamics: L_g, the Lipschitz constant of the dynamics.
        lipschitz_law: that of the law η̄.
        lipschitz_law_rate: that of dη̄/dt.
        actuator_rate: the diagonal of Λ, in 1/s.
        gamma: the diagonal of Γ, in 1/s. For a full Γ, the eigenvalues of its symmetric part.
        observer_rate: the diagonal of Ω, in 1/s.
        rho: ρ, by which the observer's error drives the actuator's tracking error η̃.

    Example:
        >>> from baselines import theory
        >>> loop = theory.loop_constants()
        >>> round(loop.c1, 3), round(loop.c2, 3)
        (0.293, 1.707)
    """

    c1: float
    c2: float
    c3: float
    c4: float
    lipschitz_dynamics: float
    lipschitz_law: float
    lipschitz_law_rate: float
    actuator_rate: Array
    gamma: Array
    observer_rate: Array
    rho: float


@dataclass(frozen=True)
class Certificate:
    """A guarantee that ‖z(t)‖ ≤ overshoot·‖z(0)‖·exp(−rate·t), by the paper's first or second theorem.

    Attributes:
        alpha: α, the weight of η̃ in the Lyapunov function.
        beta: β, the weight of η̂ − η. None for the first theorem.
        least_alpha: the limit that α must exceed.
        least_beta: the limit that β must exceed. None for the first theorem.
        matrix: K1 or K2.
        decay: the least eigenvalue of `matrix`.
        overshoot: the factor by which ‖z‖ may exceed its start.
        rate: the rate at which the bound decays, in 1/s.

    Example:
        >>> from baselines import theory
        >>> certificate = theory.derivative_certificate(theory.loop_constants())
        >>> round(certificate.overshoot, 2)
        2.41
    """

    alpha: float
    beta: float | None
    least_alpha: float
    least_beta: float | None
    matrix: Array
    decay: float
    overshoot: float
    rate: float


@dataclass(frozen=True)
class SampledCertificate:
    """The paper's third theorem: the predictive loop converges to a ball if its period is below `longest_period`.

    Attributes:
        mu: the theorem's μ.
        nu: its ν.
        nu0: its ν0.
        alpha: α of the second theorem's `Certificate`.
        decay: c3″, the `decay` of that certificate.
        longest_period: the limit on the period T, ln(1 + (ν/ν0)·c3″/(2αμ))/ν, in seconds.

    Methods:
        residual_radius(period, prediction_error, epsilon=1.0): Return the ball's radius δ for a period in seconds and
            the bound E_RK. An `epsilon` of 1 gives its lower limit, and a `period` of 0 the continuous limit.
        total_error(period, prediction_error, radius=1.0): Return the term that disturbs V̇ at the end of a period, while
            ‖z‖ is at most `radius`.

    Example:
        >>> from baselines import theory
        >>> certificate = theory.sampled_certificate(theory.loop_constants())
        >>> round(certificate.residual_radius(period=0, prediction_error=0.001), 2)
        0.09
    """

    mu: float
    nu: float
    nu0: float
    alpha: float
    decay: float

    @property
    def longest_period(self) -> float:
        """The theorem's limit on the period, ln(1 + (ν/ν0)·c3″/(2αμ))/ν, in seconds."""
        return math.log1p(self.nu / self.nu0 * self.decay / (2 * self.alpha * self.mu)) / self.nu

    def residual_radius(self, period: float, prediction_error: float, epsilon: float = 1.0) -> float:
        """Return δ = (2αμν0·E_RK/c3″ + (μ·E_RK + 1/√3)·φ)/(ν0·(ε² − φ)), where φ grows from 0 to 1 with T.

        T is `period`, in seconds, and E_RK `prediction_error`. The default `epsilon` of 1 gives the lower limit of the
        ball's radius δ. With `period` 0 this is the continuous limit, 2αμ·E_RK/c3″.
        """
        if values.seconds("period", period) >= self.longest_period:
            raise values.refuse("period", period, f"below the theorem's limit of {self.longest_period:.4g} s")
        gain = 2 * self.alpha * self.mu / self.decay
        error = values.number("prediction_error", prediction_error, low=0)
        phi = math.expm1(self.nu * period) * self.nu0 / self.nu * gain
        if values.number("epsilon", epsilon, positive=True, high=1) ** 2 <= phi:
            raise values.refuse("epsilon", epsilon, f"above √φ = {math.sqrt(phi):.4g}")
        return (gain * self.nu0 * error + (self.mu * error + 1 / math.sqrt(3)) * phi) / (self.nu0 * (epsilon**2 - phi))

    def total_error(self, period: float, prediction_error: float, radius: float = 1.0) -> float:
        """Return E_RK + (ν0·`radius` + μ·E_RK + 1/√3)·(exp(νT) − 1)/ν: what disturbs V̇ at the end of a period.

        T is `period`, in seconds, E_RK is `prediction_error`, and `radius` bounds ‖z‖.
        """
        drift = self.nu0 * radius + self.mu * prediction_error + 1 / math.sqrt(3)
        return prediction_error + drift * math.expm1(self.nu * values.seconds("period", period)) / self.nu


def loop_constants(
    env: Any = DEFAULT_ENV,
    *,
    options: dict[str, Any] | None = None,
    weight: Any = None,
    literal_rho: bool = False,
    **settings: Any,
) -> LoopConstants:
    """Return the constants that the paper's theorems need, for a linear plant under its own law.

    The Lyapunov function is V = x̃ᵀPx̃, where AᵀP + PA = −Q for the undelayed closed loop A. The Lipschitz constants are
    spectral norms.

    Args:
        env: an environment or its id. It needs a linear plant with measured states, and one delay for all channels.
        options: the plant's gains, `gamma`, `observer` and `observer_rate`, as for the controller "observer". None
            means their defaults.
        weight: Q, a symmetric positive definite matrix. None means the identity.
        literal_rho: whether ρ is the paper's max eig(Γ − Λ), which is too small, in place of ‖Λ − Γ + ∂(dη̄/dt)/∂η‖.
        **settings: changes to the environment's settings.

    Returns:
        The `LoopConstants`.

    Example:
        >>> from baselines import theory
        >>> theory.loop_constants().rho, theory.loop_constants(literal_rho=True).rho
        (2.0, 0.0)
    """
    nominal = PlantTask(env, settings).settings().nominal_model
    plant = linear_system(nominal)
    rates = nominal.rates[:, 0]
    if rates.max() >= INSTANT:
        raise InputError("actuator_rate=inf is not allowed: the paper's theorems need a finite rate")
    given = values.known_keys("option", options or {}, [*nominal.plant.gains, "gamma", "observer", "observer_rate"])
    full = gamma_matrix(nominal, given.get("gamma", rates))
    omega = observer_rates(nominal, given)
    gamma = np.diag(full) if np.count_nonzero(full) == len(full) else np.linalg.eigvalsh(full + full.T) / 2
    gains = {key: values.number(key, given.get(key, gain)) for key, gain in nominal.plant.gains.items()}

    def law(error: Array) -> Array:
        count = error.shape[1]
        return nominal.tracking.law(error, np.zeros((4 * plant.channels, count)), np.zeros(count), gains) / nominal.gain

    feedback = jacobian(law, plant.states)
    inputs = nominal.gain * plant.B
    closed = plant.A + inputs @ feedback
    dynamics = np.hstack([plant.A, inputs])
    if (slowest := np.linalg.eigvals(closed).real.max()) >= 0:
        raise InputError(
            f"the gains {gains} do not stabilise the undelayed plant: an eigenvalue has real part {slowest:.3g}"
        )
    Q = np.eye(plant.states) if weight is None else np.array(weight, float)
    if Q.shape != closed.shape or not np.allclose(Q, Q.T) or np.linalg.eigvalsh(Q)[0] <= 0:
        raise values.refuse("weight", weight, f"a symmetric positive definite matrix of shape {closed.shape}")
    low, high = np.linalg.eigvalsh(solve_continuous_lyapunov(closed.T, -Q))[[0, -1]].tolist()
    if literal_rho:
        rho = np.linalg.eigvals(full - np.diag(rates)).real.max()
    else:
        rho = np.linalg.norm(np.diag(rates) - full + feedback @ inputs, 2)
    norms = (float(np.linalg.norm(matrix, 2)) for matrix in (dynamics, feedback, feedback @ dynamics))
    return LoopConstants(low, high, float(np.linalg.eigvalsh(Q)[0]), 2 * high, *norms, rates, gamma, omega, float(rho))  # type: ignore[call-arg, arg-type]


def derivative_certificate(loop: LoopConstants, alpha: float | None = None) -> Certificate:
    """Return the first theorem's guarantee, for z = [x̃; η̃] under the law "derivative".

    K1 is positive definite if α > c4²·L_g²/(8·c3·λ_min).

    Args:
        loop: the result of `loop_constants`.
        alpha: α, the weight of η̃. None means twice its lower limit.

    Returns:
        A `Certificate` whose `matrix` is K1.

    Example:
        >>> from baselines import theory
        >>> round(theory.derivative_certificate(theory.loop_constants()).least_alpha, 3)
        0.291
    """
    least, alpha, matrix = _tracking_block(loop, loop.actuator_rate.min(), alpha)
    return _certificate(loop, matrix, alpha, None, least, None)


def observer_certificate(loop: LoopConstants, alpha: float | None = None, beta: float | None = None) -> Certificate:
    """Return the second theorem's guarantee, for z = [x̃; η̃; η̂ − η] under the law "observer".

    K2 is positive definite if α > c4²·L_g²/(8·c3·γ_min) and β > 2·c3·α²·ρ²/(ω_min·(8·c3·α·γ_min − c4²·L_g²)).

    Args:
        loop: the result of `loop_constants`.
        alpha: α, the weight of η̃. None means twice its lower limit.
        beta: β, the weight of η̂ − η. None means twice its lower limit, and no less than α.

    Returns:
        A `Certificate` whose `matrix` is K2.

    Example:
        >>> from baselines import theory
        >>> round(theory.observer_certificate(theory.loop_constants()).least_beta, 3)
        0.047
    """
    least_alpha, alpha, block = _tracking_block(loop, loop.gamma.min(), alpha)
    omega = loop.observer_rate.min()
    coupling = np.array([[0.0], [-alpha * loop.rho]])
    least_beta = float(loop.c3 * (alpha * loop.rho) ** 2 / (2 * omega * np.linalg.det(block)))
    beta = max(_HEADROOM * least_beta, alpha) if beta is None else _above("beta", beta, least_beta)
    matrix = np.block([[block, coupling], [coupling.T, np.full((1, 1), 2 * beta * omega)]])
    return _certificate(loop, matrix, alpha, beta, least_alpha, least_beta)


def sampled_certificate(
    loop: LoopConstants, alpha: float | None = None, beta: float | None = None
) -> SampledCertificate:
    """Return the third theorem's guarantee for the sampled predictive loop.

    It uses the Lyapunov function of `observer_certificate`. Its limit on the period is sufficient, and far from
    necessary: `baselines.period_margin` gives the exact one.

    Args:
        loop: the result of `loop_constants`.
        alpha: α, the weight of η̃. None means twice its lower limit.
        beta: β, the weight of η̂ − η. None means twice its lower limit, and no less than α.

    Returns:
        A `SampledCertificate`.

    Example:
        >>> from baselines import theory
        >>> round(theory.sampled_certificate(theory.loop_constants()).longest_period, 5)
        0.00094
    """
    base = observer_certificate(loop, alpha, beta)
    g, law, rate = loop.lipschitz_dynamics, loop.lipschitz_law, loop.lipschitz_law_rate
    lam, gamma, omega = (float(each.max()) for each in (loop.actuator_rate, loop.gamma, loop.observer_rate))
    return SampledCertificate(
        mu=math.sqrt(3) * max(loop.rho + rate, lam * law + rate * (1 + law)),
        nu=math.sqrt(3) * max(lam * law + (g + rate) * (1 + law), lam + rate + g, omega + rate),
        nu0=math.sqrt(3) * max(g * (1 + law), gamma + g, loop.rho + omega),
        alpha=base.alpha,
        decay=base.decay,
    )


def _above(name: str, value: float, least: float) -> float:
    if values.number(name, value) <= least:
        raise values.refuse(name, value, f"above {least:.6g}")
    return float(value)


def _tracking_block(loop: LoopConstants, rate: float, alpha: float | None) -> tuple[float, float, Array]:
    cross = loop.c4 * loop.lipschitz_dynamics
    least = float(cross**2 / (8 * loop.c3 * rate))
    alpha = _HEADROOM * least if alpha is None else _above("alpha", alpha, least)
    return least, alpha, np.array([[loop.c3, -cross / 2], [-cross / 2, 2 * alpha * rate]])


def _certificate(
    loop: LoopConstants, matrix: Array, alpha: float, beta: float | None, least_alpha: float, least_beta: float | None
) -> Certificate:
    weights = [alpha] if beta is None else [alpha, beta]
    low, high = min(loop.c1, *weights), max(loop.c2, *weights)
    decay = float(np.linalg.eigvalsh(matrix)[0])
    return Certificate(alpha, beta, least_alpha, least_beta, matrix, decay, math.sqrt(high / low), decay / (2 * high))
